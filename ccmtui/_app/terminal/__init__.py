"""The terminal itself: what it can show, and leaving it cleanly."""

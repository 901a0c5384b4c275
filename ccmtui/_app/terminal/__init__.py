"""The terminal itself: what it can show, reading its keys, and leaving it cleanly."""

"""The Textual app. It shares nothing with a calculation but the run directory."""

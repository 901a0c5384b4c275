"""Model files, presets and options, read and written."""

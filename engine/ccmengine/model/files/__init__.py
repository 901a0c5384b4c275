"""A model read from its file, checked and written again; the presets; and crystal files."""

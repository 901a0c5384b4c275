"""A model read from its file and checked; the presets; and crystal files."""

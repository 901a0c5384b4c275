"""Product states and linear spin waves."""

"""The limit of infinite order, and its uncertainty."""

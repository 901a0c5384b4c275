"""What `?` shows: a text for each pane and field, and the keys."""

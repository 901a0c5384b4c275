"""What the panes ask the user: a fit, a file to write, and how to resume, extend or delete a run."""

"""A job as the user gives it: a preset or a file, with the options that override it."""

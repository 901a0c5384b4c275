"""An operator compiled into flat arrays, and passes over them. Read format.py first, and then builder.py."""

"""Models, runs and results as lines of text: plots, tables, the monitor and sketches of lattices."""

"""Lattices, model states and clusters drawn in text."""

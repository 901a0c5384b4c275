"""Exact and published values, which serve only for comparison."""

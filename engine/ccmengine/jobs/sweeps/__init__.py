"""The way from one requested point to the next, with a fixed or an optimised model state."""

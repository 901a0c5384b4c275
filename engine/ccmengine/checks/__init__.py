"""Errors, warnings and doubts about a model, and the model in words."""

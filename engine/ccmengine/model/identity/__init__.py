"""Whether a model is the same as another, or is one from the textbooks."""

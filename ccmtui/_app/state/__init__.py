"""What the app knows, apart from how it is shown: the model being prepared, its costs, the open run."""

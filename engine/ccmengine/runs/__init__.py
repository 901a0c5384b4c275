"""Run directories, the worker process that fills them, and its resources. Loads without numba."""

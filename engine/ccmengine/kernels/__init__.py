"""Compiling and caching numba kernels, the numbers that they compute with, and the threads that run them."""

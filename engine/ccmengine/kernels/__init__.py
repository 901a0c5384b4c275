"""Compiling and caching numba kernels, machine operations for them, and the threads that run them."""

from ccmengine.kernels.cache import cache_directory
from ccmengine.kernels.compiling import announcing_compiles, inlined, kernel, subroutine
from ccmengine.kernels.intrinsics import prefetch, sum_five, two_dual_products
from ccmengine.kernels.threads import ThreadPool, most_pieces

__all__ = [
    "ThreadPool",
    "announcing_compiles",
    "cache_directory",
    "inlined",
    "kernel",
    "most_pieces",
    "prefetch",
    "subroutine",
    "sum_five",
    "two_dual_products",
]

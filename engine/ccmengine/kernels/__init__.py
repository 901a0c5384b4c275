"""Compiling and caching numba kernels, the numbers that they compute with, and the threads that run them."""

from ccmengine.kernels.compiling import announcing_compiles, cache_directory, inlined, kernel, subroutine
from ccmengine.kernels.numbers import (
    add,
    aligned_empty,
    aligned_zeros,
    as_numbers,
    get,
    prefetch,
    put,
    single_precision,
    take_if_zero,
    word_at,
    zero,
)
from ccmengine.kernels.threads import ThreadPool, most_pieces

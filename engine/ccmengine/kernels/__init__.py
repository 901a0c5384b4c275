"""Compiling and caching numba kernels, machine operations for them, and the threads that run them."""

from ccmengine.kernels.cache import cache_directory
from ccmengine.kernels.decorators import announcing_compiles, inlined, kernel, subroutine
from ccmengine.kernels.intrinsics import prefetch, take_if_zero, word_at
from ccmengine.kernels.numbers import (
    add,
    aligned_empty,
    aligned_zeros,
    as_numbers,
    get,
    put,
    single_precision,
    zero,
)
from ccmengine.kernels.threads import ThreadPool, most_pieces

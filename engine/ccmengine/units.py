"""Sizes, times and counts as short ASCII text."""

from math import isfinite

_BYTES = (("PB", 1 << 50), ("TB", 1 << 40), ("GB", 1 << 30), ("MB", 1 << 20), ("kB", 1 << 10))
_SECONDS = (("years", 31_557_600), ("days", 86_400), ("h", 3600), ("min", 60))
_BEYOND_MEASURE = ">1e+300"


def size_text(size: float) -> str:
    """In the units of --max-memory, which step by 1024."""
    unit, scale = next((pair for pair in _BYTES if size >= pair[1]), _BYTES[-1])
    return _scaled(size / scale, unit)


def duration_text(seconds: float) -> str:
    unit, scale = next((pair for pair in _SECONDS if seconds >= 2 * pair[1]), ("s", 1))
    return "<0.1 s" if seconds < 0.1 else _scaled(seconds / scale, unit)


def count_text(count: float) -> str:
    return f"{count:,.0f}" if count < 1e8 else f"{count:.1e}" if isfinite(count) else _BEYOND_MEASURE


def _scaled(value: float, unit: str) -> str:
    if not value < 1e5:
        return f"{value:.0e} {unit}" if isfinite(value) else f"{_BEYOND_MEASURE} {unit}"
    return f"{value:.{1 if value < 9.95 else 0}f} {unit}"

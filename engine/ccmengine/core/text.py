"""Plain text that is safe to print: names, aligned tables, sizes, times and counts."""

from collections.abc import Sequence
from math import isfinite

_BYTES = (("PB", 1 << 50), ("TB", 1 << 40), ("GB", 1 << 30), ("MB", 1 << 20), ("kB", 1 << 10))
_SECONDS = (("years", 31_557_600), ("days", 86_400), ("h", 3600), ("min", 60))
_BEYOND_MEASURE = ">1e+300"


def printable(text: str, mark: str | None = " ") -> str:
    """One line that cannot drive a terminal or reorder itself.

    Any kind of white space becomes a space, and other hidden characters `mark`. With None, all are escaped.
    """
    if text.isprintable():
        return text
    if mark is None:
        return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
    return "".join(char if char.isprintable() else " " if char.isspace() else mark for char in text)


def aligned(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table, the header first. Numbers in a column line up at their decimal points."""
    columns = [_column(name, [row[index] for row in rows], index == 0) for index, name in enumerate(header)]
    return ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]


def _column(name: str, cells: list[str], first: bool) -> list[str]:
    if not first and any("." in cell for cell in cells):
        point = max(cell.find(".") for cell in cells)
        name, *cells = (" " * (point - max(cell.find("."), 1)) + cell for cell in (name, *cells))
        first = True
    width = max(len(cell) for cell in (name, *cells))
    pad = str.ljust if first else str.rjust
    return [pad(name, width), "-" * width, *(pad(cell, width) for cell in cells)]


def size_text(size: float) -> str:
    """In the units of --max-memory, which step by 1024."""
    suffix, scale = next((pair for pair in _BYTES if size >= pair[1]), _BYTES[-1])
    return _scaled(size / scale, suffix)


def duration_text(seconds: float) -> str:
    suffix, scale = next((pair for pair in _SECONDS if seconds >= 2 * pair[1]), ("s", 1))
    return "<0.1 s" if seconds < 0.1 else _scaled(seconds / scale, suffix)


def count_text(count: float) -> str:
    return f"{count:,.0f}" if count < 1e8 else f"{count:.1e}" if isfinite(count) else _BEYOND_MEASURE


def _scaled(value: float, suffix: str) -> str:
    if not value < 1e5:
        return f"{value:.0e} {suffix}" if isfinite(value) else f"{_BEYOND_MEASURE} {suffix}"
    return f"{value:.{1 if value < 9.95 else 0}f} {suffix}"

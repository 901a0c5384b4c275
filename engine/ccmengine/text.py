"""Plain text that is safe to print."""

from collections.abc import Sequence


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

"""Results to standard output and remarks to standard error, with no control character in either."""

import json
import math
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from ccmengine.core.text import printable


def clean(text: str) -> str:
    return "\n".join(printable(line, "?") for line in text.split("\n"))


def one_line(text: str) -> str:
    return clean(" ".join(text.split()))


def show(text: str) -> None:
    print(clean(text.rstrip("\n")), flush=True)


def show_bytes(data: bytes) -> None:
    # Under PYTHONUNBUFFERED a write to a full disk is cut short in silence, and only the next one fails.
    while data:
        data = data[sys.stdout.buffer.write(data) :]


def show_json(value: Any) -> None:
    print(json.dumps(value, indent=2, allow_nan=False), flush=True)


def tell(text: str) -> None:
    tell_raw(clean(text) + "\n")


def tell_raw(text: str) -> None:
    """A terminal that has gone away must not end a calculation."""
    if sys.stderr:
        with suppress(OSError, ValueError):
            sys.stderr.write(text)
            sys.stderr.flush()


def columns(rows: Sequence[Sequence[str]], right: Sequence[int] = ()) -> str:
    """Rows of cells in aligned columns, flush right where `right` lists their index."""
    cells = [[one_line(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(aligned(row, widths, right) for row in cells)


def aligned(row: Sequence[str], widths: Sequence[int], right: Sequence[int]) -> str:
    pairs = enumerate(zip(row, widths, strict=True))
    return "  ".join(cell.rjust(n) if i in right else cell.ljust(n) for i, (cell, n) in pairs).rstrip()


def finite_or_none(table: dict[str, Any]) -> dict[str, Any]:
    """JSON has no infinity."""
    return {key: None if isinstance(x, float) and not math.isfinite(x) else x for key, x in table.items()}

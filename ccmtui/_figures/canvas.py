"""Lines on a grid of characters. The only module that imports plotext, which sees only tame data.

Coordinates here are in cells: (0, 0) is the centre of the bottom left one.
"""

import re
import threading
from collections.abc import Iterator, Mapping

import numpy as np
import plotext

from ccmengine.analysis import Array

# plotext draws on one figure per process.
_PLOTEXT_LOCK = threading.Lock()
_COLOURED_RUN = re.compile(r"\x1b\[38;5;(\d+)m([^\x1b]*)|\x1b\[[\d;]*m|([^\x1b]+)")
_FIRST_COLOUR = 16
_COLOURS = 240


def draw_lines(
    lines: Mapping[int, tuple[Array, Array]], columns: int, rows: int, *, ascii_only: bool
) -> Iterator[tuple[int, int, str, int]]:
    """(column, row from the top, character, key of its line) for each inked cell. NaN breaks a line."""
    # plotext puts its limits at the centres of the outermost dots, of which a braille cell has 2 by 4.
    margin = np.array([0.0, 0.0] if ascii_only else [0.25, 0.375])
    low, high = -margin, np.array([columns - 1, rows - 1]) + margin
    box = np.array([-0.45, -0.45]), np.array([columns, rows]) - 0.55
    keys = list(lines)[:_COLOURS]
    with _PLOTEXT_LOCK:
        plotext.clear_figure()
        plotext.limit_size(False, False)
        plotext.plot_size(columns, rows)
        plotext.theme("clear")
        plotext.frame(False)
        plotext.xticks([])
        plotext.yticks([])
        plotext.xlim(float(low[0]), float(high[0]))
        plotext.ylim(float(low[1]), float(high[1]))
        # Each line gets a colour number of its own, from which the text tells whose ink a cell holds.
        for colour, key in enumerate(keys, _FIRST_COLOUR):
            for run in _clipped(_thinned(np.column_stack(lines[key]), columns), *box):
                plotext.plot(
                    *np.clip(run, low, high).T.tolist(), marker="." if ascii_only else "braille", color=colour
                )
        picture = plotext.build()
    for row, line in enumerate(picture.split("\n")[:rows]):
        column = 0
        for colour, ink, blank in _COLOURED_RUN.findall(line):
            for offset, character in enumerate(ink):
                if character != " ":
                    yield column + offset, row, character, keys[int(colour) - _FIRST_COLOUR]
            column += len(ink) + len(blank)


def _thinned(points: Array, columns: int) -> Array:
    """A long series cut into two slices per column, of which only the lowest and highest points stay."""
    outside = np.where(points[:, 0] < -1, -1, points[:, 0] > columns)
    distant = np.zeros(len(points), dtype=bool)
    distant[1:-1] = np.abs(outside[:-2] + outside[1:-1] + outside[2:]) == 3
    points = points[~distant]
    size = len(points) // (2 * columns)
    if size < 3:
        return points
    starts = np.arange(0, len(points) - size + 1, size)
    slices = points[: len(starts) * size, 1].reshape(-1, size)
    ends = np.arange(starts[-1] + size - 1, len(points))
    # argmin and argmax pick a NaN if there is one, so a break survives.
    return points[np.unique(np.r_[0, starts + slices.argmin(axis=1), starts + slices.argmax(axis=1), ends])]


def _clipped(points: Array, low: Array, high: Array) -> list[Array]:
    """The unbroken parts of a polyline inside a box. plotext would walk every dot outside it as well."""
    start, change = points[:-1], np.diff(points, axis=0)
    with np.errstate(all="ignore"):
        direction = np.where(change == 0, 1e-300, change)
        to_low, to_high = (low - 1e-6 - start) / direction, (high + 1e-6 - start) / direction
        enter = np.maximum(np.minimum(to_low, to_high).max(axis=1), 0.0)
        leave = np.minimum(np.maximum(to_low, to_high).min(axis=1), 1.0)
    kept = np.flatnonzero(enter <= leave)
    if not len(kept):
        return []
    heads, tails = (np.clip(start[kept] + t[kept, None] * change[kept], low, high) for t in (enter, leave))
    breaks = np.flatnonzero((np.diff(kept) > 1) | (leave[kept[:-1]] < 1)) + 1
    return [np.vstack([heads[run[0]], tails[run]]) for run in np.split(np.arange(len(kept)), breaks)]

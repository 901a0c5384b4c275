"""Which parts of the curves a coarse grid of characters can show, and where their symbols go.

A cell holds one curve's ink, so curves that run together would cut each other to pieces. Of those only the
most important is drawn. Coordinates are in cells: (0, 0) is the centre of the bottom left one.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count

import numpy as np
from numpy.typing import NDArray

from ccmengine.analysis import Array
from ccmtui._figures.figure import Curve

_TOGETHER = 0.65  # rows
_OFF_CENTRE = 0.22  # rows; a symbol stands at the centre of its cell, and its line must pass about there
_SHORTEST_PIECE = 3  # columns
_SYMBOL_SPACING = 22  # columns
_DOUBT_SPACING = 4
_FEW_POINTS = 6
_MOST_BRANCHES = 100
_IMPORTANCE = ("crossing", "fold", "limit", "data", "exact", "fit")

Spot = tuple[int, int]  # column, row from the bottom
Path = tuple[Array, Array]
Mask = NDArray[np.bool_]


@dataclass
class Ink:
    """One curve as drawn. It is `covered` if other curves' lines stand for all of it."""

    lines: list[Path] = field(default_factory=list)
    doubtful_lines: list[Path] = field(default_factory=list)
    symbols: list[Spot] = field(default_factory=list)
    doubts: list[Spot] = field(default_factory=list)
    covered: bool = False


def lay_out(
    curves: Sequence[Curve], paths: Mapping[int, Path], size: tuple[int, int], reserved: Sequence[Spot]
) -> dict[int, Ink]:
    """The ink of each curve that has a path, the most important first. Symbols keep off `reserved`."""
    highest = {curves[index].run: index for index in sorted(paths) if curves[index].role == "data"}
    sheet = _Sheet(size, reserved)
    inks = {}
    for index in sorted(paths, key=lambda index: (_IMPORTANCE.index(curves[index].role), -index)):
        curve = curves[index]
        inks[index] = sheet.add(curve, *paths[index], curve.role != "data" or index in highest.values())
    return inks


class _Sheet:
    def __init__(self, size: tuple[int, int], reserved: Sequence[Spot]) -> None:
        self._columns, self._rows = size
        self._grid = np.arange(-1, self._columns + 0.25, 0.5)  # a braille cell is two dots wide
        self._drawn: list[Array] = []  # the heights of each line along the grid, NaN where it has none
        self._taken = set(reserved)
        self._phases = (n * 0.382 % 1 for n in count(1))  # staggers the symbols of neighbouring curves

    def add(self, curve: Curve, x: Array, y: Array, always_marked: bool) -> Ink:
        ink = Ink()
        known = ~np.isnan(x)
        doubted = known & np.isin(np.arange(len(x)), list(curve.doubtful))
        if curve.joined:
            in_view = np.unique(x[(x > -0.5) & (x < self._columns - 0.5)])
            few = len(in_view) <= _FEW_POINTS and curve.role != "exact"
            for branch in _stretches(known & ~doubted)[:_MOST_BRANCHES]:
                self._add_branch(ink, x[branch], y[branch], curve, always_marked, few)
            # A doubtful line reaches to the sound point on either side.
            beside = np.r_[doubted[1:], False] | np.r_[False, doubted[:-1]]
            ink.doubtful_lines = [(x[part], y[part]) for part in _stretches(doubted | (beside & known))]
        else:
            ink.symbols = self._claim(x[known & ~doubted], y[known & ~doubted])
        ink.doubts = self._claim(x[doubted], y[doubted], _DOUBT_SPACING if curve.joined else 0)
        inside = (np.abs(2 * x + 1 - self._columns) < self._columns) & (
            np.abs(2 * y + 1 - self._rows) < self._rows
        )
        ink.covered = bool((inside & ~doubted).any()) and not (ink.lines or ink.symbols)
        return ink

    def _add_branch(self, ink: Ink, x: Array, y: Array, curve: Curve, always_marked: bool, few: bool) -> None:
        if x[0] > x[-1]:
            x, y = x[::-1], y[::-1]
        if len(x) == 1 or curve.role == "fit" or not (np.diff(x) > 0).all():
            ink.lines += [(x, y)] * (len(x) > 1)
            ink.symbols += [] if curve.role == "fit" else self._claim(x, y, _SYMBOL_SPACING * (len(x) > 1))
            return
        in_view = (x > -0.5) & (x < self._columns - 0.5)
        few = few and bool((np.diff(np.rint(x)) > 0).all())
        if few:  # each point gets a symbol, and the line goes through the middle of it
            x, y = np.rint(x), np.rint(y)
        own = np.interp(self._grid, x, y, left=np.nan, right=np.nan)
        shown, standing_in = self._uncovered(own)
        self._drawn.append(np.where(shown, own, np.nan))
        for part in _stretches(shown):
            first, last = self._grid[part[[0, -1]]]
            along = np.unique(np.r_[first, x[(x > first - 0.5) & (x < last + 0.5)], last])
            ink.lines.append((along, np.interp(along, x, y)))
        # Symbols stand at computed points, never between them.
        columns = np.unique(np.rint(x[in_view]))
        at = np.searchsorted(self._grid, columns)
        heights = np.where(np.isnan(own[at]), np.interp(columns, x, y), standing_in[at])
        wanted = (shown[at] | always_marked) & (heights > -0.5) & (heights < self._rows - 0.5)
        if few:
            ink.symbols += self._claim(columns[wanted], heights[wanted])
        elif not ink.symbols or np.ptp(x) > _SYMBOL_SPACING / 2:
            ink.symbols += self._spaced(columns[wanted], heights[wanted])

    def _uncovered(self, own: Array) -> tuple[Mask, Array]:
        """Where a line is clear of those before it, and the height of whichever is drawn there."""
        shown, standing_in = ~np.isnan(own), own.copy()
        whole = shown.sum()
        for other in self._drawn:
            together = shown & (np.abs(own - other) < _TOGETHER)
            standing_in[together] = other[together]
            shown &= ~together
        for part in _stretches(shown):
            if len(part) < min(2 * _SHORTEST_PIECE, whole):
                shown[part], standing_in[part] = False, np.nan
        return shown, standing_in

    def _spaced(self, columns: Array, heights: Array) -> list[Spot]:
        """Symbols at intervals, each where the line runs through the middle of a cell."""
        if not len(columns):
            return []
        off_centre, reach = np.abs(heights - np.rint(heights)), np.ptp(columns)
        symbols = max(1, round(reach / _SYMBOL_SPACING))
        spots: list[Spot] = []
        for target in columns[0] + (np.arange(symbols) + next(self._phases)) * reach / symbols:
            costs = np.abs(columns - target) / _SYMBOL_SPACING + off_centre
            usable = (off_centre <= _OFF_CENTRE) & (np.abs(columns - target) < _SYMBOL_SPACING / 2)
            spots += self._first_free(columns, heights, [i for i in np.argsort(costs) if usable[i]])
        return spots or self._first_free(columns, heights, np.argsort(off_centre).tolist())

    def _first_free(self, columns: Array, heights: Array, choices: Sequence[int]) -> list[Spot]:
        for i in choices:
            if spots := self._claim(columns[i : i + 1], heights[i : i + 1], 3):
                return spots
        return []

    def _claim(self, x: Array, y: Array, room: int = 0) -> list[Spot]:
        """The cells of those points that are on the sheet, with no other symbol within `room` in their row."""
        x, y = np.rint(x), np.rint(y)
        inside = (x >= 0) & (x < self._columns) & (y >= 0) & (y < self._rows)
        spots = []
        for column, row in dict.fromkeys(
            zip(x[inside].astype(int).tolist(), y[inside].astype(int).tolist(), strict=True)
        ):
            if self._taken.isdisjoint(_around(column, row, room)):
                self._taken.add((column, row))
                spots.append((column, row))
        return spots


def _around(column: int, row: int, room: int) -> Iterator[Spot]:
    return ((column + step, row) for step in range(-max(room - 1, 0), max(room, 1)))


def _stretches(mask: Mask) -> list[NDArray[np.intp]]:
    """The indices of each unbroken run of True."""
    indices = np.flatnonzero(mask)
    return np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1) if len(indices) else []

"""A lattice and its spins, projected on a grid of characters.

x runs right, y up, and z obliquely into the page. Spins are arrows, seen from the side that shows them best.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, islice, product

import numpy as np
from rich.text import Text

from ccmengine.core.problem import Site
from ccmengine.model.hamiltonian.frames import spin_directions
from ccmengine.model.hamiltonian.locales import coupling_sizes
from ccmengine.model.lattice.bonds import locale_graph, unit_outlines
from ccmengine.model.lattice.geometry import (
    HOME,
    Floats,
    Pair,
    as_cell,
    home_positions,
    lattice_vectors,
    moved,
    site_position,
)
from ccmengine.model.model import Model

Spot = tuple[int, int]  # column, row from the top

# Upright, level, falling and rising.
PLAIN, STRONG, WEAK, DOUBLE = "│─╲╱", "┃━╲╱", "┊┈··", "║═╲╱"

_BRAILLE = 0x2800
_DOT_BITS = ((0x01, 0x08), (0x02, 0x10), (0x04, 0x20), (0x40, 0x80))  # by row, then column
OUT, IN, IN_UNIT = "⊙", "⊗", "◇"
_ARROWS = "→↗↑↖←↙↓↘"
_X, _Y, _Z = np.eye(3)
_VIEWS = ((_X, _Z), (_Y, _Z), (_X, _Y))  # rightwards and upwards, in order of preference
_FLAT = 1e-3
_END_ON = np.radians(67.5)  # nearer to the line of sight than to any arrow
_MOST_CELLS = 20_000
_SLACK = 1e-3


class Grid:
    """Characters to draw on. Whatever falls outside is left out."""

    def __init__(self, width: int, height: int) -> None:
        self.width, self.height = width, height
        self._cells: dict[Spot, tuple[str, str]] = {}

    def write(self, spot: Spot, text: str, style: str = "") -> None:
        for offset, character in enumerate(text):
            self._cells[spot[0] + offset, spot[1]] = (character, style)

    def join(self, start: Spot, end: Spot, style: str, *, dotted: bool = False, strokes: str = PLAIN) -> None:
        """A line between two spots: in one of the `strokes` where it has that slope, else in braille dots."""
        across, down = end[0] - start[0], end[1] - start[1]
        steps = max(abs(across), abs(down))
        is_askew = across != 0 and down != 0 and abs(across) != abs(down)
        if dotted or (is_askew and strokes != DOUBLE):
            self._dots(start, across, down, style)
            return
        upright, level, falling, rising = tuple(strokes)
        if abs(across) == abs(down):
            stroke = falling if across == down else rising
        else:
            stroke = level if abs(across) > abs(down) else upright
        for step in range(1, steps):
            column, row = (
                round(at + step * far / steps) for at, far in zip(start, (across, down), strict=True)
            )
            self.write((column, row), stroke, style)

    def _dots(self, start: Spot, across: int, down: int, style: str) -> None:
        steps = max(2 * abs(across), 4 * abs(down))
        for step in range(1, steps):
            column, x = divmod(int(2 * (start[0] + 0.5 + across * step / steps)), 2)
            row, y = divmod(int(4 * (start[1] + 0.5 + down * step / steps)), 4)
            dots = ord(self._cells.get((column, row), (chr(_BRAILLE), ""))[0]) - _BRAILLE
            if 0 <= dots < 256:
                self._cells[column, row] = (chr(_BRAILLE + (dots | _DOT_BITS[y][x])), style)

    def lines(self) -> list[Text]:
        lines = []
        for row in range(self.height):
            cells = (self._cells.get((column, row), (" ", "")) for column in range(self.width))
            runs = groupby(cells, key=lambda cell: cell[1])
            lines.append(Text.assemble(*(("".join(cell[0] for cell in run), style) for style, run in runs)))
        return lines


class Spins:
    """The spins of a model state as arrows. `axes` holds the spin axes that point right, up and out of the page."""

    def __init__(self, model: Model, values: Mapping[str, float]) -> None:
        self._model, self._values = model, values
        self.home = [Site(basis, HOME) for basis in range(len(model.sites))]
        self._steps = [as_cell(row.tolist()) for row in np.eye(model.dimension, dtype=int)]
        cells = [HOME, *self._steps, *(as_cell([2 * n for n in step]) for step in self._steps)]
        sample = spin_directions(
            model, values, [Site(site.basis, cell) for cell in cells for site in self.home]
        )
        self.axes = _best_view(sample, np.array(model.spiral.axis, float) if model.spiral else None)
        self.is_coplanar = bool(np.abs(sample @ self.axes[2]).max() < _FLAT)
        self.is_collinear = bool(np.abs(np.cross(sample, sample[0])).max() < _FLAT)

    def angles(self, sites: Sequence[Site]) -> Floats:
        """For each site, the angle anticlockwise from the right and the tilt out of the page."""
        right, up, out = self.axes @ spin_directions(self._model, self._values, sites).T
        return np.column_stack([np.arctan2(up, right), np.arcsin(out.clip(-1, 1))])

    def arrows(self, sites: Sequence[Site]) -> list[str]:
        arrows = [
            _ARROWS[round(angle / (np.pi / 4)) % 8] if abs(tilt) < _END_ON else tilt_mark(tilt)
            for angle, tilt in self.angles(sites).tolist()
        ]
        return [
            x if site.basis in self._model.lone_sites else IN_UNIT
            for x, site in zip(arrows, sites, strict=True)
        ]

    def turns(self) -> list[float]:
        """The angle in the page by which a spiral turns along each lattice vector."""
        basis = int(np.abs(self.angles(self.home)[:, 1]).argmin())
        first, *others = self.angles([Site(basis, cell) for cell in (HOME, *self._steps)])[:, 0].tolist()
        return [angle - first for angle in others]

    def axis_names(self) -> tuple[str, str]:
        return _axis_name(self.axes[0]), _axis_name(self.axes[1])


def tilt_mark(tilt: float) -> str:
    return "" if abs(tilt) < _FLAT else OUT if tilt > 0 else IN


def _best_view(directions: Floats, axis: Floats | None) -> Floats:
    """The axes of a view along a spiral's axis, or else face on to the plane or the cone on which the spins lie."""
    views = [np.array([right, up, np.cross(right, up)]) for right, up in _VIEWS]
    if axis is None:
        if flat := [view for view in views if np.abs(directions @ view[2]).max() < _FLAT]:
            return flat[0]
        _, sizes, principal = np.linalg.svd(directions)
        if sizes[1] < _FLAT:
            axis = np.cross(directions[0], _Z)
        elif sizes[2] < _FLAT:
            axis = principal[2]
        else:
            spread = directions - directions.mean(axis=0)
            candidates = [*(view[2] for view in views[::-1]), np.linalg.svd(spread)[2][2]]
            axis = min(candidates, key=lambda line: round(float(np.linalg.norm(spread @ line)), 6))
    out = axis / np.linalg.norm(axis)
    if named := [view for view in views if abs(view[2] @ out) > 1 - _FLAT**2]:
        return named[0]
    out = -out if directions.sum(axis=0) @ out < -_FLAT else out
    up = _Z - out[2] * out
    up /= np.linalg.norm(up)
    return np.array([np.cross(up, out), up, out])


def _axis_name(axis: Floats) -> str:
    """An axis as x, y or z, or else as components, the smallest of them 1 if that makes them all whole."""
    if axis.max() > 1 - _FLAT**2:
        return "xyz"[int(axis.argmax())]
    scaled = axis / np.abs(axis[np.abs(axis) > _FLAT]).min()
    whole = np.abs(scaled - scaled.round()).max() < 10 * _FLAT and np.abs(scaled).max() < 10
    return (
        "[" + " ".join(f"{round(x, 1) + 0.0:g}" for x in (scaled.round() if whole else axis).tolist()) + "]"
    )


@dataclass(frozen=True)
class Patch:
    """Where each site of a patch falls on a grid."""

    grid: Grid
    spots: Mapping[Site, Spot]

    def joined(self, pairs: Iterable[Pair]) -> Iterator[tuple[Site, Site]]:
        """Every copy of these bonds that has both ends in the patch."""
        for (first, second), site in product(pairs, self.spots):
            if site.basis == first.basis and (other := moved(second, site.cell)) in self.spots:
                yield site, other


class Lattice:
    """A model's geometry, ready to draw. `near` holds the bonds that locales grow along, and `far` the other pairs.

    `values` are those of the parameters that differ from the model's own.
    """

    def __init__(self, model: Model, values: Mapping[str, float] | None = None) -> None:
        self.model = model
        self.near = locale_graph(model)
        coupled = {pair for pair, size in coupling_sizes(model).items() if size}
        self.far = tuple(sorted(coupled - {*self.near, *unit_outlines(model)}))
        self._vectors, self._home = lattice_vectors(model), home_positions(model)
        self._steps = np.abs([self.position(other) - self.position(one) for one, other in self.near])
        self.bond_length = float(np.linalg.norm(self._steps, axis=1).min())
        reach = np.abs(self._vectors).max(axis=0) + np.ptp(self._home, axis=0)
        self.is_line = bool(reach[1:].max() < _SLACK * self.bond_length)
        self.is_flat = bool(reach[2] < _SLACK * self.bond_length)
        self.spins = Spins(model, {**model.parameters, **(values or {})})

    def position(self, site: Site) -> Floats:
        return np.array(site_position(self.model, site))

    def place_on_line(self, site: Site) -> int:
        """Numbers the sites of a chain in order, from left to right."""
        period = float(self._vectors[0, 0])
        x = float(self._home[site.basis, 0]) + site.cell[0] * period
        return sum(math.floor((x - other) / abs(period) + 1e-9) for other in self._home[:, 0].tolist())

    def projection(self, columns: int) -> Floats:
        """Maps a position to (column, row), with about `columns` columns to a bond.

        Each axis is stretched a little, so that bonds span whole cells and look alike.
        """
        bond = self.bond_length
        x, y, z = (min(steps[steps > 0.2 * bond], default=bond) for steps in self._steps.T)
        across, down = max(1, round(columns * x / bond)), max(1, round(columns * y / bond / 2))
        slanted = (self._steps[:, :2] > 0.2 * bond).all(axis=1).any()
        if slanted and abs(across - down) <= 1:
            down = across
        depth = max(1, round(columns * z / bond / 4))
        return np.array([[across / x, 0], [0, -down / y], [depth / z, -depth / z]])

    def span(self, low: Floats, high: Floats, columns: int) -> tuple[int, int]:
        """The columns and rows that a box of space takes."""
        width, height = np.rint((high - low) @ np.abs(self.projection(columns))).astype(int) + 1
        return int(width), int(height)

    def patch(self, low: Floats, high: Floats, columns: int, width: int, height: int) -> Patch:
        """The sites within a box of space, in the middle of a new grid."""
        slack = _SLACK * self.bond_length
        corners = np.array(list(product(*zip(low, high, strict=True))))
        fractions = (corners[:, None] - self._home).reshape(-1, 3) @ np.linalg.pinv(self._vectors)
        ranges = (range(math.floor(min(f)), math.ceil(max(f)) + 1) for f in fractions.T)
        cells = np.array(list(islice(product(*ranges), _MOST_CELLS)))
        positions = (cells @ self._vectors)[:, None] + self._home
        inside = ((positions >= low - slack) & (positions <= high + slack)).all(axis=2)
        sites = [Site(int(basis), as_cell(cells[cell].tolist())) for cell, basis in np.argwhere(inside)]
        spots = np.floor((positions[inside] - self._home[0]) @ self.projection(columns) + 0.501).astype(int)
        if sites:
            spots += (np.array([width, height]) - 1 - spots.min(axis=0) - spots.max(axis=0)) // 2
        return Patch(Grid(width, height), dict(zip(sites, map(tuple, spots.tolist()), strict=True)))

"""A patch of a lattice on a grid of characters. x runs right, y up, and z obliquely into the page."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from ccmengine.core.problem import Site
from ccmengine.model import (
    Floats,
    Model,
    Pair,
    as_cell,
    coupling_sizes,
    home_positions,
    lattice_vectors,
    locale_graph,
    moved,
    site_position,
    unit_outlines,
)
from ccmtui._app.drawing.sketch.grid import Grid, Spot
from ccmtui._app.drawing.sketch.spins import Spins

_MOST_CELLS = 20_000
_SLACK = 1e-3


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
    """`near` holds the bonds that locales grow along, and `far` the other coupled pairs.

    `values` are those of the parameters that differ from the model's own.
    """

    def __init__(self, model: Model, values: Mapping[str, float] | None = None) -> None:
        self.model = model
        self.near = locale_graph(model)
        self.far = tuple(
            sorted(
                {pair for pair, x in coupling_sizes(model).items() if x} - {*self.near, *unit_outlines(model)}
            )
        )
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

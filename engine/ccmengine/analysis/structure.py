"""Recognise a textbook model from its bonds and couplings, whatever its name, cell or coordinates."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from math import hypot, prod
from typing import Any

import numpy as np

from ccmengine.model import HOME, Couplings, Floats, Model, Pair, couplings_by_parameters, moved
from ccmengine.problem import Site

# The number of sites at each distance along bonds, and the dimension that the lattice must have.
_LATTICES = {
    "chain": (1, lambda n: 2),
    "honeycomb": (2, lambda n: 3 * n),
    "square": (2, lambda n: 4 * n),
    "cubic": (3, lambda n: 4 * n * n + 2),
}
_DEPTH = 5
_ROUNDING = 1e-12


@dataclass(frozen=True)
class UniformModel:
    """A lattice with one `exchange` (jx, jy, jz) on all bonds, one `field` on all sites, and nothing else.

    `spins` holds 2s at the two ends of every bond, ascending. `directions` are the state's unit vectors.
    """

    lattice: str
    spins: tuple[int, ...]
    exchange: Floats
    field: Floats
    pairs: tuple[Pair, ...]
    directions: Floats

    def order_along(self, axis: Floats) -> float | None:
        """The model state's projection on the classical ground state along `axis`, if all sites share one."""
        projections = self.directions @ axis
        bond = np.sign(axis**2 @ self.exchange)
        if all(abs(projections[a.basis] + bond * projections[b.basis]) < 1e-4 for a, b in self.pairs):
            return abs(float(projections[0]))
        return None


def uniform_models(model: Model, points: Iterable[Mapping[str, float]]) -> Iterator[UniformModel | None]:
    """What the model is at each set of parameter values."""
    parts = couplings_by_parameters(model)
    directions = np.array([np.divide(site.direction, hypot(*site.direction)) for site in model.sites])
    lattices: dict[tuple[Pair, ...], str | None] = {}
    for values in points:
        weighted = [(prod(values[name] for name in names), part) for names, part in parts.items()]
        exchange, fields = _total(weighted, "exchange"), _total(weighted, "fields")
        pairs = tuple(exchange)
        if pairs not in lattices:
            lattices[pairs] = _lattice(model, pairs)
        lattice = lattices[pairs]
        spins = {tuple(sorted(model.two_s[site.basis] for site in pair)) for pair in pairs}
        on_sites = [fields.get(basis, np.zeros(3)) for basis in range(len(model.sites))]
        more = _total(weighted, "biquadratic") or _total(weighted, "anisotropy")
        if lattice and len(spins) == 1 and not more and _alike(list(exchange.values())) and _alike(on_sites):
            yield UniformModel(lattice, spins.pop(), exchange[pairs[0]], on_sites[0], pairs, directions)
        else:
            yield None


def _total(weighted: list[tuple[float, Couplings]], kind: str) -> dict[Any, Any]:
    """The couplings of one kind that are not zero."""
    sums: dict[Any, Any] = defaultdict(float)
    for weight, part in weighted:
        for place, coupling in getattr(part, kind).items():
            sums[place] = sums[place] + weight * coupling
    return {place: total for place, total in sums.items() if np.count_nonzero(total)}


def _alike(vectors: list[Floats]) -> bool:
    rows = np.array(vectors)
    return bool(np.abs(rows - rows[0]).max() <= _ROUNDING * np.abs(rows).max())


def _lattice(model: Model, pairs: tuple[Pair, ...]) -> str | None:
    neighbours: dict[int, list[Site]] = defaultdict(list)
    for first, second in pairs:
        neighbours[first.basis].append(second)
        neighbours[second.basis].append(moved(first, second.cell, -1))
    # A ring inside one cell looks like a chain until the walk has gone round it.
    depth = _DEPTH + len(model.sites) * (model.dimension == 1)
    for name, (dimension, count) in _LATTICES.items():
        walks = (_layer_sizes(neighbours, basis, depth) for basis in range(len(model.sites)))
        if model.dimension == dimension and all(
            size == count(n) for walk in walks for n, size in enumerate(walk, 1)
        ):
            return name
    return None


def _layer_sizes(neighbours: Mapping[int, list[Site]], basis: int, depth: int) -> Iterator[int]:
    layer = {Site(basis, HOME)}
    seen = set(layer)
    for _ in range(depth):
        layer = {moved(other, site.cell) for site in layer for other in neighbours[site.basis]} - seen
        seen |= layer
        yield len(layer)

"""Recognise a textbook model from its bonds and couplings, whatever its name, cell or coordinates."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ccmengine.model import (
    Floats,
    Model,
    Pair,
    couplings_at,
    layers_around,
    neighbours_along,
    spin_directions,
)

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

    `spins` holds 2s at the two ends of every bond, ascending. `ends` holds the state's unit vectors there.
    """

    lattice: str
    spins: tuple[int, ...]
    exchange: Floats
    field: Floats
    ends: Floats

    @property
    def directions(self) -> Floats:
        return self.ends.reshape(-1, 3)

    def order_along(self, axis: Floats) -> float | None:
        """The model state's projection on the classical ground state along `axis`, if all sites share one."""
        first, second = (self.ends @ axis).T
        if np.abs(first + np.sign(axis**2 @ self.exchange) * second).max() < 1e-4:
            return abs(float(first[0]))
        return None


def uniform_models(model: Model, points: Iterable[Mapping[str, float]]) -> Iterator[UniformModel | None]:
    """What the model is at each set of parameter values."""
    lattices: dict[tuple[Pair, ...], str | None] = {}
    for values in points:
        couplings = couplings_at(model, values)
        present = [bool(matrix.any()) for matrix in couplings.exchange]
        pairs, exchange = tuple(compress(couplings.pairs, present)), couplings.exchange[present]
        if pairs not in lattices:
            lattices[pairs] = _lattice(model, pairs)
        lattice = lattices[pairs]
        spins = {tuple(sorted(model.two_s[site.basis] for site in pair)) for pair in pairs}
        more = couplings.biquadratic.any() or couplings.anisotropy.any() or (exchange * (1 - np.eye(3))).any()
        if lattice and len(spins) == 1 and not more and _alike(exchange) and _alike(couplings.fields):
            ends = spin_directions(model, values, [site for pair in pairs for site in pair]).reshape(-1, 2, 3)
            yield UniformModel(lattice, spins.pop(), np.diag(exchange[0]), couplings.fields[0], ends)
        else:
            yield None


def _alike(rows: Floats) -> bool:
    return bool(np.abs(rows - rows[0]).max() <= _ROUNDING * np.abs(rows).max())


def _lattice(model: Model, pairs: tuple[Pair, ...]) -> str | None:
    neighbours = neighbours_along(pairs)
    # A ring inside one cell looks like a chain until the walk has gone round it.
    depth = _DEPTH + len(model.sites) * (model.dimension == 1)
    for name, (dimension, count) in _LATTICES.items():
        walks = (layers_around(neighbours, basis, depth) for basis in range(len(model.sites)))
        if model.dimension == dimension and all(
            len(layer) == count(n) for walk in walks for n, layer in enumerate(walk, 1)
        ):
            return name
    return None

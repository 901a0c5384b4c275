"""Recognise a textbook model from its bonds and couplings, whatever its name, cell or coordinates."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ccmengine.model.hamiltonian.couplings import couplings_at
from ccmengine.model.hamiltonian.state import spin_directions
from ccmengine.model.identity.nets import lattice_name
from ccmengine.model.lattice.geometry import Floats, Pair
from ccmengine.model.model import Model

_ALIKE = 1e-12


@dataclass(frozen=True)
class XxzModel:
    """H = j sum of (sx sx + sy sy + delta sz sz) in some axes, with j > 0 and delta >= 1. `spins` are 2s, ascending."""

    lattice: str
    spins: tuple[int, ...]
    j: float
    delta: float
    is_neel: bool  # whether the model state is the classical ground state


@dataclass(frozen=True)
class IsingChain:
    """H = sum of (j sz sz - field sx) for spins 1/2, in some axes.

    `state` holds the model state's projections on the ordered state and on the field, if all sites share them.
    """

    j: float
    field: float
    state: tuple[float, float] | None


@dataclass(frozen=True)
class _Uniform:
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


def textbook_models(
    model: Model, points: Iterable[Mapping[str, float]]
) -> list[XxzModel | IsingChain | None]:
    """What the model is at each set of parameter values."""
    return [(_as_xxz(one) or _as_ising(one)) if one else None for one in _uniform_models(model, points)]


def _as_xxz(uniform: _Uniform) -> XxzModel | None:
    axis = int(uniform.exchange.argmax())
    along, j, other = np.roll(uniform.exchange, -axis).tolist()
    if uniform.field.any() or j != other or not 0 < abs(j) <= along:
        return None
    order = uniform.order_along(uniform.directions[0] if j == along else np.eye(3)[axis])
    # On these bipartite lattices the sign of the transverse exchange can be rotated away.
    return XxzModel(uniform.lattice, uniform.spins, abs(j), along / abs(j), (order or 0.0) > 1 - 1e-8)


def _as_ising(uniform: _Uniform) -> IsingChain | None:
    axes = np.flatnonzero(uniform.exchange)
    if (uniform.lattice, uniform.spins) != ("chain", (1, 1)) or len(axes) != 1 or uniform.field[axes[0]]:
        return None
    field, order = float(np.linalg.norm(uniform.field)), uniform.order_along(np.eye(3)[axes[0]])
    order = order if uniform.ends.any() else None
    tilts = uniform.directions @ uniform.field / (field or 1)
    state = (order, float(tilts[0])) if order is not None and np.ptp(tilts) < 1e-4 else None
    return IsingChain(float(uniform.exchange[axes[0]]), field, state)


def _uniform_models(model: Model, points: Iterable[Mapping[str, float]]) -> Iterator[_Uniform | None]:
    lattices: dict[tuple[Pair, ...], str | None] = {}
    for values in points:
        couplings = couplings_at(model, values)
        present = [bool(matrix.any()) for matrix in couplings.exchange]
        pairs, exchange = tuple(compress(couplings.pairs, present)), couplings.exchange[present]
        if pairs not in lattices:
            lattices[pairs] = lattice_name(pairs, len(model.sites))
        lattice = lattices[pairs]
        spins = {tuple(sorted(model.two_s[site.basis] for site in pair)) for pair in pairs}
        more = couplings.biquadratic.any() or couplings.anisotropy.any() or (exchange * (1 - np.eye(3))).any()
        more |= any(tensor.any() for _, tensor in couplings.multipoles)
        if lattice and len(spins) == 1 and not more and _alike(exchange) and _alike(couplings.fields):
            ends = spin_directions(model, values, [site for pair in pairs for site in pair]).reshape(-1, 2, 3)
            ends = 0 * ends if model.units else ends  # such a state has no magnetisation to compare
            yield _Uniform(lattice, spins.pop(), np.diag(exchange[0]), couplings.fields[0], ends)
        else:
            yield None


def _alike(rows: Floats) -> bool:
    return bool(np.abs(rows - rows[0]).max() <= _ALIKE * np.abs(rows).max())

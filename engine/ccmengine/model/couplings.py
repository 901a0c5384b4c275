"""The laboratory Hamiltonian, summed per pair and per site, and split by the parameters that multiply it."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from ccmengine.model.geometry import Floats, Pair, expanded_bonds
from ccmengine.model.model import Coupling, Model, split_coupling

AXES = np.eye(3)


@dataclass(frozen=True)
class Couplings:
    """`exchange` holds (jx, jy, jz) per pair. `anisotropy` (d) and `fields` are keyed by site."""

    exchange: dict[Pair, Floats] = field(default_factory=dict)
    biquadratic: dict[Pair, float] = field(default_factory=dict)
    anisotropy: dict[int, float] = field(default_factory=dict)
    fields: dict[int, Floats] = field(default_factory=dict)


def couplings_by_parameters(model: Model) -> dict[tuple[str, ...], Couplings]:
    parts: dict[tuple[str, ...], Couplings] = defaultdict(Couplings)

    def add(kind: str, place: Pair | int, unit: Floats | float, *factors: Coupling) -> None:
        numbers, names = zip(*map(split_coupling, factors), strict=True)
        if all(numbers):
            sums = getattr(parts[tuple(sorted(name for group in names for name in group))], kind)
            sums[place] = sums.get(place, 0.0) + float(np.prod(numbers)) * unit

    for first, second, bond in expanded_bonds(model):
        pair = (first, second)
        add("exchange", pair, AXES[0] + AXES[1], bond.j)
        add("exchange", pair, AXES[2], bond.j, bond.delta)
        for axis, coupling in zip(AXES, (bond.jx, bond.jy, bond.jz), strict=True):
            add("exchange", pair, axis, coupling)
        add("biquadratic", pair, 1.0, bond.biquadratic)
    for basis, site in enumerate(model.sites):
        add("anisotropy", basis, 1.0, site.d)
        for axis, coupling in zip(AXES, site.field, strict=True):
            add("fields", basis, axis, coupling)
    return dict(sorted(parts.items()))

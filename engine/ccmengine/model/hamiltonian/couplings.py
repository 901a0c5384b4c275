"""The laboratory Hamiltonian, summed for each pair and each site."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ccmengine.core.problem import Site
from ccmengine.model.expressions import Expression, Values, value_of
from ccmengine.model.hamiltonian.general_values import general_values
from ccmengine.model.lattice.bonds import bond_pairs, runs_backwards
from ccmengine.model.lattice.geometry import HOME, Floats, Pair
from ccmengine.model.model import Bond, Matrix, Model, once_per_model

AXES = np.eye(3)
ANGLE_TOLERANCE = 2e-4  # radians: absorbs directions typed to four digits
# GENERATORS[i] @ v is axis i crossed with v.
GENERATORS = np.cross(AXES[:, None], AXES).transpose(0, 2, 1)
_INVARIANT = 1e-9

Kind = Literal["exchange", "biquadratic", "anisotropy", "field"]
Addend = tuple[Floats, tuple[Expression, ...]]  # a constant tensor, times a product of expressions


@dataclass(frozen=True, eq=False)
class Interaction:
    """A tensor T on two sites, or twice the same: `s . T s`, `T (s . s)^2`, `s . T s` or `-T . s` by its kind."""

    kind: Kind
    first: Site
    second: Site
    addends: tuple[Addend, ...]

    def terms(self, values: Values) -> Iterator[Any]:
        """Each addend. Arrays of values give it leading axes."""
        for tensor, factors in self.addends:
            size = value_of(factors[0], values)
            for factor in factors[1:]:
                size = size * value_of(factor, values)
            yield np.multiply.outer(size, tensor)

    def tensor(self, values: Values) -> Any:
        return sum(self.terms(values))


@dataclass(frozen=True)
class Couplings:
    """H at given values: `exchange` and `biquadratic` by pair, `anisotropy` and `fields` by site."""

    pairs: tuple[Pair, ...]
    exchange: Floats
    biquadratic: Floats
    anisotropy: Floats
    fields: Floats


@once_per_model
def interactions(model: Model) -> tuple[Interaction, ...]:
    sums: dict[tuple[Kind, Site, Site], list[Addend]] = defaultdict(list)

    def add(kind: Kind, pair: Pair, addends: list[Addend]) -> None:
        if present := [(tensor, factors) for tensor, factors in addends if all(factors)]:
            sums[kind, *pair] += present

    for bond, pairs in zip(model.bonds, bond_pairs(model), strict=True):
        exchange = [
            (tensor.T if runs_backwards(bond) else tensor, factors) for tensor, factors in bond_addends(bond)
        ]
        for pair in pairs:
            add("exchange", pair, exchange)
            add("biquadratic", pair, [(np.ones(()), (bond.biquadratic,))])
    for basis, site in enumerate(model.sites):
        place = (Site(basis, HOME), Site(basis, HOME))
        addends = [(np.diag(AXES[2]), (site.d,)), *_entries(site.anisotropy)]
        # On spin 1/2 only the trace is left, and it must not seem to break a symmetry.
        add(
            "anisotropy",
            place,
            [(AXES * np.trace(t) / 3 if site.two_s == 1 else (t + t.T) / 2, f) for t, f in addends],
        )
        add("field", place, [(axis, (h,)) for axis, h in zip(AXES, site.field, strict=True)])
    found = (Interaction(*key, tuple(addends)) for key, addends in sums.items())
    return tuple(_without_rounding(each, model) if model.spiral else each for each in found)


def _without_rounding(each: Interaction, model: Model) -> Interaction:
    """A matrix that is symmetric about the spiral's axis but for its last digits, made exactly so."""
    if each.kind not in ("exchange", "anisotropy"):
        return each
    assert model.spiral
    axis = np.array(model.spiral.axis) / np.abs(model.spiral.axis).max()
    along = np.outer(axis, axis) / (axis @ axis)
    kept = np.array([AXES, 3 * along - AXES, np.tensordot(axis, GENERATORS, 1)])
    kept /= np.linalg.norm(kept, axis=(1, 2), keepdims=True)

    def projected(tensor: Any) -> Any:
        return np.einsum("...ij,kij,kab->...ab", tensor, kept, kept)

    tensor = each.tensor(general_values(model))
    tensor = tensor - np.multiply.outer(np.trace(tensor, axis1=-2, axis2=-1), AXES / 3)
    # A weak anisotropy is no rounding of a strong exchange, so each part is held against its own size.
    noise, is_rounded = _INVARIANT * np.abs(each.tensor(general_values(model))).max(axis=(-2, -1)), False
    for part in (tensor + tensor.swapaxes(-1, -2), tensor - tensor.swapaxes(-1, -2)):
        miss, size = (np.linalg.norm(x, axis=(-2, -1)) for x in (part - projected(part), part))
        if (miss > ANGLE_TOLERANCE * size + noise).any():
            return each
        is_rounded |= bool((miss > 1e-4 * noise).any())
    return (
        replace(each, addends=tuple((projected(x), factors) for x, factors in each.addends))
        if is_rounded
        else each
    )


def bond_addends(bond: Bond) -> list[Addend]:
    """The exchange matrix of an entry."""
    return [
        (np.diag([1.0, 1.0, 0.0]), (bond.j,)),
        (np.diag(AXES[2]), (bond.j, bond.delta)),
        *((np.diag(axis), (j,)) for axis, j in zip(AXES, (bond.jx, bond.jy, bond.jz), strict=True)),
        *_entries(bond.exchange),
        *((-generator, (d,)) for generator, d in zip(GENERATORS, bond.dm or (), strict=False)),
    ]


def _entries(matrix: Matrix | None) -> list[Addend]:
    return [
        (np.outer(AXES[a], AXES[b]), (entry,))
        for a, row in enumerate(matrix or ())
        for b, entry in enumerate(row)
    ]


def couplings_at(model: Model, values: Values) -> Couplings:
    values, found = {**model.parameters, **values}, interactions(model)
    rows = {
        pair: n
        for n, pair in enumerate(dict.fromkeys((x.first, x.second) for x in found if x.first != x.second))
    }
    arrays = {
        "exchange": np.zeros((len(rows), 3, 3)),
        "biquadratic": np.zeros(len(rows)),
        "anisotropy": np.zeros((len(model.sites), 3, 3)),
        "field": np.zeros((len(model.sites), 3)),
    }
    for each in found:
        arrays[each.kind][rows.get((each.first, each.second), each.first.basis)] = each.tensor(values)
    return Couplings(tuple(rows), *arrays.values())


def conserved_axes(couplings: Couplings) -> Floats:
    """Orthonormal rows that span the axes about which all spins can turn freely: none, one or three."""
    matrices = np.concatenate([couplings.exchange, couplings.anisotropy])
    changes = [
        np.concatenate(
            [
                _each_to_one(g @ matrices - matrices @ g, matrices),
                _each_to_one(couplings.fields @ g.T, couplings.fields),
            ]
        )
        for g in GENERATORS
    ]
    _, sizes, axes = np.linalg.svd(np.transpose(changes), full_matrices=False)
    return AXES if sizes.max() < _INVARIANT else axes[sizes < _INVARIANT]


def _each_to_one(changes: Floats, tensors: Floats) -> Floats:
    """The changes, flattened, relative to their own tensors, so that a weak term counts like a strong one."""
    sizes = np.abs(tensors).max(axis=tuple(range(1, tensors.ndim)), keepdims=True)
    return (changes / np.where(sizes > 0, sizes, 1.0)).ravel()

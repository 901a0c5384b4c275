"""The laboratory Hamiltonian, summed for each site, pair and group of sites."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod
from typing import Any, Literal

import numpy as np

from ccmengine.core.problem import Site
from ccmengine.core.text import printable
from ccmengine.model.expressions import Expression, ExpressionError, Values, value_of
from ccmengine.model.hamiltonian.general_values import general_values
from ccmengine.model.hamiltonian.multipoles import (
    each_axis_turned,
    multipoles,
    tensor_norm,
    without_biquadratic,
)
from ccmengine.model.hamiltonian.polynomials import OperatorTooLargeError
from ccmengine.model.lattice.allowed_forms import allowed_part, exchange_form, is_allowed
from ccmengine.model.lattice.bonds import bond_pairs, listed_ends, runs_backwards, spanning_pairs
from ccmengine.model.lattice.crystal import images_of
from ccmengine.model.lattice.geometry import HOME, Floats, Pair, as_pair, moved
from ccmengine.model.materials import bohr_magneton
from ccmengine.model.model import Bond, Matrix, Model, once_per_model
from ccmengine.model.values import invalid, shown, too_large

AXES = np.eye(3)
ANGLE_TOLERANCE = 2e-4  # radians: absorbs directions typed to four digits
# GENERATORS[i] @ v is axis i crossed with v.
GENERATORS = np.cross(AXES[:, None], AXES).transpose(0, 2, 1)
_INVARIANT = 1e-9

Kind = Literal["exchange", "biquadratic", "anisotropy", "field", "multipole"]
_KINDS: dict[tuple[int, int], Kind] = {
    (1, 1): "field",
    (2, 1): "anisotropy",
    (2, 2): "exchange",
}  # by operators, sites
Addend = tuple[Floats, tuple[Expression, ...]]  # a constant tensor, times a product of expressions


@dataclass(frozen=True, eq=False)
class Interaction:
    """By its kind, `s . T s`, `T (s . s)^2`, `s . T s`, `-T . s` or `T . s s ... s`, for a tensor T.

    `sites` has the site of each of those spin operators in turn. The first is the lowest, and is in the home cell.
    """

    kind: Kind
    sites: tuple[Site, ...]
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
    """H at given values: `exchange` and `biquadratic` by pair, `anisotropy` and `fields` by site.

    `multipoles` are all else, a constant among it. `joint` is their size on each of the pairs that hold them together.
    """

    pairs: tuple[Pair, ...]
    exchange: Floats
    biquadratic: Floats
    anisotropy: Floats
    fields: Floats
    multipoles: tuple[tuple[tuple[Site, ...], Floats], ...]
    joint: Floats


@once_per_model
def interactions(model: Model) -> tuple[Interaction, ...]:
    sums: dict[tuple[Kind, tuple[Site, ...]], list[Addend]] = defaultdict(list)

    def add(kind: Kind, sites: tuple[Site, ...], addends: list[Addend]) -> None:
        if present := [(tensor, factors) for tensor, factors in addends if all(factors)]:
            sums[kind, sites] += present

    for number, bond in enumerate(model.bonds, 1):
        for pair, exchange in _exchanges(model, number):
            add("exchange", pair, exchange)
            add("biquadratic", pair * 2, [(np.ones(()), (bond.biquadratic,))])
    for basis, site in enumerate(model.sites):
        place = (Site(basis, HOME), Site(basis, HOME))
        addends = [(np.diag(AXES[2]), (site.d,)), *_entries(site.anisotropy)]
        # On spin 1/2 only the trace is left, and it must not seem to break a symmetry.
        add(
            "anisotropy",
            place,
            [(AXES * np.trace(t) / 3 if site.two_s == 1 else (t + t.T) / 2, f) for t, f in addends],
        )
        add("field", place[:1], [(axis, (h,)) for axis, h in zip(AXES, site.field, strict=True)])
        if any(site.tesla):
            rows = zip(site.tesla, site.g_matrix, strict=True)
            magneton = bohr_magneton(model.energy_unit) * AXES
            add(
                "field",
                place[:1],
                [(x, (b, g)) for b, row in rows for x, g in zip(magneton, row, strict=True)],
            )
    for number, term in enumerate(model.terms, 1):
        for kind, sites, tensor in term_tensors(model, number):
            add(kind, sites, [(tensor, (term.coupling,))])
    found = (Interaction(*key, tuple(addends)) for key, addends in sums.items())
    return tuple(_without_rounding(each, model) if model.spiral else each for each in found)


def _exchanges(model: Model, number: int) -> Iterator[tuple[Pair, list[Addend]]]:
    """The exchange matrix on each pair of a bond, counted from 1."""
    bond = model.bonds[number - 1]
    addends = bond_addends(bond)
    if not bond.images:
        own = [(tensor.T if runs_backwards(bond) else tensor, factors) for tensor, factors in addends]
        yield from ((pair, own) for pair in bond_pairs(model)[number - 1])
        return
    ends = listed_ends(bond)
    projector = allowed_part(model, ends)
    if not is_allowed(projector, Interaction("exchange", ends, tuple(addends)).tensor(general_values(model))):
        problem = f"the symmetry of this bond forbids its matrix; it allows {exchange_form(projector)}"
        raise invalid(f"bond.{number}", f"{problem}{symmetry_hint(model)}")
    addends = [((projector @ tensor.ravel()).reshape(3, 3), factors) for tensor, factors in addends]
    images = {as_pair(*image.sites): image for image in reversed(images_of(model, ends))}
    for pair in bond_pairs(model)[number - 1]:
        (first, second), turn = images[pair]
        turned = [
            (_turned(tensor if first < second else tensor.T, turn), factors) for tensor, factors in addends
        ]
        yield pair, [(tensor, factors) for tensor, factors in turned if tensor.any()]


def symmetry_hint(model: Model) -> str:
    hint = ". That is for the spins alone; if other atoms lower the symmetry, give operations in [lattice]"
    return "" if model.operations else hint


def _turned(tensor: Floats, turn: Floats) -> Floats:
    size = np.abs(tensor).max()
    for _ in range(tensor.ndim):
        tensor = np.tensordot(tensor, turn, (0, 1))
    return np.where(np.abs(tensor) < 1e-14 * size, 0.0, tensor)


def term_tensors(model: Model, number: int) -> Iterator[tuple[Kind, tuple[Site, ...], Floats]]:
    """The interactions that make up a term, counted from 1. Images that are the same operator count once."""
    term = model.terms[number - 1]
    if not term.images:
        yield from _tensors_on(model, number, term.sites)
        return
    distinct = defaultdict[frozenset[Site], list[dict[Any, Floats]]](list)
    for sites, turn in images_of(model, term.sites):
        image = {(kind, on): _turned(x, turn) for kind, on, x in _tensors_on(model, number, sites)}
        others = distinct[frozenset(moved(site, min(sites).cell, -1) for site in sites)]
        matches = [{key: _sign(x, other.get(key)) for key, x in image.items()} for other in others]
        if any(set(signs.values()) <= {1} for signs in matches):
            continue
        # Two unlike images of one pair would add up to a coupling that nobody wrote.
        if any(len(sites) == 2 or -1 in signs.values() for signs in matches):
            problem = "an operation that keeps its sites " + ("changes" if len(sites) == 2 else "reverses")
            raise invalid(
                f"term.{number}", f"symmetry forbids it, as {problem} the operator{symmetry_hint(model)}"
            )
        others.append(image)
        yield from ((kind, on, tensor) for (kind, on), tensor in image.items())


def _sign(tensor: Floats, other: Floats | None) -> int:
    """1 if they are equal, -1 if they are opposite, else 0."""
    limit = ANGLE_TOLERANCE * np.abs(tensor).max()
    signs = (sign for sign in (1, -1) if other is not None and np.abs(tensor - sign * other).max() <= limit)
    return next(signs, 0)


def _tensors_on(
    model: Model, number: int, places: tuple[Site, ...]
) -> Iterator[tuple[Kind, tuple[Site, ...], Floats]]:
    term = replace(model.terms[number - 1], sites=places)
    spins = tuple(model.two_s[site.basis] for site in term.sites)
    try:
        squares, rest = without_biquadratic(multipoles(term.operator, spins), spins)
    except ExpressionError as error:
        refusal = too_large if isinstance(error, OperatorTooLargeError) else invalid
        raise refusal(
            f"term.{number}.operator", f"{shown(term.operator)} {printable(str(error), None)}"
        ) from None
    for (first, second), multiple in squares.items():
        yield "biquadratic", as_pair(term.sites[first], term.sites[second]) * 2, np.array(multiple)
    for ranks, tensor in rest.items():
        listed = [site for site, rank in zip(term.sites, ranks, strict=True) for _ in range(rank)]
        order = sorted(range(len(listed)), key=listed.__getitem__)
        sites = tuple(moved(listed[axis], min(listed).cell, -1) for axis in order)
        kind = _KINDS.get((len(sites), len(set(sites))), "multipole")
        yield kind, sites, (-1 if kind == "field" else 1) * tensor.transpose(order)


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
    joined = [spanning_pairs(model, each.sites) for each in found]
    rows = {pair: n for n, pair in enumerate(dict.fromkeys(pair for pairs in joined for pair in pairs))}
    arrays = {
        "exchange": np.zeros((len(rows), 3, 3)),
        "biquadratic": np.zeros(len(rows)),
        "anisotropy": np.zeros((len(model.sites), 3, 3)),
        "field": np.zeros((len(model.sites), 3)),
    }
    others, joint = [], np.zeros(len(rows))
    for each, pairs in zip(found, joined, strict=True):
        tensor = np.asarray(each.tensor(values))
        if each.kind == "multipole":
            others.append((each.sites, tensor))
            size = tensor_norm(tensor) * prod(model.two_s[site.basis] / 2 for site in each.sites)
            joint[[rows[pair] for pair in pairs]] += size
        else:
            arrays[each.kind][rows[pairs[0]] if pairs else each.sites[0].basis] = tensor
    exchange, biquadratic, anisotropy, fields = arrays.values()
    return Couplings(tuple(rows), exchange, biquadratic, anisotropy, fields, tuple(others), joint)


def conserved_axes(couplings: Couplings) -> Floats:
    """Orthonormal rows that span the axes about which all spins can turn freely: none, one or three."""
    matrices = np.concatenate([couplings.exchange, couplings.anisotropy])
    changes = [
        np.concatenate(
            [
                _each_to_one(g @ matrices - matrices @ g, matrices),
                _each_to_one(couplings.fields @ g.T, couplings.fields),
                *(_each_to_one(_change(x, g)[None], x[None]) for _, x in couplings.multipoles if x.ndim),
            ]
        )
        for g in GENERATORS
    ]
    _, sizes, axes = np.linalg.svd(np.transpose(changes), full_matrices=False)
    return AXES if sizes.max() < _INVARIANT else axes[sizes < _INVARIANT]


def _change(tensor: Floats, generator: Floats) -> Floats:
    """The rate at which a tensor changes as it is turned."""
    turned = each_axis_turned(tensor.ravel(), [AXES + 1e-100j * generator] * tensor.ndim)
    return turned.imag.reshape(tensor.shape) * 1e100


def _each_to_one(changes: Floats, tensors: Floats) -> Floats:
    """The changes, flattened, relative to their own tensors, so that a weak term counts like a strong one."""
    sizes = np.abs(tensors).max(axis=tuple(range(1, tensors.ndim)), keepdims=True)
    return (changes / np.where(sizes > 0, sizes, 1.0)).ravel()

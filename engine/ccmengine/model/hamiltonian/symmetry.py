"""The site permutations that leave a rotated Hamiltonian unchanged, alone or with a phase for each flip.

spglib only proposes operations. Each is then checked on the terms themselves, so the geometric tolerance
can cost a symmetry but never invent one.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cache, partial
from typing import Any

import numpy as np

from ccmengine.core.arrays import Indices, Vector
from ccmengine.core.problem import Factor, PhasedOperation, Problem, Site, SymmetryOperation
from ccmengine.model.hamiltonian.algebra import in_home_cell
from ccmengine.model.hamiltonian.phases import Condition, solve_phases
from ccmengine.model.lattice.geometry import (
    HOME,
    as_cell,
    as_pair,
)
from ccmengine.model.lattice.space_group import anchored

Coefficients = Mapping[tuple[Factor, ...], Vector]  # of each term, at general values of the parameters
_SAME = 1e-10
_BATCH = 500  # terms that are compared at once, before the next are looked up


def identity(sites: int) -> SymmetryOperation:
    return SymmetryOperation(((1, 0, 0), (0, 1, 0), (0, 0, 1)), tuple(Site(b, HOME) for b in range(sites)))


def site_image(operation: SymmetryOperation, site: Site) -> Site:
    basis, shift = operation.images[site.basis]
    x, y, z = site.cell
    return Site(
        basis,
        as_cell([a * x + b * y + c * z + t for (a, b, c), t in zip(operation.rotation, shift, strict=True)]),
    )


def product_image(operation: SymmetryOperation, factors: tuple[Factor, ...]) -> tuple[Factor, ...]:
    return in_home_cell(Factor(site_image(operation, site), *powers) for site, *powers in factors)


def symmetry_groups(
    candidates: Iterable[Indices], problem: Problem, coefficients: Coefficients
) -> tuple[tuple[SymmetryOperation, ...], tuple[PhasedOperation, ...]]:
    """The plain group modulo cell translations, the identity first, and an operation for each further coset."""
    start = _as_table(identity(len(problem.two_s)))
    group, covered = {start.tobytes(): start}, {start.tobytes()}
    generators: list[Indices] = []
    others = []
    for candidate in candidates:
        if candidate.tobytes() in group or candidate.tobytes() in covered:
            continue
        (operation,) = _as_operations([candidate])
        ratios = _term_ratios(operation, problem, coefficients)
        if ratios is not None and all(abs(ratio - 1) < _SAME for _, ratio in ratios):
            generators.append(candidate)
            _close(group, generators)
        else:
            # The rest of its coset would fare the same.
            covered.update(_composed(element, candidate).tobytes() for element in group.values())
            if ratios is not None and (phases := _phases(ratios, problem)):
                others.append((candidate, PhasedOperation(operation, phases)))
    phased, covered = [], set(group)
    for candidate, symmetry in others:
        if candidate.tobytes() not in covered:
            covered.update(_composed(element, candidate).tobytes() for element in group.values())
            phased.append(symmetry)
    return _as_operations(list(group.values())), tuple(phased)


def _as_table(operation: SymmetryOperation) -> Indices:
    return np.array(
        [*((0, *row) for row in operation.rotation), *((b, *cell) for b, cell in operation.images)]
    )


def _as_operations(tables: list[Indices]) -> tuple[SymmetryOperation, ...]:
    """A large cell has thousands, with the same few images, so each distinct row is converted once."""
    rows = np.concatenate(tables)
    codes = np.ravel_multi_index(tuple((rows - rows.min(axis=0)).T), np.ptp(rows, axis=0) + 1)
    _, firsts, places = np.unique(codes, return_index=True, return_inverse=True)
    sites = np.fromiter((Site(b, (x, y, z)) for b, x, y, z in rows[firsts].tolist()), object)
    return tuple(
        SymmetryOperation((x.cell, y.cell, z.cell), tuple(images))
        for x, y, z, *images in sites[places].reshape(len(tables), -1).tolist()
    )


def _composed(outer: Indices, inner: Indices) -> Indices:
    table = np.vstack([np.zeros((3, 4), int), outer[3 + inner[3:, 0]]])
    table[:3, 1:] = outer[:3, 1:] @ inner[:3, 1:]
    table[3:, 1:] += inner[3:, 1:] @ outer[:3, 1:].T
    return anchored(table)


def _close(group: dict[bytes, Indices], generators: list[Indices]) -> None:
    """Add the cosets that the last generator brings (Dimino's algorithm)."""
    subgroup, pending = list(group.values()), [generators[-1]]
    while pending:
        leader = pending.pop()
        if leader.tobytes() not in group:
            group.update((new.tobytes(), new) for new in (_composed(each, leader) for each in subgroup))
            pending += [_composed(leader, generator) for generator in generators]


def _term_ratios(
    operation: SymmetryOperation, problem: Problem, coefficients: Coefficients
) -> list[tuple[tuple[Factor, ...], complex]] | None:
    """For each term, its image's coefficient over its own. None unless all are phases, and all else is kept."""
    targets = [site.basis for site in operation.images]
    if len(set(targets)) < len(targets) or tuple(problem.two_s[b] for b in targets) != problem.two_s:
        return None
    if not any(tuple(sign * problem.charges[b] for b in targets) == problem.charges for sign in (1, -1)):
        return None
    edges = set(problem.locale)
    if any(as_pair(site_image(operation, a), site_image(operation, b)) not in edges for a, b in edges):
        return None
    image_of, keys, ratios = cache(partial(site_image, operation)), list(coefficients), list[Any]()
    for start in range(0, len(keys), _BATCH):
        batch = keys[start : start + _BATCH]
        own = np.array([coefficients[factors] for factors in batch])
        images = (in_home_cell([Factor(image_of(site), *powers) for site, *powers in x]) for x in batch)
        image = np.array([coefficients.get(factors, 0 * own[0]) for factors in images])
        # Samples differ in scale, so each counts by its own size.
        sizes, is_zero = (
            np.maximum(np.maximum(np.abs(own), np.abs(image)), 1e-300),
            np.count_nonzero(own, axis=1) == 0,
        )
        own, image = own / sizes, np.where(is_zero[:, None], 0, image / sizes)
        found = ((own.conj() * image).sum(axis=1) + is_zero) / ((np.abs(own) ** 2).sum(axis=1) + is_zero)
        if max(np.abs(np.abs(found) - 1).max(), np.abs(image - found[:, None] * own).max()) > _SAME:
            return None
        ratios += zip(batch, found.astype(complex).tolist(), strict=True)
    return ratios


def _phases(ratios: list[tuple[tuple[Factor, ...], complex]], problem: Problem) -> tuple[complex, ...] | None:
    """Turns of the spins that undo the ratios. A real problem can use only signs."""
    conditions: list[Condition] = []
    shapes = {
        (tuple((x.site.basis, x.shift) for x in own if x.shift), round(r.real, 6), round(r.imag, 6)): r
        for own, r in ratios
    }
    for (shifts, *_), ratio in shapes.items():
        powers: Counter[int] = Counter()
        for basis, shift in shifts:
            powers[basis] += shift
        conditions.append((powers, ratio))
    if not problem.is_complex:
        # Every retained cluster must get a sign. If each has an even number of flips, all phases may be +-i.
        are_odd = all(
            charge % 2 for charge, two_s in zip(problem.charges, problem.two_s, strict=True) if two_s
        )
        conditions.append(({0: 4 if are_odd and problem.conserved != "none" else 2}, 1))
        conditions += [({0: -2, basis: 2}, 1) for basis in range(1, len(problem.two_s))]
    angles = solve_phases(conditions, len(problem.two_s))
    return None if angles is None else tuple(np.exp(1j * angles).tolist())

"""The site permutations that leave a rotated Hamiltonian unchanged, alone or with a phase for each flip.

spglib only proposes operations. Each is then checked on the terms themselves, so the geometric tolerance
can cost a symmetry but never invent one.
"""

from cmath import phase
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ccmengine.core.arrays import Indices, Vector
from ccmengine.core.problem import Factor, PhasedOperation, Problem, Site, SymmetryOperation
from ccmengine.model.hamiltonian.algebra import in_home_cell
from ccmengine.model.hamiltonian.couplings import SAMPLE_COUNT
from ccmengine.model.lattice.geometry import HOME, Floats, as_cell, as_pair
from ccmengine.model.lattice.space_group import anchored

_SAME = 1e-10
_SAME_PHASE = 1e-9
_MIX = np.random.PCG64(0).random_raw(8).view(np.int64) | 1

Coefficients = Mapping[tuple[Factor, ...], Vector]  # of each term, at general values of the parameters
# The product of exp(i angle[site]) ** power, over some sites with their powers, must equal a number of modulus 1.
Condition = tuple[Sequence[tuple[int, int]], complex]


def symmetry_groups(
    candidates: Iterable[Indices], problem: Problem, coefficients: Coefficients
) -> tuple[tuple[SymmetryOperation, ...], tuple[PhasedOperation, ...]]:
    """The plain group modulo cell translations, the identity first, and an operation for each further coset."""
    start = np.eye(3 + len(problem.two_s), 4, 1, dtype=int)
    start[3:, 0] = range(len(problem.two_s))
    group, covered = {start.tobytes(): start}, {start.tobytes()}
    generators: list[Indices] = []
    others, terms = [], _Terms(coefficients)
    for candidate in candidates:
        if candidate.tobytes() in group or candidate.tobytes() in covered:
            continue
        operation = as_operation(candidate)
        ratios = terms.ratios(operation) if _keeps_lattice(operation, problem) else None
        if ratios is not None and (np.abs(ratios - 1) < _SAME).all():
            generators.append(candidate)
            _close(group, generators)
        else:
            # The rest of its coset would fare the same.
            covered.update(_composed(element, candidate).tobytes() for element in group.values())
            if ratios is not None and (phases := _phases(terms.conditions(ratios), problem)):
                others.append((candidate, PhasedOperation(operation, phases)))
    phased, covered = [], set(group)
    for candidate, symmetry in others:
        if candidate.tobytes() not in covered:
            covered.update(_composed(element, candidate).tobytes() for element in group.values())
            phased.append(symmetry)
    return tuple(map(as_operation, group.values())), tuple(phased)


def identity(sites: int) -> SymmetryOperation:
    return SymmetryOperation(((1, 0, 0), (0, 1, 0), (0, 0, 1)), tuple(Site(b, HOME) for b in range(sites)))


def site_image(operation: SymmetryOperation, site: Site) -> Site:
    (basis, shift), (x, y, z) = operation.images[site.basis], site.cell
    cell = [a * x + b * y + c * z + t for (a, b, c), t in zip(operation.rotation, shift, strict=True)]
    return Site(basis, as_cell(cell))


def product_image(operation: SymmetryOperation, factors: tuple[Factor, ...]) -> tuple[Factor, ...]:
    return in_home_cell(Factor(site_image(operation, site), *powers) for site, *powers in factors)


def as_operation(table: Indices) -> SymmetryOperation:
    """The operation that a table of `lattice_operations` stands for."""
    x, y, z, *images = (Site(basis, (a, b, c)) for basis, a, b, c in table.tolist())
    return SymmetryOperation((x.cell, y.cell, z.cell), tuple(images))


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


def _keeps_lattice(operation: SymmetryOperation, problem: Problem) -> bool:
    """Whether an operation keeps the spins and the locale graph, and keeps or negates all charges."""
    targets, edges = [site.basis for site in operation.images], set(problem.locale)
    return (
        len(set(targets)) == len(targets)
        and tuple(problem.two_s[b] for b in targets) == problem.two_s
        and any(tuple(sign * problem.charges[b] for b in targets) == problem.charges for sign in (1, -1))
        and all(as_pair(site_image(operation, a), site_image(operation, b)) in edges for a, b in edges)
    )


class _Terms:
    """The terms of H as arrays, on which an operation is tried all at once."""

    def __init__(self, coefficients: Coefficients) -> None:
        self._products = [factors for factors in coefficients if factors]
        self._samples = np.reshape([coefficients[x] for x in self._products], (-1, SAMPLE_COUNT))
        rows = [(basis, *cell, *powers) for own in self._products for (basis, cell), *powers in own]
        self._factors = np.array(rows, np.int64).reshape(-1, 6)
        self._lengths = np.array(list(map(len, self._products)), int)
        self._starts = np.cumsum(self._lengths) - self._lengths
        labels = self._labels(self._factors)
        self._order, self._sorted = labels.argsort(), np.sort(labels)

    def ratios(self, operation: SymmetryOperation) -> Vector | None:
        """For each term, its image's coefficient over its own. None unless all are phases."""
        factors, own = self._factors.copy(), self._samples
        factors[:, :4] = np.array([(basis, *cell) for basis, cell in operation.images])[factors[:, 0]]
        factors[:, 1:4] += self._factors[:, 1:4] @ np.transpose(operation.rotation)
        labels = self._labels(factors)
        places = np.searchsorted(self._sorted[:-1], labels)
        other = own[self._order[places]] * (self._sorted[places] == labels)[:, None]
        # Samples differ in scale, so each counts by its own size. A term that is always zero asks for nothing.
        sizes = np.maximum(np.maximum(np.abs(own), np.abs(other)), 1e-300)
        is_zero = ~own.any(axis=1, keepdims=True)
        own, other = (np.where(is_zero, 1.0, x / sizes) for x in (own, other))
        ratios = (own.conj() * other).sum(axis=1) / (np.abs(own) ** 2).sum(axis=1)
        misfits = np.abs(np.abs(ratios) - 1), np.abs(other - ratios[:, None] * own)
        return None if any((x > _SAME).any() for x in misfits) else ratios.astype(complex)

    def conditions(self, ratios: Vector) -> list[Condition]:
        """What the turns of the spins must do to undo these ratios, each condition once."""
        shapes = self._labels(self._factors * [1, 0, 0, 0, 1, 0])
        firsts = np.unique(shapes + np.rint(1e6 * np.angle(ratios)).astype(int), return_index=True)[1]
        shifts = ([(x.site.basis, x.shift) for x in self._products[n] if x.shift] for n in np.sort(firsts))
        return list(zip(shifts, ratios[np.sort(firsts)].tolist(), strict=True))

    def _labels(self, factors: Indices) -> Indices:
        """A hash of each product, which is the same wherever it lies and however its factors are listed."""
        corners = np.minimum.reduceat(factors[:, 1:4], self._starts).repeat(self._lengths, axis=0)
        words = (factors - np.pad(corners, [(0, 0), (1, 2)])) @ _MIX[:6] + _MIX[6]
        for multiplier in _MIX[6:]:
            words = (words ^ words >> 29) * multiplier
        return np.add.reduceat(words ^ words >> 32, self._starts)


def _phases(conditions: list[Condition], problem: Problem) -> tuple[complex, ...] | None:
    """Turns of the spins that meet the conditions. A real problem can use only signs."""
    if not problem.is_complex:
        # Every retained cluster must get a sign. If each has an even number of flips, all phases may be +-i.
        are_odd = all(x % 2 for x, two_s in zip(problem.charges, problem.two_s, strict=True) if two_s)
        conditions.append(([(0, 4 if are_odd and problem.conserved != "none" else 2)], 1))
        conditions += [([(0, -2), (basis, 2)], 1) for basis in range(1, len(problem.two_s))]
    angles = solve_phases(conditions, len(problem.two_s))
    return None if angles is None else tuple(np.exp(1j * angles).tolist())


def solve_phases(conditions: Iterable[Condition], count: int) -> Floats | None:
    """Angles that meet linear conditions modulo a full turn, with the free ones at zero; or None."""
    leading: dict[int, tuple[dict[int, int], complex]] = {}
    for factors, target in conditions:
        row = {site: power for site, _ in factors if (power := sum(n for own, n in factors if own == site))}
        # Euclid's algorithm on rows, which loses no solution and adds none.
        while row and (site := min(row)) in leading:
            other, other_target = leading[site]
            times = row[site] // other[site]
            row = {s: power for s in {*row, *other} if (power := row.get(s, 0) - times * other.get(s, 0))}
            target /= other_target**times
            if site in row:
                leading[site], row, target = (row, target), dict(other), other_target
        if row:
            leading[min(row)] = row, target
        elif abs(target - 1) > _SAME_PHASE:
            return None
    angles = np.zeros(count)
    for site, (powers, target) in sorted(leading.items(), reverse=True):
        rest = sum(power * angles[other] for other, power in powers.items())
        angles[site] = phase(target * np.exp(-1j * rest)) / powers[site]
    return angles

"""Products of spin operators, rewritten as products of operators on the units' levels.

On a unit, a product of spin operators is a matrix M on its levels. That is M_00 times the identity, plus the sum of
M_ab |a><b| with M_00 taken off the diagonal.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ccmengine.core.arrays import Indices, Vector
from ccmengine.core.problem import Factor, Part, Site, Term, Weights
from ccmengine.model.expressions import Values
from ccmengine.model.hamiltonian.algebra import Pattern, in_home_cell, pattern_matrix
from ccmengine.model.hamiltonian.couplings import general_points
from ccmengine.model.hamiltonian.units import UnitLevels, cell_entries
from ccmengine.model.model import Model
from ccmengine.model.values import too_large

_MAX_LEVEL_PRODUCTS = 4_000_000
_MAX_PARTS = 60_000  # the tape numbers them in 16 bits
_NEGLIGIBLE = 1e-12

_Product = tuple[Factor, ...]


class _Elements:
    """The matrix elements of some products on the units, in one flat table. Its entry 0 is 1."""

    def __init__(self, model: Model, levels: Sequence[UnitLevels]) -> None:
        self._levels, self._size = levels, 1
        self._matrices: list[tuple[int, Vector]] = []
        self._listed: dict[tuple[int, Pattern], tuple[int, Indices]] = {}
        is_fixed = all(unit.is_fixed for unit in levels)
        self.points = [dict(model.parameters)] if is_fixed else general_points(model)
        self._bases = [[unit.basis(values) for values in self.points] for unit in levels]

    def listed(self, unit: int, pattern: Pattern) -> tuple[int, Indices]:
        """Where a matrix begins in the table, and which of its elements are not always zero."""
        if (unit, pattern) not in self._listed:
            matrix = pattern_matrix(self._levels[unit].spins, pattern)
            sizes = np.max([np.abs(_on_levels(x.conj().T @ matrix @ x)) for x in self._bases[unit]], axis=0)
            present = np.flatnonzero(sizes > _NEGLIGIBLE * np.abs(matrix).max())
            self._listed[unit, pattern] = self._size, present
            self._matrices.append((unit, matrix))
            self._size += matrix.size
        return self._listed[unit, pattern]

    def table(self, values: Values) -> Vector:
        bases = [unit.basis(values) for unit in self._levels]
        blocks = (bases[n].conj().T @ x @ bases[n] for n, x in self._matrices)
        return np.concatenate([[1.0], *map(_on_levels, blocks)])

    def slopes(self, values: Values, name: str) -> Vector:
        bases = [(unit.basis(values), unit.basis_slope(values, name)) for unit in self._levels]
        pairs = ((x, *bases[n]) for n, x in self._matrices)
        blocks = (a.conj().T @ x @ b + b.conj().T @ x @ a for x, a, b in pairs)
        return np.concatenate([[0.0], *map(_on_levels, blocks)])


@dataclass(frozen=True)
class _Sums:
    """Sums of products of a table's entries: sum `rows[i]` gains `scales[i]` times the product at `places[i]`."""

    rows: Indices
    scales: Vector
    places: Indices
    count: int

    def at(self, table: Vector) -> Vector:
        return self._collected(table[self.places].prod(axis=1))

    def slope(self, table: Vector, slopes: Vector) -> Vector:
        factors, columns = table[self.places], range(self.places.shape[1])
        products = [slopes[self.places[:, n]] * np.delete(factors, n, 1).prod(axis=1) for n in columns]
        return self._collected(np.sum(products, axis=0))

    def only(self, chosen: Indices) -> "_Sums":
        """The `chosen` sums, which may repeat."""
        order, counts = np.argsort(self.rows, kind="stable"), np.bincount(self.rows, minlength=self.count)
        ends, rows = np.cumsum(counts), np.repeat(np.arange(len(chosen)), counts[chosen])
        kept = order[np.arange(len(rows)) + (ends[chosen] - np.cumsum(counts[chosen]))[rows]]
        return _Sums(rows, self.scales[kept], self.places[kept], len(chosen))

    def _collected(self, products: Vector) -> Vector:
        terms = self.scales * products
        real, imaginary = (np.bincount(self.rows, x, self.count) for x in (terms.real, terms.imag))
        return real + 1j * imaginary


class LevelTerms:
    """A sum of `products` of spin operators, on the units' levels.

    `sums` gives the coefficient of each of `keys`, and `sources` the product that each of its shares comes from.
    """

    def __init__(self, model: Model, levels: Sequence[UnitLevels], products: Sequence[_Product]) -> None:
        self.elements, entries = _Elements(model, levels), cell_entries(model)
        place_of = {site.basis: place for unit in model.units for place, site in enumerate(unit.sites)}
        unit_of = {entry: number for number, entry in enumerate(entries.of_units)}
        by_shape, total = defaultdict(list), 0
        for source, factors in enumerate(products):
            lone, patterns = [], defaultdict(list)
            for site, shift, z_power in factors:
                if site.basis in place_of:
                    patterns[entries.holder(site)].append((place_of[site.basis], shift, z_power))
                else:
                    lone.append(Factor(entries.holder(site), shift, z_power))
            holders = tuple(sorted(patterns))
            listed = [self.elements.listed(unit_of[x.basis], tuple(patterns[x])) for x in holders]
            by_shape[tuple(lone), holders].append((source, listed))
            total += prod(len(present) for _, present in listed)
        if total > _MAX_LEVEL_PRODUCTS:
            problem = f"on the units' levels H has {total:,} terms, and the limit is {_MAX_LEVEL_PRODUCTS:,}"
            raise too_large("unit", f"{problem}; choose smaller units, or ones that fewer terms reach across")

        numbers, blocks = dict[_Product, int](), []
        for (lone_factors, holders), members in by_shape.items():
            choices = [_choices([present for _, present in listed]) for _, listed in members]
            distinct, rows = np.unique(np.concatenate(choices), axis=0, return_inverse=True)
            options = [_level_factors(holder, levels[unit_of[holder.basis]].size) for holder in holders]
            keys = (
                in_home_cell(sum((own[n] for own, n in zip(options, row, strict=False)), lone_factors))
                for row in distinct.tolist()
            )
            rows = np.array([numbers.setdefault(key, len(numbers)) for key in keys], int)[rows.ravel()]
            for (source, listed), own in zip(members, choices, strict=True):
                own[:, : len(listed)] += np.array([start for start, _ in listed], int)
                blocks.append(np.column_stack([np.full(len(own), source), rows[: len(own)], own]))
                rows = rows[len(own) :]
        table = np.concatenate([np.zeros((0, 6), int), *blocks])
        self.keys, self.sources = list(numbers), table[:, 0]
        self.sums = _Sums(table[:, 1], np.ones(len(table)), table[:, 2:], len(numbers))

    def coefficients(self, of_products: Vector, values: Values) -> Vector:
        return replace(self.sums, scales=of_products[self.sources]).at(self.elements.table(values))


@dataclass(frozen=True, eq=False)
class _UnitWeights:
    """The `Weights` of a problem with units: that of a part of the spins' H, times one sum of matrix elements.

    A part takes the real part of its sum if its entry of `turns` is real, and else the imaginary part.
    """

    of_spins: Weights
    elements: _Elements
    leaders: _Sums
    origins: Indices
    turns: Vector

    def at(self, values: Values) -> Vector:
        return self.of_spins.at(values)[self.origins] * self._sums(values)

    def slope(self, values: Values, name: str) -> Vector:
        changes = self.leaders.slope(self.elements.table(values), self.elements.slopes(values, name))
        slopes = self.of_spins.slope(values, name)[self.origins] * self._sums(values)
        return slopes + self.of_spins.at(values)[self.origins] * self._taken(changes)

    def _sums(self, values: Values) -> Vector:
        return self._taken(self.leaders.at(self.elements.table(values)))

    def _taken(self, sums: Vector) -> Vector:
        return self.turns * np.where(self.turns.imag != 0, sums.imag, sums.real)


def level_parts(
    model: Model, levels: Sequence[UnitLevels], parts: Sequence[Part], weights: Weights
) -> tuple[tuple[Part, ...], _UnitWeights]:
    """The parts of H on the levels: each of the spins' splits into terms that keep their ratios as the states move."""
    listed = [(number, *term) for number, part in enumerate(parts) for term in part.terms]
    origins, coefficients, products = zip(*listed, strict=True)
    terms, count = LevelTerms(model, levels, products), len(parts)
    labels, rows = np.unique(terms.sums.rows * count + np.take(origins, terms.sources), return_inverse=True)
    sums = _Sums(rows, np.take(coefficients, terms.sources), terms.sums.places, len(labels))
    tables = [terms.elements.table(values) for values in terms.elements.points]
    samples = np.transpose([sums.at(table) for table in tables])
    sizes = np.max([replace(sums, scales=np.abs(sums.scales)).at(np.abs(x)).real for x in tables], axis=0)
    mix = np.sqrt(np.arange(1, len(tables) + 1))  # any blend of the samples will do, if it is not special
    found, leaders, turns = [], [], []
    for turn, values in ((1, samples.real), (1j, samples.imag)):
        present = np.flatnonzero(np.abs(values).max(axis=1) > _NEGLIGIBLE * sizes)
        blends = values[present] @ mix
        ratios = (values[present] / blends[:, None]).round(9) + 0.0
        shapes = np.column_stack([labels[present] % count, ratios])
        groups = np.unique(shapes, axis=0, return_inverse=True)[1].ravel()
        order = np.argsort(groups, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1) if len(order) else ():
            leader = members[np.abs(blends[members]).argmax()]
            scale = np.abs(values[present[leader]]).max()
            shares = (scale * blends[members] / blends[leader]).tolist()
            keys = (terms.keys[key] for key in labels[present[members]] // count)
            found.append(Part(tuple(map(Term, shares, keys))))
            leaders.append(present[leader])
            turns.append(turn / scale)
    if len(found) > _MAX_PARTS:
        problem = "its state moves with the parameters in too many ways"
        raise too_large("unit", f"{problem}; write a state with numbers")
    chosen = np.array(leaders, int)
    joined = _UnitWeights(weights, terms.elements, sums.only(chosen), labels[chosen] % count, np.array(turns))
    return tuple(found), joined


def _on_levels(matrix: Vector) -> Vector:
    diagonal = np.arange(1, len(matrix))
    matrix[diagonal, diagonal] -= matrix[0, 0]
    return matrix.ravel()


def _choices(options: list[Indices]) -> Indices:
    """Every way to take one of each, as [way, 4] with zeros in the spare places."""
    return np.stack(np.meshgrid(*options, *[np.zeros(1, int)] * (4 - len(options))), axis=-1).reshape(-1, 4)


def _level_factors(holder: Site, size: int) -> list[_Product]:
    """The product |a><b| for each element of a flattened matrix. Level 0 is the model state, and has no factor."""
    levels = [Site(holder.basis + level, holder.cell) for level in range(1, size)]
    raised, lowered, counted = (
        [(), *((Factor(level, *powers),) for level in levels)] for powers in ((1, 0), (-1, 0), (0, 1))
    )
    return [counted[a] if a == b else raised[a] + lowered[b] for a in range(size) for b in range(size)]

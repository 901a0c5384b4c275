"""Products of spin operators, rewritten as products of operators on the units' levels.

On a unit, a product of spin operators is a matrix M on its levels. That is M_00 times the identity, plus the sum of
M_ab |a><b| with M_00 taken off the diagonal.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ccmengine.core.arrays import Indices, Vector
from ccmengine.core.problem import Factor, Part, Site, Term, Weights
from ccmengine.model.hamiltonian.algebra import Pattern, in_home_cell, pattern_matrix
from ccmengine.model.hamiltonian.general_values import general_points
from ccmengine.model.hamiltonian.unit_levels import UnitLevels
from ccmengine.model.lattice.cell_entries import cell_entries
from ccmengine.model.model import Model
from ccmengine.model.values import too_large

MAX_LEVEL_PRODUCTS = 4_000_000
_MAX_PARTS = 60_000  # the tape numbers them in 16 bits
_NEGLIGIBLE = 1e-12
_REMEMBERED = 16

Values = Mapping[str, float]
Product = tuple[Factor, ...]


class Elements:
    """The matrix elements of some products on the units, in one flat table. Its entry 0 is 1."""

    def __init__(self, model: Model, levels: Sequence[UnitLevels]) -> None:
        self._levels, self._size = levels, 1
        self._matrices: list[tuple[int, Vector]] = []
        self._listed: dict[tuple[int, Pattern], tuple[int, Indices]] = {}
        self.is_fixed = all(unit.is_fixed for unit in levels)
        self.points = [dict(model.parameters)] if self.is_fixed else general_points(model)
        self._bases = [[unit.basis(values) for values in self.points] for unit in levels]

    def listed(self, unit: int, pattern: Pattern) -> tuple[int, Indices]:
        """Where a matrix begins in the table, and which of its elements are not always zero."""
        if (unit, pattern) not in self._listed:
            matrix = pattern_matrix(self._levels[unit].spins, pattern)
            sizes = np.max([np.abs(_on_levels(x.conj().T @ matrix @ x)) for x in self._bases[unit]], axis=0)
            self._listed[unit, pattern] = (
                self._size,
                np.flatnonzero(sizes > _NEGLIGIBLE * np.abs(matrix).max()),
            )
            self._matrices.append((unit, matrix))
            self._size += matrix.size
        return self._listed[unit, pattern]

    def table(self, values: Values) -> Vector:
        bases = [unit.basis(values) for unit in self._levels]
        return np.concatenate(
            [[1.0], *(_on_levels(bases[n].conj().T @ x @ bases[n]) for n, x in self._matrices)]
        )

    def slopes(self, values: Values, name: str) -> Vector:
        bases = [(unit.basis(values), unit.basis_slope(values, name)) for unit in self._levels]
        pairs = ((x, *bases[n]) for n, x in self._matrices)
        return np.concatenate(
            [[0.0], *(_on_levels(a.conj().T @ x @ b + b.conj().T @ x @ a) for x, a, b in pairs)]
        )


@dataclass(frozen=True)
class Sums:
    """Sum `rows[i]` gains `scales[i]` times the product of the table's entries `places[i]`."""

    rows: Indices
    scales: Vector
    places: Indices
    count: int

    def at(self, table: Vector) -> Vector:
        return self._collected(table[self.places].prod(axis=1))

    def slope(self, table: Vector, slopes: Vector) -> Vector:
        factors, columns = table[self.places], range(self.places.shape[1])
        return self._collected(
            np.sum(
                [slopes[self.places[:, n]] * np.delete(factors, n, 1).prod(axis=1) for n in columns], axis=0
            )
        )

    def only(self, chosen: Indices) -> "Sums":
        """The `chosen` sums, which may repeat."""
        order, counts = np.argsort(self.rows, kind="stable"), np.bincount(self.rows, minlength=self.count)
        ends, rows = np.cumsum(counts), np.repeat(np.arange(len(chosen)), counts[chosen])
        kept = order[np.arange(len(rows)) + (ends[chosen] - np.cumsum(counts[chosen]))[rows]]
        return Sums(rows, self.scales[kept], self.places[kept], len(chosen))

    def _collected(self, products: Vector) -> Vector:
        terms = self.scales * products
        return np.bincount(self.rows, terms.real, self.count) + 1j * np.bincount(
            self.rows, terms.imag, self.count
        )


class LevelTerms:
    """`sums` gives the coefficient of each of `keys` in the sum of the `products`. Its shares come from `sources`."""

    def __init__(self, model: Model, levels: Sequence[UnitLevels], products: Sequence[Product]) -> None:
        self.elements, entries = Elements(model, levels), cell_entries(model)
        place_of = {site.basis: place for unit in model.units for place, site in enumerate(unit.sites)}
        by_shape, total = defaultdict(list), 0
        for source, factors in enumerate(products):
            lone, patterns = [], defaultdict(list)
            for site, shift, z_power in factors:
                if site.basis in place_of:
                    patterns[entries.holder(site)].append((place_of[site.basis], shift, z_power))
                else:
                    lone.append(Factor(entries.holder(site), shift, z_power))
            holders = tuple(sorted(patterns))
            listed = [
                self.elements.listed(entries.of_units.index(x.basis), tuple(patterns[x])) for x in holders
            ]
            by_shape[tuple(lone), holders].append((source, listed))
            total += prod(len(present) for _, present in listed)
        if total > MAX_LEVEL_PRODUCTS:
            problem = f"on the units' levels H has {total:,} terms, and the limit is {MAX_LEVEL_PRODUCTS:,}"
            raise too_large("unit", f"{problem}; choose smaller units, or ones that fewer terms reach across")

        numbers, blocks = dict[Product, int](), []
        for (lone_factors, holders), members in by_shape.items():
            sizes = [levels[entries.of_units.index(holder.basis)].size for holder in holders]
            choices = [_choices([present for _, present in listed]) for _, listed in members]
            distinct, rows = np.unique(np.concatenate(choices), axis=0, return_inverse=True)
            options = [_level_factors(holder, size) for holder, size in zip(holders, sizes, strict=True)]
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
        self.sums = Sums(table[:, 1], np.ones(len(table)), table[:, 2:], len(numbers))

    def coefficients(self, of_products: Vector, values: Values) -> Vector:
        return replace(self.sums, scales=of_products[self.sources]).at(self.elements.table(values))


class UnitWeights:
    """The `Weights` of a problem with units: that of a part of the spins' H, times one sum of matrix elements."""

    def __init__(
        self, spins: Weights, elements: Elements, leaders: Sums, origins: Indices, turns: Vector
    ) -> None:
        """A part takes the real part of its sum if its entry of `turns` is real, and else the imaginary part."""
        self._spins, self._elements, self._leaders, self._origins, self._turns = (
            spins,
            elements,
            leaders,
            origins,
            turns,
        )
        self._known: dict[object, Vector] = {}

    def at(self, values: Values) -> Vector:
        return self._spins.at(values)[self._origins] * self._sums(values)

    def slope(self, values: Values, name: str) -> Vector:
        slopes = self._spins.slope(values, name)[self._origins] * self._sums(values)
        if self._elements.is_fixed:
            return slopes
        changes = self._leaders.slope(self._elements.table(values), self._elements.slopes(values, name))
        return slopes + self._spins.at(values)[self._origins] * self._taken(changes)

    def _sums(self, values: Values) -> Vector:
        key = None if self._elements.is_fixed else tuple(values.items())
        if key not in self._known:
            sums = self._taken(self._leaders.at(self._elements.table(values)))
            self._known = {**(self._known if len(self._known) < _REMEMBERED else {}), key: sums}
        return self._known[key]

    def _taken(self, sums: Vector) -> Vector:
        return self._turns * np.where(self._turns.imag != 0, sums.imag, sums.real)


def level_parts(
    model: Model, levels: Sequence[UnitLevels], parts: Sequence[Part], weights: Weights
) -> tuple[tuple[Part, ...], UnitWeights]:
    """Each part of the spins' H splits into those of its terms that keep their ratios as the units' states move."""
    listed = [(number, *term) for number, part in enumerate(parts) for term in part.terms]
    origins, coefficients, products = zip(*listed, strict=True)
    terms, count = LevelTerms(model, levels, products), len(parts)
    labels, rows = np.unique(terms.sums.rows * count + np.take(origins, terms.sources), return_inverse=True)
    sums = Sums(rows, np.take(coefficients, terms.sources), terms.sums.places, len(labels))
    tables = [terms.elements.table(values) for values in terms.elements.points]
    samples = np.transpose([sums.at(table) for table in tables])
    sizes = np.max([replace(sums, scales=np.abs(sums.scales)).at(np.abs(x)).real for x in tables], axis=0)
    mix = np.sqrt(np.arange(1, len(tables) + 1))  # any blend of the samples will do, if it is not special
    found, leaders, turns = [], [], []
    for turn, values in ((1, samples.real), (1j, samples.imag)):
        present = np.flatnonzero(np.abs(values).max(axis=1) > _NEGLIGIBLE * sizes)
        blends = values[present] @ mix
        shapes = np.column_stack(
            [labels[present] % count, (values[present] / blends[:, None]).round(9) + 0.0]
        )
        groups = np.unique(shapes, axis=0, return_inverse=True)[1].ravel()
        order = np.argsort(groups, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1) if len(order) else ():
            leader = members[np.abs(blends[members]).argmax()]
            scale = np.abs(values[present[leader]]).max()
            own = zip(
                (scale * blends[members] / blends[leader]).tolist(),
                labels[present[members]] // count,
                strict=True,
            )
            found.append(Part(tuple(Term(coefficient, terms.keys[key]) for coefficient, key in own)))
            leaders.append(present[leader])
            turns.append(turn / scale)
    if len(found) > _MAX_PARTS:
        raise too_large(
            "unit", "its state moves with the parameters in too many ways; write a state with numbers"
        )
    chosen = np.array(leaders, int)
    return tuple(found), UnitWeights(
        weights, terms.elements, sums.only(chosen), labels[chosen] % count, np.array(turns)
    )


def _on_levels(matrix: Vector) -> Vector:
    diagonal = np.arange(1, len(matrix))
    matrix[diagonal, diagonal] -= matrix[0, 0]
    return matrix.ravel()


def _choices(options: list[Indices]) -> Indices:
    """Every way to take one of each, as [way, 4] with zeros in the spare places."""
    return np.stack(np.meshgrid(*options, *[np.zeros(1, int)] * (4 - len(options))), axis=-1).reshape(-1, 4)


def _level_factors(holder: Site, size: int) -> list[Product]:
    """For each element of a flattened matrix."""
    levels = [Site(holder.basis + level, holder.cell) for level in range(size)]
    return [
        (Factor(levels[a], 0, 1),) * (a > 0)
        if a == b
        else (Factor(levels[a], 1, 0),) * (a > 0) + (Factor(levels[b], -1, 0),) * (b > 0)
        for a in range(size)
        for b in range(size)
    ]

"""An operator as flat tables: what each of its terms does to a cluster.

On a site with spin s, s+ = u z and s- = (2s - n) (d/dz) / u, where n counts the flips left afterwards and
u = sqrt(2s) keeps the amplitudes of order one at any spin. On a unit, |a><0| = z_a, |a><b| = z_a d/dz_b, and
|0><b| = (1 - n) d/dz_b, where n counts the flips on all its levels.

Terms that raise and lower the same flips form one move. They differ in their factor f, a product of up to four
reads. A read is a function of the flips on one site.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from itertools import combinations, groupby
from math import prod
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from ccmengine.clusters.grid import Grid
from ccmengine.core.arrays import Indices, Records, Vector
from ccmengine.core.problem import Factor, Operator, Problem, Site, SymmetryOperation

READS = 4
_REMEMBERED = 32  # tables, which an estimate leaves for its run, and one branch for the next
# Steps count from a move's own site. It raises flips[raised:lowered] and lowers flips[lowered:stop]. A pair move lowers
# one flip on its own site and one at `step`, and reads nothing else.
MOVE = np.dtype([(name, np.int32) for name in ("step", "raised", "lowered", "stop", "begin", "end")])
# A core must have at least `bound` flips at the step `guard` for a flip to be raised, and at most for it to be lowered.
FLIP = np.dtype([(name, np.int32) for name in ("step", "guard", "bound")])
TERM = np.dtype([("coefficient", np.float64), ("part", np.int32), ("column", np.int32)])
# One end of a pair move, as seen from the site at that end. Ends of one `kind` have the same terms, on whichever bond.
# Those of a site lie together, up to `kind_stop`. `rank` is the end's place among those of its site, and `kind_rank`
# that of the first of its kind. `back` is the move's other end.
_END_FIELDS = "step", "move", "is_second", "kind", "kind_stop", "rank", "kind_rank", "back"
END = np.dtype([(name, np.int32) for name in _END_FIELDS])
_FEWEST_SUMMED = 3  # bonds of one kind at a site, for sums to shorten the tape: on a chain they do not
# One read of a term that raises nothing.
READER = np.dtype([(name, np.int32) for name in ("move", "term", "read")])
# Terms of one part that lower equivalent flips and raise none. They alone act on the model state.
COLUMN = np.dtype([("part", np.int32), ("move", np.int32), ("basis", np.int32)])
# Where a move's own site must lie for it to be linked to a core: on the core, where a flip could join it, or anywhere
# within reach. A diagonal move is never linked.
PAIR, ON_CORE, NEAR, FAR, DIAGONAL = range(5)


class Moves(NamedTuple):
    """The tables that kernels read. Each `x_of` is [basis, 2], and bounds the entries of `x` for that site."""

    moves: Records  # the pair moves come first
    moves_of: Indices  # [basis, one of PAIR to DIAGONAL, 2]
    flips: Records
    terms: Records
    reads: Indices  # [term, read, its step or its row of `factors`]; spare ones have row 0, which is all ones
    factors: Vector  # [row, n]
    ends: Records
    ends_of: Indices  # a third column ends the kinds that take sums, which come first
    most_ends: int  # at one site
    has_sums: bool
    has_single_bonds: bool  # which take no sums
    readers: Records  # by the site that is read
    readers_of: Indices
    lowering: Indices  # the moves, by the first site that they lower
    lowering_of: Indices
    columns: Records


@dataclass(frozen=True)
class Tables:
    """An operator's tables. `vacuum @ w` is its value per cell in the model state's row, for the columns' values w."""

    moves: Moves
    vacuum: Vector

    @property
    def is_diagonal(self) -> bool:
        return not len(self.moves.flips)


Read = tuple[int, tuple[float, ...]]  # a step, and the value for each number of flips there
Flips = tuple[tuple[int, int, int], ...]  # as in FLIP


class _Shape(NamedTuple):
    """What the terms of one move share."""

    place: int  # one of PAIR to DIAGONAL
    basis: int
    raised: Flips
    lowered: Flips


class _Term(NamedTuple):
    part: int
    coefficient: float
    reads: tuple[Read, ...]
    lowered: tuple[Factor, ...]


def bonds_of(operators: Sequence[Operator]) -> set[tuple[Site, Site]]:
    """The pairs of sites that share a term."""
    terms = (term for operator in operators for term in operator)
    return {(a.site, b.site) for term in terms for a, b in combinations(term.factors, 2)}


def tabulate(problem: Problem, grid: Grid, parts: Sequence[Operator], most_flips: int) -> Tables:
    """Tables for the sum of `parts`, each with a weight to be given later. A site has at most `most_flips`."""
    return _tables(problem, tuple(grid.strides.tolist()), tuple(parts), most_flips)


@lru_cache(_REMEMBERED)
def _tables(problem: Problem, strides: Sequence[int], parts: Sequence[Operator], most_flips: int) -> Tables:
    count, by_shape = len(problem.two_s), defaultdict(list)
    for part, operator in enumerate(parts):
        for coefficient, factors in operator:
            for shape, size, reads in _split(problem, strides, factors, most_flips):
                lowered = tuple(factor for factor in factors if factor.shift < 0)
                by_shape[shape].append(_Term(part, coefficient * size, reads, lowered))

    moves, flips, reads_table, vacuum = list[tuple[int, ...]](), list[tuple[int, ...]](), [], []
    terms, columns = list[tuple[float, int, int]](), list[tuple[int, int, int]]()
    rows, column_of, kinds = {(1.0,) * (most_flips + 1): 0}, dict[object, int](), dict[object, int]()
    ends, readers, lowering = ([list[tuple[int, ...]]() for _ in range(count)] for _ in range(3))
    moves_of = np.zeros((count, DIAGONAL + 1, 2), np.int64)
    orbit = cache(partial(_lowered_orbit, problem.symmetry))
    for move, shape in enumerate(sorted(by_shape, key=itemgetter(0, 1))):
        members, basis, step = by_shape[shape], shape.basis, shape.lowered[1][0] if shape.place == PAIR else 0
        bounds = moves_of[basis, shape.place]
        bounds[:] = bounds[0] if bounds[1] else move, move + 1
        marks = len(flips), len(flips) + len(shape.raised), len(flips) + len(shape.raised + shape.lowered)
        moves.append((step, *marks, len(terms), len(terms) + len(members)))
        flips += shape.raised + shape.lowered
        if shape.lowered:
            lowering[(basis + shape.lowered[0][0]) % count].append((move,))
        for is_second in (0, 1) if shape.place == PAIR else ():
            kind = kinds.setdefault(_kind_label(members, is_second), len(kinds))
            ends[(basis + is_second * step) % count].append(
                (-step if is_second else step, move, is_second, kind)
            )
        for part, coefficient, reads, lowered in members:
            column = -1
            if not shape.raised:
                column = column_of.setdefault((part, orbit(lowered)), len(columns))
                if column == len(columns):
                    columns.append((part, move, basis))
                    vacuum.append(0.0)
                vacuum[column] += coefficient * prod(values[0] for _, values in reads)
                for number, (at, _) in enumerate(reads):
                    readers[(basis + at) % count].append((move, len(terms), number))
            terms.append((coefficient, part, column))
            listed = [(at, rows.setdefault(values, len(rows))) for at, values in reads]
            reads_table.append(listed + [(0, 0)] * (READS - len(reads)))

    tables = Moves(
        moves=np.array(moves, MOVE),
        moves_of=moves_of,
        flips=np.array(flips, FLIP),
        terms=np.array(terms, TERM),
        reads=np.array(reads_table, np.int32).reshape(-1, READS, 2),
        factors=np.array(list(rows)),
        **_end_tables(ends),
        readers=np.array([each for own in readers for each in own], READER),
        readers_of=_bounds(readers),
        lowering=np.array([move for own in lowering for (move,) in own], np.int64),
        lowering_of=_bounds(lowering),
        columns=np.array(columns, COLUMN),
    )
    return Tables(tables, np.array(vacuum))


def _split(
    problem: Problem, strides: Sequence[int], factors: tuple[Factor, ...], most_flips: int
) -> Iterator[tuple[_Shape, float, tuple[Read, ...]]]:
    """A product of factors as one or more terms of moves, each with a constant and its reads."""
    places = [basis + sum(a * b for a, b in zip(strides, cell, strict=True)) for (basis, cell), *_ in factors]
    owners = [at + problem.owner(f.site.basis) - f.site.basis for at, f in zip(places, factors, strict=True)]
    size, raised, lowered = 1.0, list[tuple[int, int, int]](), list[tuple[int, int, int]]()
    own, others = list[Read](), list[Read]()
    for at, owner, (site, shift, z_power) in zip(places, owners, factors, strict=True):
        two_s, is_hop = problem.two_s[site.basis], owners.count(owner) > 1
        values = _factor_values(two_s, problem.resting_z(site.basis), shift, z_power, most_flips)
        raised += [(at, at, shift)] * shift
        lowered += [(at, owner, two_s + shift + is_hop)] * -shift
        if is_hop or (shift > 0 and not z_power):
            size *= values[0]
        else:
            (own if shift else others).append((owner if shift else at, values))

    def placed(
        place: int, origin: int, scale: float, reads: list[Read]
    ) -> tuple[_Shape, float, tuple[Read, ...]]:
        up, down = (
            tuple(sorted((at - origin, guard - origin, bound) for at, guard, bound in flips))
            for flips in (raised, lowered)
        )
        moved = tuple(sorted((at - origin, values) for at, values in reads))
        return _Shape(place, origin % len(problem.two_s), up, down), scale, moved

    if raised or not lowered:
        first = min(raised)[0] if raised else min(places, default=0)
        yield placed(ON_CORE if raised else DIAGONAL, first, size, own + others)
    elif len(lowered) != 2 or lowered[0] == lowered[1]:
        yield placed(NEAR if len(lowered) == 1 else FAR, min(lowered)[0], size, own + others)
    else:
        # The other sites are read as in the model state, and what their flips change is added one site at a time.
        for number, (at, values) in enumerate(others):
            change = at, tuple(value - values[0] for value in values)
            if size:
                yield placed(NEAR, at, size, [*own, change, *others[number + 1 :]])
            size *= values[0]
        if size:
            yield placed(PAIR, min(lowered)[0], size, own)


@cache
def _factor_values(
    two_s: int, resting_z: float, shift: int, z_power: int, most_flips: int
) -> tuple[float, ...]:
    """The value of one site's factor for each number of flips there."""
    flips = np.arange(most_flips + 1.0)
    values = (flips - max(shift, 0) + resting_z) ** z_power * two_s ** (shift / 2)
    for lowered in range(-shift):
        values *= two_s - flips - lowered
    return tuple(values.tolist())


def _kind_label(terms: Sequence[_Term], is_second: int) -> object:
    """A label that is the same for equal terms on other bonds, though rotating H changes their last digits."""
    labels = (
        (part, f"{coefficient:.13e}", reads[is_second][1], reads[1 - is_second][1])
        for part, coefficient, reads, _ in terms
    )
    return tuple(sorted(labels))


def _end_tables(ends: list[list[tuple[int, ...]]]) -> dict[str, Any]:
    """The fields of Moves that describe the ends, from each site's list of (step, move, is_second, kind)."""
    bonds = Counter((basis, kind) for basis, own in enumerate(ends) for *_, kind in own)
    sums = {
        (move, second): bonds[basis, kind] for basis, own in enumerate(ends) for _, move, second, kind in own
    }
    listed, stops = list[tuple[int, ...]](), list[int]()

    def group(end: tuple[int, ...]) -> tuple[bool, int]:
        """Both ends of a move take sums, or neither does."""
        return max(sums[end[1], 0], sums[end[1], 1]) < _FEWEST_SUMMED, end[3]

    for own in ends:
        first = len(listed)
        stops.append(first + sum(not group(end)[0] for end in own))
        for _, alike in groupby(sorted(own, key=group), group):
            same, at = list(alike), len(listed)
            listed += [(*end, at + len(same), at + n - first, at - first) for n, end in enumerate(same)]
    places = {(move, is_second): at for at, (_, move, is_second, *_) in enumerate(listed)}
    bounds = np.column_stack([_bounds(ends), stops])
    return {
        "ends": np.array([(*end, places[end[1], 1 - end[2]]) for end in listed], END),
        "ends_of": bounds,
        "most_ends": max(1, *map(len, ends)),
        "has_sums": bool((bounds[:, 2] > bounds[:, 0]).any()),
        "has_single_bonds": bool((bounds[:, 2] < bounds[:, 1]).any()),
    }


def _bounds(lists: Sequence[Sequence[object]]) -> Indices:
    marks = np.cumsum([0, *map(len, lists)])
    return np.column_stack([marks[:-1], marks[1:]])


def _lowered_orbit(symmetry: Sequence[SymmetryOperation], lowered: tuple[Factor, ...]) -> object:
    """A label that is the same for terms whose lowered flips are equivalent."""
    labels = []
    for operation in symmetry if lowered else ():
        images = []
        for (basis, (x, y, z)), shift, _ in lowered:
            image = operation.images[basis]
            cell = [
                a * x + b * y + c * z + at
                for (a, b, c), at in zip(operation.rotation, image.cell, strict=True)
            ]
            images.append((cell, image.basis, shift))
        images.sort()
        labels.append(
            [(*(p - q for p, q in zip(cell, images[0][0], strict=True)), *rest) for cell, *rest in images]
        )
    return tuple(min(labels, default=()))

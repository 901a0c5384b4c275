"""An operator as flat tables: what each of its terms does to a cluster.

On a site with spin s, s+ = u z and s- = (2s - n) (d/dz) / u, where n counts the flips left afterwards and
u = sqrt(2s) keeps the amplitudes of order one at any spin. Terms that raise and lower the same flips form
one move, and differ only in their factor f(n).
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ccmengine.clusters import Clusters, Grid, step_between
from ccmengine.core.arrays import Indices, Records, Vector
from ccmengine.core.problem import Factor, Operator, Problem, Site, SymmetryOperation
from ccmengine.kernels import kernel

# A move on one site has step 0, and does nothing at its second end.
MOVE = np.dtype([(name, np.int32) for name in ("step", "up0", "up1", "down0", "down1", "begin", "end")])
TERM = np.dtype([("coefficient", np.float64), ("part", np.int32), ("column", np.int32)])
# One end of a move, as seen from the site at that end. Ends of one `kind` have the same terms, on whichever bond.
# Those of a site's pair moves lie together, up to `kind_stop`.
END = np.dtype([(name, np.int32) for name in ("step", "move", "is_second", "kind", "kind_stop")])
# Terms of one part that lower equivalent flips and raise none. They alone act on the model state.
COLUMN = np.dtype([("part", np.int32), ("move", np.int32), ("basis", np.int32)])


class Moves(NamedTuple):
    moves: Records
    terms: Records
    factors: Vector  # [term, end, n]
    ends: Records
    ends_of: (
        Indices  # [basis, 3] ends[a:b] belong to moves that lower one flip at each end, ends[b:c] to others
    )
    columns: Records
    lowers_far: bool  # some move other than a pair move lowers several flips and raises none


@dataclass(frozen=True)
class Tables:
    """`vacuum @ w` is the operator's value per cell in the model state's row, for the columns' values w."""

    moves: Moves
    vacuum: Vector

    @property
    def is_diagonal(self) -> bool:
        return not any(self.moves.moves[name].any() for name in ("up0", "up1", "down0", "down1"))


def bonds_of(operators: Sequence[Operator]) -> set[tuple[Site, Site]]:
    pairs = (term.factors for operator in operators for term in operator if len(term.factors) == 2)
    return {(factors[0].site, factors[1].site) for factors in pairs}


def tabulate(problem: Problem, grid: Grid, parts: Sequence[Operator], most_flips: int) -> Tables:
    """Tables for the sum of `parts`, each with a weight to be given later. A site has at most `most_flips`."""
    by_move = defaultdict(list)
    for part, operator in enumerate(parts):
        for term in operator:
            first, second = _two_ends(term.factors)
            step = step_between(grid, first.site, second.site)
            by_move[first.site.basis, step, first.shift, second.shift].append(
                (part, term.coefficient, first, second)
            )

    moves, factors, vacuum = [], [], []
    terms: list[tuple[float, int, int]] = []
    columns: list[tuple[int, int, int]] = []
    column_of: dict[tuple[int, object], int] = {}
    kinds: dict[object, int] = {}
    ends: list[tuple[list, list]] = [([], []) for _ in problem.two_s]
    for move, ((basis, step, *shifts), members) in enumerate(by_move.items()):
        ups, downs = [max(shift, 0) for shift in shifts], [max(-shift, 0) for shift in shifts]
        moves.append((step, *ups, *downs, len(terms), len(terms) + len(members)))
        for is_second in range(2 if step else 1):
            seen = [(part, value, *(pair[::-1] if is_second else pair)) for part, value, *pair in members]
            kind = kinds.setdefault(_kind_label(problem, seen), len(kinds))
            end = -step if is_second else step, move, is_second, kind
            ends[members[0][3].site.basis if is_second else basis][downs != [1, 1]].append(end)
        for part, coefficient, *pair in members:
            values = [factor_values(problem.two_s[factor.site.basis], factor, most_flips) for factor in pair]
            column = -1
            if not any(ups):
                column = column_of.setdefault((part, _lowered_orbit(problem.symmetry, pair)), len(columns))
                if column == len(columns):
                    columns.append((part, move, basis))
                    vacuum.append(0.0)
                vacuum[column] += coefficient * values[0][0] * values[1][0]
            terms.append((coefficient, part, column))
            factors.append(values)

    bounds = np.cumsum([0, *(len(group) for groups in ends for group in groups)])
    listed: list[tuple[int, ...]] = []
    for group in (group for groups in ends for group in groups):
        for _, alike in groupby(sorted(group, key=itemgetter(3)), itemgetter(3)):
            same = list(alike)
            listed += [(*end, len(listed) + len(same)) for end in same]
    tables = Moves(
        moves=np.array(moves, MOVE),
        terms=np.array(terms, TERM),
        factors=np.array(factors).reshape(len(terms), 2, most_flips + 1),
        ends=np.array(listed, END),
        ends_of=np.array([bounds[2 * basis : 2 * basis + 3] for basis in range(len(ends))]),
        columns=np.array(columns, COLUMN),
        lowers_far=any(
            max(shifts) <= 0 and sum(shifts) < -1 and shifts != [-1, -1] for _, _, *shifts in by_move
        ),
    )
    return Tables(tables, np.array(vacuum))


def _two_ends(factors: Sequence[Factor]) -> tuple[Factor, Factor]:
    identity = Factor(factors[0].site if factors else Site(0, (0, 0, 0)), 0, 0)
    first, second = list(factors) + [identity] * (2 - len(factors))  # a third factor must fail here
    return first, second


def _kind_label(problem: Problem, terms: Sequence[tuple]) -> object:
    """The same for equal terms on other bonds, though rotating H leaves them different in their last digits."""
    labels = [
        (part, f"{coefficient:.13e}", [(problem.two_s[site.basis], *rest) for site, *rest in factors])
        for part, coefficient, *factors in terms
    ]
    return str(sorted(labels))


def factor_values(two_s: int, factor: Factor, most_flips: int) -> Vector:
    flips = np.arange(most_flips + 1.0)
    values = (flips - max(factor.shift, 0) - two_s / 2) ** factor.z_power * two_s ** (factor.shift / 2)
    for lowered in range(-factor.shift):
        values *= two_s - flips - lowered
    return values


def _lowered_orbit(symmetry: Sequence[SymmetryOperation], factors: Sequence[Factor]) -> object:
    """A label that is the same for terms whose lowered flips are equivalent."""
    lowered = [factor for factor in factors if factor.shift]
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


def contact_table(grid: Grid, clusters: Clusters, moves: Moves) -> Vector:
    """[cluster, column]: the sum of f(cluster) - f(0) over the column's terms. It multiplies W_0 c_I in row I."""
    table = np.zeros((len(clusters.start) - 1, len(moves.columns)))
    sum_contacts(grid, clusters, moves, np.zeros(len(grid.place), np.int32), table)
    return table


@kernel
def sum_contacts(grid: Grid, clusters: Clusters, moves: Moves, flips_at: Indices, table: Vector) -> None:
    for cluster in range(len(table)):
        begin, stop = clusters.start[cluster], clusters.start[cluster + 1]
        for position in range(begin, stop):
            flips_at[clusters.sites[position]] = clusters.flips[position]
        for site in clusters.sites[begin:stop]:
            basis = grid.place[site, 0]
            for end in moves.ends[moves.ends_of[basis, 0] : moves.ends_of[basis, 2]]:
                first, second = flips_at[site], flips_at[site + end.step]
                if end.is_second:
                    if second:
                        continue  # counted from the other end
                    first, second = second, first
                for term in range(moves.moves[end.move].begin, moves.moves[end.move].end):
                    if moves.terms[term].column >= 0:
                        change = moves.factors[term, 0, first] * moves.factors[term, 1, second]
                        change -= moves.factors[term, 0, 0] * moves.factors[term, 1, 0]
                        table[cluster, moves.terms[term].column] += moves.terms[term].coefficient * change
        for site in clusters.sites[begin:stop]:
            flips_at[site] = 0

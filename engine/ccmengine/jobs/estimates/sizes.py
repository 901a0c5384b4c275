"""The size of an order: counted and sampled where that is quick, and projected from lower orders beyond."""

from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from math import ceil, inf, lgamma, log

import numpy as np

from ccmengine.clusters import (
    PRODUCT,
    BudgetExceededError,
    Family,
    bloch_lanes,
    count_splits,
    flip_limit,
    lanes_needed,
    make_family,
)
from ccmengine.core.arrays import Vector
from ccmengine.core.errors import TooLargeError
from ccmengine.core.problem import Operator
from ccmengine.jobs.plan import HAMILTONIAN, Plan
from ccmengine.kernels import ThreadPool
from ccmengine.model import momentum_path
from ccmengine.observables import band_count, search_bytes, search_precision
from ccmengine.tape import Builder, Cores, bloch_memory, bonds_of, count_terms, tabulate

PROCESS_BYTES = 140e6  # before any work
MAX_FLIPS = 100  # beyond this the factorials in exp(S) leave the range of a double
_COUNTED_TABLE_BYTES, _COUNTED_TERMS = 2e8, 3e8
_STEP_COST, _COMPLEX_COST = 4, 2.0
_SAMPLED_CORES, _SAMPLED_TERMS = 120, 300_000  # for each number of flips, whichever comes first

_CLUSTER_BYTES = 600  # the catalogue, the preconditioner and the spin operators, for each class of translates
_TAPE_FACTORS = (1.8, 1.0, 2.5)  # bytes, terms and cost of building, over those of a tape without places
# With Sz conserved and without. Magnons then mix with two-flip states, and both factors of a product vary.
_VECTORS_PER_BAND, _LANE_COST = (20, 45), (6.0, 14.0)
_COMPLEX_WAVE_COST = 1.5
_MODE_BYTES = 2000  # a Mode, and its copies while its row is written
_CALLS_PER_BAND = 100  # of the Python around the passes, in units of that around a pass of the ground state


@dataclass(frozen=True)
class Size:
    n_f: float
    clusters: float  # in all families
    table_bytes: float  # catalogues and splits, which stay in memory
    tape_bytes: float
    terms: float
    # Costs are counted in products, of which a step is worth several.
    build_cost: float
    pass_cost: float  # for H on the ground state's family
    measure_cost: float  # of the passes over all other tapes, for one point
    flips: int = 0
    multiples: int = 1
    exact: bool = False

    @property
    def work(self) -> float:
        """Of counting and sampling this size; 1 takes about a second."""
        return max(self.table_bytes / _COUNTED_TABLE_BYTES, self.terms / _COUNTED_TERMS)

    def times(self, margin: float) -> "Size":
        return replace(self, table_bytes=margin * self.table_bytes, tape_bytes=margin * self.tape_bytes)


_GROWING = 8  # the leading fields of Size


class Sizer:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._counted: dict[int, Size | None] = {}

    def size(self, order: int, effort: float = 1.0) -> Size:
        """`effort` scales how far orders are counted before the rest is projected."""
        known: dict[int, Size] = {}
        for rung in self._ladder(order):
            if rung not in self._counted:
                if len(known) >= 3 and self._project(known, rung).work > effort:
                    break
                try:
                    self._counted[rung] = self._count(rung)
                except (BudgetExceededError, TooLargeError):
                    self._counted[rung] = None
            if (counted := self._counted[rung]) is None:
                break
            known[rung] = counted
        flips = flip_limit(self.plan.problem, self.plan.job.settings.truncation(order))
        size = known.get(order) or self._with_tape_bytes(self._project(known, order), known)
        return replace(size, flips=flips, multiples=min(flips, max(self.plan.problem.two_s)))

    def _with_tape_bytes(self, size: Size, known: dict[int, Size]) -> Size:
        """A term takes fewer bytes at each small order, but that trend ends and must not be projected."""
        last = known[max(known)] if len(known) > 1 else None
        if not (last and last.terms and 0 < size.terms < inf):
            return size
        return replace(size, tape_bytes=float(size.terms * last.tape_bytes / last.terms))

    def small_order(self, order: int, pass_cost: float) -> int | None:
        """The highest order up to this one whose passes cost no more than that, if any."""
        for rung in self._ladder(order)[::-1]:
            if (size := self._counted.get(rung)) and size.pass_cost <= pass_cost:
                return rung
        return None

    def _ladder(self, order: int) -> list[int]:
        """Orders of the same parity up to `order`, in longer steps where growth is only polynomial."""
        if self.plan.job.model.units:  # every order adds clusters of its own, and many more
            return list(range(1, order + 1))
        rungs, rung = [], 2 - order % 2
        while rung < order:
            rungs.append(rung)
            rung += 2 * (rung // 4) if self._is_polynomial(rung) else 2
        return [*rungs, order]

    def _is_polynomial(self, order: int) -> bool:
        flips = self.plan.job.settings.flips
        return flips is not None and order >= 2 * flips + 4

    def _count(self, order: int) -> Size | None:
        problem = self.plan.problem
        if flip_limit(problem, self.plan.job.settings.truncation(order)) > MAX_FLIPS:
            return None
        families = self.plan.families(
            order, limit := _COUNTED_TABLE_BYTES / 200 / len(problem.symmetry) + 2e4
        )
        spectrum = spectrum_size(self.plan, order, limit, _sample_tape)
        (clusters, table_bytes, *_, measure_cost), tape, pass_cost = spectrum.tolist(), spectrum[2:5], 0.0
        for sector, family in zip(self.plan.sectors, families, strict=True):
            splits, catalogue = int(count_splits(family, ThreadPool(1)).sum()), family.catalogue
            table_bytes += catalogue.nbytes + splits * PRODUCT.itemsize
            for name, parts in sector.operators.items():
                tape += (own := _sample_tape(family, parts))
                cost = (own[-1] + splits) * (_COMPLEX_COST if sector.problem.is_complex else 1)
                if name == HAMILTONIAN:
                    pass_cost += cost
                else:
                    measure_cost += cost * sector.passes
        clusters += sum(family.size for family in families)
        tape_bytes, terms, build_cost = tape.tolist()
        costs = build_cost, float(pass_cost), float(measure_cost)
        return Size(families[0].n_f, clusters, table_bytes, tape_bytes, terms, *costs, exact=True)

    def _project(self, known: dict[int, Size], order: int) -> Size:
        """Fit log(size) = a + b m + p log m to the last three orders, or what part of it the orders allow."""
        orders = list(known)[-3:]
        if len(orders) < 2:
            return self._guess(order)
        logs = np.log(np.maximum([astuple(known[m])[:_GROWING] for m in orders], 1e-9))
        m = np.array([*orders, order], float)
        with np.errstate(over="ignore"):
            linear = logs[-1] + (logs[-1] - logs[-2]) * (m[-1] - m[-2]) / (m[-2] - m[-3])
            power = logs[-1] + (logs[-1] - logs[-2]) * log(m[-1] / m[-2]) / log(m[-2] / m[-3])
            if self._is_polynomial(orders[-1]):
                return Size(*np.exp(power).tolist())
            if len(orders) == 2:
                return Size(*np.exp(linear).tolist())
            basis = np.column_stack([np.ones(4), m, np.log(m)])
            return Size(*np.exp(np.maximum(basis[-1] @ np.linalg.solve(basis[:3], logs), power)).tolist())

    def _guess(self, order: int) -> Size:
        """Count the ways to fill one locale. Used only where even the lowest orders are too large to list."""
        problem = self.plan.problem
        flips = flip_limit(problem, self.plan.job.settings.truncation(order))
        levels = max(max(problem.two_s) + 1, *np.bincount([0, *problem.owners]))
        fillings = min(order * log(levels), lgamma(order + flips + 1) - lgamma(order + 1) - lgamma(flips + 1))
        fillings = order * log(levels) if problem.owners else fillings
        fillings -= log(levels) if problem.conserved == "sz" else 0.0
        n_f = float(np.exp(fillings)) if fillings < 300 else inf
        terms = n_f**2 / 2**order if n_f < inf else inf
        return Size(n_f, n_f, 500 * n_f + 8 * terms, 100 * terms, 10 * terms, 20 * terms, 20 * terms, 0.0)


def _sample_tape(family: Family, parts: tuple[Operator, ...]) -> Vector:
    """Bytes, terms and cost, from evenly spaced cores of each number of flips."""
    tables, total = tabulate(family.problem, family.grid, parts, family.most_flips), np.zeros(3)
    if tables.is_diagonal:
        return total
    builder, is_core = Builder(family, tables.moves), family.core_weights != 0
    for flips in np.unique(family.flip_counts[is_core]):
        level = np.flatnonzero(is_core & (family.flip_counts == flips))
        # In golden-ratio order, any first few are spread evenly and out of step with the clusters' own order.
        level = level[np.argsort(np.arange(1, len(level) + 1) * 0.6180339887 % 1)]
        taken, sample = 0, np.zeros(3)
        while taken < min(len(level), _SAMPLED_CORES) and (sample[1] < _SAMPLED_TERMS or taken < 12):
            cores = level[taken : taken + 6].copy()
            for segment in builder.build(Cores(cores)):
                sizes, terms = [array.nbytes for array in segment], count_terms(segment)
                # In a whole block, neighbouring cores share most of the entries of the last three arrays.
                sample += (
                    sum(sizes[:-3]) + sum(sizes[-3:]) / 6,
                    terms,
                    terms + (_STEP_COST - 1) * len(segment.steps),
                )
            taken += len(cores)
        total += sample * len(level) / taken
    return total


def spectrum_calls(plan: Plan) -> int:
    """For one point."""
    return _CALLS_PER_BAND * sum(plan.momentum_count(name) * band_count(x) for name, x in plan.waves.items())


def mode_memory(plan: Plan, order: int) -> float:
    """Bytes of the modes of every point up to this order, which stay in memory with their rows."""
    settings = plan.job.settings
    if not settings.has_spectrum:
        return 0.0
    rows = settings.points_per_order * sum(other <= order for other in settings.orders)
    return float(_MODE_BYTES * rows * len(momentum_path(plan.job).momenta) * len(plan.problem.two_s))


def spectrum_size(
    plan: Plan, order: int, limit: float, sample_tape: Callable[[Family, tuple[Operator, ...]], Vector]
) -> Vector:
    """Clusters, bytes of tables, the tape's bytes, terms and cost, and the cost of one point.

    They are worked out from families with symmetry, which are much quicker to list and have the same cores.
    """
    parts, total = plan.sectors[0].operators[HAMILTONIAN], np.zeros(6)
    for name, problem in plan.waves.items():
        truncation, is_mixed = plan.job.settings.truncation(order), problem.conserved != "sz"
        family = make_family(problem, truncation, bonds_of(parts), excited=True, limit=limit)
        varies = family.is_excited
        is_core = varies | (family.flip_counts < family.flip_counts[varies].max())
        tape = sample_tape(replace(family, core_copies=family.copies * is_core), parts)
        clusters, varying = float(family.copies.sum()), float(family.copies[varies].sum())
        tables = _CLUSTER_BYTES * clusters + bloch_memory(clusters, varying, search_bytes(problem), 1)
        count, lanes = band_count(problem), lanes_needed(problem)[0]
        passes = (
            _VECTORS_PER_BAND[is_mixed]
            * ceil(count * lanes / bloch_lanes(np.dtype(float))[0])
            * plan.momentum_count(name)
        )
        cost = passes * tape[-1] * _LANE_COST[is_mixed] * (_COMPLEX_WAVE_COST if problem.is_complex else 1)
        cost *= search_precision(varying).itemsize / 8  # such a search also stops sooner
        total += (clusters, tables, *(tape * _TAPE_FACTORS), cost)
    return total

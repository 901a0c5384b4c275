"""What an order will cost before it is solved, and the refusal of one that cannot fit.

A `Sizer` counts the clusters and samples the tape where that is quick, and projects both from lower orders beyond.
Memory and time follow from that size. The time is that of a plain route: each fold or bifurcation takes hundreds of
passes more to locate, and no count foretells them.
"""

from collections.abc import Iterator
from dataclasses import astuple, dataclass, replace
from itertools import takewhile
from math import inf, lgamma, log, sqrt

import numpy as np

from ccmengine.clusters.bloch import lanes_needed
from ccmengine.clusters.configurations import BudgetExceededError
from ccmengine.clusters.family import Family, flip_limit, make_family
from ccmengine.clusters.series import PRODUCT, count_splits
from ccmengine.core.arrays import Vector
from ccmengine.core.errors import TooLargeError
from ccmengine.core.events import Message, Report
from ccmengine.core.problem import Operator, Problem
from ccmengine.core.records import Estimate
from ccmengine.core.settings import Resources
from ccmengine.core.shortcuts import is_long_tape
from ccmengine.core.text import count_text, duration_text, size_text
from ccmengine.jobs.plan import HAMILTONIAN, Plan, make_plan
from ccmengine.jobs.precompilation import compile_ahead
from ccmengine.kernels.compiling import announcing_compiles
from ccmengine.kernels.threads import ThreadPool
from ccmengine.measurements.domains import spectrum_probes
from ccmengine.measurements.measurements import DERIVATIVES
from ccmengine.model.model import Job
from ccmengine.node.resources import lack_of_disk, memory_text, read_speed, spill_directory
from ccmengine.observables.excitations.bands import search_bytes
from ccmengine.observables.excitations.branches import band_count
from ccmengine.tape.builder import Builder, Cores
from ccmengine.tape.format import count_terms
from ccmengine.tape.maker import bloch_memory, lane_memory, working_memory
from ccmengine.tape.operators import bonds_of, tabulate

# Measured with benchmarks/run.py; docs/performance.md names the machine.
_START_SECONDS = 1.1
_BUILD_SECONDS_PER_PRODUCT = 90e-9
_PASS_SECONDS_PER_PRODUCT = 2.2e-9
_CACHED_CLUSTERS = 5e5  # with this many, vectors outgrow the cache and a product takes twice as long
_SECONDS_PER_PASS = 6e-4
_USUAL_DISK_SPEED = 1e9  # bytes a second, where it is not measured
_THREAD_EFFICIENCY = 0.75
_TRACKED_PASSES, _SWEEP_PASSES = 55, 35  # for a first point from the Ising limit, and for each further one
_LOWER_ORDER_PASSES = 32  # for a first point that starts from a lower order
_BATCHED_PASSES = 10  # what a point of a batch costs, in passes of one lane
_OPTIMISED_COST = 2.5  # the factor on those passes where angles are optimised
# Efforts for Sizer, each with the factor by which its sizes may be wrong. Most jobs are far from the limit.
_EFFORTS = ((0.002, 30), (0.05, 3), (1.0, 1))
_LONG_SECONDS = 900
_MAX_CLUSTERS = 2**25  # indices on the tape have 32 bits

PROCESS_BYTES = 140e6  # before any work
_MAX_FLIPS = 100  # beyond this the factorials in exp(S) leave the range of a double
_COUNTED_TABLE_BYTES, _COUNTED_TERMS = 2e8, 3e8
_STEP_COST, _COMPLEX_COST = 4, 2.0
_SAMPLED_CORES, _SAMPLED_TERMS = 120, 300_000  # for each number of flips, whichever comes first

_CLUSTER_BYTES = 600  # the catalogue, the preconditioner and the spin operators, for each class of translates
_TAPE_FACTORS = (1.8, 1.0, 2.5)  # bytes, terms and cost of building, over those of a tape without places
# The vectors of a band's search, and what a pass in lanes costs. Unless Sz or its parity is conserved, magnons mix
# with two-flip states, and both factors of a product vary.
_PLAIN_SEARCH, _MIXED_SEARCH = (20, 6.0), (45, 14.0)
_GUARD_SHARE = 0.5  # of a band's search, for a branch that has no bands
_COMPLEX_WAVE_COST = 1.5
_MODE_BYTES = 2000  # a Mode, and its copies while its row is written
_PROJECTED_FROM = 3  # counted orders
_GROWING_FIELDS = 8  # the leading ones of Size, which are projected
_CALLS_PER_BAND = 100  # of the Python around the passes, in units of that around a pass of the ground state


@dataclass(frozen=True)
class Size:
    """What one order holds, and the work of building and passing over it."""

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
        """The work of counting and sampling this size. 1 takes about a second."""
        return max(self.table_bytes / _COUNTED_TABLE_BYTES, self.terms / _COUNTED_TERMS)

    def times(self, margin: float) -> "Size":
        """The size if its bytes are wrong by this factor."""
        return replace(self, table_bytes=margin * self.table_bytes, tape_bytes=margin * self.tape_bytes)


def estimate(job: Job, resources: Resources, report: Report = lambda event: None) -> Iterator[Estimate]:
    """One estimate for each order. `report` hears of it if kernels must be compiled first."""
    sizer = Sizer(make_plan(job))
    for order in job.settings.orders:
        with announcing_compiles(report, order):
            compile_ahead(resources.threads)
            cost = _cost(sizer.plan, order, sizer.size(order), resources, times_disk=True)
        yield cost


def refuse_if_too_large(job: Job, resources: Resources, report: Report = lambda event: None) -> None:
    """Raise a TooLargeError that names the first order that does not fit, and the largest that would.

    `report` is warned of an order that fits, but takes long.
    """
    sizer, highest = Sizer(make_plan(job)), job.settings.orders[-1]
    with announcing_compiles(report, highest):
        compile_ahead(resources.threads)
        if not (cost := _judge(sizer, highest, resources)).fits:
            costs = (_judge(sizer, order, resources) for order in job.settings.orders)
            raise TooLargeError(
                _refusal(sizer, next(x for x in costs if not x.fits), resources), key="orders"
            )
    if cost.seconds > _LONG_SECONDS:
        advice = "`ccmtui estimate` gives the time of other --orders"
        report(Message(f"{cost.scheme} may take about {duration_text(cost.seconds)}; {advice}", "warning"))


class Sizer:
    """Finds the sizes of a plan's orders, and remembers those that it has counted."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._counted: dict[int, Size | None] = {}

    def size(self, order: int, effort: float = 1.0) -> Size:
        """The size of an order. `effort` scales how far orders are counted before the rest is projected."""
        known, ladder = dict[int, Size](), self._ladder(order)
        if len(ladder) <= _PROJECTED_FROM and self._size_by_count(order):
            ladder = [order]
        for rung in ladder:
            can_project = rung not in self._counted and len(known) >= _PROJECTED_FROM
            if can_project and self._project(known, rung).work > effort:
                break
            if (counted := self._size_by_count(rung)) is None:
                break
            known[rung] = counted
        flips = flip_limit(self.plan.problem, self.plan.job.settings.truncation(order))
        size = known.get(order) or self._with_tape_bytes(self._project(known, order), known)
        return replace(size, flips=flips, multiples=min(flips, max(self.plan.problem.two_s)))

    def _size_by_count(self, order: int) -> Size | None:
        if order not in self._counted:
            try:
                self._counted[order] = self._count(order)
            except (BudgetExceededError, TooLargeError):
                self._counted[order] = None
        return self._counted[order]

    def _with_tape_bytes(self, size: Size, known: dict[int, Size]) -> Size:
        """Give a term the bytes of the last counted order. They fall at small orders, but that trend ends."""
        last = known[max(known)] if len(known) > 1 else None
        if not (last and last.terms and 0 < size.terms < inf):
            return size
        return replace(size, tape_bytes=float(size.terms * last.tape_bytes / last.terms))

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
        """List an order's clusters and sample its tapes. None if a cluster would have too many flips."""
        problem = self.plan.problem
        if flip_limit(problem, self.plan.job.settings.truncation(order)) > _MAX_FLIPS:
            return None
        limit = _COUNTED_TABLE_BYTES / 200 / len(problem.symmetry) + 2e4
        families, spectrum = self.plan.families(order, limit), _spectrum_size(self.plan, order, limit)
        (clusters, table_bytes, *_, measure_cost), tape, pass_cost = spectrum.tolist(), spectrum[2:5], 0.0
        for sector, family in zip(self.plan.sectors, families, strict=True):
            splits, catalogue = int(count_splits(family, ThreadPool(1)).sum()), family.catalogue
            table_bytes += catalogue.nbytes + splits * PRODUCT.itemsize
            for name, parts in sector.operators.items():
                tape += (own := _sample_tape(sector.problem, family, parts))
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
        orders = list(known)[-_PROJECTED_FROM:]
        if len(orders) < 2:
            return self._guess(order)
        logs = np.log(np.maximum([astuple(known[m])[:_GROWING_FIELDS] for m in orders], 1e-9))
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
        fillings = order * log(levels)  # their logarithm
        if not problem.owners:
            fillings = min(fillings, lgamma(order + flips + 1) - lgamma(order + 1) - lgamma(flips + 1))
        if problem.conserved == "sz":
            fillings -= log(levels)
        n_f = float(np.exp(fillings)) if fillings < 300 else inf
        terms = n_f**2 / 2**order if n_f < inf else inf
        return Size(n_f, n_f, 500 * n_f + 8 * terms, 100 * terms, 10 * terms, 20 * terms, 20 * terms, 0.0)


def _judge(sizer: Sizer, order: int, resources: Resources) -> Estimate:
    """The cost of an order, counted no more closely than it takes to tell whether it fits, and is quick."""
    for effort, margin in _EFFORTS:
        size = sizer.size(order, effort)
        at_best, at_worst = (_cost(sizer.plan, order, size.times(x), resources) for x in (1 / margin, margin))
        if at_best.fits == at_worst.fits and (not at_best.fits or margin * at_best.seconds < _LONG_SECONDS):
            break
    return _cost(sizer.plan, order, size, resources)


def _refusal(sizer: Sizer, cost: Estimate, resources: Resources) -> str:
    lower = range(1, cost.order) if sizer.plan.job.model.units else range(2 - cost.order % 2, cost.order, 2)
    largest = max(takewhile(lambda order: _judge(sizer, order, resources).fits, lower), default=None)
    advice = f"the largest order that fits is {largest}" if largest else "no order fits"
    return (
        f"{cost.scheme} is too large: {cost.reason} (estimate: N_F {count_text(cost.n_f)}, "
        f"memory {size_text(cost.memory + cost.disk)}, time {duration_text(cost.seconds)}); {advice}"
    )


def _cost(plan: Plan, order: int, size: Size, resources: Resources, *, times_disk: bool = False) -> Estimate:
    """The memory, disk and time that a size means. With `times_disk`, a disk that is needed has its speed measured."""
    limit, threads = resources.max_memory, resources.threads
    tape = 0.0 if resources.scheduler else size.tape_bytes
    fixed = PROCESS_BYTES + size.table_bytes + working_memory(size.clusters, size.multiples, threads, tape)
    fixed += _mode_memory(plan, order)
    can_batch = plan.lanes > 1 and is_long_tape(size.terms) and not resources.scheduler
    for_lanes = lane_memory(size.n_f, size.multiples, threads, limit - fixed) if can_batch else 0.0
    fixed += for_lanes
    spilled = max(fixed + tape - limit, 0.0) if fixed < limit else 0.0
    reason = _why_too_large(size, fixed, spilled, resources)

    passes = _passes(plan, size, is_batched=for_lanes > 0)
    disk_speed = _disk_speed(resources) if times_disk and spilled and not reason else _USUAL_DISK_SPEED
    return Estimate(
        scheme=plan.job.settings.truncation(order).label,
        order=order,
        n_f=size.n_f,
        exact=size.exact,
        terms=size.terms,
        memory=fixed + tape - spilled,
        disk=spilled,
        seconds=_computing_seconds(plan, size, passes, threads) + passes * spilled / disk_speed,
        fits=not reason,
        reason=reason,
    )


def _why_too_large(size: Size, fixed: float, spilled: float, resources: Resources) -> str:
    """The limit that an order exceeds, or nothing. `fixed` bytes must be in memory, and `spilled` ones go to disk."""
    if size.flips > _MAX_FLIPS:
        return f"its clusters have up to {size.flips} flips, and the limit is {_MAX_FLIPS} (the sub scheme caps them)"
    if fixed >= resources.max_memory:
        return f"it needs {size_text(fixed)} even with equations on disk, and the limit is {memory_text(resources)}"
    if size.clusters > _MAX_CLUSTERS:
        return f"the limit is {_MAX_CLUSTERS:,} clusters"
    if spilled and (lack := lack_of_disk(spilled, resources.scratch)):
        return (
            f"{size_text(spilled)} of its equations exceed the limit of {memory_text(resources)}, and {lack}"
        )
    return ""


def _passes(plan: Plan, size: Size, *, is_batched: bool) -> float:
    """How often all the points of an order pass over the tape of H."""
    settings, is_optimised = plan.job.settings, bool(plan.job.model.optimise)
    first = _LOWER_ORDER_PASSES if is_long_tape(size.terms) and not is_optimised else _TRACKED_PASSES
    per_sweep: float = first + (plan.point_count - 1) * (_BATCHED_PASSES if is_batched else _SWEEP_PASSES)
    if is_optimised:
        per_sweep *= _OPTIMISED_COST
    for_derivatives = DERIVATIVES.passes * len(settings.measure.names(DERIVATIVES.word))
    return settings.points_per_order * (per_sweep / plan.point_count + for_derivatives)


def _computing_seconds(plan: Plan, size: Size, passes: float, threads: int) -> float:
    points = plan.job.settings.points_per_order
    per_product = _PASS_SECONDS_PER_PRODUCT * min(1 + size.n_f / _CACHED_CLUSTERS, 3)
    in_kernels = size.build_cost * _BUILD_SECONDS_PER_PRODUCT
    in_kernels += (passes * size.pass_cost + points * size.measure_cost) * per_product
    searches = sum(plan.momentum_count(name) * band_count(problem) for name, problem in plan.waves.items())
    to_measure = sum(sector.passes for sector in plan.sectors[1:]) + _CALLS_PER_BAND * searches
    in_python = (passes + points * to_measure) * _SECONDS_PER_PASS
    to_start = _START_SECONDS / len(plan.job.settings.orders)
    return in_kernels / (1 + _THREAD_EFFICIENCY * (threads - 1)) + in_python + to_start


def _disk_speed(resources: Resources) -> float:
    try:
        return read_speed(spill_directory(resources.scratch))
    except OSError:  # the run will say why it cannot write there
        return _USUAL_DISK_SPEED


def _sample_tape(problem: Problem, family: Family, parts: tuple[Operator, ...]) -> Vector:
    """A tape's bytes, terms and cost, from evenly spaced cores of each number of flips."""
    tables, total = tabulate(problem, family.grid, parts, family.most_flips), np.zeros(3)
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
                own_bytes = sum(sizes[:-3]) + sum(sizes[-3:]) / 6
                sample += own_bytes, terms, terms + (_STEP_COST - 1) * len(segment.steps)
            taken += len(cores)
        total += sample * len(level) / taken
    return total


def _mode_memory(plan: Plan, order: int) -> float:
    """Bytes of the modes of every point up to this order, which stay in memory with their rows."""
    settings = plan.job.settings
    if not settings.has_spectrum:
        return 0.0
    rows = settings.points_per_order * sum(other <= order for other in settings.orders)
    return float(_MODE_BYTES * rows * len(spectrum_probes(plan.job, {})[0]) * len(plan.cell.places))


def _spectrum_size(plan: Plan, order: int, limit: float) -> Vector:
    """What Bloch waves add: clusters, bytes of tables, the tape's bytes, terms and cost, and the cost of one point.

    They are worked out from families with symmetry, which are much quicker to list and have the same cores.
    """
    parts, total = plan.sectors[0].operators[HAMILTONIAN], np.zeros(6)
    truncation, bonds = plan.job.settings.truncation(order), bonds_of(parts) if plan.waves else ()
    for name, problem in plan.waves.items():
        family = make_family(problem, truncation, bonds, excited=True, limit=limit)
        if not (varies := family.is_excited).any():
            continue
        is_core = varies | (family.flip_counts < family.flip_counts[varies].max())
        tape = _sample_tape(plan.problem, replace(family, core_copies=family.copies * is_core), parts)
        clusters, varying = float(family.copies.sum()), float(family.copies[varies].sum())
        tables = _CLUSTER_BYTES * clusters + bloch_memory(clusters, varying, search_bytes(problem), 1)
        vectors, lane_cost = _MIXED_SEARCH if plan.problem.conserved == "none" else _PLAIN_SEARCH
        narrow, wide = plan.search_lanes(varying)
        lanes = max(band_count(problem), _GUARD_SHARE) * lanes_needed(problem)[0] * plan.momentum_count(name)
        passes = vectors * max(lanes / sqrt(narrow * wide), 1)  # n times the lanes cost about sqrt(n)
        cost = passes * tape[-1] * lane_cost * (_COMPLEX_WAVE_COST if problem.is_complex else 1)
        total += (clusters, tables, *(tape * _TAPE_FACTORS), cost)
    return total

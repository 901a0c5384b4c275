"""What an order will cost, before it is solved, and the refusal of one that cannot fit."""

from collections.abc import Iterator
from functools import cache
from itertools import count

from ccmengine.core.errors import TooLargeError
from ccmengine.core.events import Report
from ccmengine.core.records import Estimate
from ccmengine.core.settings import Resources
from ccmengine.core.shortcuts import Shortcut
from ccmengine.core.text import count_text, duration_text, size_text
from ccmengine.jobs.estimates.rehearsal import MOST_POINTS, rehearse
from ccmengine.jobs.estimates.sizes import MAX_FLIPS, PROCESS_BYTES, Size, Sizer, mode_memory, spectrum_calls
from ccmengine.jobs.plan import Plan, make_plan
from ccmengine.jobs.precompilation import compile_ahead
from ccmengine.kernels import announcing_compiles
from ccmengine.measurements import DERIVATIVES
from ccmengine.model import Job
from ccmengine.node.allocation import memory_text
from ccmengine.node.disks import lack_of_disk, read_speed, spill_directory
from ccmengine.tape import lane_memory, working_memory

# Measured with benchmarks/run.py; docs/performance.md names the machine.
_START_SECONDS = 1.1
_BUILD_SECONDS_PER_PRODUCT = 90e-9
_PASS_SECONDS_PER_PRODUCT = 2.2e-9
_CACHED_CLUSTERS = 5e5  # with this many, vectors outgrow the cache and a product takes twice as long
_SECONDS_PER_PASS = 6e-4
_USUAL_DISK_SPEED = 1e9  # bytes a second, where it is not measured
_THREAD_EFFICIENCY = 0.75
_COLD_PASSES, _SWEEP_PASSES = 55, 35
_SHORT_CUT_PASSES = 32  # for a first point that starts from a lower order
_BATCHED_PASSES = 10  # what a point of a batch costs, in passes of one lane
_OPTIMISED_COST = 2.5
_REHEARSED_COST = 3e6  # of one pass for each point, which is solved in a moment
_WORTH_REHEARSING = 1e6  # the cost of a pass, from which a rehearsal is short beside the job
# Efforts for Sizer, each with the factor by which its sizes may be wrong. Most jobs are far from the limit.
_EFFORTS = ((0.002, 30), (0.05, 3), (1.0, 1))
_MAX_CLUSTERS = 2**25  # indices on the tape have 32 bits


def estimate(job: Job, resources: Resources, report: Report = lambda event: None) -> Iterator[Estimate]:
    """One estimate for each order. `report` hears of it if kernels must be compiled first."""
    sizer = Sizer(make_plan(job))
    rehearsed = cache(lambda order: rehearse(job, order, resources))
    points = min(sizer.plan.point_count, MOST_POINTS)
    plain = _passes(sizer.plan, points, _COLD_PASSES, _SWEEP_PASSES)
    for order in job.settings.orders:
        with announcing_compiles(report, order):
            compile_ahead(sizer.plan, resources.threads)
            size = sizer.size(order)
            cost = _cost(sizer.plan, order, size, resources, is_timed=True)
            small = sizer.small_order(order, min(_REHEARSED_COST, size.pass_cost) / max(points, 2))
            if cost.fits and size.pass_cost > _WORTH_REHEARSING and small:
                extra = rehearsed(small).extra_passes(plain, size.n_f / max(sizer.size(small).n_f, 1))
                cost = _cost(sizer.plan, order, size, resources, extra, is_timed=True)
        yield cost


def refuse_if_too_large(job: Job, resources: Resources, report: Report = lambda event: None) -> None:
    sizer = Sizer(make_plan(job))
    with announcing_compiles(report, job.settings.orders[-1]):
        compile_ahead(sizer.plan, resources.threads)
        if _judge(sizer, job.settings.orders[-1], resources).fits:
            return
        cost = next(
            cost for order in job.settings.orders if not (cost := _judge(sizer, order, resources)).fits
        )
        raise TooLargeError(_refusal(sizer, cost, resources), key="orders")


def _judge(sizer: Sizer, order: int, resources: Resources) -> Estimate:
    """The cost of an order, counted no more closely than it takes to tell whether it fits."""
    for effort, margin in _EFFORTS:
        size = sizer.size(order, effort)
        at_best, at_worst = (_cost(sizer.plan, order, size.times(x), resources) for x in (1 / margin, margin))
        if at_best.fits == at_worst.fits:
            break
    return _cost(sizer.plan, order, size, resources)


def _refusal(sizer: Sizer, cost: Estimate, resources: Resources) -> str:
    largest = None
    for order in count(1) if sizer.plan.job.model.units else count(2 - cost.order % 2, 2):
        if order >= cost.order or not _judge(sizer, order, resources).fits:
            break
        largest = order
    advice = f"the largest order that fits is {largest}" if largest else "no order fits"
    return (
        f"{cost.scheme} is too large: {cost.reason} (estimate: N_F {count_text(cost.n_f)}, "
        f"memory {size_text(cost.memory + cost.disk)}, time {duration_text(cost.seconds)}); {advice}"
    )


def _disk_speed(resources: Resources) -> float:
    try:
        return read_speed(spill_directory(resources.scratch))
    except OSError:  # the run will say why it cannot write there
        return _USUAL_DISK_SPEED


def _passes(plan: Plan, points: int, first: float, further: float) -> float:
    """For kets and bras on a route without folds or bifurcations."""
    return (first + further * (points - 1)) * (_OPTIMISED_COST if plan.job.model.optimise else 1)


def _cost(
    plan: Plan,
    order: int,
    size: Size,
    resources: Resources,
    extra_passes: float = 0.0,
    *,
    is_timed: bool = False,
) -> Estimate:
    limit, threads = resources.max_memory, resources.threads
    tape = 0.0 if resources.scheduler else size.tape_bytes
    fixed = PROCESS_BYTES + size.table_bytes + working_memory(size.clusters, size.multiples, threads, tape)
    fixed += mode_memory(plan, order)
    can_batch = plan.lanes > 1 and Shortcut.BATCHES.pays(size.terms) and not resources.scheduler
    fixed += (lanes := lane_memory(size.n_f, size.multiples, threads, limit - fixed) if can_batch else 0.0)
    spilled = max(fixed + tape - limit, 0.0) if fixed < limit else 0.0

    reason = ""
    if size.flips > MAX_FLIPS:
        reason = f"its clusters have up to {size.flips} flips, and the limit is {MAX_FLIPS} (the sub scheme caps them)"
    elif fixed >= limit:
        reason = f"it needs {size_text(fixed)} even with equations on disk, and the limit is {memory_text(resources)}"
    elif size.clusters > _MAX_CLUSTERS:
        reason = f"the limit is {_MAX_CLUSTERS:,} clusters"
    elif spilled and (lack := lack_of_disk(spilled, resources.scratch)):
        reason = (
            f"{size_text(spilled)} of its equations exceed the limit of {memory_text(resources)}, and {lack}"
        )

    points = plan.job.settings.points_per_order
    first = _COLD_PASSES if extra_passes or not Shortcut.LOWER_ORDER.pays(size.terms) else _SHORT_CUT_PASSES
    passes = (
        _passes(plan, plan.point_count, first, _BATCHED_PASSES if lanes else _SWEEP_PASSES) + extra_passes
    )
    passes *= points / plan.point_count  # a scan repeats the sweep
    passes += points * DERIVATIVES.passes * len(plan.job.settings.measure.names(DERIVATIVES.word))
    others = points * sum(sector.passes for sector in plan.sectors[1:])
    others += points * spectrum_calls(plan)
    work = size.build_cost * _BUILD_SECONDS_PER_PRODUCT
    per_product = _PASS_SECONDS_PER_PRODUCT * min(1 + size.n_f / _CACHED_CLUSTERS, 3)
    work += (passes * size.pass_cost + points * size.measure_cost) * per_product
    seconds = work / (1 + _THREAD_EFFICIENCY * (threads - 1)) + (passes + others) * _SECONDS_PER_PASS
    seconds += (
        passes
        * spilled
        / (_disk_speed(resources) if is_timed and spilled and not reason else _USUAL_DISK_SPEED)
    )
    seconds += _START_SECONDS / len(plan.job.settings.orders)
    return Estimate(
        scheme=plan.job.settings.truncation(order).label,
        order=order,
        n_f=size.n_f,
        exact=size.exact,
        terms=size.terms,
        memory=fixed + tape - spilled,
        disk=spilled,
        seconds=seconds,
        fits=not reason,
        reason=reason,
    )

"""A whole job, order by order."""

from collections.abc import Callable, Sequence
from contextlib import closing

import numpy as np
from threadpoolctl import threadpool_limits

from ccmengine.errors import ResourceError
from ccmengine.events import Journal, Message, Report
from ccmengine.jobs.building import build_tapes, enumerate_families
from ccmengine.jobs.compiling_ahead import compile_ahead
from ccmengine.jobs.lower_order import LowerOrder
from ccmengine.jobs.measuring import Measurements
from ccmengine.jobs.optimising import OptimisedSweep
from ccmengine.jobs.plan import HAMILTONIAN, Plan, make_plan
from ccmengine.jobs.points import PendingPoints
from ccmengine.jobs.scanning import pending_sweeps
from ccmengine.jobs.spectra import Spectra
from ccmengine.jobs.sweeping import OrderSweep
from ccmengine.kernels import announcing_compiles
from ccmengine.limits import out_of_memory_advice
from ccmengine.model import Job
from ccmengine.solver import Equations
from ccmengine.tape import TapeMaker
from ccmengine.units import size_text

OpenTapes = Callable[[Report], TapeMaker]


def solve_order(
    plan: Plan, sweeps: Sequence[PendingPoints], tapes: TapeMaker, lower: LowerOrder
) -> Equations:
    """The calculation of one order: clusters, tape, ket, bra, observables. A scan has several sweeps."""
    model, first = plan.job.model, sweeps[0]
    families = enumerate_families(plan, first.order, tapes.pool, first.report)
    spectra = Spectra(plan, families[0], tapes.pool, first) if plan.job.settings.measure.spectrum else None
    equations = build_tapes(plan, families, tapes, first.report, spectra.families if spectra else ())
    if spectra:
        spectra.build(tapes)
    hamiltonian, measurements = equations[HAMILTONIAN], Measurements(plan, equations, first, spectra)
    tapes.take_over(sum(family.forget_catalogue() for family in families))
    for points in sweeps:
        if points is not first:
            points.restart_clock()
        sweep = (
            OptimisedSweep(points, hamiltonian, model)
            if model.optimise
            else OrderSweep(points, hamiltonian, lower)
        )
        for ket in sweep.kets():
            bra = sweep.bra(ket)
            if bra is not None and points.is_pending(ket.position):
                sweep.record(ket, bra, measurements.measure(ket, bra, sweep.newton), plan.cell)
    return hamiltonian


def solve_job(job: Job, journal: Journal, open_tapes: OpenTapes) -> None:
    """Solve and record every point that the journal lacks, going on from its checkpoints."""
    plan = make_plan(job)
    lower = LowerOrder(plan, lambda: open_tapes(lambda event: None))
    # BLAS threads would spin on the cores that the kernels need. A trial step may overflow, and is then refused.
    with threadpool_limits(1), np.errstate(all="ignore"):
        for order in job.settings.orders:
            if not (sweeps := pending_sweeps(job, order, journal)):
                continue
            try:
                with (
                    announcing_compiles(journal.report, order, sweeps[0].repeat_phase),
                    closing(open_tapes(sweeps[0].report)) as tapes,
                ):
                    compile_ahead(plan, tapes.pool.size)
                    journal.report(Message(_effort(solve_order(plan, sweeps, tapes, lower))))
            except MemoryError as error:
                raise ResourceError(
                    f"{sweeps[0].label} ran out of memory; {out_of_memory_advice()}"
                ) from error


def _effort(equations: Equations) -> str:
    size = equations.tape.size
    on_disk = f", {size_text(size.spilled_bytes)} of it on disk" if size.spilled_bytes else ""
    tape = f"a tape of {size.terms:,} terms ({size_text(size.bytes)}{on_disk})"
    return f"{equations.family.truncation.label}: {equations.passes:,} passes over {tape}"

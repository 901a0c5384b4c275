"""The clusters of one order, and the equations of every operator that the plan puts on them."""

from collections.abc import Sequence

from ccmengine.clusters import Family, Series
from ccmengine.events import Phase, Report
from ccmengine.jobs.plan import HAMILTONIAN, Plan
from ccmengine.kernels import ThreadPool
from ccmengine.solver import Equations, make_equations
from ccmengine.tape import TapeMaker


def enumerate_families(plan: Plan, order: int, pool: ThreadPool, report: Report) -> list[Family]:
    """One for each sector of the plan."""
    report(Phase("enumerate", order))
    families = plan.families(order, pool=pool)
    report(Phase("enumerate", order, None, _count_text(families[0])))
    return families


def build_tapes(
    plan: Plan, families: Sequence[Family], tapes: TapeMaker, report: Report, later: Sequence[Family] = ()
) -> dict[str, Equations]:
    """The equations of each operator, by its name in the plan. The `later` families will get tapes too."""
    order, equations = families[0].truncation.order, {}
    all_series = [Series(family, tapes.pool) for family in families]
    tapes.reserve([*families, *later])
    has_lanes = plan.lanes > 1 and tapes.reserve_lanes(families[0])
    for sector, family, series in zip(plan.sectors, families, all_series, strict=True):
        for name, parts in sector.operators.items():
            detail = _count_text(family) if name == HAMILTONIAN else name

            def progress(fraction: float, detail: str = detail) -> None:
                report(Phase("build", order, fraction, detail))

            progress(0.0)
            equations[name] = make_equations(family, series, parts, tapes, progress)
    if has_lanes and equations[HAMILTONIAN].is_long:
        equations[HAMILTONIAN].lanes = plan.lanes
    return equations


def _count_text(family: Family) -> str:
    return f"N_F = {family.n_f:,}"

"""Recompute the paper's tables and compare each number with the published one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from ccmengine.analysis.boundaries.zero_crossings import zero_crossings
from ccmengine.analysis.extrapolation.fit import Fit
from ccmengine.analysis.extrapolation.limits import extrapolate
from ccmengine.analysis.numbers import fixed
from ccmengine.analysis.references.paper import (
    FOLD_TOLERANCE,
    PUBLISHED_TABLES,
    ZERO_CROSSING_TOLERANCE,
    PublishedTable,
)
from ccmengine.analysis.results import Results
from ccmengine.core.settings import Settings, Sweep
from ccmengine.core.text import aligned
from ccmengine.inputs import load_job
from ccmengine.measurements import symbol
from ccmengine.model import Job


@dataclass(frozen=True)
class Check:
    """`published` is the number as printed. `computed` is None if the calculation gave none."""

    name: str
    published: str
    computed: float | None
    tolerance: float

    @property
    def passed(self) -> bool:
        return self.computed is not None and abs(self.computed - float(self.published)) <= self.tolerance


@dataclass(frozen=True)
class Section:
    title: str
    checks: tuple[Check, ...]

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)


def verify_tables(solve: Callable[[Job], Results]) -> Iterator[Section]:
    """One section per published table, as soon as it is solved."""
    for table in PUBLISHED_TABLES:
        yield compare(table, solve(verification_job(table)))


def verification_job(table: PublishedTable) -> Job:
    """An ordinary run through delta = 1, swept far enough to meet the table's zero crossing and folds."""
    sweep = None
    if table.m_zero_at or table.critical_delta:
        lowest = min(map(float, table.critical_delta.values()), default=1.1)
        sweep = Sweep("delta", 1.5, round(lowest - 0.1, 1), 0.05)
    return replace(load_job(table.preset), settings=Settings(table.scheme, tuple(table.rows), sweep=sweep))


def compare(table: PublishedTable, results: Results) -> Section:
    points = {point.order: point for point in results.points if point.parameters["delta"] == 1}
    checks = []
    for order, (n_f, *printed) in table.rows.items():
        point, label = points.get(order), results.label(order)
        checks.append(Check(f"{label} N_F", n_f, point.n_f if point else None, 0))
        for quantity, published in zip(table.quantities, printed, strict=True):
            computed = point.values.get(quantity) if point else None
            checks.append(Check(f"{label} {symbol(quantity)}", published, computed, table.tolerance))
    for order, published in table.critical_delta.items():
        fold = max((fold.value for fold in results.critical_points if fold.order == order), default=None)
        checks.append(Check(f"{results.label(order)} delta_c", published, fold, FOLD_TOLERANCE))
    fit = Fit("power", table.fit_orders)
    limits = {limit.quantity: limit.value for limit in extrapolate(results, fit, table.extrapolated, at=1.0)}
    for quantity, (published, tolerance) in table.extrapolated.items():
        checks.append(Check(f"Extrapolated {symbol(quantity)}", published, limits.get(quantity), tolerance))
    if table.m_zero_at:
        zero = max(
            (zero.value for zero in zero_crossings(results, fit) if zero.quantity == "m"), default=None
        )
        checks.append(Check("Extrapolated M = 0 at delta", table.m_zero_at, zero, ZERO_CROSSING_TOLERANCE))
    return Section(table.title, tuple(checks))


def section_text(section: Section) -> str:
    rows = [
        (
            check.name,
            _computed_text(check),
            check.published,
            f"{check.tolerance:.0e}" if check.tolerance else "exact",
            "pass" if check.passed else "FAIL",
        )
        for check in section.checks
    ]
    return "\n".join([section.title, *aligned(("", "computed", "published", "within", ""), rows), ""])


def summary_text(sections: Sequence[Section]) -> str:
    checks = [check for section in sections for check in section.checks]
    failures = sum(not check.passed for check in checks)
    if failures:
        return f"FAIL: {failures} of {len(checks)} values differ from the published ones."
    return f"All {len(checks)} values agree with Farnell, Bishop and Gernoth."


def _computed_text(check: Check) -> str:
    if check.computed is None:
        return "none"
    decimals = len(check.published.partition(".")[2])
    return fixed(check.computed, decimals and decimals + 2)

"""Extrapolation of a run to infinite order: which points enter each fit, and what comes out."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import dropwhile
from math import isfinite

from ccmengine.analysis.auto import MOST_ORDERS
from ccmengine.analysis.columns import is_magnetisation
from ccmengine.analysis.forms import ENDLESS, FEWEST_ORDERS, FORMS, Limit, fit_series
from ccmengine.analysis.results import Results
from ccmengine.errors import InputError
from ccmengine.records import Point

# As in the paper, a named form leaves out the orders below this while three remain.
_LOWEST_ASYMPTOTIC_ORDER = 6
# A magnetisation that falls by this much per order, and never levels off, is on its way to zero.
_PLUNGE = 1e-3


@dataclass(frozen=True)
class Fit:
    """A form and the orders to fit it to. With `orders` None they are chosen, all of one parity."""

    form: str = "auto"
    orders: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        form = str(self.form).strip().lower()
        if form not in FORMS:
            raise InputError(f"unknown fit form {self.form!r}; choose from {', '.join(FORMS)}", key="fit")
        object.__setattr__(self, "form", form)
        if self.orders is not None:
            object.__setattr__(self, "orders", tuple(sorted(set(self.orders))))


DEFAULT_FIT = Fit()


@dataclass(frozen=True)
class Extrapolation:
    """The infinite-order limit of one quantity at one parameter point. `note` qualifies a value."""

    quantity: str
    form: str
    orders: tuple[int, ...]
    parameters: Mapping[str, float]
    limit: Limit = field(default_factory=Limit)
    note: str = ""

    @property
    def value(self) -> float | None:
        return self.limit.value

    @property
    def uncertainty(self) -> float | None:
        return self.limit.uncertainty

    @property
    def reason(self) -> str:
        return self.limit.reason


def extrapolate(
    results: Results,
    fit: Fit = DEFAULT_FIT,
    quantities: Iterable[str] | None = None,
    *,
    at: float | None = None,
) -> tuple[Extrapolation, ...]:
    """One extrapolation per parameter point and quantity, in that order; with `at`, of the nearest point."""
    _check_orders(results, fit)
    names = results.quantities if quantities is None else tuple(quantities)
    known = results.fitted.setdefault(fit, {})
    known |= _along_sweep(results, fit, [name for name in names if name not in known])
    rows = range(len(results.groups))
    if at is not None and rows:
        row = list(results.groups).index(results.position_of(results.points_at(at)[0]))
        rows = rows[row : row + 1]
    return tuple(known[name][row] for row in rows for name in names)


def _along_sweep(results: Results, fit: Fit, names: Sequence[str]) -> dict[str, list[Extrapolation]]:
    """Each quantity's extrapolations in sweep order. Series that share their orders are fitted together."""
    heads: dict[tuple[str, int], tuple[tuple[int, ...], Mapping[str, float], str]] = {}
    limits: dict[tuple[str, int], Limit] = {}
    batches: dict[tuple[int, ...], dict[tuple[str, int], list[float]]] = defaultdict(dict)
    for row, points in enumerate(results.groups.values() if names else ()):
        by_order = {point.order: point for point in points}
        wanted = _wanted_orders(results, fit, sorted(by_order))
        parameters = results.parameters_of(points[0])
        for name in names:
            orders, reason, note = _usable_orders(results, fit, wanted, by_order, name)
            heads[name, row] = orders, parameters, note
            if reason:
                limits[name, row] = Limit(reason=reason)
            else:
                batches[orders][name, row] = [by_order[m].values[name] for m in orders]
    for orders, series in batches.items():
        limits.update(zip(series, fit_series(fit.form, orders, list(series.values())), strict=True))
    found: dict[str, list[Extrapolation]] = {name: [] for name in names}
    for (name, row), (orders, place, note) in heads.items():
        found[name].append(Extrapolation(name, fit.form, orders, place, limits[name, row], note))
    return {
        name: _ordered_once(results, own) if is_magnetisation(name) else own for name, own in found.items()
    }


def _ordered_once(results: Results, entries: list[Extrapolation]) -> list[Extrapolation]:
    """Withhold a magnetisation that comes back after it was lost: there the model state no longer applies.

    The sweep is followed outwards from where the lowest order finds the model state at its best.
    """
    lowest_order, lost = {}, set()
    for row, (entry, points) in enumerate(zip(entries, results.groups.values(), strict=True)):
        if entry.value is None and entry.reason != ENDLESS:
            continue
        raw = {
            point.order: point.values[entry.quantity] for point in points if entry.quantity in point.values
        }
        lowest_order[row] = raw[min(raw)]
        if (
            raw[entry.orders[-2]] - raw[entry.orders[-1]] > _PLUNGE
            if entry.value is None
            else entry.value <= 0
        ):
            lost.add(row)
    if not lost:
        return entries
    best = max(lowest_order, key=lowest_order.__getitem__)
    kept, withheld = list(entries), Limit(reason="this lies beyond the point where the order is lost")
    for outwards in (range(best, len(entries)), range(best, -1, -1)):
        rows = dropwhile(lambda row: row not in lost, outwards)
        # The negative values that follow the zero directly are the fit's own, and the paper quotes one.
        for row in dropwhile(lambda row: row in lost and entries[row].value is not None, rows):
            if entries[row].value is not None:
                kept[row] = replace(entries[row], limit=withheld)
    return kept


def _wanted_orders(results: Results, fit: Fit, recorded: Sequence[int]) -> tuple[int, ...]:
    """The orders that a fit should use, of the ascending ones that have been `recorded` at a point."""
    if fit.orders is not None:
        return fit.orders
    # Odd and even orders form two separate sequences. The job decides, so a growing run keeps its choice.
    even, odd = ([m for m in results.orders if m % 2 == parity and m > 1] for parity in (0, 1))
    family = even if len(even) >= min(len(odd), FEWEST_ORDERS) else odd
    orders = [m for m in recorded if m in family]
    if fit.form == "auto":
        return tuple(orders[-MOST_ORDERS:])
    low = sum(m < _LOWEST_ASYMPTOTIC_ORDER for m in orders)
    return tuple(orders[max(0, min(low, len(orders) - FEWEST_ORDERS)) :])


def doubt(point: Point, quantity: str) -> str:
    """Why the value of a converged point cannot be trusted, as the rest of a sentence about it, or ''."""
    for clause in point.note.split("; ") if point.note else ():
        if "gap" in clause:
            if quantity.startswith("gap"):
                return f"has a doubtful gap ({clause})"
        elif "fold" in clause and quantity != "energy_per_site":
            return "is too near its fold"
    if abs(point.values.get(quantity, 0.0)) > 1 + 1e-9 and is_magnetisation(quantity):
        return f"has an unphysical {quantity}"
    return ""


def _usable_orders(
    results: Results, fit: Fit, wanted: tuple[int, ...], points: Mapping[int, Point], quantity: str
) -> tuple[tuple[int, ...], str, str]:
    """(orders to fit, reason for no fit, note). A failed order is skipped, unless it was asked for."""
    kept, skipped = [], []
    for order in wanted:
        point = points.get(order)
        if point is None:
            return wanted, f"{results.label(order)} has not been solved here", ""
        if point.status == "terminated":
            return wanted, f"{point.scheme} has no solution here, beyond its fold", ""
        if why := doubt(point, quantity):
            return wanted, f"{point.scheme} {why}", ""
        if point.status == "converged" and isfinite(point.values.get(quantity, float("nan"))):
            kept.append(order)
        else:
            skipped.append(f"{point.scheme} " + ("failed" if point.status == "failed" else "has no value"))
    if skipped and (fit.orders is not None or len(kept) < FEWEST_ORDERS):
        return wanted, ", ".join(skipped), ""
    if len(kept) < FEWEST_ORDERS:
        mixed = fit.orders is None and len({m % 2 for m in results.orders}) > 1
        kind = "orders of one parity" if mixed else "orders"
        return wanted, f"a fit needs at least {FEWEST_ORDERS} {kind}, and has {len(kept)}", ""
    return tuple(kept), "", f"left out: {', '.join(skipped)}" if skipped else ""


def _check_orders(results: Results, fit: Fit) -> None:
    for order in fit.orders or ():
        if order not in results.orders:
            known = ", ".join(map(str, results.orders))
            raise InputError(
                f"fit order {order} is not in this run, whose orders are {known}", key="fit-orders"
            )

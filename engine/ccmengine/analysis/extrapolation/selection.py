"""Which points enter a fit, and why a value is doubted."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import isfinite, nan
from typing import NamedTuple

from ccmengine.analysis.extrapolation.forms import FEWEST_ORDERS
from ccmengine.analysis.results import Results
from ccmengine.analysis.scales import INVERSE
from ccmengine.core.doubts import (
    Doubt,
    Remark,
    Scope,
    barring,
    within,
)
from ccmengine.core.records import Point
from ccmengine.measurements import is_magnetisation, quantity_of

# Lower orders are left out while three remain: below 6 as in the paper, and order 2 as in later work.
_LOWEST_NAMED_ORDER = 6
_LOWEST_STANDARD_ORDER = 3
_MOST_AUTO_ORDERS = 7


class Selection(NamedTuple):
    """The orders to fit, or the `reason` why they cannot be. A remark names any that were left out."""

    orders: tuple[int, ...]
    reason: str = ""
    remarks: tuple[Remark, ...] = ()


def value_of(point: Point, quantity: str) -> float:
    """NaN if there is none. The inverse of a second derivative is that of its susceptibility, so positive."""
    if quantity.startswith(INVERSE):
        curvature = point.values.get(quantity.removeprefix(INVERSE), nan)
        return -1 / curvature if curvature < 0 else nan
    return point.values.get(quantity, nan)


def doubt(point: Point, quantity: str) -> str:
    """Why the value of a converged point cannot be trusted, as the rest of a sentence about it, or ''."""
    if of_row := within(Scope.ROW, point.doubts):
        return of_row[0].meaning
    if quantity in point.unsound:
        return f"does not fix {quantity}"
    for of_value in point.doubts:
        if of_value in quantity_of(quantity).spoilt_by:
            return of_value.meaning
    if abs(point.values.get(quantity, 0.0)) > 1 + 1e-9 and is_magnetisation(quantity):
        return f"has an unphysical {quantity}"
    return ""


def objection(point: Point, quantity: str, form: str) -> str:
    """The doubt that keeps a value out of a fit, or ''.

    A named form follows M below zero, as fits in print do. Once M has come back, the row is barred from it too.
    """
    bars = barring(point.doubts)
    if form not in ("auto", "standard") and bars == (Doubt.ORDER_LOST,) and point.values.get("m", 0.0) < 0:
        bars = ()
    kept = (*bars, *within(Scope.VALUE, point.doubts))
    return doubt(point if kept == point.doubts else replace(point, doubts=kept), quantity)


def select(
    results: Results, form: str, asked: tuple[int, ...] | None, points: Mapping[int, Point], quantity: str
) -> Selection:
    """A failed order, or a doubted one below all the sound ones, is left out unless it was `asked` for."""
    wanted = _default_orders(results, form, points) if asked is None else asked
    kept: list[int] = []
    skipped = []
    for order in wanted:
        point = points.get(order)
        if point is None:
            return Selection(wanted, f"{results.label(order)} has not been solved here")
        if point.status == "terminated":
            return Selection(wanted, f"{point.scheme} has no solution here, beyond its fold")
        if why := objection(point, quantity, form):
            if kept or not barring(point.doubts) or order == wanted[-1]:
                return Selection(wanted, f"{point.scheme} {why}")
            skipped.append(f"{point.scheme} is doubted")
        elif point.status == "converged" and isfinite(value_of(point, quantity)):
            kept.append(order)
        else:
            skipped.append(f"{point.scheme} " + ("failed" if point.status == "failed" else "has no value"))
    if skipped and (asked is not None or len(kept) < FEWEST_ORDERS):
        return Selection(wanted, ", ".join(skipped))
    if len(kept) < FEWEST_ORDERS:
        mixed = asked is None and not results.job.model.units and len({m % 2 for m in results.orders}) > 1
        kind = "orders of one parity" if mixed else "orders"
        return Selection(wanted, f"a fit needs at least {FEWEST_ORDERS} {kind}, and has {len(kept)}")
    notes = [Remark(f"left out: {', '.join(skipped)}")] if skipped else []
    notes += [
        Remark(f"doubtful, as {points[m].scheme} has a negative M", Doubt.DOUBTFUL)
        for m in kept
        if barring(points[m].doubts)
    ]
    return Selection(tuple(kept), remarks=tuple(notes))


def _default_orders(results: Results, form: str, points: Mapping[int, Point]) -> tuple[int, ...]:
    if results.job.model.units:  # every order adds clusters of its own
        return tuple([m for m in sorted(points) if m > 1][-_MOST_AUTO_ORDERS:])
    # Odd and even orders form two separate sequences. The job decides, so a growing run keeps its choice.
    even, odd = ([m for m in results.orders if m % 2 == parity and m > 1] for parity in (0, 1))
    chosen = even if len(even) >= min(len(odd), FEWEST_ORDERS) else odd
    orders = [m for m in sorted(points) if m in chosen]
    if form == "auto":
        both = [m for m in sorted(points) if m > 1]
        if len(orders) >= FEWEST_ORDERS and _both_parities_help(both, points):
            return tuple(both[-_MOST_AUTO_ORDERS:])
        return tuple(orders[-_MOST_AUTO_ORDERS + 1 :])
    low = sum(m < (_LOWEST_STANDARD_ORDER if form == "standard" else _LOWEST_NAMED_ORDER) for m in orders)
    return tuple(orders[max(0, min(low, len(orders) - FEWEST_ORDERS)) :])


def _both_parities_help(orders: Sequence[int], points: Mapping[int, Point]) -> bool:
    """Where order 3 adds no cluster, as about a Neel state, an odd order only repeats the even one, less well."""
    unbroken = list(orders) == list(range(2, len(orders) + 2))
    return unbroken and points[3].n_f > points[2].n_f

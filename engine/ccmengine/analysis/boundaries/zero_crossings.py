"""Where an extrapolated magnetisation, the inverse of a second derivative, or the gap of units reaches zero.

The extrapolated curve can plunge between two sweep points, and then lose its meaning. The raw values are
smooth, so they are what is interpolated, and the fit is repeated between the points.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import hypot

import numpy as np

from ccmengine.analysis.boundaries.gap_closings import gap_closings
from ccmengine.analysis.extrapolation.fit import DEFAULT_FIT, Fit
from ccmengine.analysis.extrapolation.forms import FEWEST_ORDERS, fit_series
from ccmengine.analysis.extrapolation.least_squares import Array
from ccmengine.analysis.extrapolation.limits import Extrapolation, extrapolate, kind_of
from ccmengine.analysis.extrapolation.selection import objection, value_of
from ccmengine.analysis.results import Results
from ccmengine.analysis.scales import INVERSE
from ccmengine.core.doubts import (
    Doubt,
)
from ccmengine.measurements import is_magnetisation, quantity_of

_STENCIL = 6
_SUBDIVISIONS = 64
_MOST_POSITIONS = 100  # of a fine sweep, at which other fits are tried
_CAUTION = 3  # on a coarse sweep, the change from one more point understates the error


@dataclass(frozen=True)
class ZeroCrossing:
    """`resolution` is the error due to the sweep's step. `uncertainty` adds the choice of form and orders.

    In a run with a scan, `scanned` is the value of that other parameter.
    """

    quantity: str
    parameter: str
    value: float
    resolution: float
    uncertainty: float = 0.0
    form: str = ""
    scanned: float | None = None


def zero_crossings(results: Results, fit: Fit = DEFAULT_FIT) -> tuple[ZeroCrossing, ...]:
    """Where each quantity is lost, at either end of a stretch of the sweep where it is positive."""
    if results.parameter is None:
        return ()
    if results.scanned:
        slices = results.slices.items()
        return tuple(replace(zero, scanned=x) for x, own in slices for zero in zero_crossings(own, fit))
    known, key = results.derived, (zero_crossings, fit)
    if key not in known:
        names = [name for name in results.quantities if is_magnetisation(name) and not results.has_free_angle]
        if results.job.model.units:
            names = [f"m{basis + 1}" for basis in results.job.model.lone_sites]
        names += [INVERSE + name for name in results.quantities if quantity_of(name).derivative == 2]
        closings = (
            ZeroCrossing("gap", results.parameter, x.value, 0.0, x.uncertainty, x.form)
            for x in gap_closings(results, fit)
        )
        known[key] = (*(zero for name in names for zero in _zeros(results, fit, name)), *closings)
    return known[key]


def _zeros(results: Results, fit: Fit, quantity: str) -> Iterator[ZeroCrossing]:
    parameter = str(results.parameter)
    for pair in pairwise(extrapolate(results, fit, [quantity])):
        positive = [entry for entry in pair if entry.value is not None and entry.value > 0]
        if len(positive) != 1:
            continue
        ordered, lost = pair if positive[0] is pair[0] else pair[::-1]
        series = _Series(results, quantity, ordered.orders, fit.form_of(quantity))
        start, stop = ordered.parameters[parameter], lost.parameters[parameter]
        if found := _resolve(series, ordered, lost, start, stop):
            value, resolution, form = found
            spread = _spread_over_fits(series, value, start, stop)
            yield ZeroCrossing(quantity, parameter, value, resolution, hypot(resolution, spread), form)


class _Series:
    """A quantity's values at some orders, and then M's, for each sweep point where all can be trusted."""

    def __init__(self, results: Results, quantity: str, orders: tuple[int, ...], form: str) -> None:
        self.results, self.quantity, self.orders = results, quantity, orders
        self.raw: dict[float, list[float]] = {}
        for position in results.parameter_values:
            points = [
                p for p in results.groups[position] if p.order in orders and not objection(p, quantity, form)
            ]
            values = [value_of(point, quantity) for point in points]
            if len(values) == len(orders) and np.isfinite(values).all():
                self.raw[position] = [*values, *map(results.order_of, points)]

    def limits(self, form: str, positions: Array, rows: Array, orders: Sequence[int] = ()) -> Array:
        """The limits, which may be negative, and their errors. `rows` are like the values of `raw`."""
        results, orders = self.results, orders or self.orders
        kinds = None
        if form == "auto":
            pairs = zip(positions, rows[:, len(orders) :], strict=True)
            kinds = [kind_of(results, self.quantity, x, orders, m) for x, m in pairs]
        values = rows[:, [self.orders.index(order) for order in orders]]
        limits = fit_series(form, orders, values, results.scale(self.quantity), kinds, bounded=False)
        return np.array([(limit.value, limit.uncertainty) for limit in limits], dtype=float).T

    def locate(self, form: str, nodes: Sequence[float], start: float, stop: float) -> float | None:
        """The first zero on the way from `start` to `stop`, with a polynomial through the values at `nodes`."""
        if len(nodes) < 2:
            return None
        width = stop - start
        powers = np.vander((np.array(nodes) - start) / width)
        coefficients = np.linalg.solve(powers, [self.raw[x] for x in nodes])
        low, high = 0.0, 1.0
        for _ in range(2):
            fractions = np.linspace(low, high, _SUBDIVISIONS + 1)
            rows = np.vander(fractions, len(nodes)) @ coefficients
            values = self.limits(form, start + width * fractions, rows)[0] / self.results.scale(self.quantity)
            ended = np.flatnonzero(~(values[1:] > 0))
            index = ended[0] if len(ended) else _SUBDIVISIONS - 1
            low, high = fractions[index : index + 2]
            before, after = values[index : index + 2]
        if not after <= 1e-12 < before - after or before < 0:
            return None
        return float(start + width * (low + (high - low) * before / (before - after)))


def _resolve(
    series: _Series, ordered: Extrapolation, lost: Extrapolation, start: float, stop: float
) -> tuple[float, float, str] | None:
    """The zero between two neighbouring points, its resolution, from using a point less, and its form."""
    raw, form = series.raw, ordered.form
    nearest = sorted(raw, key=lambda x: (x not in (start, stop), abs(x - start)))
    beyond = [x for x in nearest if (x - stop) * (stop - start) > 0]
    if stop not in raw:
        # An order's own M has passed through zero, so the limit did before it.
        passed = any(Doubt.ORDER_LOST in point.doubts for point in series.results.groups[stop])
        if not passed or series.quantity != "m":
            return None
        best = series.locate(form, [x for x in nearest if x not in beyond][:3], start, stop)
        return _anywhere_between(best, start, stop, form)
    if lost.value is None and not lost.limit.is_endless:
        return None
    # Beyond the zero the values soon run wild, so only one more point is taken from that side.
    nodes = [x for x in nearest[: 2 * _STENCIL] if x not in beyond[1:]][:_STENCIL]
    best, rougher = (series.locate(form, chosen, start, stop) for chosen in (nodes, nodes[:-1]))
    if best is None and lost.form != form:
        form = lost.form
        best, rougher = (series.locate(form, chosen, start, stop) for chosen in (nodes, nodes[:-1]))
    if best is not None and rougher is not None and len(nodes) > 3:
        # With few points, two interpolations can agree by chance.
        least = abs(stop - start) / 10 if len(nodes) < _STENCIL else 0.0
        return best, max(_CAUTION * abs(best - rougher), least), form
    return None if lost.value is None else _anywhere_between(best, start, stop, form)


def _anywhere_between(best: float | None, start: float, stop: float, form: str) -> tuple[float, float, str]:
    best = (start + stop) / 2 if best is None else best
    return best, max(abs(best - start), abs(best - stop)), form


def _spread_over_fits(series: _Series, zero: float, start: float, stop: float) -> float:
    """The root mean square distance to the zeros of other fits.

    They are the ends of `auto`'s bar, and the field's two forms through the highest three orders of a parity,
    through the three before, and through all.
    """
    direction = np.sign(stop - start)
    everywhere = sorted(series.results.parameter_values, key=lambda x: x * direction)
    first = last = everywhere.index(start)
    while first and everywhere[first - 1] in series.raw:
        first -= 1
    while last + 1 < len(everywhere) and everywhere[last + 1] in series.raw:
        last += 1
    if first == last:
        return 0.0
    positions = np.array(everywhere[first : last + 1 : 1 + (last - first) // _MOST_POSITIONS])
    rows = np.array([series.raw[x] for x in positions])
    value, error = series.limits("auto", positions, rows)
    curves = [value - error, value + error]
    alike = tuple(order for order in series.orders if (order - series.orders[-1]) % 2 == 0)
    for orders in {alike, alike[-3:], alike[-4:-1]} if len(alike) >= FEWEST_ORDERS else {series.orders}:
        if len(orders) >= FEWEST_ORDERS:
            curves += [
                series.limits(form, positions, rows, orders)[0] for form in ("inverse", "inverse-root")
            ]
    distances = np.array([_distance_to_zero(positions, curve, zero) for curve in curves])
    # A fit that has no zero counts as the furthest that has one, and nothing is known beyond the sweep.
    found = distances[np.isfinite(distances)]
    furthest = min(found.max(), np.ptp(positions)) if len(found) else np.ptp(positions)
    return float(np.sqrt(np.mean(np.minimum(distances, furthest) ** 2)))


def _distance_to_zero(positions: Array, curve: Array, near: float) -> float:
    """To the nearest place where the curve, continued straight beyond its ends, falls through zero."""
    before, after = curve[:-1], curve[1:]
    with np.errstate(all="ignore"):
        fractions = before / (before - after)
    inside = (before > after) & (fractions >= 0) & (fractions <= 1)
    inside[0] |= before[0] > after[0] and fractions[0] < 0
    inside[-1] |= before[-1] > after[-1] and fractions[-1] > 1
    zeros = positions[:-1][inside] + np.diff(positions)[inside] * fractions[inside]
    return float(np.abs(zeros - near).min(initial=np.inf))

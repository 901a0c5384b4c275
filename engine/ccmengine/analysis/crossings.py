"""Where an extrapolated magnetisation reaches zero.

The extrapolated curve can plunge between two sweep points, and then lose its meaning. The raw values are
smooth, so they are what is interpolated, and the fit is repeated between the points.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ccmengine.analysis.columns import is_magnetisation
from ccmengine.analysis.extrapolation import DEFAULT_FIT, Extrapolation, Fit, doubt, extrapolate
from ccmengine.analysis.forms import ENDLESS, fit_series
from ccmengine.analysis.results import Results

_STENCIL = 6
_SUBDIVISIONS = 64
_CAUTION = 3  # on a coarse sweep, the change from one more point understates the error


@dataclass(frozen=True)
class ZeroCrossing:
    """`resolution` is the error due to the sweep's step. It says nothing of the extrapolation's own."""

    quantity: str
    parameter: str
    value: float
    resolution: float


def zero_crossings(results: Results, fit: Fit = DEFAULT_FIT) -> tuple[ZeroCrossing, ...]:
    """Where each magnetisation is lost, at either end of the stretch of the sweep that is ordered."""
    parameter = results.parameter
    if parameter is None:
        return ()
    crossings = []
    for quantity in filter(is_magnetisation, results.quantities):
        for pair in pairwise(extrapolate(results, fit, [quantity])):
            positive = [entry for entry in pair if entry.value is not None and entry.value > 0]
            if len(positive) == 1:
                ordered, lost = pair if positive[0] is pair[0] else pair[::-1]
                if found := _resolve(results, parameter, ordered, lost):
                    crossings.append(ZeroCrossing(quantity, parameter, *found))
    return tuple(crossings)


def _resolve(
    results: Results, parameter: str, ordered: Extrapolation, lost: Extrapolation
) -> tuple[float, float] | None:
    """The zero between two neighbouring points, and its resolution, from interpolating with a point less."""
    start, stop = ordered.parameters[parameter], lost.parameters[parameter]
    raw = _raw_values(results, ordered.quantity, ordered.orders)
    if stop not in raw or (lost.value is None and lost.reason != ENDLESS):
        return None
    # Beyond the zero the values soon run wild, so only one more point is taken from that side.
    nearest = sorted(raw, key=lambda x: (x not in (start, stop), abs(x - start)))
    wild = [x for x in nearest if (x - stop) * (stop - start) > 0][1:]
    nodes = [x for x in nearest[: 2 * _STENCIL] if x not in wild][:_STENCIL]
    best, rougher = (
        _locate(ordered, {x: raw[x] for x in chosen}, start, stop) if len(chosen) > 1 else None
        for chosen in (nodes, nodes[:-1])
    )
    if best is not None and rougher is not None and len(nodes) > 3:
        # With few points, two interpolations can agree by chance.
        least = abs(stop - start) / 10 if len(nodes) < _STENCIL else 0.0
        return best, max(_CAUTION * abs(best - rougher), least)
    if best is None or lost.value is None:
        return None
    return best, max(abs(best - start), abs(best - stop))


def _locate(ordered: Extrapolation, raw: dict[float, list[float]], start: float, stop: float) -> float | None:
    """The first zero on the way from `start` to `stop`, with the `raw` values interpolated by a polynomial."""
    width = stop - start
    coefficients = np.linalg.solve(np.vander((np.array(list(raw)) - start) / width), list(raw.values()))
    low, high = 0.0, 1.0
    for _ in range(2):
        fractions = np.linspace(low, high, _SUBDIVISIONS + 1)
        limits = fit_series(ordered.form, ordered.orders, np.vander(fractions, len(raw)) @ coefficients)
        values = np.array([limit.value for limit in limits], dtype=float)
        ended = np.flatnonzero(~(values[1:] > 0))
        index = ended[0] if len(ended) else _SUBDIVISIONS - 1
        low, high = fractions[index : index + 2]
        before, after = values[index : index + 2]
    if not after <= 1e-12 < before - after:
        return None
    return float(start + width * (low + (high - low) * before / (before - after)))


def _raw_values(results: Results, quantity: str, orders: tuple[int, ...]) -> dict[float, list[float]]:
    """The values at these orders, for each sweep point where all of them can be trusted."""
    raw = {}
    for position, points in results.groups.items():
        values = [
            point.values[quantity]
            for point in points
            if point.order in orders and quantity in point.values and not doubt(point, quantity)
        ]
        if position is not None and len(values) == len(orders) and np.isfinite(values).all():
            raw[position] = values
    return raw

"""Where the gap of a state with units closes, which ends its phase.

Near that point no order that can be reached converges: the clusters are smaller than the correlation length. So the
extrapolated gap is used only where it is well known, and is carried on from there by the law of a critical point,
gap = A |x - x_c|^nu. A field that H conserves closes the gap in a straight line, which is seen as such.
"""

from dataclasses import replace
from math import hypot
from typing import NamedTuple

import numpy as np

from ccmengine.analysis.extrapolation.fit import DEFAULT_FIT, Fit
from ccmengine.analysis.extrapolation.least_squares import Array
from ccmengine.analysis.extrapolation.limits import extrapolate
from ccmengine.analysis.results import Results
from ccmengine.core.doubts import (
    Doubt,
)

# By dimension, nu and how far it may be off. In a plane it is 0.63, 0.67 or 0.71 for one, two or three soft modes.
_EXPONENTS = {1: (0.85, 0.2), 2: (0.68, 0.05), 3: (0.5, 0.05)}
_WELL_KNOWN = 0.05  # the largest relative uncertainty of a gap that is used
_STRAIGHT = 2e-3  # the change of slope between two steps, below which the gap falls in a straight line
_SPACING = 0.25  # of the distance that is left to the zero, between the three points that are used
_FURTHEST = 0.9  # a gap that still has this share of its largest value is not carried on


class Closing(NamedTuple):
    """The gap closes at `value`, and is closed on the side of the sign of `direction`."""

    value: float
    uncertainty: float
    direction: int
    form: str


def gap_closings(results: Results, fit: Fit = DEFAULT_FIT) -> list[Closing]:
    """Those within the range of the sweep, on either side of the largest gap that is well known."""
    sweep = results.job.settings.sweep
    if not (sweep and results.job.model.units and "gap" in results.quantities):
        return []
    limits = extrapolate(results, fit, ["gap"])
    rows = np.array(
        [(x, own.value, own.uncertainty) for x, own in zip(results.parameter_values, limits, strict=True)],
        float,
    ).reshape(-1, 3)
    rows = rows[np.argsort(rows[:, 0])]
    is_known = rows[:, 2] < _WELL_KNOWN * rows[:, 1]
    if not is_known.any():
        return []
    top, closings = int(np.argmax(np.where(is_known, rows[:, 1], 0))), []
    dimension = int(np.clip(round(results.traits.at(rows[top, 0]).bond_dimension + 0.3), 1, 3))
    for direction in (1, -1):
        outwards = rows[top::direction]
        goes_on = is_known[top::direction] & (np.diff(outwards[:, 1], prepend=np.inf) < 0)
        falling = outwards[: np.argmin([*goes_on, False])] * [direction, 1, 1]
        if len(falling) > 2 and falling[-1, 1] < _FURTHEST * falling[0, 1]:
            value, error = _carried_on(falling, *_EXPONENTS[dimension])
            if value <= max(direction * sweep.start, direction * sweep.stop) + error:
                closings.append(Closing(direction * value, error, direction, limits[top].form))
    return closings


def with_closed_gaps(results: Results) -> Results:
    """With a doubt on every row beyond the point where the gap closes. It is no part of the stored rows."""
    if not results.job.model.units:
        return results
    closed = set()
    for own in results.slices.values() or [results]:
        for closing in gap_closings(own):
            beyond = (x for x in own.parameter_values if (x - closing.value) * closing.direction > 0)
            closed |= {id(point) for x in beyond for point in own.groups[x] if point.values}
    points = (
        replace(x, doubts=(*x.doubts, Doubt.GAP_CLOSED)) if id(x) in closed else x for x in results.points
    )
    return replace(results, points=tuple(points)) if closed else results


def _carried_on(rows: Array, exponent: float, leeway: float) -> tuple[float, float]:
    """The zero beyond some rows of position, gap and uncertainty, and its own uncertainty."""
    spacing, chosen = _SPACING * (_zero(rows[-2:], exponent) - rows[-1, 0]), [len(rows) - 1]
    for least in (1, 0):
        chosen.insert(0, max([least, *np.flatnonzero(rows[: chosen[0], 0] <= rows[chosen[0], 0] - spacing)]))
    rows = rows[chosen]
    slopes = np.diff(rows[:, 1]) / np.diff(rows[:, 0])
    if abs(slopes[1] / slopes[0] - 1) < _STRAIGHT:
        exponent, leeway = 1.0, 0.0
    value = _zero(rows, exponent)
    # The orders of a series err alike at neighbouring points, so the gaps are moved together.
    moved = _zero(rows + np.outer(rows[:, 2], [0, 1, 0]), exponent)
    others = (moved, _zero(rows[1:], exponent), _zero(rows, exponent + leeway))
    return value, hypot(*(other - value for other in others))


def _zero(rows: Array, exponent: float) -> float:
    """Of a line or a parabola through the powers of the gap that would lie on a line at a critical point."""
    x, y = rows[:, 0] - rows[-1, 0], (rows[:, 1] / rows[-1, 1]) ** (1 / exponent)
    roots = np.roots(np.polyfit(x / -x[0], y, len(x) - 1)) * -x[0]
    ahead = roots.real[(roots.imag == 0) & (roots.real > 0)]
    if not len(ahead) and len(rows) > 2:
        return _zero(rows[1:], exponent)
    return float(rows[-1, 0] + ahead.min(initial=np.inf))

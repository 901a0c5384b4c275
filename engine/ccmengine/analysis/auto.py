"""The `auto` form, which knows nothing of the model.

An exponential through three orders falls short of a power law's limit, and a power law overshoots an
exponential's. So the two bracket the limit, and drift towards it as the window of three orders moves up.
The blend of them that does not drift is the estimate. docs/extrapolation.md has the calibration.
"""

import numpy as np

from ccmengine.analysis.laws import Array, Correction, Laws, fit_exponential, fit_power

MOST_ORDERS = 5
_WINDOWS = MOST_ORDERS - 2

# The uncertainty's share of the distance between the two forms, by the number of windows that have both.
_DISTANCE_SHARE = np.array([0.0, 0.35, 0.3, 0.12])
_MIXING_SHARE = 0.25  # of the forms' standard deviation, weighted as in the blend
_STEP_SHARE = 0.3  # of the last step, when there is a single window
_MOST_ESCAPE = 0.5  # of that distance again
_FAST = 0.2  # the ratio of successive steps below which little is left to extrapolate


def fit_auto(orders: Array, values: Array) -> tuple[Laws, list[str]]:
    """The blended laws, whose `error` is the uncertainty, and how each series converges."""
    ends = range(len(orders), 2, -1)[:_WINDOWS]
    windows = [(orders[end - 3 : end], values[:, end - 3 : end]) for end in ends]
    fits = [(fit_exponential(*window), fit_power(*window)) for window in windows]
    # Row 0 belongs to the highest window. A window that does not exist or cannot be fitted is NaN.
    exponential, power = np.full((2, _WINDOWS, len(values)), np.nan)
    for row, (first, second) in enumerate(fits):
        exponential[row], power[row] = first.limit, second.limit
    steps = np.abs(np.diff(values, axis=1, prepend=np.nan)[:, :-4:-1].T)
    distance = power - exponential
    steady_share = np.diff(exponential, axis=0) / -np.diff(distance, axis=0)
    shares = np.where(np.isfinite(steady_share), np.clip(steady_share, 0, 1), 0.5)
    share, limit = shares[0], exponential[0] + shares[0] * distance[0]
    # A share above 1 means that even the power law is drifting away, so the forms may not bracket the limit.
    escape = np.clip(np.nan_to_num(steady_share[0]) - 1, 0, _MOST_ESCAPE) * distance[0]
    error = np.hypot(_blend_error(exponential, distance, shares, steps), escape)

    spent, remainder = _spent(values, steps, exponential[0], limit, steady_share[0])
    weights = np.where(spent, 0.0, [1 - share, share])
    terms = tuple(_scaled(laws.corrections[0], weight) for laws, weight in zip(fits[0], weights, strict=True))
    laws = Laws(np.where(spent, values[:, -1], limit), np.where(spent, remainder, error), terms)
    kinds = [spent | ((steady_share[0] < 0.55) & (terms[1].power > 1.5)), steady_share[0] > 0.7]
    return laws, np.select(kinds, ["exponential", "power law"], "undecided").tolist()


def _blend_error(exponential: Array, distance: Array, shares: Array, steps: Array) -> Array:
    """The spread over forms and the drift over windows, in quadrature."""
    share, (last, previous, earlier) = shares[0], steps
    fitted = np.cumprod(np.isfinite(distance), axis=0).sum(axis=0)
    spread = distance[0] * np.hypot(_DISTANCE_SHARE[fitted], _MIXING_SHARE * np.sqrt(share * (1 - share)))
    # With three windows, the drift is the change from the estimate that the lower orders alone would give.
    before = exponential[1] + np.where(fitted == _WINDOWS, shares[1], share) * distance[1]
    # Lower orders that fit neither form show a series too irregular to trust beyond its last steps.
    untested = np.where(np.isnan(earlier), _STEP_SHARE * last, previous)
    return np.hypot(spread, np.where(fitted > 1, exponential[0] + share * distance[0] - before, untested))


def _spent(
    values: Array, steps: Array, exponential: Array, blend: Array, share: Array
) -> tuple[Array, Array]:
    """Which series are best estimated by their highest order, and the uncertainty of that.

    Their steps shrink faster than an exponential, or have all but died out and follow no law.
    """
    last, previous, earlier = steps
    fast = (last < _FAST * previous) & (previous < _FAST * earlier)
    tiny = np.maximum(last, previous) < _FAST**3 * np.ptp(values, axis=1)
    lawless = np.isnan(blend)
    expected = previous * np.fmin(1, previous / earlier)
    reach = np.abs(exponential - values[:, -1]) + _FAST * np.abs(last - expected)
    return np.where(lawless, fast | tiny, fast & (share < 0)), np.where(lawless, last + expected, reach)


def _scaled(term: Correction, weight: Array) -> Correction:
    return Correction(term.order, term.amplitude * weight, term.power, term.rate)

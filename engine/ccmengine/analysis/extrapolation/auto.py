"""The `auto` form: an average over many laws of convergence, weighted by the problem and by the series.

Every law is a + b (m + shift)^-power exp(-rate m). The kind of problem says which laws to expect, and the ratios
of the steps between orders say which of those the series follows. The mean of their limits is the estimate,
and their spread is its uncertainty. Nothing is switched, so both vary smoothly with the series and the problem.
docs/method.md has the reasons, and docs/calibration.md the scores.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ccmengine.analysis.extrapolation.expected_laws import (
    POWERS,
    RATES,
    SHIFTS,
    TUNED,
    Constants,
    Kind,
    expected_weights,
)
from ccmengine.analysis.extrapolation.least_squares import Array

MOST_STEPS = 5  # of two orders each; earlier ones say nothing more of the tail

# A step departs from its law by a relative amount that dies away with the order. One part of that is
# independent from step to step, and one alternates, as between the orders 4k and 4k + 2.
_SETTLING_POWER = 1.5
_REFERENCE_ORDER = 6.0
_STAGGERING = 1.0
_SCATTER_FREEDOM = 3.0  # of Student's t, so that an irregular series widens its own bar
_DRIFT = 0.02  # of the remainder, for logarithms and the like, which the most regular series can hide
_EXPONENTIAL_RATE = 0.1  # above this, a law's rate matters within the orders that can be reached
_BLOCK = 256  # series at a time, which bounds the memory


@dataclass(frozen=True)
class Evidence:
    """What some series say of each law, as [series, law]. All are in units of each series' `size`.

    `remainder` is the limit less the last value, and `next_step` the change that two more orders would bring,
    counted as far as the law is exponential: only such series are seen to pass their limit and turn back.
    """

    size: Array
    order: Array  # the last
    last: Array  # the last value, in its own units
    extent: Array  # from the least value to the greatest, likewise
    steps: Array
    log_weight: Array
    misfit: Array
    remainder: Array
    next_step: Array
    leverage: Array  # the variance of the remainder, relative to its square and to that of the scatter


@dataclass(frozen=True)
class Average:
    """The weighted laws of one series."""

    orders: tuple[int, ...]
    values: Array
    kind: Kind

    def __call__(self, orders: Array) -> Array:
        evidence = weigh(last := in_sites(self.orders, self.kind), self.values[None])
        weights, _, _ = posterior(evidence, [self.kind], TUNED)
        with np.errstate(over="ignore", invalid="ignore"):
            left = _shapes(np.ravel(orders) * last[-1] / self.orders[-1], last[-1])
            change = evidence.size * ((weights * evidence.remainder) @ (1 - left))
        return np.reshape(self.values[-1] + change, np.shape(orders))


def fit_auto(orders: tuple[int, ...], values: Array, kinds: Sequence[Kind]) -> tuple[Array, Array, list[str]]:
    """The limit of each series, its uncertainty, and how the series converges."""
    parts = []
    for start in range(0, len(values), _BLOCK):
        evidence = weigh(in_sites(orders, kinds[0]), values[start : start + _BLOCK])
        weights, remainder, error = posterior(evidence, kinds[start : start + _BLOCK], TUNED)
        parts.append((remainder, error, weights @ (RATES > _EXPONENTIAL_RATE)))
    remainder, error, share = np.concatenate(parts, axis=1)
    names = np.select([share > 0.75, share < 0.25], ["exponential", "power law"], "undecided")
    return values[:, -1] + remainder, error, names.tolist()


def in_sites(orders: tuple[int, ...], kind: Kind) -> tuple[int, ...]:
    """A unit counts as two sites. Every order then makes a step, and odd and even ones stagger like 4k and 4k + 2."""
    return tuple(2 * order for order in orders) if kind.has_units else orders


def step_pairs(orders: Sequence[int]) -> list[tuple[int, int]]:
    """The places of the last orders that follow each other within a parity, which cancels their staggering."""
    pairs = [
        (max(earlier), late)
        for late, order in enumerate(orders)
        if (earlier := [early for early in range(late) if (order - orders[early]) % 2 == 0])
    ]
    return pairs[-MOST_STEPS:] if len(pairs) > 1 else [(early, early + 1) for early in range(len(orders) - 1)]


def weigh(orders: tuple[int, ...], values: Array) -> Evidence:
    """Fit b of every law to the steps of every series, by generalised least squares."""
    early, late = np.transpose(step_pairs(orders))
    steps = values[:, late] - values[:, early]
    size = np.abs(steps).max(axis=1)
    steps = steps / np.where(size > 0, size, 1)[:, None]
    to_mean, to_square, log_volume, leverage, next_step = _projections(orders)
    products = (steps[:, :, None] * steps[:, None, :]).reshape(len(steps), -1)
    mean, square = steps @ to_mean, np.maximum(products @ to_square, 1e-300)
    log_weight = -log_volume - len(early) / 2 * np.log(square)
    # Where the steps change sign, their mean can vanish by chance, so errors go by their mean square.
    misfit = np.maximum(1 - mean**2 / square, 0) / leverage
    count = np.full((len(steps), 1), len(early))
    return Evidence(
        size,
        np.full(len(values), orders[-1]),
        values[:, -1],
        np.ptp(values, axis=1),
        count,
        log_weight,
        misfit,
        mean,
        np.sqrt(square) * next_step,
        square * leverage,
    )


def posterior(evidence: Evidence, kinds: Sequence[Kind], constants: Constants) -> tuple[Array, Array, Array]:
    """The weights of the laws, and the mean and the spread of the remainder."""
    scatter, overshoot, bar = np.array([constants.irregularity(kind) for kind in kinds]).T[:, :, None]
    freedom = _SCATTER_FREEDOM + evidence.steps - 1
    variance = (_SCATTER_FREEDOM * scatter**2 + evidence.misfit) / freedom
    logs = evidence.log_weight - freedom / 2 * np.log(variance)
    weights = np.exp(logs - logs.max(axis=1, keepdims=True)) * expected_weights(kinds, constants)
    weights /= weights.sum(axis=1, keepdims=True)
    mean = (weights * evidence.remainder).sum(axis=1)
    squares = (evidence.remainder - mean[:, None]) ** 2
    squares += (_DRIFT * evidence.remainder) ** 2
    squares += variance * evidence.leverage + (overshoot * evidence.next_step) ** 2
    # The mean distance, since a mean square would be ruled by laws that are all but excluded.
    spread = bar[:, 0] * (weights * np.sqrt(squares)).sum(axis=1)
    lag = constants.response_lag * np.array([kind.unsettled * (kind.role == "response") for kind in kinds])
    floor = np.hypot(lag * evidence.last, _unresolved_gap(evidence, kinds, constants))
    return weights, evidence.size * mean, np.hypot(evidence.size * spread, floor)


def _unresolved_gap(evidence: Evidence, kinds: Sequence[Kind], constants: Constants) -> Array:
    """Where the correlation length exceeds the clusters, a gap of units can level off far above its limit."""
    costs = np.array([kind.traits.flip_cost * (kind.role == "gap") for kind in kinds])
    share = np.minimum(
        constants.unit_reach * costs / np.maximum(np.abs(evidence.last) * evidence.order / 2, 1e-300), 1
    )
    return np.minimum(np.abs(evidence.last) * share**4, 2 * evidence.extent)


@lru_cache(maxsize=32)
def _projections(orders: tuple[int, ...]) -> tuple[Array, Array, Array, float, Array]:
    """For each law, the maps from the steps to the weighted mean and mean square of the remainders they imply."""
    m = np.array(orders, dtype=float)
    early, late = np.transpose(step_pairs(orders))
    shapes = _shapes(m, m[-1])
    drops = shapes[:, early] - shapes[:, late]
    middles = (m[early] + m[late]) / 2
    sizes = (_REFERENCE_ORDER / middles) ** _SETTLING_POWER
    signs = np.cos(np.pi / 2 * (middles[:, None] - middles))
    precision = np.linalg.inv(np.outer(sizes, sizes) * (np.eye(len(sizes)) + _STAGGERING * signs))
    total = precision.sum()
    to_square = precision / total / drops[:, :, None] / drops[:, None, :]
    return (
        (precision.sum(axis=0) / total / drops).T,
        to_square.reshape(len(drops), -1).T,
        np.log(drops).sum(axis=1),
        1 / total,
        (1 - _shapes(m[-1:] + 2, m[-1])[:, 0]) * RATES * m[-1] / (1 + RATES * m[-1]),
    )


def _shapes(orders: Array, last: float) -> Array:
    """Each law's distance from its limit, as [law, order], relative to that at the order `last`."""
    ratios = (orders + SHIFTS[:, None]) / (last + SHIFTS[:, None])
    # Orders that lie far apart would otherwise overflow under the fastest laws.
    spacing = max(1.0, last / 24)
    return np.exp(-POWERS[:, None] * np.log(ratios) - RATES[:, None] * (orders - last) / spacing)

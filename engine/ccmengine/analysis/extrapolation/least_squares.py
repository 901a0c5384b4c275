"""Least-squares fits of how a quantity approaches its limit as the order m grows.

Every function fits many series at once: `orders` has shape (p,) and `values` has shape (series, p).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]

# Trial values of ln(first correction / last correction). A best fit at either end has no meaning.
_DECAYS = np.geomspace(1e-3, 30.0, 128)
_REFINEMENTS = 8


@dataclass(frozen=True)
class Correction:
    """amplitude * (m / order)^-power, with one entry per series."""

    order: float
    amplitude: Array
    power: Array


@dataclass(frozen=True)
class Laws:
    """y(m) = limit + the sum of the corrections. `limit` is NaN for a series that the form cannot fit.

    `error` is the standard error of `limit`, or NaN when the fit has no spare point to estimate it from.
    """

    limit: Array
    error: Array
    corrections: tuple[Correction, ...]

    def evaluate(self, series: int, orders: ArrayLike) -> Array:
        m = np.asarray(orders, dtype=float)
        total = np.full(m.shape, self.limit[series])
        for term in self.corrections:
            if term.amplitude[series]:
                decay = term.power[series] * np.log(m / term.order)
                with np.errstate(over="ignore"):
                    total += term.amplitude[series] * np.exp(-decay)
        return total


def fit_power(orders: Array, values: Array) -> Laws:
    """a + b m^-nu with nu > 0."""
    limit, error, amplitude, power = _fit_decay(np.log(orders / orders[0]), values)
    return Laws(limit, error, (Correction(orders[0], amplitude, power),))


def fit_fixed_powers(orders: Array, values: Array, powers: Sequence[float]) -> Laws:
    """a + the sum of b_p m^-p over the given powers."""
    design = (orders[:, None] / orders[0]) ** -np.array([0.0, *powers])
    inverse = np.linalg.pinv(design)
    offsets = values - values[:, -1:]
    coefficients = offsets @ inverse.T
    error = _scatter(offsets - coefficients @ design.T, 1 + len(powers)) * np.linalg.norm(inverse[0])
    zero = np.zeros(len(values))
    terms = (Correction(orders[0], b, zero + p) for b, p in zip(coefficients.T[1:], powers, strict=True))
    return Laws(values[:, -1] + coefficients[:, 0], error, tuple(terms))


def _fit_decay(distance: Array, values: Array) -> tuple[Array, Array, Array, Array]:
    """Fit a + b exp(-k distance) and return (a, error of a, b, k).

    a and b are linear, so they are projected out and only k is searched: on a grid, then by Gauss-Newton.
    """
    x = distance / distance[-1]
    y = _centred(values - values[:, -1:])
    shapes = _centred(np.exp(-np.outer(_DECAYS, x)))
    best = np.abs(y @ (shapes / np.linalg.norm(shapes, axis=1, keepdims=True)).T).argmax(axis=1)
    inside = (best > 0) & (best < len(_DECAYS) - 1)
    lower, upper = (_DECAYS[np.clip(best + side, 0, len(_DECAYS) - 1)] for side in (-1, 1))
    decay = _DECAYS[best]
    with np.errstate(all="ignore"):
        for _ in range(_REFINEMENTS):
            curve = np.exp(-decay[:, None] * x)
            shape, slope = _centred(curve), _centred(-x * curve)
            amplitude = _projection(y, shape)
            slope -= _projection(slope, shape)[:, None] * shape
            step = _projection(y - amplitude[:, None] * shape, slope) / amplitude
            decay = np.clip(decay + np.nan_to_num(step), lower, upper)
        curve = np.exp(-decay[:, None] * x)
        amplitude = _projection(y, _centred(curve))
        limit = values.mean(axis=1) - amplitude * curve.mean(axis=1)
        error = _scatter(y - amplitude[:, None] * _centred(curve), 3) / _unexplained_constant(
            curve, x * curve
        )
    return np.where(inside, limit, np.nan), error, np.where(inside, amplitude, 0.0), decay / distance[-1]


def _unexplained_constant(first: Array, second: Array) -> Array:
    """The norm of the part of (1, 1, ...) outside the span of two vectors: 1 / its inflation of errors."""
    second = second - _projection(second, first)[:, None] * first
    rest = np.ones_like(first)
    for direction in (first, second):
        rest -= _projection(rest, direction)[:, None] * direction
    return np.linalg.norm(rest, axis=1)


def _scatter(residuals: Array, fitted: int) -> Array:
    spare = residuals.shape[1] - fitted
    return np.sqrt((residuals**2).sum(axis=1) / spare) if spare else np.full(len(residuals), np.nan)


def _centred(rows: Array) -> Array:
    return rows - rows.mean(axis=1, keepdims=True)


def _projection(rows: Array, onto: Array) -> Array:
    return (rows * onto).sum(axis=1) / (onto * onto).sum(axis=1)

"""The forms of `--fit`, applied to bare series of numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ccmengine.analysis.extrapolation.auto import Average, fit_auto, in_sites, step_pairs
from ccmengine.analysis.extrapolation.expected_laws import Kind
from ccmengine.analysis.extrapolation.least_squares import Array, fit_fixed_powers, fit_power

FORMULAS = {
    "auto": "an average over laws, weighted by the problem and the series",
    "standard": "the field's usual form for each quantity",
    "power": "a + b m^-nu",
    "inverse": "a + b/m + c/m^2",
    "inverse-square": "a + b/m^2 + c/m^4",
    "inverse-root": "a + b m^-1/2 + c m^-3/2",
}
FORMS = tuple(FORMULAS)
FEWEST_ORDERS = 3
_ENDLESS = "the values do not level off: no fit has a positive exponent"

_FIXED_POWERS = {"inverse": (1.0, 2.0), "inverse-square": (2.0, 4.0), "inverse-root": (0.5, 1.5)}
# Differences between orders below this, relative to the values, are the solver's rounding.
_NOISE = 1e-10
_SMALL = 1e-3  # a value below this share of its natural size is a difference of larger ones, and has their rounding
VANISHING = 1e-8  # a series below this share of it is zero by symmetry, but for the solver's tolerance
_RUNAWAY = 0.01  # growing steps of less than this share of it per order are only irregular


@dataclass(frozen=True)
class Limit:
    """What a form makes of one series: a value and its uncertainty, or the reason for having none."""

    value: float | None = None
    uncertainty: float | None = None
    reason: str = ""
    exponent: float | None = None
    convergence: str = ""
    _law: Callable[[Array], Array] | None = field(default=None, repr=False, compare=False)
    is_endless: bool = field(default=False, repr=False)  # the values move one way without levelling off

    def curve(self, orders: ArrayLike) -> Array:
        """The fitted function at these orders, which need not be whole."""
        if self._law is None:
            return np.full(np.shape(orders), np.nan if self.value is None else self.value)
        return self._law(np.asarray(orders, dtype=float))


def fit_series(
    form: str,
    orders: ArrayLike,
    values: ArrayLike,
    scale: float = 1.0,
    kinds: Sequence[Kind] | None = None,
    *,
    bounded: bool = True,
    accuracy: float = 0.0,
) -> list[Limit]:
    """The limit of each row of `values`, whose columns belong to three or more ascending `orders`.

    `scale` is the natural size of the values. Only `auto` reads the rows' `kinds`, and keeps a magnetisation
    within its range if `bounded`. Steps below the solver's `accuracy`, as a share of the scale, are no series.
    """
    m, y = np.asarray(orders, dtype=float), np.atleast_2d(np.asarray(values, dtype=float))
    with np.errstate(all="ignore"):
        size = np.abs(y).max(axis=1)
        noise = np.maximum(_NOISE * np.maximum(size, _SMALL * scale), accuracy * scale)
        noise = np.where(size < VANISHING * scale, np.maximum(noise, 2 * size), noise)
        tail = y[:, -2:] if form in ("auto", "power") else y
        settled = tail.max(axis=1) - tail.min(axis=1) <= noise
        steps = np.diff(y)
        monotonic = np.abs(np.sign(steps).sum(axis=1)) == steps.shape[1]
        fitted = (
            _auto(m, y, scale, kinds or [Kind()] * len(y), bounded) if form == "auto" else _named(form, m, y)
        )
    limits = []
    for row, limit in enumerate(fitted):
        error = max(limit.uncertainty or 0.0, float(noise[row]))
        if settled[row]:
            limits.append(Limit(float(y[row, -1]), float(noise[row]), convergence="converged"))
        elif limit.value is not None and abs(limit.value) + error < np.inf:
            limits.append(limit if error == limit.uncertainty else replace(limit, uncertainty=error))
        elif monotonic[row]:
            limits.append(Limit(reason=_ENDLESS, is_endless=True))
        else:
            limits.append(Limit(reason="the values rise and fall with the order"))
    return limits


def _named(form: str, orders: Array, values: Array) -> list[Limit]:
    is_free = form == "power"
    laws = fit_power(orders, values) if is_free else fit_fixed_powers(orders, values, _FIXED_POWERS[form])
    # A fit through every point has no error of its own; the length of its reach stands in.
    errors = np.where(np.isnan(laws.error), np.abs(laws.limit - values[:, -1]), laws.error)
    rows = zip(laws.limit.tolist(), errors.tolist(), laws.corrections[0].power.tolist(), strict=True)
    return [
        Limit(value, error, exponent=power if is_free else None, _law=partial(laws.evaluate, row))
        for row, (value, error, power) in enumerate(rows)
    ]


def _auto(m: Array, values: Array, scale: float, kinds: Sequence[Kind], bounded: bool) -> list[Limit]:
    orders = tuple(int(order) for order in m)
    limits, errors, names = fit_auto(orders, values, kinds)
    early, late = np.transpose(step_pairs(in_sites(orders, kinds[0])))
    slopes = (values[:, late] - values[:, early]) / (m[late] - m[early])
    is_order = np.array([kind.role == "order" for kind in kinds])
    # No law has steps that grow. But a magnetisation that falls ever faster still has a limit: no order.
    growing = np.abs(slopes[:, -1]) >= (1 - 1e-9) * np.abs(slopes[:, :-1]).max(axis=1)
    limits[growing & (np.abs(slopes[:, -1]) > _RUNAWAY * scale) & ~is_order] = np.nan
    if bounded:
        limits, errors = within_range(limits, errors, values[:, -1], values[:, -1] - values[:, -2], kinds)
    return [
        Limit(value, error, convergence=name, _law=Average(orders, row, kind))
        for value, error, name, row, kind in zip(
            limits.tolist(), errors.tolist(), names, values, kinds, strict=True
        )
    ]


def within_range(limits: Array, errors: Array, last: Array, step: Array, kinds: Sequence[Kind]) -> Array:
    """The limits and their errors, with every magnetisation between 0 and 1."""
    inside = np.clip(limits, 0, 1)
    # Two bars need reach no further than to zero on one side, and to the last value on the other.
    reach = (np.maximum(np.abs(last - inside), inside) + np.abs(step)) / 2
    return np.where(
        [kind.role == "order" for kind in kinds], [inside, np.minimum(errors, reach)], [limits, errors]
    )

"""The forms of `--fit`, applied to bare series of numbers."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ccmengine.analysis.auto import fit_auto
from ccmengine.analysis.laws import Array, Laws, fit_fixed_powers, fit_power

FORMULAS = {
    "auto": "exponential or power law, as the series shows",
    "power": "a + b m^-nu",
    "inverse": "a + b/m + c/m^2",
    "inverse-square": "a + b/m^2 + c/m^4",
    "inverse-root": "a + b m^-1/2 + c m^-3/2",
}
FORMS = tuple(FORMULAS)
FEWEST_ORDERS = 3
ENDLESS = "the values do not level off: no fit has a positive exponent"

_FIXED_POWERS = {"inverse": (1.0, 2.0), "inverse-square": (2.0, 4.0), "inverse-root": (0.5, 1.5)}
# Differences between orders below this, relative to the values, are the solver's rounding.
_NOISE = 1e-10
_SMALL = 1e-3  # a value below this is a difference of larger ones, and has their rounding


@dataclass(frozen=True)
class Limit:
    """What a form makes of one series: a value and its uncertainty, or the reason for having none."""

    value: float | None = None
    uncertainty: float | None = None
    reason: str = ""
    exponent: float | None = None
    convergence: str = ""
    _law: tuple[Laws, int] | None = field(default=None, repr=False, compare=False)

    def curve(self, orders: ArrayLike) -> Array:
        """The fitted function at these orders, which need not be whole."""
        if self._law is None:
            return np.full(np.shape(orders), np.nan if self.value is None else self.value)
        return self._law[0].evaluate(self._law[1], orders)


def fit_series(form: str, orders: ArrayLike, values: ArrayLike) -> list[Limit]:
    """The limit of each row of `values`, whose columns belong to three or more ascending `orders`."""
    m, y = np.asarray(orders, dtype=float), np.atleast_2d(np.asarray(values, dtype=float))
    with np.errstate(all="ignore"):
        noise = _NOISE * np.maximum(np.abs(y).max(axis=1), _SMALL)
        laws, exponents, kinds = _fit(form, m, y)
        # A fit through every point has no error of its own; the length of its reach stands in.
        errors = np.where(np.isnan(laws.error), np.abs(laws.limit - y[:, -1]), laws.error)
        errors = np.maximum(errors, noise)
        tail = y[:, -2:] if form in ("auto", "power") else y
        settled = tail.max(axis=1) - tail.min(axis=1) <= noise
        steps = np.diff(y[:, -3:] if form == "auto" else y)
        monotonic = np.abs(np.sign(steps).sum(axis=1)) == steps.shape[1]
    limits = []
    for row, (value, error) in enumerate(zip(laws.limit.tolist(), errors.tolist(), strict=True)):
        if settled[row]:
            limits.append(Limit(float(y[row, -1]), float(noise[row]), convergence="converged"))
        elif abs(value) + error < np.inf:
            limits.append(Limit(value, error, "", exponents[row], kinds[row], (laws, row)))
        elif monotonic[row]:
            limits.append(Limit(reason=ENDLESS))
        else:
            limits.append(Limit(reason="the values rise and fall with the order"))
    return limits


def _fit(form: str, orders: Array, values: Array) -> tuple[Laws, list[float | None], list[str]]:
    nothing: list[float | None] = [None] * len(values)
    if form == "auto":
        laws, kinds = fit_auto(orders, values)
        return laws, nothing, kinds
    if form == "power":
        laws = fit_power(orders, values)
        return laws, laws.corrections[0].power.tolist(), [""] * len(values)
    return fit_fixed_powers(orders, values, _FIXED_POWERS[form]), nothing, [""] * len(values)

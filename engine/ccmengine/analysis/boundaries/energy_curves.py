"""Extrapolated energies between the points of a sweep, and the difference of two of them.

Two model states of one Hamiltonian share most of their error at each order. So the difference is extrapolated as a
series of its own, and is used wherever that gives the smaller uncertainty.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np

from ccmengine.analysis.boundaries.gap_closings import gap_closings
from ccmengine.analysis.extrapolation.expected_laws import Kind
from ccmengine.analysis.extrapolation.fit import Fit, standard_form
from ccmengine.analysis.extrapolation.forms import FEWEST_ORDERS, fit_series
from ccmengine.analysis.extrapolation.limits import extrapolate
from ccmengine.analysis.extrapolation.missed_bonds import missed_error
from ccmengine.analysis.results import Results
from ccmengine.core.doubts import (
    barring,
)
from ccmengine.measurements import ENERGY, quantity_of
from ccmengine.model import Floats

_SAMPLES = 2001  # across the overlap of two sweeps
_EQUAL = 1e-9  # relative; energies that differ by less are equal, whatever their uncertainties


def fit_for(results: Results, fit: Fit) -> Fit:
    """The fit, less any orders and forms that this run has no use for."""
    known = {"", *(key for name in results.quantities for key in (name.lower(), quantity_of(name).name))}
    form = ",".join(f"{name}={form}".removeprefix("=") for name, form in fit.forms.items() if name in known)
    own = fit if fit.forms.keys() <= known else replace(fit, form=form)
    return own if set(fit.orders or ()) <= set(results.orders) else replace(own, orders=None)


class Curve:
    """Values with uncertainties along a sweep. Each of `stretches` is an unbroken [position, value, error]."""

    def __init__(self, rows: Iterable[tuple[float, float, float]]) -> None:
        runs = groupby(sorted(rows), key=lambda row: bool(np.isnan(row[1])))
        self.stretches = [np.array(list(stretch)).T for missing, stretch in runs if not missing]

    @property
    def span(self) -> tuple[float, float]:
        return float(self.stretches[0][0, 0]), float(self.stretches[-1][0, -1])

    def at(self, positions: Floats) -> tuple[Floats, Floats]:
        """The value and its uncertainty, which are NaN outside the stretches."""
        value, error = np.full((2, len(positions)), np.nan)
        for x, y, bars in self.stretches:
            inside = (positions >= x[0]) & (positions <= x[-1])
            value[inside], roughness = _interpolated(x, y, positions[inside])
            error[inside] = np.interp(positions[inside], x, bars) + roughness
        return value, error


class Energy(Curve):
    """A run's extrapolated energy. `raw` holds that of each order, and `fitted` that of the orders in the fit."""

    def __init__(self, results: Results, fit: Fit) -> None:
        self.results, self.fit = results, fit_for(results, fit)
        rows = []
        raw: dict[int, list[tuple[float, float, float]]] = {order: [] for order in results.orders}
        fitted: dict[int, list[tuple[float, float, float]]] = {order: [] for order in results.orders}
        limits = extrapolate(results, self.fit, [ENERGY.name])
        for (position, points), limit in zip(results.groups.items(), limits, strict=True):
            x, sound = (
                position or 0.0,
                {p.order: p for p in points if p.values and not barring(p.doubts)},
            )
            is_known = limit.value is not None and sound.keys() >= set(limit.orders)
            rows.append(
                (x, limit.value if is_known and limit.value is not None else np.nan, limit.uncertainty or 0.0)
            )
            # What the clusters leave out is no part of the series, so it does not cancel in a difference.
            missed = missed_error(results, ENERGY.name, sound[limit.orders[-1]]) if is_known else 0.0
            for order in results.orders:
                value = sound[order].values[ENERGY.name] if order in sound else np.nan
                raw[order].append((x, value, 0.0))
                fitted[order].append((x, value if is_known and order in limit.orders else np.nan, missed))
        super().__init__(rows)
        self.raw = {order: Curve(own) for order, own in raw.items()}
        self.fitted = {order: Curve(own) for order, own in fitted.items()}

    def has_lost_order(self, position: float) -> bool:
        """Whether M extrapolates to zero or less anywhere between its largest value and this position.

        For a state with units, whether its gap has closed.
        """
        if self.results.job.model.units:
            return any((position - x.value) * x.direction > 0 for x in gap_closings(self.results, self.fit))
        if self.results.has_free_angle:
            return False
        limits = extrapolate(self.results, self.fit, ["m"])
        known = {
            x: own.value
            for x, own in zip(self.results.parameter_values, limits, strict=True)
            if own.value is not None
        }
        low, high = sorted((position, max(known, key=known.__getitem__, default=position)))
        return any(value <= 0 for x, value in known.items() if low <= x <= high)


class Difference:
    """The energy of `one` less that of `other`. `nodes` are the points of either sweep that both reach."""

    def __init__(self, one: Energy, other: Energy) -> None:
        self.one, self.other = one, other
        spans = [own.results.parameter_values or (0.0,) for own in (one, other)]
        nodes = np.unique(np.concatenate(spans))
        nodes = nodes[(nodes >= max(map(min, spans))) & (nodes <= min(map(max, spans)))]
        self.nodes = nodes[np.diff(nodes, prepend=-np.inf) > 1e-9 * np.abs(nodes).max(initial=0)]
        one_labels, other_labels = ({m: own.results.label(m) for m in own.raw} for own in (one, other))
        # An order means something else for units, so such a state shares no error with one of spins.
        is_alike = bool(one.results.job.model.units) == bool(other.results.job.model.units)
        self.orders = [m for m, label in one_labels.items() if is_alike and other_labels.get(m) == label]
        self._direct = Curve(self._limits_of_the_difference())

    def at_order(self, order: int) -> Floats:
        """At each node, or NaN where either run has no sound value."""
        return self.one.raw[order].at(self.nodes)[0] - self.other.raw[order].at(self.nodes)[0]

    def at(self, positions: Floats) -> tuple[Floats, Floats]:
        """The extrapolated difference and its uncertainty."""
        (first, first_error), (second, second_error) = self.one.at(positions), self.other.at(positions)
        gap, error = first - second, np.hypot(first_error, second_error)
        direct, direct_error = self._direct.at(positions)
        # The two ways estimate one number, so their distance is a least uncertainty.
        direct_error = np.maximum(direct_error, np.abs(direct - gap))
        is_better = direct_error < error
        return np.where(is_better, direct, gap), np.fmin(direct_error, error) + _EQUAL * np.abs(first)

    def sampled(self) -> tuple[Floats, Floats, Floats]:
        """Many positions across the overlap, and the difference and its uncertainty at each."""
        one, other = self.one.span, self.other.span
        low, high = max(one[0], other[0]), min(one[1], other[1])
        x = np.linspace(low, high, _SAMPLES if low < high else int(low == high))
        return x, *self.at(x)

    def zeros(self) -> Iterator[tuple[float, float, bool]]:
        """Each with its uncertainty, and whether the difference rises through it.

        The difference must exceed its error on both sides: fits often swerve as a branch ends.
        """
        x, gap, error = self.sampled()
        for start, stop in pairwise(np.flatnonzero(np.abs(gap) > error).tolist()):
            between = slice(start, stop + 1)
            if (gap[start] < 0) != (gap[stop] < 0) and not np.isnan(gap[between]).any():
                yield *_zero(x[between], gap[between], error[between]), bool(gap[start] < 0)

    def _limits_of_the_difference(self) -> Iterable[tuple[float, float, float]]:
        if not self.orders:
            return
        results, orders = self.one.results, np.array(self.orders)
        first, second = (
            np.array([own.fitted[m].at(self.nodes) for m in self.orders]) for own in (self.one, self.other)
        )
        gaps, errors = (first[:, 0] - second[:, 0]).T, np.hypot(first[:, 1], second[:, 1]).T
        form = self.one.fit.form_of(ENERGY.name)
        form = standard_form(ENERGY.name, False) if form == "standard" else form
        for x, gap, error in zip(self.nodes.tolist(), gaps, errors, strict=True):
            known = ~np.isnan(gap)
            if known.sum() < FEWEST_ORDERS:
                yield x, np.nan, 0.0
                continue
            # The energies' leading terms may cancel, so no power is expected of what is left.
            kind = Kind("other", results.traits.at(x if results.parameter else None))
            kind = kind._replace(has_units=bool(results.job.model.units))
            scale = results.scale(ENERGY.name)
            (limit,) = fit_series(form, orders[known], gap[known], scale, [kind], accuracy=_EQUAL)
            value = np.nan if limit.value is None else limit.value
            yield x, value, (limit.uncertainty or 0.0) + float(error[known].max())


def _zero(x: Floats, gap: Floats, error: Floats) -> tuple[float, float]:
    """The middle one of the zeros of `gap`, and how far from it the true zero could lie."""
    changes = np.flatnonzero((gap[:-1] < 0) != (gap[1:] < 0))
    i = changes[len(changes) // 2]
    value = x[i] + (x[i + 1] - x[i]) * gap[i] / (gap[i] - gap[i + 1])
    by_slope = error[i] * (x[-1] - x[0]) / abs(gap[-1] - gap[0])
    return float(value), float(max(by_slope, value - x[1], x[-2] - value))


def _interpolated(x: Floats, y: Floats, positions: Floats) -> tuple[Floats, Floats]:
    """A cubic that takes its slopes from the neighbouring points, and its distance from the straight line."""
    straight = np.interp(positions, x, y)
    if len(x) < 3:  # the curvature is unknown, so the curve may be anywhere between its two values
        return straight, np.minimum(np.abs(straight - y[0]), np.abs(straight - y[-1]))
    slopes = np.gradient(y, x, edge_order=2)
    left = np.clip(np.searchsorted(x, positions) - 1, 0, len(x) - 2)
    width, rise = np.diff(x)[left], np.diff(y)[left]
    t = (positions - x[left]) / width
    bend = t * (1 - t) * ((1 - t) * (slopes[left] * width - rise) - t * (slopes[left + 1] * width - rise))
    return straight + bend, np.abs(bend)

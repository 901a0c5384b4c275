"""Extrapolation of a run to infinite order.

The way from the orders at one point to an Extrapolation is:

1. `choose_series` chooses the orders to fit and the form, or gives the reason why there is no fit.
2. `_fitted` has the form fitted, and widens the uncertainty by what the series cannot show.
3. The limit of a gap, like that of a band, is corrected for long waves.
4. `_along_sweep` doubts it where the model state is not the ground state, and judges it by the rest of the sweep.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import dropwhile, groupby
from math import hypot, isfinite, nan, sqrt
from statistics import fmean
from typing import NamedTuple

import numpy as np

from ccmengine.analysis.auto import Kind, step_pairs
from ccmengine.analysis.forms import (
    DEFAULT_FIT,
    FEWEST_AUTO_ORDERS,
    FEWEST_ORDERS,
    Fit,
    Limit,
    fit_series,
    standard_form,
)
from ccmengine.analysis.long_waves import Expected, LongWaves
from ccmengine.analysis.results import INVERSE, MODE_ENERGY, RunData
from ccmengine.checks.model_character import locale_span, tilts_spins
from ccmengine.core.arrays import Array
from ccmengine.core.doubts import Doubt, Remark, Scope, barring, note_text, within
from ccmengine.core.records import Mode, Point
from ccmengine.measurements.measurements import (
    ENERGY,
    LIEB_MATTIS,
    ORDER_PARAMETER,
    is_magnetisation,
    quantity_of,
)
from ccmengine.measurements.order import field_axis
from ccmengine.model.model import Model
from ccmengine.spinwaves.group_products import product_below
from ccmengine.spinwaves.magnons import is_eigenstate

FREE_ANGLE = "M depends on an arbitrary angle of the model state"
_TOO_FEW_FOLDS = f"a fit needs a fold at each of the {FEWEST_ORDERS} highest orders of one parity"
_GAP_CHARGES = {"gap": 0, "gap_plus": 1, "gap_minus": -1}  # the change of Sz, or 0 for any
_NEEDS_ORDER = "doubtful, as a response to a twist or a transverse field needs order, and M may be zero"

# Lower orders are left out while three remain: below 6 as in the paper, and order 2 as in later work.
_LOWEST_NAMED_ORDER = 6
_LOWEST_STANDARD_ORDER = 3
_MOST_AUTO_ORDERS = 7
# The energy is stationary in optimised parameters, and everything else has their stopping error.
_OPTIMISED_ACCURACY = 2e-8
# Bonds that no cluster spans: above this share of the energy scale, the series is that of another model.
_MOST_UNCORRELATED = 0.02
# Correlations lower M by about twice the share by which they lower the energy, as on the square lattice.
_CORRELATION_EFFECT = 2.0
# A chain's lowest states are magnons only at a large spin, and its order holds only while fluctuations are weak.
_CHAIN_TWO_S, _CHAIN_DEPLETION = 4, 0.3
# A magnetisation that falls by this much per order, and never levels off, is on its way to zero.
_PLUNGE = 1e-3
# Where every order has a larger M than this, the model state holds, whatever happened elsewhere on the sweep.
_PLAINLY_ORDERED = 0.75


@dataclass(frozen=True)
class Extrapolation:
    """The infinite-order limit of one quantity at one parameter point. `note` qualifies a value.

    That of a mode's energy also has its `momentum`, its `step` along the path, its `band`, the limits of its `weight`
    and `intensity` unless they diverge, and the energy of the matching spin wave.
    """

    quantity: str
    form: str
    orders: tuple[int, ...]
    parameters: Mapping[str, float]
    limit: Limit = field(default_factory=Limit)
    note: str = ""
    momentum: tuple[float, float, float] | None = None
    step: int | None = None
    band: int | None = None
    weight: float | None = None
    weight_uncertainty: float | None = None
    intensity: float | None = None
    intensity_uncertainty: float | None = None
    spin_wave_energy: float | None = None
    modes: Mapping[int, Mode] = field(default_factory=dict, repr=False)  # private: the mode at each order
    remarks: tuple[Remark, ...] = field(default=(), repr=False)  # private: the clauses of the note

    @property
    def value(self) -> float | None:
        return self.limit.value

    @property
    def uncertainty(self) -> float | None:
        return self.limit.uncertainty

    @property
    def reason(self) -> str:
        return self.limit.reason


def noted(entry: Extrapolation, *more: Remark) -> Extrapolation:
    remarks = (*entry.remarks, *more)
    return replace(entry, note=note_text(remarks), remarks=remarks) if more else entry


def has_doubt(entry: Extrapolation, doubt: Doubt) -> bool:
    return any(remark.doubt is doubt for remark in entry.remarks)


def note_without(entry: Extrapolation, *doubts: Doubt) -> str:
    return note_text(remark for remark in entry.remarks if remark.doubt not in doubts)


def extrapolate(
    results: RunData,
    fit: Fit = DEFAULT_FIT,
    quantities: Iterable[str] | None = None,
    *,
    at: float | None = None,
) -> tuple[Extrapolation, ...]:
    """One extrapolation per parameter point and quantity, in that order; with `at`, of the nearest point."""
    fit.check(results.quantities, results.orders)
    names, entries = results.quantities if quantities is None else tuple(quantities), []
    for sweep in results.sweeps.values():
        columns = [sweep.once(_along_sweep, fit, name) for name in names]
        positions = sweep.groups if at is None else map(sweep.position_of, sweep.points_at(at)[:1])
        entries += [column[position or 0.0] for position in positions for column in columns]
    return tuple(entries)


def limits_along(results: RunData, fit: Fit, quantity: str) -> Mapping[float, Extrapolation]:
    """The limits of one quantity by the swept value, which is 0 without a sweep."""
    fit.check(results.quantities, results.orders)
    return results.once(_along_sweep, fit, quantity)


def fit_for(results: RunData, fit: Fit) -> Fit:
    """The fit, less any orders and forms that this run has no use for."""
    known = {"", *(key for name in results.quantities for key in (name.lower(), quantity_of(name).name))}
    form = ",".join(f"{name}={form}".removeprefix("=") for name, form in fit.forms.items() if name in known)
    own = fit if fit.forms.keys() <= known else replace(fit, form=form)
    return own if set(fit.orders or ()) <= set(results.orders) else replace(own, orders=None)


class Series(NamedTuple):
    """What is to be fitted at one parameter point, or the `reason` why nothing can be."""

    form: str
    orders: tuple[int, ...]
    reason: str
    parameters: Mapping[str, float]
    points: Sequence[Point] = ()
    kind: Kind = Kind()
    remarks: Sequence[Remark] = ()


def choose_series(results: RunData, fit: Fit, quantity: str, group: Sequence[Point]) -> Series:
    """Choose among the orders at one point.

    A failed order, or a doubted one below all the sound ones, is left out, unless the fit asks for it.
    """
    asked, points = fit.form_of(quantity), {point.order: point for point in group}
    form, position = asked, results.position_of(group[0])
    if asked == "standard":
        form = standard_form(quantity, results.traits.at(position).strongly_frustrated)
    wanted = _default_orders(results, asked, points) if fit.orders is None else fit.orders
    series, kept, skipped = Series(form, wanted, "", results.given_parameters(group[0])), list[Point](), []
    for order in wanted:
        point = points.get(order)
        if point is None:
            return series._replace(reason=f"{results.label(order)} has not been solved here")
        if point.status == "terminated":
            return series._replace(reason=f"{point.scheme} has no solution here, beyond its fold")
        if point.status == "dropped":
            return series._replace(reason=f"{point.scheme} was not solved here, as {point.note}")
        if why := objection(point, quantity, asked):
            if kept or not barring(point.doubts) or order == wanted[-1]:
                return series._replace(reason=f"{point.scheme} {why}")
            skipped.append(f"{point.scheme} is doubted")
        elif point.status == "converged" and isfinite(value_of(point, quantity)):
            kept.append(point)
        else:
            skipped.append(f"{point.scheme} " + ("failed" if point.status == "failed" else "has no value"))
    fewest = FEWEST_AUTO_ORDERS if asked == "auto" else FEWEST_ORDERS
    if skipped and (fit.orders is not None or len(kept) < fewest):
        return series._replace(reason=", ".join(skipped))
    if len(kept) < fewest:
        is_mixed = fit.orders is None and len({m % 2 for m in results.orders}) > 1
        what = "orders of one parity" if is_mixed and not results.job.model.units else "orders"
        return series._replace(reason=f"a fit needs at least {fewest} {what}, and has {len(kept)}")
    series = series._replace(orders=tuple(point.order for point in kept))
    if reason := _lack_of_clusters(results, kept[-1]):
        return series._replace(reason=reason)
    remarks = [Remark(f"left out: {', '.join(skipped)}")] if skipped else []
    negative = [point.scheme for point in kept if barring(point.doubts)]
    remarks += [Remark(f"doubtful, as {scheme} has a negative M", Doubt.DOUBTFUL) for scheme in negative]
    kind = kind_of(results, quantity, position, series.orders, list(map(results.order_parameter, kept)))
    return series._replace(points=kept, kind=kind, remarks=remarks)


def _default_orders(results: RunData, form: str, points: Mapping[int, Point]) -> tuple[int, ...]:
    solved = tuple(m for m in sorted(points) if m > 1)
    if results.job.model.units:  # every order adds clusters of its own
        return solved[-_MOST_AUTO_ORDERS:]
    # Odd and even orders form two separate sequences. The job decides, so a growing run keeps its choice.
    even, odd = ([m for m in results.orders if m % 2 == parity and m > 1] for parity in (0, 1))
    chosen = even if len(even) >= min(len(odd), FEWEST_ORDERS) else odd
    orders = tuple(m for m in solved if m in chosen)
    if form == "auto":
        # Where order 3 adds no cluster, as about a Neel state, an odd order only repeats the even one, less well.
        is_unbroken = solved == tuple(range(2, len(solved) + 2))
        if len(orders) >= FEWEST_ORDERS and is_unbroken and points[3].n_f > points[2].n_f:
            return solved[-_MOST_AUTO_ORDERS:]
        return orders[-_MOST_AUTO_ORDERS + 1 :]
    low = sum(m < (_LOWEST_STANDARD_ORDER if form == "standard" else _LOWEST_NAMED_ORDER) for m in orders)
    return orders[max(0, min(low, len(orders) - FEWEST_ORDERS)) :]


def _lack_of_clusters(results: RunData, top: Point) -> str:
    """Why even the highest order is too far from the model for its series to mean anything, or ''."""
    if not top.n_f and not is_eigenstate(results.job.model, results.parameters_of(top)):
        return f"{top.scheme} {Doubt.NO_CLUSTERS.meaning}"
    missed = results.traits.missed(results.position_of(top), top.order)
    if missed.correlation > _MOST_UNCORRELATED * missed.scale:
        return f"{top.scheme} cannot correlate some strong bonds; mark them with locale = true"
    return ""


def value_of(point: Point, quantity: str) -> float:
    """The value to fit, or NaN. The inverse of a second derivative is that of its susceptibility, so positive."""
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


def _fitted(results: RunData, fit: Fit, quantity: str) -> dict[float | None, Extrapolation]:
    """The limit at each swept value. Neighbours that share a form and orders are fitted in one call."""
    accuracy, entries = quantity_of(quantity).accuracy, []
    if results.job.model.optimise and quantity != ENERGY.name:
        accuracy = max(accuracy, _OPTIMISED_ACCURACY)
    chosen = (choose_series(results, fit, quantity, group) for group in results.groups.values())
    for (form, orders, reason), neighbours in groupby(chosen, key=lambda x: (x.form, x.orders, x.reason)):
        batch = list(neighbours)
        limits = [Limit(reason=reason)] * len(batch)
        if not reason:
            values = [[value_of(point, quantity) for point in series.points] for series in batch]
            kinds = [series.kind for series in batch]
            limits = fit_series(form, orders, values, results.scale(quantity), kinds, accuracy=accuracy)
        for series, limit in zip(batch, limits, strict=True):
            entry = noted(Extrapolation(quantity, form, orders, series.parameters, limit), *series.remarks)
            entry = with_missed_bonds(results, entry, series.points)
            if quantity == ORDER_PARAMETER.name and not (reason or results.job.model.units):
                entry = _as_share_of_m(results, fit, entry, series)
            is_gap = quantity in _GAP_CHARGES and not reason
            entries.append(_corrected_gap(results, entry, series) if is_gap else entry)
    return dict(zip(results.groups, entries, strict=True))


def _as_share_of_m(results: RunData, fit: Fit, entry: Extrapolation, series: Series) -> Extrapolation:
    """The limit of an ordered moment as that of M, which is known better, times that of their ratio."""
    m = results.once(_along_sweep, fit, "m")[results.position_of(series.points[0]) or 0.0]
    if m.value is None or not all(x.values["m"] for x in series.points):
        return replace(entry, limit=m.limit) if m.value is None else entry
    ratios = [x.values[entry.quantity] / abs(x.values["m"]) for x in series.points]
    kind = series.kind._replace(role="other")
    (share,) = fit_series(series.form, series.orders, ratios, 1.0, [kind], accuracy=_OPTIMISED_ACCURACY)
    if share.value is None:
        return replace(entry, limit=share)
    value = m.value * max(share.value, 0.0)
    error = hypot((m.uncertainty or 0.0) * share.value, m.value * (share.uncertainty or 0.0))
    found = np.array([x.values[entry.quantity] for x in series.points])
    law = partial(_power_through, series.orders, found, value)
    return replace(entry, limit=Limit(value, error, convergence=m.limit.convergence, _law=law))


class Uncorrected(Remark):
    """Why a limit lacks the correction for long waves."""


def _uncorrected_as(obstacle: str) -> list[Remark]:
    return [Uncorrected(f"long waves are not corrected for, as {obstacle}")] if obstacle else []


def long_waves_at(results: RunData, series: Series) -> tuple[LongWaves | None, list[Remark]]:
    """The correction of `auto` for long waves at a series' point, and a remark if it cannot be made in full."""
    if series.form != "auto":
        return None, []
    position = results.position_of(series.points[0])
    theory = results.traits.harmonic(position)
    if theory.fault:
        return None, _uncorrected_as(theory.fault)
    m, traits = results.once(_along_sweep, DEFAULT_FIT, "m")[position or 0.0], series.kind.traits
    obstacle = ""
    is_quantum = min(theory.model.two_s) < _CHAIN_TWO_S or traits.depletion > _CHAIN_DEPLETION
    # An M that follows its harmonic guide is that of an ordered state. Any other must clear zero by two bars.
    bars = 1 if m.limit.convergence == "harmonic" else 2
    if theory.model.dimension == 1 and is_quantum:
        obstacle = "spin waves do not describe such a chain"
    elif m.value is None or m.value <= bars * (m.uncertainty or 0.0):
        obstacle = "M may be zero"
    elif not theory.solves(series.orders):
        obstacle = "their equations have no solution at these orders"
    remarks = _uncorrected_as(obstacle)
    return LongWaves(theory, traits, series.orders, m.value or 0.0, not obstacle), remarks


def corrected_limits(
    long_waves: LongWaves,
    entries: Sequence[Extrapolation],
    series: Series,
    found: Array,
    harmonic: Array,
    expected: Expected,
) -> list[Extrapolation]:
    """The limits of some modes, with long waves corrected for. `found` and `harmonic` energies are [mode, order]."""
    limits = {}
    if long_waves.is_ordered:
        values, errors = long_waves.energies(found, harmonic, expected).tolist()
        for row in (row for row, entry in enumerate(entries) if entry.limit.convergence != "converged"):
            limits[row] = values[row], errors[row], "harmonic"
    for row in np.flatnonzero(np.isfinite(expected.fixed)).tolist():
        limits[row] = float(expected.fixed[row]), 0.0, "exact"
    corrected = list(entries)
    for row, (value, error, convergence) in limits.items():
        law = partial(_power_through, series.orders, found[row], value)
        limit = Limit(value, error, convergence=convergence, _law=law)
        corrected[row] = noted(replace(entries[row], limit=limit, note="", remarks=()), *series.remarks)
    return corrected


def _power_through(orders: Sequence[int], values: Array, limit: float, at: Array) -> Array:
    """A curve to draw: the power of m that approaches a limit through the first and the last of some values."""
    first, last = values[[0, -1]] - limit
    power = np.log(first / last) / np.log(orders[-1] / orders[0]) if last and first / last > 1 else 1.0
    return limit + last * (orders[-1] / at) ** power


def _corrected_gap(results: RunData, entry: Extrapolation, series: Series) -> Extrapolation:
    """The limit of a gap, as that of the lowest mode at zero momentum that changes Sz as the gap does."""
    long_waves, remarks = long_waves_at(results, series)
    if long_waves:
        theory, zero = long_waves.theory, np.zeros((1, results.job.model.dimension))
        bands = theory.bands_of_charge(_GAP_CHARGES[entry.quantity], zero)
        expected = long_waves.expected(zero).at(0, bands)
        lowest = np.fmin(expected.fixed, expected.offset + np.sqrt(expected.square + expected.width)).argmin()
        found = np.array([[value_of(point, entry.quantity) for point in series.points]])
        harmonic = found
        if long_waves.is_ordered:
            harmonic = np.array([[theory.modes_at(m, zero).energies[0, bands].min() for m in series.orders]])
        (entry,) = corrected_limits(long_waves, [entry], series, found, harmonic, expected.at([lowest]))
    return uncorrected(entry, remarks)


def uncorrected(entry: Extrapolation, remarks: Sequence[Remark]) -> Extrapolation:
    """The limit with the remark on why long waves were not corrected for, unless it does not need them to be."""
    is_settled = entry.limit.convergence in ("exact", "converged")
    return entry if entry.value is None or is_settled else noted(entry, *remarks)


def kind_of(
    results: RunData, quantity: str, position: float | None, orders: Sequence[int], m: Sequence[float]
) -> Kind:
    """What `auto` needs to know of a series. `m` holds the order parameter at each of the `orders`."""
    early, late = step_pairs(orders)[-1]
    # What M would lose, at its present pace, if the order were doubled.
    fall = orders[late] * abs(m[late] - m[early]) / (orders[late] - orders[early])
    unsettled = fall / (fall + max(m[late], 0.0)) if fall else 0.0
    disorder = 0.0 if results.has_free_angle else unsettled
    role = quantity_of(quantity.removeprefix(INVERSE)).role
    if quantity in _along_field(results.job.model):
        role = "energy"
    guide = results.traits.guide(position, quantity, orders)
    return Kind(role, results.traits.at(position), disorder, unsettled, bool(results.job.model.units), guide)


def _along_field(model: Model) -> list[str]:
    """The columns of the moment along a field. That is a slope of the energy, and converges as fast."""
    axes = [name for name, share in zip("xyz", field_axis(model), strict=True) if abs(share) > 1 - 1e-9]
    return [f"{kind}_{axis}" for kind in ("moment", "mu") for axis in axes]


def with_missed_bonds(results: RunData, entry: Extrapolation, points: Sequence[Point]) -> Extrapolation:
    """The limit with the `missed_error` in its uncertainty."""
    if entry.uncertainty is None or not (missed := missed_error(results, entry.quantity, points[-1])):
        return entry
    if entry.limit.convergence == "harmonic":  # its guide has all of that error but the interactions' part
        missed *= 1 - results.order_parameter(points[-1])
    limit = replace(entry.limit, uncertainty=entry.uncertainty + missed)
    if missed < entry.uncertainty:
        return replace(entry, limit=limit)
    limit = replace(limit, convergence="undecided" if limit.convergence else "")
    remark = Remark(f"most of the error is for bonds that {points[-1].scheme} cannot correlate")
    return noted(replace(entry, limit=limit), remark)


def missed_error(results: RunData, quantity: str, top: Point) -> float:
    """The error from bonds that the highest order does not span, which no fit to the series can see.

    The ket feels such a bond as the full field of the model state, where the true field is M times that. So the
    order is overstated, and E/N is too high by (1 - M)^2 of the bond's classical energy.
    """
    position, model, kind = results.position_of(top), results.job.model, quantity_of(quantity)
    missed = results.traits.missed(position, top.order)
    if not (missed.correlation or missed.classical) or kind is LIEB_MATTIS:
        return 0.0
    m, root, effect = results.order_parameter(top), 0.0, 0.0
    if apart := missed.detached / missed.scale:
        # Without a gap, a weak field changes the order of a layer as its square root, and can make all of a chain's.
        gap = results.traits.at(position).spin_wave_gap
        root = apart / sqrt(apart + gap)
        effect = apart / (apart + gap) if locale_span(model) < 2 else root
    relative = max(min((1 - m) * (effect + missed.classical / missed.scale), m), 0.0)
    if kind is ENERGY:
        return missed.correlation + missed.classical * (1 - m + relative) ** 2
    if kind.role == "gap" or quantity == MODE_ENERGY:  # the field opens a gap at a Goldstone mode
        relative = max(relative, 4 * sqrt(2) * root / fmean(model.two_s))
    return (_CORRELATION_EFFECT * missed.correlation / missed.scale + relative) * results.scale(quantity)


def state_remarks(results: RunData, position: float | None) -> list[Remark]:
    """What puts every limit at a point in doubt: the gap has closed, or another state lies lower."""
    points, why = results.groups[position], ""
    if any(Doubt.GAP_CLOSED in point.doubts for point in points):
        why = "the gap has closed before this point"
    elif any(Doubt.ABOVE_RIVAL in point.doubts for point in points):
        why = "another state lies lower at low orders"
    elif (energy := results.once(_fitted, DEFAULT_FIT, ENERGY.name)[position].value) is not None:
        top = next(point for point in reversed(points) if point.values)
        values = results.parameters_of(top) | results.optima_of(top)
        if lower := product_below(results.traits.job.model, energy, values):
            why = f"{lower.description} has a lower E/N, {lower.energy:.8g}"
    return [Remark(f"doubtful, as {why}", Doubt.DOUBTFUL)] if why else []


def _along_sweep(results: RunData, fit: Fit, quantity: str) -> dict[float, Extrapolation]:
    """The limits of one quantity at each swept value, judged by what becomes of the order along the sweep."""
    entries = [
        entry if entry.value is None else noted(entry, *results.once(state_remarks, position))
        for position, entry in results.once(_fitted, fit, quantity).items()
    ]
    if quantity in order_columns(results):
        if results.has_free_angle:
            entries = list(map(_without_transition, entries))
        else:
            entries = _ordered_once(results, entries)
            if fit.form_of(quantity) in ("auto", "standard"):
                entries = list(map(_read_as_order, entries))
    elif quantity_of(quantity).role == "response" and not results.job.model.units:
        entries = list(_trusted_only_with_order(results, entries))
    return {position or 0.0: entry for position, entry in zip(results.groups, entries, strict=True)}


def order_columns(results: RunData) -> list[str]:
    """The magnetisations that stand for the order of the model state. No order is assumed of a unit."""
    model = results.job.model
    if model.units:
        return [f"m{basis + 1}" for basis in model.lone_sites]
    return list(filter(is_magnetisation, results.quantities))


def _trusted_only_with_order(results: RunData, entries: list[Extrapolation]) -> Iterator[Extrapolation]:
    """Doubt a response that turns the model state where M may be zero: every truncation has order, unlike the limit."""
    magnetisations = results.once(_fitted, DEFAULT_FIT, "m")
    for entry, (position, points) in zip(entries, results.groups.items(), strict=True):
        kind, m = quantity_of(entry.quantity), magnetisations[position]
        if entry.value is not None and m.value is not None and m.value <= (m.uncertainty or 0.0):
            name, values = kind.index_in(entry.quantity) or "", results.parameters_of(points[-1])
            if not kind.derivative or tilts_spins(results.job.model, values, name):
                entry = noted(entry, Remark(_NEEDS_ORDER, Doubt.DOUBTFUL))
        yield entry


def _without_transition(entry: Extrapolation) -> Extrapolation:
    if entry.value is None:
        return entry
    if entry.value > 0:
        return noted(entry, Remark(FREE_ANGLE, Doubt.FREE_ANGLE))
    return replace(entry, limit=Limit(reason=FREE_ANGLE))


def _read_as_order(entry: Extrapolation) -> Extrapolation:
    is_lost = entry.value is not None and entry.value <= 0
    return noted(entry, Remark("no order", Doubt.NO_ORDER)) if is_lost else entry


def _ordered_once(results: RunData, entries: list[Extrapolation]) -> list[Extrapolation]:
    """Withhold a magnetisation that comes back after it was lost: there the model state no longer applies.

    The sweep is followed outwards from the ordered point whose least M over the orders is the largest.
    """
    least, lost = {}, set()
    for row, (entry, points) in enumerate(zip(entries, results.groups.values(), strict=True)):
        raw = {p.order: p.values[entry.quantity] for p in points if entry.quantity in p.values}
        if entry.value is not None and entry.value > 0:
            least[row] = min(raw.values())
        elif entry.value is not None or (
            entry.limit.is_endless and raw[entry.orders[-2]] - raw[entry.orders[-1]] > _PLUNGE
        ):
            lost.add(row)
    if not lost or not least:
        return entries
    reached: set[int] = set()
    beyond: set[int] = set()
    for start in sorted(least, key=least.__getitem__, reverse=True):
        if start in reached or (reached and least[start] < _PLAINLY_ORDERED):
            continue
        for outwards in (range(start, len(entries)), range(start, -1, -1)):
            rows = dropwhile(lambda row: row not in lost, outwards)
            # The negative values that follow the zero directly are the fit's own, and the paper quotes one.
            rest = set(dropwhile(lambda row: row in lost and entries[row].value is not None, rows))
            reached |= set(outwards) - rest
            beyond |= rest
    withheld = Limit(reason="this lies beyond the point where the order is lost")
    beyond -= reached
    return [
        replace(entry, limit=withheld) if row in beyond and entry.value is not None else entry
        for row, entry in enumerate(entries)
    ]


def fold_limits(results: RunData, fit: Fit = DEFAULT_FIT) -> tuple[Extrapolation, ...]:
    """Where the folds of successive orders lead: the end of the model state's solution at infinite order.

    There is one for each fold of the highest order that has any, in each slice. Its quantity is `delta_c` for `delta`.
    """
    limits: list[Extrapolation] = []
    for sweep in results.sweeps.values():
        folds: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
        for fold in sorted(sweep.critical_points, key=lambda fold: fold.value):
            folds[fold.parameter][fold.order].append(fold.value)
        for parameter, by_order in folds.items():
            limits += _limits_of_folds(sweep, fit, parameter, by_order)
    return tuple(limits)


def _limits_of_folds(
    results: RunData, fit: Fit, parameter: str, by_order: Mapping[int, list[float]]
) -> Iterator[Extrapolation]:
    count, top = len(by_order[max(by_order)]), max(fit.orders or results.orders)
    wanted = fit.orders or [m for m in results.orders if (top - m) % 2 == 0]
    # Only an unbroken series is fitted: an order without its fold may have passed the others' position.
    broken = max((m for m in wanted if len(by_order.get(m, ())) != count), default=0)
    orders, form = tuple(m for m in wanted if m > broken), fit.forms[""].replace("standard", "inverse")
    given = {name: value for name, value in results.given_parameters().items() if name != parameter}
    for place in range(count):
        limit = Limit(reason=_TOO_FEW_FOLDS)
        if len(orders) >= FEWEST_ORDERS:
            values = [by_order[order][place] for order in orders]
            traits = results.traits.at(values[-1] if parameter == results.parameter else None)
            (limit,) = fit_series(form, orders, values, results.scale(parameter), [Kind("other", traits)])
        yield Extrapolation(f"{parameter}_c", form, orders, given, limit)

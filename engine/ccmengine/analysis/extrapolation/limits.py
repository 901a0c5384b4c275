"""Extrapolation of a run to infinite order, at each of its points."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import dropwhile

from ccmengine.analysis.extrapolation.auto import step_pairs
from ccmengine.analysis.extrapolation.expected_laws import Kind
from ccmengine.analysis.extrapolation.fit import DEFAULT_FIT, Fit, standard_form
from ccmengine.analysis.extrapolation.forms import Limit, fit_series
from ccmengine.analysis.extrapolation.missed_bonds import missed_error
from ccmengine.analysis.extrapolation.selection import Selection, select, value_of
from ccmengine.analysis.results import Results
from ccmengine.analysis.scales import INVERSE
from ccmengine.checks import character, group_products, tilts_spins
from ccmengine.core.doubts import (
    Doubt,
    Remark,
    note_text,
)
from ccmengine.core.records import Point
from ccmengine.measurements import ENERGY, Role, is_magnetisation, quantity_of

FREE_ANGLE = "M depends on an arbitrary angle of the model state"

# A magnetisation that falls by this much per order, and never levels off, is on its way to zero.
_PLUNGE = 1e-3
# Where every order has a larger M than this, the model state holds, whatever happened elsewhere on the sweep.
_PLAINLY_ORDERED = 0.75
_OPTIMISED_ACCURACY = 2e-8
# Bonds that no cluster spans: above this share of the energy scale, the series is that of another model.
_MOST_UNCORRELATED = 0.02


@dataclass(frozen=True)
class Extrapolation:
    """The infinite-order limit of one quantity at one parameter point. `note` qualifies a value.

    That of a mode's energy also has its `momentum`, its `step` along the path and its `band`.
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


def extrapolate(
    results: Results,
    fit: Fit = DEFAULT_FIT,
    quantities: Iterable[str] | None = None,
    *,
    at: float | None = None,
) -> tuple[Extrapolation, ...]:
    """One extrapolation per parameter point and quantity, in that order; with `at`, of the nearest point."""
    fit.check(results.quantities, results.orders)
    names = results.quantities if quantities is None else tuple(quantities)
    if results.scanned:
        return tuple(
            entry for own in results.slices.values() for entry in extrapolate(own, fit, names, at=at)
        )
    known = results.derived.setdefault((extrapolate, fit), {})
    known |= {name: _along_sweep(results, fit, name) for name in names if name not in known}
    rows = range(len(results.groups))
    if at is not None and rows:
        row = list(results.groups).index(results.position_of(results.points_at(at)[0]))
        rows = rows[row : row + 1]
    return tuple(known[name][row] for row in rows for name in names)


def kind_of(
    results: Results, quantity: str, position: float | None, orders: Sequence[int], m: Sequence[float]
) -> Kind:
    """What `auto` needs to know of a series. `m` holds the magnetisation at each of the `orders`."""
    early, late = step_pairs(orders)[-1]
    # What M would lose, at its present pace, if the order were doubled.
    fall = orders[late] * abs(m[late] - m[early]) / (orders[late] - orders[early])
    unsettled = fall and fall / (fall + max(m[late], 0.0))
    role = quantity_of(quantity.removeprefix(INVERSE)).role
    return Kind(
        role,
        results.traits.at(position),
        0.0 if results.has_free_angle else unsettled,
        unsettled,
        bool(results.job.model.units),
    )


def limits_of(
    results: Results, fit: Fit, quantity: str, groups: Iterable[Sequence[Point]], roles: Sequence[Role] = ()
) -> list[Extrapolation]:
    """One for each group of orders at one point. Series that share a form and orders are fitted together.

    `roles`, if given, says for each group how it converges, in place of the quantity's own role.
    """
    groups, objections = list(groups), _objections(results)
    entries = _fitted(results, fit, quantity, groups, roles)
    for row, points in enumerate(groups):
        if entries[row].value is not None and (remark := objections.get(results.position_of(points[0]))):
            entries[row] = noted(entries[row], remark)
    return entries


def _fitted(
    results: Results, fit: Fit, quantity: str, groups: Iterable[Sequence[Point]], roles: Sequence[Role] = ()
) -> list[Extrapolation]:
    entries: list[Extrapolation] = []
    batches: dict[tuple[str, tuple[int, ...]], dict[int, list[Point]]] = defaultdict(dict)
    asked = fit.form_of(quantity)
    for row, points in enumerate(groups):
        position, by_order = results.position_of(points[0]), {point.order: point for point in points}
        chosen = select(results, asked, fit.orders, by_order, quantity)
        if not chosen.reason:
            chosen = _with_enough_clusters(results, chosen, by_order[chosen.orders[-1]])
        form = asked
        if asked == "standard":
            form = standard_form(quantity, results.traits.at(position).strongly_frustrated)
        place, limit = results.given_parameters(points[0]), Limit(reason=chosen.reason)
        entries.append(noted(Extrapolation(quantity, form, chosen.orders, place, limit), *chosen.remarks))
        if not chosen.reason:
            batches[form, chosen.orders][row] = [by_order[m] for m in chosen.orders]
    for (form, orders), series in batches.items():
        values = [[value_of(point, quantity) for point in points] for points in series.values()]
        tops = [points[-1] for points in series.values()]
        kinds = None
        if form == "auto":
            kinds = [
                kind_of(
                    results,
                    quantity,
                    results.position_of(points[0]),
                    orders,
                    list(map(results.order_of, points)),
                )
                for points in series.values()
            ]
            if roles:
                kinds = [kind._replace(role=roles[row]) for row, kind in zip(series, kinds, strict=True)]
        limits = fit_series(
            form, orders, values, results.scale(quantity), kinds, accuracy=_accuracy(results, quantity)
        )
        for row, top, limit in zip(series, tops, limits, strict=True):
            entries[row] = _with_missed_bonds(results, replace(entries[row], limit=limit), top)
    return entries


def _accuracy(results: Results, quantity: str) -> float:
    """The energy is stationary in optimised parameters, and everything else has their stopping error."""
    is_moved = results.job.model.optimise and quantity != ENERGY.name
    return max(quantity_of(quantity).accuracy, _OPTIMISED_ACCURACY if is_moved else 0.0)


def _along_sweep(results: Results, fit: Fit, quantity: str) -> list[Extrapolation]:
    entries = limits_of(results, fit, quantity, results.groups.values())
    model = results.job.model
    if model.units and quantity not in [f"m{basis + 1}" for basis in model.lone_sites]:
        return entries  # no order is assumed of a unit
    if quantity_of(quantity).role == "response":
        return _trusted_only_with_order(results, entries)
    if not is_magnetisation(quantity):
        return entries
    if results.has_free_angle:
        return [_without_transition(entry) for entry in entries]
    entries = _ordered_once(results, entries)
    return (
        [_read_as_order(entry) for entry in entries]
        if fit.form_of(quantity) in ("auto", "standard")
        else entries
    )


def _with_enough_clusters(results: Results, chosen: Selection, top: Point) -> Selection:
    if not top.n_f and not character(results.job.model, top.parameters).is_eigenstate:
        return Selection(chosen.orders, f"{top.scheme} {Doubt.NO_CLUSTERS.meaning}")
    missed = results.traits.missed(results.position_of(top), top.order)
    if missed.correlation > _MOST_UNCORRELATED * missed.scale:
        reason = f"{top.scheme} cannot correlate some strong bonds; mark them with locale = true"
        return Selection(chosen.orders, reason)
    return chosen


def _with_missed_bonds(results: Results, entry: Extrapolation, top: Point) -> Extrapolation:
    if entry.uncertainty is None or not (missed := missed_error(results, entry.quantity, top)):
        return entry
    limit = replace(entry.limit, uncertainty=entry.uncertainty + missed)
    if missed < entry.uncertainty:
        return replace(entry, limit=limit)
    limit = replace(limit, convergence="undecided" if limit.convergence else "")
    remark = Remark(f"most of the error is for bonds that {top.scheme} cannot correlate")
    return noted(replace(entry, limit=limit), remark)


def _objections(results: Results) -> dict[float | None, Remark]:
    """By position, where the limit of the energy lies above a product state or the gap has closed.

    Either puts every limit in doubt.
    """
    if _objections not in results.derived:
        found, products = {}, group_products(results.traits.job.model)
        energies = _fitted(results, DEFAULT_FIT, ENERGY.name, results.groups.values())
        for (position, points), entry in zip(results.groups.items(), energies, strict=True):
            top = next((point for point in reversed(points) if point.values), None)
            if top and entry.value is not None:
                values = {
                    **results.parameters_of(top),
                    **{x: top.values[x] for x in results.job.model.optimise},
                }
                if lower := products.below(entry.value, values):
                    text = f"doubtful, as {lower.description} has a lower E/N, {lower.energy:.8g}"
                    found[position] = Remark(text, Doubt.DOUBTFUL)
        for position, points in results.groups.items():
            if any(Doubt.GAP_CLOSED in point.doubts for point in points):
                found[position] = Remark("doubtful, as the gap has closed before this point", Doubt.DOUBTFUL)
        results.derived[_objections] = found
    return results.derived[_objections]


def _trusted_only_with_order(results: Results, entries: list[Extrapolation]) -> list[Extrapolation]:
    """A response that turns the model state is that of its order, which every truncation has and the limit may not."""
    model, checked = results.job.model, []
    orders = _fitted(results, DEFAULT_FIT, "m", results.groups.values())
    for entry, m, points in zip(entries, orders, results.groups.values(), strict=True):
        kind = quantity_of(entry.quantity)
        if entry.value is not None and m.value is not None and m.value <= (m.uncertainty or 0.0):
            name, values = kind.index_in(entry.quantity) or "", results.parameters_of(points[-1])
            if not kind.derivative or tilts_spins(model, values, name):
                text = (
                    "doubtful, as a response to a twist or a transverse field needs order, and M may be zero"
                )
                entry = noted(entry, Remark(text, Doubt.DOUBTFUL))
        checked.append(entry)
    return checked


def _without_transition(entry: Extrapolation) -> Extrapolation:
    if entry.value is None:
        return entry
    return (
        noted(entry, Remark(FREE_ANGLE, Doubt.FREE_ANGLE))
        if entry.value > 0
        else replace(entry, limit=Limit(reason=FREE_ANGLE))
    )


def _read_as_order(entry: Extrapolation) -> Extrapolation:
    return (
        noted(entry, Remark("no order", Doubt.NO_ORDER))
        if entry.value is not None and entry.value <= 0
        else entry
    )


def noted(entry: Extrapolation, *more: Remark) -> Extrapolation:
    remarks = (*entry.remarks, *more)
    return replace(entry, note=note_text(remarks), remarks=remarks) if more else entry


def has_doubt(entry: Extrapolation, doubt: Doubt) -> bool:
    return any(remark.doubt is doubt for remark in entry.remarks)


def note_without(entry: Extrapolation, *doubts: Doubt) -> str:
    return note_text(remark for remark in entry.remarks if remark.doubt not in doubts)


def _ordered_once(results: Results, entries: list[Extrapolation]) -> list[Extrapolation]:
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

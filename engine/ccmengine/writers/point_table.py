"""The paper's table at one parameter point: a row per order, then the extrapolation and any reference."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from ccmengine.analysis import (
    DEFAULT_FIT,
    FORMULAS,
    INVERSE,
    Extrapolation,
    Fit,
    Reference,
    Results,
    ZeroCrossing,
    doubt,
    extrapolate,
    fixed,
    fold_limits,
    has_doubt,
    note_without,
    references_at,
    with_uncertainty,
    zero_crossings,
)
from ccmengine.core.doubts import (
    Doubt,
    Scope,
    within,
)
from ccmengine.core.records import Point
from ccmengine.core.text import printable
from ccmengine.measurements import symbol

MISSING = "-"


@dataclass(frozen=True)
class Row:
    kind: Literal["order", "extrapolated", "reference"]
    cells: tuple[str, ...]


@dataclass(frozen=True)
class Table:
    """Every row has a cell per heading. `quantities` names the columns that follow the label and N_F."""

    title: str
    header: tuple[str, ...]
    rows: tuple[Row, ...]
    notes: tuple[str, ...]
    quantities: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def results_table(results: Results, fit: Fit = DEFAULT_FIT, at: float | None = None) -> Table:
    points = results.points_at(at)
    quantities = results.telling_quantities
    parameters = results.parameters_of(points[0]) if points else results.job.model.parameters
    critical = list(dict.fromkeys(fold.parameter for fold in results.critical_points))
    header = (
        "",
        "N_F",
        *(heading(results, name) for name in quantities),
        *(f"{name}_c" for name in critical),
    )
    rows = [_order_row(results, point, critical) for point in points]
    notes = point_notes(points)
    if points:
        fitted = [name for name in quantities if name != "lieb_mattis"]
        limits = extrapolate(results, fit, fitted, at=results.position_of(points[0]))
        texts = {limit.quantity: limit_text(limit, results.scale(limit.quantity)) for limit in limits}
        folds = fold_limits(results, fit)
        ends = (
            ", ".join(limit_text(x, results.scale(name)) for x in folds if x.quantity == f"{name}_c")
            for name in critical
        )
        cells = ("Extrapolated", MISSING, *(texts.get(name, MISSING) for name in quantities), *ends)
        rows.append(Row("extrapolated", cells))
        notes += fit_notes(results, (*limits, *(x for x in folds if len(x.orders) > 1)))
        zeros = zero_crossings(results, fit)
        notes += zero_notes(zero for zero in zeros if zero.quantity.removeprefix(INVERSE) in quantities)
        for reference in references_at(results.job.model, parameters):
            values = (_reference_text(reference, name, results.scale(name)) for name in quantities)
            rows.append(Row("reference", (reference.method, MISSING, *values, *(MISSING for _ in critical))))
            notes.append(f"{reference.method}: {reference.source}.")
    given = parameters_text(results.given_parameters(points[0] if points else None))
    title = ", ".join(filter(None, (printable(results.job.model.name), given)))
    return Table(title, header, tuple(rows), (*notes, *results.notes), quantities, results.warnings)


def heading(results: Results, quantity: str) -> str:
    return quantity if quantity in results.job.model.optimise else symbol(quantity)


def parameters_text(parameters: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.10g}" for name, value in parameters.items())


def value_text(point: Point, quantity: str, scale: float) -> str:
    """The value, followed by "?" if it should be doubted."""
    if quantity not in point.values:
        return MISSING
    return fixed(point.values[quantity], scale=scale) + "?" * bool(doubt(point, quantity))


def limit_text(limit: Extrapolation, scale: float) -> str:
    if limit.value is None or limit.uncertainty is None:
        return MISSING
    mark = "?" * has_doubt(limit, Doubt.DOUBTFUL)
    if limit.form != "auto" and limit.uncertainty >= 1e-4 * scale:
        # A named form is used to compare with print, which needs more digits than its error would leave.
        return f"{fixed(limit.value, 6, scale)}+-{limit.uncertainty:.2g}{mark}"
    return with_uncertainty(limit.value, limit.uncertainty, scale) + mark


def _reference_text(reference: Reference, quantity: str, scale: float) -> str:
    """As many digits as the source has, in any unit."""
    if quantity not in reference.values:
        return MISSING
    value, text = reference.values[quantity], reference.text(quantity)
    if fixed(value, scale=scale) == fixed(value):
        return text
    return fixed(value, len(text.partition(".")[2].partition("e")[0]), scale)


def point_notes(points: Iterable[Point]) -> list[str]:
    """Each distinct note once, after the orders that have it."""
    schemes: dict[str, list[str]] = defaultdict(list)
    for point in points:
        schemes[point_note(point)].append(point.scheme)
    return [f"{', '.join(own)}: {text}" for text, own in schemes.items() if text]


def point_note(point: Point) -> str:
    """What a reader must know of a point, as a sentence, or ''."""
    note = printable(point.note).rstrip(".")
    if point.status != "converged":
        return f"{point.status} ({note})." if note else f"{point.status}."
    if meanings := [each.meaning for each in within(Scope.ROW, point.doubts)]:
        note = "; ".join(filter(None, (f"marked ? as it {', and '.join(meanings)}", note)))
    if not note and any(doubt(point, name) for name in point.values):
        note = "the magnetisation is outside its physical range"
    return note and f"{note}."


def fit_notes(results: Results, limits: Sequence[Extrapolation]) -> list[str]:
    """How these extrapolations were made, and why any has no value."""
    remarks: dict[str, list[str]] = defaultdict(list)
    for limit in limits:
        text = f"not extrapolated: {limit.reason}" if limit.reason else _method(limit)
        remarks[text].append(symbol(limit.quantity))
    notes = [f"{', '.join(dict.fromkeys(names))} {text}." for text, names in remarks.items()]
    if lost := [symbol(limit.quantity) for limit in limits if has_doubt(limit, Doubt.NO_ORDER)]:
        notes.append(f"No order: the limit of {', '.join(lost)} is not above zero.")
    flips = results.job.settings.flips
    if flips and results.job.settings.scheme == "sub" and any(limit.value is not None for limit in limits):
        notes.append(f"With the flips fixed, the limit is SUB{flips} and not the exact state.")
    return notes


def zero_notes(zeros: Iterable[ZeroCrossing]) -> list[str]:
    places: dict[tuple[str, str], list[str]] = defaultdict(list)
    for zero in zeros:
        places[zero.quantity, zero.parameter].append(_zero_text(zero))
    return [
        f"The extrapolated {symbol(quantity)} is zero at {parameter} = {', '.join(values)}."
        for (quantity, parameter), values in places.items()
    ]


def _zero_text(zero: ZeroCrossing) -> str:
    scale = max(abs(zero.value), zero.uncertainty)
    causes = (
        "mostly the sweep's step" if zero.resolution > 0.7 * zero.uncertainty else "over forms and orders"
    )
    causes = "carried on from where it is well known" if zero.quantity == "gap" else causes
    return f"{fixed(zero.value, 3, scale)} +- {zero.uncertainty:.2g} ({causes})"


def _method(limit: Extrapolation) -> str:
    form = f"auto ({limit.limit.convergence})" if limit.form == "auto" else FORMULAS[limit.form]
    orders = list(map(str, limit.orders))
    orders = orders if len(orders) < 9 else [*orders[:2], "...", orders[-1]]
    text = f"extrapolated by {form} from m = {', '.join(orders)}"
    if limit.form != "auto":
        spare = len(orders) > 3
        text += "; the error is " + (
            "the fit's own, and can be far too small" if spare else "its distance from the highest order"
        )
    return "; ".join(filter(None, (text, note_without(limit, Doubt.NO_ORDER, Doubt.FREE_ANGLE))))


def _order_row(results: Results, point: Point, critical: list[str]) -> Row:
    values = [value_text(point, name, results.scale(name)) for name in results.telling_quantities]
    if point.status != "converged":
        values[0] = point.status
    own = [fold for fold in results.critical_points if fold.order == point.order]
    folds = [
        ", ".join(fixed(fold.value, 5, results.scale(name)) for fold in own if fold.parameter == name)
        for name in critical
    ]
    return Row("order", (point.scheme, str(point.n_f), *values, *(text or MISSING for text in folds)))

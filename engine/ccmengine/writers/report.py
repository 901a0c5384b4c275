"""The printed report and its tables: along a sweep, at one point, and of a scan, a phase diagram or a refinement."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from math import ceil, isfinite, sqrt
from typing import Any

from ccmengine.analysis.bands import LIMIT
from ccmengine.analysis.boundaries import ZeroCrossing, zero_crossings
from ccmengine.analysis.forms import DEFAULT_FIT, FORMULAS, VANISHING, Fit
from ccmengine.analysis.limits import (
    FREE_ANGLE,
    Extrapolation,
    doubt,
    extrapolate,
    fold_limits,
    has_doubt,
    note_without,
)
from ccmengine.analysis.phases import (
    NONE,
    PROVISIONAL,
    PhaseBoundary,
    PhasePoint,
    phase_columns,
    phase_diagram_of,
)
from ccmengine.analysis.references import references_at
from ccmengine.analysis.results import INVERSE, RunData
from ccmengine.checks.description import hamiltonian_text
from ccmengine.core.doubts import Doubt, Scope, within
from ccmengine.core.records import Point, Refinement
from ccmengine.core.text import fixed, printable, with_uncertainty
from ccmengine.measurements.measurements import ENERGY, symbol
from ccmengine.model.model import Job
from ccmengine.writers.spectra import spectrum_table
from ccmengine.writers.table import (
    MISSING,
    Row,
    Table,
    column_symbols,
    limit_text,
    marked,
    plain_text,
    wrapped,
)

_MOST_STEPS = 10  # between the rows of a sweep's table
_MOST_NOTES = 4  # under it
_MOST_ORDERS = 4  # that have a column each
_PHASE_LINES = 14  # for the points and the boundaries of a diagram
_TABLE_LINES = 5  # around the rows of the boundaries
_NONE = "none: no candidate holds. Its order is lost, its solution has ended, or a state without order lies lower."


def report_text(results: RunData, fit: Fit = DEFAULT_FIT) -> str:
    """What a run has found, in about a screen, and then its Hamiltonian and any state that was found."""
    blocks = [plain_text(table) for table in _tables(results, fit) if table]
    model = results.job.model
    lines = hamiltonian_text(model).splitlines()
    if model.state_name:
        lines.append(". ".join(filter(None, (f"Model state: {model.state_name}", model.state_note))))
    blocks.append(wrapped(map(printable, lines)))
    return "\n\n".join(blocks) + "\n"


def _tables(results: RunData, fit: Fit) -> Iterator[Table | None]:
    if results.states:
        yield from _phase_summary(results, fit)
    elif results.job.refinement:  # the rest of its run is for export and plot
        yield from (couplings_table(results), results_table(results.slice_at(), fit))
    else:
        own = results.slice_at()
        is_sweep, spectrum = len(own.parameter_values) > 1, spectrum_table(own, fit)
        yield scan_table(results, fit) if results.scanned else None
        yield _sweep_table(own, fit) if is_sweep else None
        yield results_table(own, fit) if spectrum or not is_sweep else None
        yield spectrum


def _sweep_table(results: RunData, fit: Fit) -> Table:
    """The zeros and folds of a sweep, over its limits at a few points. Without any limit, the highest order."""
    swept, values = str(results.parameter), results.parameter_values
    shown = dict.fromkeys((*values[:: ceil((len(values) - 1) / _MOST_STEPS)], values[-1]))
    quantities = [name for name in results.shown_quantities if name != "lieb_mattis"]
    limits = {x: extrapolate(results, fit, quantities, at=x) for x in shown}
    has_limit = any(limit.value is not None for own in limits.values() for limit in own)
    rows, remarks = [], []
    for x in shown:
        place, top = f"{x:.10g}", results.groups[x][-1]
        if has_limit:
            cells = [limit_text(limit, results.scale(limit.quantity)) for limit in limits[x]]
        else:
            cells = [top.scheme, *_value_texts(results, top, quantities)]
            remarks += [(place, note) for note in point_notes([top]) if top.status != "terminated"]
        rows.append(Row((place, *cells)))
        remarks += [(place, note) for note in _limit_notes(limits[x])]
    heading = title_text(results) + (", extrapolated" if has_limit else "")
    findings = [heading, *_zeros_found(results, fit), *_folds_found(results, fit)]
    notes = [
        note if places.count(",") + 1 == len(shown) else f"At {swept} = {places}: {note}"
        for places, note in shared_notes(remarks)
    ]
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"{len(notes) - _MOST_NOTES} more notes are in the exports."]
    notes += [*results.notes, *_flips_notes(results)]
    notes.append(f"For every order at all {len(values)} points, use `ccmtui export` or `ccmtui plot`.")
    header = (swept, *([] if has_limit else ["Order"]), *(_heading(results, name) for name in quantities))
    return Table(header, rows, wrapped(findings), notes)


def _limit_notes(limits: Sequence[Extrapolation]) -> list[str]:
    """Why any of these has no value, or what is special about it."""
    special = (x for x in limits if x.reason or x.form != "auto" or note_without(x, Doubt.FREE_ANGLE))
    texts = (
        (symbol(x.quantity), _method(x) if x.reason or x.form != "auto" else f"extrapolated; {x.note}")
        for x in special
    )
    return [f"{names} {text}." for names, text in shared_notes(texts)]


def _folds_found(results: RunData, fit: Fit) -> list[str]:
    scale = results.scale(str(results.parameter))
    folds = [f"{fixed(x.value, 5, scale)} ({x.scheme})" for x in results.critical_points]
    folds += (f"{limit_text(x, scale)} (extrapolated)" for x in fold_limits(results, fit) if not x.reason)
    return [f"The solution folds at {results.parameter} = {', '.join(folds)}."] if folds else []


def _zeros_found(results: RunData, fit: Fit) -> list[str]:
    return zero_notes(zero for alike in shown_zeros(results, fit).values() for zero in alike)


def title_text(results: RunData, at: Point | None = None) -> str:
    """The model's name and its parameters: at a point, or else those that are not swept."""
    varied = () if at else (results.parameter, results.scanned)
    given = {name: x for name, x in results.given_parameters(at).items() if name not in varied}
    digits = 6 if results.job.refinement else 10  # no fit knows its couplings to more
    return ", ".join(filter(None, (printable(results.job.model.name), parameters_text(given, digits))))


def results_table(results: RunData, fit: Fit = DEFAULT_FIT, at: float | None = None) -> Table:
    """The paper's table at one parameter point: the extrapolation, a row per order, and any reference."""
    points, quantities = results.points_at(at), results.shown_quantities
    critical = list(dict.fromkeys(fold.parameter for fold in results.critical_points))
    header = ("", "N_F", *(_heading(results, name) for name in quantities), *(f"{x}_c" for x in critical))
    rows, notes = [_order_row(results, point, critical) for point in points], point_notes(points)
    if points:
        fitted = [name for name in quantities if name != "lieb_mattis"]
        limits = extrapolate(results, fit, fitted, at=results.position_of(points[0]))
        texts = {limit.quantity: limit_text(limit, results.scale(limit.quantity)) for limit in limits}
        folds = fold_limits(results, fit)
        ends = (
            _listed(limit_text(x, results.scale(name)) for x in folds if x.quantity == f"{name}_c")
            for name in critical
        )
        cells = (LIMIT, MISSING, *(texts.get(name, MISSING) for name in quantities), *ends)
        rows.insert(0 if any(x.value is not None for x in limits) else len(rows), Row(cells, "extrapolated"))
        notes += fit_notes(results, (*limits, *(x for x in folds if len(x.orders) > 1)))
        notes += _zeros_found(results, fit)
        for known in references_at(results.job.model, results.parameters_of(points[0])):
            texts = {x: fixed(y, known.decimals.get(x, 8), results.scale(x)) for x, y in known.values.items()}
            values = (texts.get(name, MISSING) for name in quantities)
            rows.append(Row((known.method, MISSING, *values, *(MISSING for _ in critical)), "reference"))
            notes.append(f"{known.method}: {known.source}.")
    heading = title_text(results, points[0] if points else None)
    symbols = column_symbols(quantities, critical)
    return Table(header, rows, heading, (*notes, *results.notes), results.warnings, symbols)


def _order_row(results: RunData, point: Point, critical: list[str]) -> Row:
    values = _value_texts(results, point, results.shown_quantities)
    folds = (_folds_text(results, parameter, point.order) for parameter in critical)
    return Row((point.scheme, str(point.n_f), *values, *folds))


def _folds_text(results: RunData, parameter: str, order: int) -> str:
    folds = (x for x in results.critical_points if (x.parameter, x.order) == (parameter, order))
    return _listed(fixed(fold.value, 5, results.scale(parameter)) for fold in folds)


def _listed(texts: Iterable[str]) -> str:
    return ", ".join(texts) or MISSING


def _heading(results: RunData, quantity: str) -> str:
    return quantity if quantity in results.job.model.optimise else symbol(quantity)


def parameters_text(parameters: Mapping[str, float], digits: int = 10) -> str:
    return ", ".join(f"{name} = {value:.{digits}g}" for name, value in parameters.items())


def _value_texts(results: RunData, point: Point, quantities: Sequence[str]) -> list[str]:
    """The cells of one order. If it has no solution, the first says why."""
    known = {x: fixed(point.values[x], scale=results.scale(x)) for x in quantities if x in point.values}
    texts = [marked(known[x], doubt(point, x)) if x in known else MISSING for x in quantities]
    return texts if point.status == "converged" else [point.status, *texts[1:]]


def shared_notes(notes: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
    """Of pairs of a name and a note, each distinct note once, after the list of the names that have it."""
    names: dict[str, dict[str, None]] = defaultdict(dict)
    for name, note in notes:
        names[note][name] = None
    return [(", ".join(own), note) for note, own in names.items() if note]


def point_notes(points: Iterable[Point]) -> list[str]:
    notes = shared_notes((point.scheme, _point_note(point)) for point in points)
    return [f"{schemes}: {note}" for schemes, note in notes]


def _point_note(point: Point) -> str:
    """What a reader must know of a point, as a sentence, or ''."""
    note = printable(point.note).rstrip(".")
    if point.status != "converged":
        return f"{point.status} ({note})." if note else f"{point.status}."
    if meanings := [each.meaning for each in within(Scope.ROW, point.doubts)]:
        note = "; ".join(filter(None, (f"marked ? as it {', and '.join(meanings)}", note)))
    if not note and any(doubt(point, name) for name in point.values):
        note = "the magnetisation is outside its physical range"
    return f"{note}." if note else ""


def fit_notes(results: RunData, limits: Sequence[Extrapolation]) -> list[str]:
    """How these extrapolations were made, and why any has no value."""
    methods = shared_notes((symbol(limit.quantity), _method(limit)) for limit in limits)
    notes = [f"{names} {method}." for names, method in methods]
    if lost := [symbol(limit.quantity) for limit in limits if has_doubt(limit, Doubt.NO_ORDER)]:
        notes.append(f"No order: the limit of {', '.join(lost)} is not above zero.")
    return notes + (_flips_notes(results) if any(limit.value is not None for limit in limits) else [])


def _flips_notes(results: RunData) -> list[str]:
    flips = results.job.settings.scheme == "sub" and results.job.settings.flips
    return [f"With the flips fixed, the limit is SUB{flips} and not the exact state."] if flips else []


def _method(limit: Extrapolation) -> str:
    if limit.reason:
        return f"not extrapolated: {limit.reason}"
    form = f"auto ({limit.limit.convergence})" if limit.form == "auto" else FORMULAS[limit.form]
    orders = limit.orders if len(limit.orders) < 9 else (*limit.orders[:2], "...", limit.orders[-1])
    text = f"extrapolated by {form} from m = {', '.join(map(str, orders))}"
    if limit.form != "auto":
        own = "the fit's own, and can be far too small"
        text += f"; the error is {own if len(orders) > 3 else 'its distance from the highest order'}"
    return "; ".join(filter(None, (text, note_without(limit, Doubt.NO_ORDER, Doubt.FREE_ANGLE))))


def shown_zeros(results: RunData, fit: Fit) -> dict[str, list[ZeroCrossing]]:
    """The zero crossings worth showing, by a heading such as "M = 0". Equivalent sites share one."""
    zeros: dict[str, list[ZeroCrossing]] = {}
    for zero in zero_crossings(results, fit):
        if zero.quantity.removeprefix(INVERSE) in results.shown_quantities:
            zeros.setdefault(f"{symbol(zero.quantity)} = 0", []).append(zero)
    return zeros


def zero_notes(zeros: Iterable[ZeroCrossing]) -> list[str]:
    notes = shared_notes((_zero_text(x), f"{symbol(x.quantity)} is zero at {x.parameter}") for x in zeros)
    return [f"The extrapolated {note} = {values}." for values, note in notes]


def _zero_text(zero: ZeroCrossing) -> str:
    text = with_uncertainty(zero.value, zero.uncertainty)
    if zero.quantity == "gap":
        return f"{text}, carried on from where it is well known"
    return f"{text}, limited by the sweep's step" if zero.resolution > 0.7 * zero.uncertainty else text


def scan_table(results: RunData, fit: Fit = DEFAULT_FIT) -> Table:
    """The boundaries of a scan: a row for each of its values, with the folds and the zero crossings there."""
    swept, zeros, slices = str(results.parameter), shown_zeros(results, fit), results.slices
    scale = results.scale(swept)
    columns = {str(results.scanned): [f"{value:.10g}" for value in slices]}
    columns["Sound"] = [_sound_share(own.points) for own in slices.values()]
    orders = sorted({fold.order for fold in results.critical_points if fold.parameter == swept})
    for order in orders[-_MOST_ORDERS:]:
        columns[f"{results.label(order)} fold"] = [_folds_text(own, swept, order) for own in slices.values()]
    limits = [
        [limit_text(x, scale) for x in fold_limits(own, fit) if x.quantity == f"{swept}_c" and not x.reason]
        for own in slices.values()
    ]
    if any(limits):
        columns["Extrapolated fold"] = list(map(_listed, limits))
    notes = ["Sound counts the rows that converged and are not doubted."]
    for name, alike in zeros.items():
        texts = [(zero.scanned, with_uncertainty(zero.value, zero.uncertainty, scale)) for zero in alike]
        columns[name] = [_listed(text for scanned, text in texts if scanned == value) for value in slices]
    if zeros:
        notes.append("Zeros are those of the extrapolation; their errors include the choice of fit.")
    rows = [Row(cells) for cells in zip(*columns.values(), strict=True)]
    title = f"Boundaries in {swept}, at each {results.scanned}"
    return Table(tuple(columns), rows, title, notes + unbounded_notes(results, fit))


def _sound_share(points: Sequence[Point]) -> str:
    return f"{sum(point.status == 'converged' and not point.doubt for point in points)}/{len(points)}"


def unbounded_notes(results: RunData, fit: Fit) -> list[str]:
    """Why a slice has no zero crossing, so that a lack of evidence is not taken for order."""
    bounded = {zero.scanned for zero in zero_crossings(results, fit)}
    whys = ((f"{x:g}", _why_unbounded(own, fit)) for x, own in results.slices.items() if x not in bounded)
    return [f"No zero crossing at {results.scanned} = {values}: {why}." for values, why in shared_notes(whys)]


def _why_unbounded(results: RunData, fit: Fit) -> str:
    settings, limits = results.job.settings, extrapolate(results, fit, ["m"])
    if len(results.points) < len(settings.orders) * settings.points_per_order:
        return "the sweep is not finished"
    if results.has_free_angle:
        return FREE_ANGLE
    if results.job.model.units:
        return "the gap is not seen to close" if "gap" in results.quantities else "the gap was not measured"
    values = [limit.value for limit in limits if limit.value is not None]
    if not values:
        return f"M is not extrapolated, as {limits[0].reason}"
    return f"the extrapolated M is {'above' if max(values) > 0 else 'not above'} zero wherever it exists"


def _phase_summary(results: RunData, fit: Fit) -> list[Table]:
    """The boundaries of a phase diagram, and as many points of each phase as there is room for on a screen."""
    *boundaries, whole = phase_tables(results, fit)
    phases = [list(own) for _, own in groupby(whole.rows, key=lambda row: row.cells[1])]
    room = _PHASE_LINES - sum(len(table.rows) + _TABLE_LINES for table in boundaries)
    count = max(room // (len(phases) or 1), 1)
    rows = [row for own in phases for row in dict.fromkeys(_spread(own, count))]
    points = phase_diagram_of(results, fit)[0]
    kept = {point.state for point in points}
    names = ", ".join(dict.fromkeys(printable(x.model.state_name) for x in results.job.parts))
    doubted = sum(bool(point.doubts) for point in points)
    notes = [
        f"Only these states were tried: {names}." + (f' At "{NONE}", not one holds.' if NONE in kept else ""),
        *_state_notes(x for x in results.job.parts if x.model.state_name in kept),
        f"For all {len(points)} points, {doubted} of them with doubts, use `ccmtui export --table phases`.",
    ]
    if results.scanned and boundaries and room < len(phases):
        return [replace(boundaries[0], notes=notes)]
    title = whole.title if results.scanned or not boundaries else ""
    return [*boundaries, replace(whole, rows=rows, title=title, notes=notes)]


def _spread(rows: Sequence[Row], count: int) -> list[Row]:
    """So many rows at even steps from the first to the last, or the middle one."""
    return [rows[round((len(rows) - 1) * (n / (count - 1) if count > 1 else 0.5))] for n in range(count)]


def _state_notes(jobs: Iterable[Job]) -> list[str]:
    return [printable(f"{x.model.state_name}: {x.model.state_note}") for x in jobs if x.model.state_note]


def phase_tables(results: RunData, fit: Fit, scanned: float | None = None) -> list[Table]:
    """The boundaries of a phase diagram, if it has any, and then the points of one slice."""
    points, boundaries = phase_diagram_of(results, fit)
    swept, title, rows = str(results.parameter), printable(results.job.model.name), []
    for x in boundaries:
        cells = (printable(x.left), printable(x.right), boundary_text(x), x.kind)
        rows.append(Row(cells if x.scanned is None else (f"{x.scanned:g}", *cells)))
    header = tuple(filter(None, (results.scanned, "Left", "Right", swept, "Kind")))
    tables = [Table(header, rows, f"{title}: phase boundaries")] if rows else []
    if name := results.scanned:
        target = results.job.model.parameters[name] if scanned is None else scanned
        nearest = min(sorted(results.slices), key=lambda value: abs(value - target))
        points, title = [x for x in points if x.parameters[name] == nearest], f"{title}, {name} = {nearest:g}"
    present = {name for point in points for name, x in point.values.items() if abs(x) > VANISHING}
    columns = [name for name in phase_columns(results) if name in present]
    rows = [_phase_row(point, swept, results.scale(ENERGY.name), columns) for point in points]
    notes = [
        f"{each}: {'the highest order ' if each.scope is Scope.ROW else ''}{each.meaning}."
        for each in dict.fromkeys(each for point in points for each in point.doubts)
    ]
    if any(point.state == NONE for point in points):
        notes.append(_NONE)
    if kinds := shared_notes((printable(point.state), point.order) for point in points):
        notes.append(f"order is {'; '.join(f'the {kind} of {names}' for names, kind in kinds)}.")
    notes += (_candidates_text(results), *_state_notes(results.job.parts))
    header = (swept, "State", "E/N", "M", *map(symbol, columns), "Doubt")
    return [*tables, Table(header, rows, f"{title}: phases", notes, results.warnings)]


def boundary_text(boundary: PhaseBoundary) -> str:
    """Its place, or that it has none worth quoting."""
    text = with_uncertainty(boundary.value, boundary.uncertainty) if boundary.is_located else "not located"
    return f"{text} (provisional)" if PROVISIONAL in boundary.doubt else text


def _phase_row(point: PhasePoint, swept: str, scale: float, columns: Sequence[str]) -> Row:
    def number(value: float | None, error: float | None, decimals: int = 3, size: float = 1.0) -> str:
        if value is None:
            return MISSING
        if error and error > 1e-6 * size:
            return with_uncertainty(value, error)
        return fixed(value, decimals, size)

    numbers = [number(point.energy_per_site, point.uncertainty, 6, scale)]
    numbers.append(number(point.m, point.m_uncertainty))
    numbers += (number(point.values.get(name), point.uncertainties.get(name)) for name in columns)
    return Row((f"{point.parameters[swept]:.10g}", printable(point.state), *numbers, point.doubt))


def _candidates_text(results: RunData) -> str:
    texts = []
    for number, job in enumerate(results.job.candidates, 1):
        spans = ", ".join(f"{span.parameter} = {span.start:g} to {span.stop:g}" for span in job.varied)
        rows = [x for x in results.states[number - 1].points if x.order == job.settings.orders[-1]]
        if dropped := sum(x.status == "dropped" for x in rows):
            spans += f"; dropped from higher orders at {dropped} of {len(rows)} points"
        texts.append(f"{number} {printable(job.model.state_name)} ({spans})")
    return f"Candidates: {'; '.join(texts)}. A phase that is none of these cannot show."


def coupling_records(results: RunData) -> Iterator[dict[str, Any]]:
    if found := results.job.refinement:
        whole = vars(found) | {"orders": _fitted_orders(found), "note": " ".join(results.warnings) or None}
        for coupling in found.couplings:
            pairs = zip(found.vary, coupling.correlations, strict=True)
            yield whole | vars(coupling) | {f"correlation_{name}": x for name, x in pairs}


def residual_records(results: RunData) -> Iterator[dict[str, Any]]:
    if (found := results.job.refinement) and found.residuals:
        for peak, own in zip(found.peaks, found.residuals, strict=True):
            place = dict(zip("hkl", peak.hkl, strict=True), line=peak.line or None)
            record = {**vars(peak), **own, **place}
            record["parameters"] = results.given_parameters() | dict(peak.parameters)
            yield record | {"residual": peak.energy - record["calculated"]}


def couplings_table(results: RunData) -> Table | None:
    if not (found := results.job.refinement) or not found.couplings:
        return None
    rows = []
    for x in found.couplings:
        error = max(x.uncertainty, 1e-8 * abs(x.value))
        value = with_uncertainty(x.value, error) if isfinite(error) else f"{x.value:.3g}"
        linear = MISSING if x.spin_wave_value is None else f"{x.spin_wave_value:.5g}"
        errors = f"{x.statistical:.2g}", f"{x.truncation:.2g}"
        correlations = (fixed(y, 2) for y in x.correlations)
        rows.append(Row((x.name, marked(value, found.warnings), *errors, linear, *correlations)))
    header = ("", "Value", "Statistical", "Truncation", "Spin waves", *found.vary)
    title = f"{printable(results.job.model.name)}: bare couplings, and their correlations"
    return Table(header, rows, title, list(_fit_summary(results, found)), results.warnings)


def _fitted_orders(found: Refinement) -> list[int]:
    return [order for order in found.orders if order not in found.skipped]


def _fit_summary(results: RunData, found: Refinement) -> Iterator[str]:
    count, freedom, linear = len(found.peaks), len(found.peaks) - len(found.vary), found.spin_wave_chi_squared
    yield f"Fitted with the limit of {', '.join(map(results.label, _fitted_orders(found)))}."
    if found.is_conversion:
        misfit = sqrt(found.chi_squared / count) * found.peaks[0].error
        yield f"Its bands differ from the given model's linear spin waves by {misfit:.2g} on average."
        return
    beside = "" if linear is None else f", and {linear:.4g} for spin waves alone"
    yield f"chi^2 = {found.chi_squared:.4g} for {count} peaks{beside}."
    if found.chi_squared > freedom > 0:
        worst = max(residual_records(results), key=lambda x: abs(x["residual"]) / x["error"])
        yield f"The statistical errors are scaled up by {sqrt(found.chi_squared / freedom):.2f}, for the misfit."
        yield f"The worst peak, on line {worst['line']}, is off by {worst['residual'] / worst['error']:.1f} errors."

"""A run's results as plain text."""

from collections import defaultdict
from collections.abc import Sequence
from textwrap import wrap

from ccmengine.analysis import DEFAULT_FIT, FORMULAS, Extrapolation, Fit, Results, extrapolate, note_without
from ccmengine.checks import CONVENTIONS, hamiltonian_text, lattice_text
from ccmengine.core.doubts import (
    Doubt,
)
from ccmengine.core.records import Point
from ccmengine.core.text import aligned, printable
from ccmengine.measurements import symbol
from ccmengine.writers.phases import phase_tables
from ccmengine.writers.point_table import (
    MISSING,
    Table,
    heading,
    limit_text,
    point_notes,
    results_table,
    value_text,
)
from ccmengine.writers.scans import scan_table
from ccmengine.writers.spectra import spectrum_table

_MOST_ROWS = 50
_MOST_ORDERS = 4
_MOST_NOTES = 12
_NOTE_WIDTH = 79


def report_text(results: Results, fit: Fit = DEFAULT_FIT) -> str:
    """The Hamiltonian and the lattice, a table per quantity if there is a sweep, the paper's table and any spectrum.

    A scan has its boundaries first, and the rest for one slice.
    """
    preamble = (
        f"{hamiltonian_text(results.job.model)}\n{CONVENTIONS}\n{lattice_text(results.job)}".splitlines()
    )
    blocks = [[part for line in preamble for part in _wrapped(printable(line))]]
    if results.states:
        return "\n\n".join(["\n".join(blocks[0]), *map(table_text, phase_tables(results, fit))]) + "\n"
    if name := results.scanned:
        blocks.append(table_text(scan_table(results, fit)).splitlines())
        results = results.slice_at()
        place = f"{name} = {results.job.model.parameters[name]:.10g}"
        blocks.append([f"The rest is at {place}. `ccmtui export` has every {name}."])
    if len(results.parameter_values) > 1:
        blocks += _sweep_blocks(results, fit)
    blocks.append(table_text(results_table(results, fit)).splitlines())
    if spectrum := spectrum_table(results, fit):
        blocks.append(table_text(spectrum).splitlines())
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"


def table_text(table: Table) -> str:
    lines = aligned(table.header, [row.cells for row in table.rows])
    orders = sum(row.kind == "order" for row in table.rows)
    if orders < len(table.rows):
        lines.insert(2 + orders, lines[1])
    notes = [line for note in table.notes for line in _wrapped(note)]
    return "\n".join([table.title, "", *lines, *([""] if notes else []), *notes])


def _sweep_blocks(results: Results, fit: Fit) -> list[list[str]]:
    values = results.parameter_values
    stride = -(-len(values) // _MOST_ROWS)
    shown = list(dict.fromkeys((*values[::stride], values[-1])))
    solved = sorted({point.order for point in results.points})
    orders = solved[-_MOST_ORDERS:]
    blocks, extrapolated = [], []
    for quantity in results.telling_quantities:
        if quantity != "lieb_mattis":
            limits = dict(zip(values, extrapolate(results, fit, [quantity]), strict=True))
            blocks.append(_sweep_table(results, quantity, orders, {x: limits[x] for x in shown}))
            if any(limit.value is not None for limit in limits.values()):
                extrapolated.append(limits)
    # The last table names the form of each quantity at one point, which may not hold at the others.
    varied = {
        limits[values[0]].quantity for limits in extrapolated if len({x.form for x in limits.values()}) > 1
    }
    remarks = {x: _remarks(results.groups[x], [limits[x] for limits in extrapolated], varied) for x in values}
    notes = _by_stretch(str(results.parameter), remarks)
    if stride > 1 or orders != solved:
        counts = f"{len(shown)} of {len(values)} points and {len(orders)} of {len(solved)} orders"
        notes.append(f"Shown: {counts}. `ccmtui export` has them all.")
    return [*blocks, [line for note in notes for line in _wrapped(note)]]


def _remarks(points: Sequence[Point], limits: Sequence[Extrapolation], varied: set[str]) -> list[str]:
    """What the tables of a sweep leave unsaid at one of its values."""
    names: dict[str, list[str]] = defaultdict(list)
    for limit in limits:
        if limit.reason or note_without(limit, Doubt.FREE_ANGLE):
            text = f"not extrapolated: {limit.reason}" if limit.reason else f"extrapolated; {limit.note}"
            names[text].append(symbol(limit.quantity))
        if limit.quantity in varied and not limit.reason:
            names[f"extrapolated by {FORMULAS[limit.form]}"].append(symbol(limit.quantity))
    fits = [f"{', '.join(symbols)} {text}." for text, symbols in names.items()]
    return [*point_notes(point for point in points if point.status != "terminated"), *fits]


def _sweep_table(
    results: Results, quantity: str, orders: Sequence[int], limits: dict[float, Extrapolation]
) -> list[str]:
    header = [str(results.parameter), *map(results.label, orders), "Extrapolated"]
    rows, scale = [], results.scale(quantity)
    for position, limit in limits.items():
        cells = {
            point.order: value_text(point, quantity, scale) if point.status == "converged" else point.status
            for point in results.groups[position]
        }
        rows.append([f"{position:.10g}", *(cells.get(m, MISSING) for m in orders), limit_text(limit, scale)])
    return [heading(results, quantity), *aligned(header, rows)]


def _by_stretch(parameter: str, remarks: dict[float, list[str]]) -> list[str]:
    """Each distinct remark once, after the stretches of the sweep where it holds."""
    stretches: dict[str, list[list[str]]] = defaultdict(list)
    previous: list[str] = []
    for position, texts in remarks.items():
        for text in texts:
            if text in previous:
                stretches[text][-1][1:] = [f"{position:.10g}"]
            else:
                stretches[text].append([f"{position:.10g}"])
        previous = texts
    notes = [f"At {parameter} = {', '.join(map(' to '.join, at))}, {text}" for text, at in stretches.items()]
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"{len(notes) - _MOST_NOTES} more notes are in `ccmtui export`."]
    return notes


def _wrapped(text: str) -> list[str]:
    return wrap(text, _NOTE_WIDTH, subsequent_indent="  ", break_on_hyphens=False)

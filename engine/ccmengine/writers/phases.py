"""A phase diagram as tables, and as the records of its exports."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any

from ccmengine.analysis import (
    NONE,
    Fit,
    PhasePoint,
    Results,
    fixed,
    phase_diagram_of,
    with_uncertainty,
)
from ccmengine.core.doubts import (
    Scope,
)
from ccmengine.core.text import printable
from ccmengine.measurements import ENERGY
from ccmengine.writers.point_table import MISSING, Row, Table

_OWN_COLUMNS = ("state", "energy_per_site", "uncertainty", "m", "doubt")
_BOUNDARY_COLUMNS = ("left", "right", "parameter", "value", "uncertainty", "kind")
_NONE = "none: no candidate holds. Its order is lost, its solution has ended, or a state without order lies lower."

Records = tuple[list[str], Iterator[dict[str, Any]]]


def phase_records(results: Results, fit: Fit) -> Records:
    keys = {name: results.free_key(name) for name in _OWN_COLUMNS}
    records = (
        x.parameters | {key: value for name, key in keys.items() if (value := getattr(x, name)) is not None}
        for x in phase_diagram_of(results, fit)[0]
    )
    return [*results.job.model.parameters, *keys.values()], records


def boundary_records(results: Results, fit: Fit) -> Records:
    scanned = [name + "_" * (name in _BOUNDARY_COLUMNS) for name in filter(None, [results.scanned])]
    rows = (asdict(x) | {"parameter": results.parameter} for x in phase_diagram_of(results, fit)[1])
    records = (
        {key: x[key] for key in _BOUNDARY_COLUMNS} | dict.fromkeys(scanned, x["scanned"]) for x in rows
    )
    return [*_BOUNDARY_COLUMNS, *scanned], records


def phase_tables(results: Results, fit: Fit, scanned: float | None = None) -> list[Table]:
    """The boundaries, and then the points of one slice."""
    points, boundaries = phase_diagram_of(results, fit)
    swept, across = str(results.parameter), [name for name in [results.scanned] if name]
    rows = [
        (
            *(f"{x.scanned:g}" for _ in across),
            x.left,
            x.right,
            with_uncertainty(x.value, x.uncertainty),
            x.kind,
        )
        for x in boundaries
    ]
    title = printable(results.job.model.name)
    tables = [
        _table(f"{title}: phase boundaries", (*across, "Left", "Right", swept, "Kind"), rows, ())
    ] * bool(rows)
    for name in across:
        target = results.job.model.parameters[name] if scanned is None else scanned
        nearest = min((abs(x.parameters[name] - target), x.parameters[name]) for x in points)[1]
        points, title = [x for x in points if x.parameters[name] == nearest], f"{title}, {name} = {nearest:g}"
    scale = results.scale(ENERGY.name)
    cells = [(f"{x.parameters[swept]:.10g}", x.state, *_numbers(x, scale), x.doubt) for x in points]
    notes = [
        f"{doubt}: {'the highest order ' if doubt.scope is Scope.ROW else ''}{doubt.meaning}."
        for doubt in dict.fromkeys(doubt for x in points for doubt in x.doubts)
    ]
    notes += [_NONE] * any(x.state == NONE for x in points) + [_candidates_text(results)]
    whole = _table(f"{title}: phases", (swept, "State", "E/N", "M", "Doubt"), cells, tuple(notes))
    return [*tables, replace(whole, warnings=results.warnings)]


def _table(
    title: str, header: tuple[str, ...], rows: Sequence[tuple[str, ...]], notes: tuple[str, ...]
) -> Table:
    return Table(title, header, tuple(Row("order", tuple(map(printable, cells))) for cells in rows), notes)


def _numbers(point: PhasePoint, scale: float) -> tuple[str, str]:
    energy, error = point.energy_per_site, point.uncertainty
    if energy is None or point.m is None:
        return MISSING, MISSING
    return with_uncertainty(energy, error) if error else fixed(energy, 6, scale), f"{point.m:.3f}"


def _candidates_text(results: Results) -> str:
    texts = []
    for number, job in enumerate(results.job.candidates, 1):
        spans = ", ".join(f"{span.parameter} = {span.start:g} to {span.stop:g}" for span in job.varied)
        texts.append(f"{number} {printable(job.model.state_name)} ({spans})")
    return f"Candidates: {'; '.join(texts)}. A phase that is none of these cannot show."

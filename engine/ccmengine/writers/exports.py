"""Results as CSV, TOML or LaTeX, laid out as docs/exports.md says."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import tomli_w

from ccmengine import __version__
from ccmengine.analysis import (
    DEFAULT_FIT,
    Extrapolation,
    Fit,
    Results,
    compare_runs,
    extrapolate,
    fit_for,
    fold_limits,
    lettered,
    zero_crossings,
)
from ccmengine.checks import CONVENTIONS, hamiltonian_text, lattice_text
from ccmengine.core.errors import InputError
from ccmengine.core.text import printable
from ccmengine.inputs import job_to_table
from ccmengine.writers.latex import latex_table
from ccmengine.writers.maps import map_records
from ccmengine.writers.phases import boundary_records, phase_records, phase_tables
from ccmengine.writers.point_table import results_table
from ccmengine.writers.spectra import (
    FIT_COLUMNS,
    band_columns,
    band_records,
    fit_record,
    mode_columns,
    mode_records,
    spectrum_table,
)

FORMATS = ("csv", "toml", "latex")
COMPARING_TABLES = ("energy-crossings", "energy-differences")
PHASE_TABLES = {"phases": phase_records, "phase-boundaries": boundary_records}
MAP_TABLE = "intensity-map"
TABLES = (
    "points",
    "critical-points",
    "extrapolations",
    "zero-crossings",
    "spectrum",
    "spectrum-extrapolations",
    MAP_TABLE,
    "critical-extrapolations",
    *COMPARING_TABLES,
    *PHASE_TABLES,
)
_FORMAT_VERSION = 1

Record = Mapping[str, Any]


def export_text(
    results: Results,
    format: str,
    fit: Fit = DEFAULT_FIT,
    table: str = "points",
    at: float | None = None,
    scanned: float | None = None,
    others: Sequence[Results] = (),
    width: object = None,
) -> str:
    """The text of an export. `table` chooses what a CSV holds, and `at` and `scanned` the point of a table or a map.

    `others` are the runs whose energies the COMPARING_TABLES compare with this one's.
    """
    format, table = format.lower(), table.lower()
    if format not in FORMATS:
        raise InputError(f"unknown format {format!r}; choose from {', '.join(FORMATS)}", key="format")
    if table not in TABLES:
        raise InputError(f"unknown table {table!r}; choose from {', '.join(TABLES)}", key="table")
    if others and table not in COMPARING_TABLES:
        raise InputError(
            f"other runs take part only in the tables {' and '.join(COMPARING_TABLES)}", key="compare"
        )
    if not others and table in COMPARING_TABLES:
        raise InputError(f"the table {table!r} needs another run to compare with", key="compare")
    if table in PHASE_TABLES and not results.states:
        raise InputError(f"only a run of `ccmtui phases` has the table {table!r}", key="table")
    if others and any(run.states for run in (results, *others)):
        raise InputError("a phase diagram cannot be compared as a whole; choose a state", key="compare")
    if format == "csv" and table == MAP_TABLE:
        if results.states:
            raise InputError("a phase diagram has no map as a whole; choose a state", key="table")
        records = list(map_records(results.slice_at(scanned), at, width))
        return _csv(*_with_unit(results, list(records[0]), records))
    if format == "csv":
        return _csv(*_with_unit(results, *_table(results, fit, table, others)))
    if table != "points":
        raise InputError(f"the table {table!r} can be chosen only for the csv format", key="table")
    if format == "toml":
        return _toml(results, fit)
    if results.states:
        return "\n".join(map(latex_table, phase_tables(results, fit, scanned)))
    own = results.slice_at(scanned)
    return "\n".join(
        map(latex_table, filter(None, (results_table(own, fit, at), spectrum_table(own, fit, at))))
    )


def _table(
    results: Results, fit: Fit, table: str, others: Sequence[Results]
) -> tuple[Sequence[str], Iterable[Record]]:
    if table in PHASE_TABLES:
        return PHASE_TABLES[table](results, fit)
    if results.states:
        return _of_every_state(results, fit, table)
    if table == "points":
        return results.columns, results.rows()
    if table == "energy-crossings":
        return _energy_crossings(results, fit, others)
    if table == "energy-differences":
        return _energy_differences(results, fit, others)
    records: Iterable[Record]
    columns: Sequence[str]
    if table.startswith("spectrum") and not results.job.settings.has_spectrum:
        raise InputError("this run has no spectrum; resume it with --measure spectrum", key="table")
    if table == "spectrum":
        columns, records = mode_columns(results), mode_records(results, split=True)
    elif table == "spectrum-extrapolations":
        columns, records = band_columns(results), band_records(results, fit, split=True)
    elif table == "critical-points":
        columns = ("scheme", "order", "parameter", "value", *_in_scan(results, None))
        records = _critical_points(results)
    elif table.endswith("extrapolations"):
        columns = ("quantity", "form", "orders", *results.job.model.parameters, *FIT_COLUMNS)
        records = (_extrapolations if table == "extrapolations" else _fold_limits)(results, fit)
    else:
        columns = (
            "quantity",
            "form",
            "parameter",
            "value",
            "resolution",
            "uncertainty",
            *_in_scan(results, None),
        )
        records = _zero_crossings(results, fit)
    return ("model", *columns), ({"model": results.job.model.name, **record} for record in records)


def _with_unit(
    results: Results, columns: Sequence[str], records: Iterable[Record]
) -> tuple[Sequence[str], Iterable[Record]]:
    unit = {results.free_key("energy_unit"): name for name in [results.job.model.energy_unit] if name}
    return (*columns, *unit), ({**record, **unit} for record in records)


def _of_every_state(results: Results, fit: Fit, table: str) -> tuple[Sequence[str], Iterable[Record]]:
    parts = [_table(own, fit_for(own, fit), table, ()) for own in results.states]
    key = results.free_key("state")
    records = (
        {key: job.model.state_name, **record}
        for job, (_, own) in zip(results.job.candidates, parts, strict=True)
        for record in own
    )
    return [*dict.fromkeys(["model", key, *(name for columns, _ in parts for name in columns)])], records


def point_records(results: Results) -> list[Record]:
    return list(_with_unit(results, *_table(results, DEFAULT_FIT, "points", ()))[1])


def _energy_crossings(
    results: Results, fit: Fit, others: Sequence[Results]
) -> tuple[Sequence[str], Iterable[Record]]:
    runs = lettered([results, *others])
    columns = ["lower", "lower_model", "upper", "upper_model", "parameter", "value", "uncertainty", "energy"]
    records = (
        asdict(found)
        | {"lower_model": runs[found.lower].job.model.name, "upper_model": runs[found.upper].job.model.name}
        | _in_scan(results, found.scanned, columns)
        for found in compare_runs(runs, fit).crossings
    )
    return (*columns, *_in_scan(results, None, columns)), records


def _energy_differences(
    results: Results, fit: Fit, others: Sequence[Results]
) -> tuple[Sequence[str], Iterable[Record]]:
    runs = lettered([results, *others])
    columns = [
        "first",
        "first_model",
        "second",
        "second_model",
        "parameter",
        "at",
        "order",
        "value",
        "uncertainty",
    ]
    records = (
        {key: item for key, item in asdict(found).items() if item is not None}
        | {"first_model": runs[found.first].job.model.name, "second_model": runs[found.second].job.model.name}
        | {"parameter": results.parameter or ""}
        | _in_scan(results, found.scanned, columns)
        for found in compare_runs(runs, fit).differences
    )
    return (*columns, *_in_scan(results, None, columns)), records


def _in_scan(
    results: Results, scanned: float | None, taken: Sequence[str] = ("resolution",)
) -> dict[str, Any]:
    """The scanned parameter under its own name, unless that is one of the table's own keys, which are `taken`."""
    name = results.scanned
    return {name + "_" * (name in taken): scanned} if name else {}


def _critical_points(results: Results) -> list[Record]:
    return [
        {
            "scheme": fold.scheme,
            "order": int(fold.order),
            "parameter": fold.parameter,
            "value": float(fold.value),
            **_in_scan(results, fold.scanned),
        }
        for fold in sorted(
            results.critical_points, key=lambda fold: (fold.order, fold.scanned or 0.0, fold.value)
        )
    ]


def _zero_crossings(results: Results, fit: Fit) -> list[Record]:
    return [
        {key: item for key, item in asdict(zero).items() if key != "scanned"}
        | _in_scan(results, zero.scanned)
        for zero in zero_crossings(results, fit)
    ]


def _extrapolations(results: Results, fit: Fit) -> Iterator[Record]:
    """The column of an optimised parameter holds the limit of its optimum."""
    entries, count = extrapolate(results, fit), len(results.quantities)
    for start in range(0, len(entries), count):
        at_point = entries[start : start + count]
        optimised = (entry for entry in at_point if entry.quantity in results.job.model.optimise)
        optima = {entry.quantity: entry.value for entry in optimised if entry.value is not None}
        yield from (_extrapolation(entry, optima) for entry in at_point)


def _fold_limits(results: Results, fit: Fit) -> Iterator[Record]:
    return (_extrapolation(entry, {}) for entry in fold_limits(results, fit))


def _extrapolation(entry: Extrapolation, optima: Mapping[str, float]) -> Record:
    head = {"quantity": entry.quantity, "form": entry.form, "orders": list(entry.orders), **entry.parameters}
    return head | dict(optima) | fit_record(entry)


def _csv(columns: Sequence[str], records: Iterable[Record]) -> str:
    rows = ([_field(record.get(column, "")) for column in columns] for record in records)
    return "".join(",".join(row) + "\n" for row in (columns, *rows))


def _field(value: str | float | list[int]) -> str:
    """A field that needs no quotes, because numpy's genfromtxt knows none and cuts a line at any '#'."""
    if isinstance(value, list):
        return " ".join(map(str, value))
    if not isinstance(value, str):
        return repr(value)
    # A semicolon splits cells in spreadsheets that use a decimal comma.
    text = re.sub(r" *[,;] *", " | ", printable(value)).replace("#", "No.").replace('"', "'").strip()
    # A number in brackets is a negative one to a spreadsheet.
    return "'" + text if re.match(r"[=+@-]|\([^A-DF-Za-df-z|]*\)$", text) else text


def _toml(results: Results, fit: Fit) -> str:
    run = {
        "version": __version__,
        **{key: item for key, item in results.run_info.items() if item is not None},
    }
    run |= {"hamiltonian": hamiltonian_text(results.job.model), "conventions": CONVENTIONS}
    run |= {"lattice": lattice_text(results.job)} | ({"notes": list(results.notes)} if results.notes else {})
    arrays: dict[str, list[Record]] = {"warning": [{"text": text} for text in results.warnings]}
    if results.states:
        arrays["phase"] = list(phase_records(results, fit)[1])
        arrays["phase_boundary"] = list(boundary_records(results, fit)[1])
    for own in results.states or [results]:
        state = {results.free_key("state"): own.job.model.state_name} if results.states else {}
        for name, records in _arrays(own, fit_for(own, fit) if state else fit).items():
            arrays.setdefault(name, []).extend({**state, **record} for record in records)
    head = tomli_w.dumps({"format": _FORMAT_VERSION, "run": run, "input": job_to_table(results.job)})
    # tomli-w would write short records inline; a header for each keeps every export in one shape.
    blocks = (f"[[{name}]]\n{_toml_record(record)}" for name, records in arrays.items() for record in records)
    return "\n".join([head, *blocks])


def _arrays(results: Results, fit: Fit) -> dict[str, Iterable[Record]]:
    return {
        "point": results.rows(),
        "critical_point": _critical_points(results),
        "extrapolation": _extrapolations(results, fit),
        "critical_extrapolation": _fold_limits(results, fit),
        "zero_crossing": _zero_crossings(results, fit),
        "mode": mode_records(results, split=False),
        "mode_extrapolation": band_records(results, fit, split=False),
    }


def _toml_record(record: Record) -> str:
    return "".join(
        f"{key} = {item}\n" if isinstance(item, list) else tomli_w.dumps({key: item})
        for key, item in record.items()
    )

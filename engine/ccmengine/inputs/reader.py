"""The tables of a model file, turned into a Job."""

from collections.abc import Mapping
from dataclasses import replace
from math import cos, radians, sin, sqrt
from typing import Any, cast

import numpy as np

from ccmengine.checks import (
    check_job,
    check_lattice,
    check_model,
    check_parameter_name,
    check_parameters,
    check_poles,
)
from ccmengine.core.errors import InputError
from ccmengine.core.problem import Site
from ccmengine.core.settings import Settings, Spectrum
from ccmengine.inputs.options import read_sweep, read_sweep_option, with_solve
from ccmengine.model.expressions import Expression
from ccmengine.model.files.keys import checked, entries, one_of
from ccmengine.model.files.site_images import with_missing_sites, with_sites_spread
from ccmengine.model.hamiltonian.locales import as_released, with_locale_chosen
from ccmengine.model.lattice.crystal import check_operations
from ccmengine.model.lattice.geometry import MAX_CELL, as_cell
from ccmengine.model.lattice.momenta import with_path_chosen
from ccmengine.model.lattice.path_options import with_spectrum
from ccmengine.model.lattice.shells import MAX_SHELL
from ccmengine.model.materials import read_energy_unit, read_ion
from ccmengine.model.model import (
    FORMAT,
    SCALAR_COUPLINGS,
    Bond,
    Job,
    Locale,
    Matrix,
    Model,
    ModelSite,
    ModelTerm,
    Spiral,
    Triple,
    Unit,
    Vector,
)
from ccmengine.model.values import (
    MAX_MAGNITUDE,
    invalid,
    is_list,
    read_constant,
    read_count,
    read_expression,
    read_integer,
    read_list,
    read_number,
    read_switch,
    read_text,
    read_two_s,
    shown,
)
from ccmengine.states import MOST_CANDIDATES

_TERM_SITES = 4
_MOST_OPERATIONS = 2000

Vectors = tuple[tuple[float, ...], ...]


def job_from_table(table: Mapping[str, Any], *, default_name: str = "model", of_run: bool = False) -> Job:
    """Read and check a parsed model file, the [input] of a parsed export, or the input of a run."""
    _check_format(table)
    if "lattice" not in table and isinstance(table.get("input"), Mapping):
        table, of_run = table["input"], True
        _check_format(table)
    if not table:
        raise InputError("the model is empty; it needs a [lattice], [[site]] and [[bond]] tables")
    checked(table, "")
    solve = checked(table.get("solve", {}), "solve")
    model = _with_site_images(_read_model(table, default_name), table)
    # An edited copy of a preset may have lost the parameter, and a mere hint must not stop it from running.
    hint = read_text(table.get("usual_sweep", ""), "usual_sweep")
    is_stale = "=" in hint and hint.partition("=")[0].strip() not in model.parameters
    usual = None if is_stale else read_sweep_option(hint, model.parameters, "usual_sweep")
    model = replace(model, locale=_read_locale(solve.get("locale", "auto"), model), usual_sweep=usual)
    sweep, scan = (
        read_sweep(checked(table[kind], kind), model.parameters, kind, in_file=True)
        if kind in table
        else None
        for kind in ("sweep", "scan")
    )
    spectrum = with_spectrum(Spectrum(), model, checked(table.get("spectrum", {}), "spectrum"), in_file=True)
    job = Job(model, with_solve(Settings(sweep=sweep, scan=scan, spectrum=spectrum), solve, "solve."))
    if of_run and "locale" not in solve:  # every later version writes its choice
        job = as_released(job)
    check_model(job.model)
    check_job(job)
    if not of_run:
        check_poles(job)
    job = with_locale_chosen(job)
    if model.has_state:
        job = with_path_chosen(job, of_run=of_run)
    return replace(job, candidates=_read_candidates(table, job)) if "candidate" in table else job


def _with_site_images(model: Model, table: Mapping[str, Any]) -> Model:
    marked = [n for n, (entry, key) in enumerate(entries(table, "site")) if _has_images(entry, key)]
    check_lattice(model)
    if marked:
        check_parameters(model)
        check_lattice(model := with_missing_sites(model, marked))
    check_operations(model)
    return with_sites_spread(model, marked) if marked else model


def _has_images(entry: Mapping[str, Any], key: str) -> bool:
    return read_switch(entry.get("images", False), f"{key}.images")


def _read_operations(value: object) -> tuple[str, ...]:
    key = "lattice.operations"
    listed = read_list(value, key, lengths=range(_MOST_OPERATIONS + 1), example='["-y,x-y,z", "-x,-y,-z"]')
    return tuple(read_text(text, key) for text in listed)


def _read_candidates(table: Mapping[str, Any], job: Job) -> tuple[Job, ...]:
    given = read_list(
        table["candidate"], "candidate", lengths=range(1, MOST_CANDIDATES + 1), example="an export"
    )
    if job.model.has_state or not all(isinstance(x, Mapping) and "candidate" not in x for x in given):
        raise invalid("candidate", "only `ccmtui phases` writes these tables, for a model without a state")
    candidates = tuple(job_from_table(cast(Mapping[str, Any], each), of_run=True) for each in given)
    names = [span.parameter for span in job.varied]
    if not names or any(
        not x.model.has_state or [y.parameter for y in x.varied] != names for x in candidates
    ):
        raise invalid("candidate", "each needs a model state, and must sweep and scan what the model does")
    return candidates


def _check_format(table: object) -> None:
    if not isinstance(table, Mapping):
        raise InputError(f"a model must be a table, not {shown(table)}")
    version = read_integer(table.get("format", FORMAT), "format")
    if version > FORMAT:
        raise invalid("format", f"{version} is newer than this release reads ({FORMAT}); upgrade ccmtui")
    if version < 1:
        raise invalid("format", f"there is no format {version}; write format = {FORMAT}")


def _read_model(table: Mapping[str, Any], default_name: str) -> Model:
    if "lattice" not in table:
        raise invalid("lattice", "the model needs a [lattice] table with the vectors of its cell")
    lattice, state = checked(table["lattice"], "lattice"), checked(table.get("state", {}), "state")
    by_cell = one_of(lattice, "lattice", "vectors", "cell") == "cell"
    vectors = cell_vectors(lattice["cell"]) if by_cell else _read_vectors(lattice["vectors"])
    if not (listed := entries(table, "site")):
        raise invalid("site", "the model needs at least one [[site]]")
    units = tuple(_read_unit(entry, key, len(vectors), len(listed)) for entry, key in entries(table, "unit"))
    taken = {site.basis for unit in units for site in unit.sites}
    has_state = bool(units or state.keys() - {"name", "note"}) or any("direction" in x for x, _ in listed)
    sites = tuple(
        _read_site(entry, key, vectors, has_state and n not in taken) for n, (entry, key) in enumerate(listed)
    )
    optimise, unit = state.get("optimise", []), read_energy_unit(table.get("energy_unit", ""), "energy_unit")
    for _, key in (each for each, site in zip(listed, sites, strict=True) if any(site.tesla) and not unit):
        raise invalid(
            f"{key}.tesla", 'it needs a unit of energy; write energy_unit = "meV" at the top of the file'
        )
    return Model(
        name=read_text(table.get("name", ""), "name") or default_name,
        description=read_text(table.get("description", ""), "description"),
        parameters=_read_parameters(table.get("parameters", {})),
        vectors=vectors,
        sites=sites,
        bonds=tuple(
            _read_bond(entry, key, len(vectors), len(sites)) for entry, key in entries(table, "bond")
        ),
        terms=tuple(
            _read_term(entry, key, len(vectors), len(sites)) for entry, key in entries(table, "term")
        ),
        units=units,
        has_state=has_state,
        state_name=read_text(state.get("name", ""), "state.name"),
        state_note=read_text(state.get("note", ""), "state.note"),
        spiral=_read_spiral(state, len(vectors)),
        optimise=tuple(
            dict.fromkeys(
                read_text(name, "state.optimise") for name in (optimise if is_list(optimise) else [optimise])
            )
        ),
        tolerance=_length(lattice["tolerance"], "lattice.tolerance") if "tolerance" in lattice else None,
        operations=_read_operations(lattice.get("operations", [])),
        energy_unit=unit,
    )


def _read_parameters(table: object) -> dict[str, float]:
    if not isinstance(table, Mapping):
        raise invalid("parameters", f"{shown(table)} must be a table under the heading [parameters]")
    for name in table:
        check_parameter_name(read_text(name, "parameters"))
    return {name: read_constant(value, f"parameters.{name}") for name, value in table.items()}


def _numbers(
    value: object, key: str, lengths: range | list[int], example: str, limit: float = MAX_MAGNITUDE
) -> tuple[float, ...]:
    items = read_list(value, key, lengths=lengths, example=example)
    return tuple(read_constant(item, key, limit=limit) for item in items)


def _length(value: object, key: str) -> float:
    if (length := read_constant(value, key)) < 0:
        raise invalid(key, f"{shown(value)} is negative")
    return length


def _vector(value: object, key: str, lengths: range | list[int], example: str) -> Vector:
    x, y, z, *_ = *_numbers(value, key, lengths, example), 0.0, 0.0
    return x, y, z


def _triple(value: object, key: str, example: str) -> Triple:
    x, y, z = (read_expression(item, key) for item in read_list(value, key, lengths=[3], example=example))
    return x, y, z


def _matrix(value: object, key: str) -> Matrix:
    example = "[[1, 0, 0], [0, 1, 0], [0, 0, 1]]"
    x, y, z = (_triple(row, key, example) for row in read_list(value, key, lengths=[3], example=example))
    return x, y, z


def _read_vectors(value: object) -> Vectors:
    key = "lattice.vectors"
    rows = read_list(value, key, lengths=range(1, 4), example="[[1, 1], [1, -1]]")
    if not all(map(is_list, rows)):
        raise invalid(key, f"{shown(value)} must be a list of vectors, as in [[2.0]] or [[1, 1], [1, -1]]")
    example = str([1.0, 0.0, 0.0][: len(rows)])
    vectors = tuple(_numbers(row, key, range(len(rows), 4), example) for row in rows)
    if len({len(vector) for vector in vectors}) > 1:
        raise invalid(
            key, "the vectors differ in their number of entries (decimals take a point, not a comma)"
        )
    return vectors


def cell_vectors(value: object) -> Vectors:
    key = "lattice.cell"
    given = _numbers(value, key, range(1, 7), "[3.9, 3.9, 90]")
    if len(given) not in (3, 6):
        raise invalid(key, "give [a, b, gamma] or [a, b, c, alpha, beta, gamma], with the angles in degrees")
    a, b, c, *angles = given if len(given) == 6 else (*given[:2], 1.0, 90.0, 90.0, given[2])
    if min(a, b, c) <= 0 or not all(10 <= angle <= 170 for angle in angles):
        advice = "give [a, b, gamma] or [a, b, c, alpha, beta, gamma]"
        raise invalid(key, f"lengths must be positive and angles from 10 to 170 degrees; {advice}")
    alpha, beta, gamma = (0.0 if angle == 90 else cos(radians(angle)) for angle in angles)
    across = sin(radians(angles[2]))
    if len(given) == 3:
        return (a, 0.0), (b * gamma, b * across)
    y = (alpha - beta * gamma) / across
    if (height := 1 - beta**2 - y**2) < 1e-9:
        raise invalid(key, "no cell has these three angles")
    return (a, 0.0, 0.0), (b * gamma, b * across, 0.0), (c * beta, c * y, c * sqrt(height))


def _read_site(entry: Mapping[str, Any], key: str, vectors: Vectors, needs_direction: bool) -> ModelSite:
    if needs_direction and "direction" not in entry:
        advice = (
            "give one on every site that is in no unit, or leave out the whole model state to have it found"
        )
        raise invalid(key, f"the key direction is missing; {advice}")
    offset, dimension = (
        _vector(entry.get("offset", [0]), f"{key}.offset", range(1, 4), "[0, 1.0]"),
        len(vectors),
    )
    if one_of(entry, key, "position", "cartesian") == "position":
        position = _numbers(
            entry["position"], f"{key}.position", [dimension], str([0.5] * dimension), MAX_CELL
        )
    else:
        place = np.array(
            _vector(entry["cartesian"], f"{key}.cartesian", range(dimension, 4), str([1.95] * dimension))
        )
        rows = np.array([(*vector, 0.0, 0.0)[:3] for vector in vectors])
        fractions = (place @ np.linalg.pinv(rows)).round(14)
        if not np.abs(fractions).max() <= MAX_CELL:
            raise invalid(f"{key}.cartesian", f"it lies over {MAX_CELL} cells from the origin")
        beside = place - fractions @ rows
        beside[np.abs(beside) < 1e-12 * np.abs(rows).max()] = 0.0
        position, offset = (
            tuple((fractions + 0.0).tolist()),
            _vector((offset + beside).tolist(), key, [3], ""),
        )
    return ModelSite(
        position=position,
        two_s=read_two_s(entry["spin"], f"{key}.spin"),
        direction=_triple(
            entry["direction"] if needs_direction else [0, 0, -1], f"{key}.direction", "[0, 0, 1]"
        ),
        d=read_expression(entry.get("d", 0.0), f"{key}.d"),
        field=_triple(entry.get("field", [0, 0, 0]), f"{key}.field", '[0, 0, "h"]'),
        offset=offset,
        anisotropy=_matrix(entry["anisotropy"], f"{key}.anisotropy") if "anisotropy" in entry else None,
        g=(_matrix if is_list(entry["g"]) else read_expression)(entry["g"], f"{key}.g")
        if "g" in entry
        else None,
        tesla=_triple(entry.get("tesla", [0, 0, 0]), f"{key}.tesla", '[0, 0, "b"]'),
        ion=read_ion(entry["ion"], f"{key}.ion") if "ion" in entry else None,
    )


def _read_spiral(state: Mapping[str, Any], dimension: int) -> Spiral | None:
    if missing := {"axis", "turn"} - state.keys():
        if len(missing) == 1:
            raise invalid("state", f"a spiral needs both axis and turn, and {missing.pop()} is missing")
        return None
    axis = _vector(state["axis"], "state.axis", [3], "[0, 1, 0]")
    if not any(axis):
        raise invalid("state.axis", "[0, 0, 0] points nowhere")
    example = str(["2*pi/3", 0, 0][:dimension]).replace("'", '"')
    turn = read_list(state["turn"], "state.turn", lengths=[dimension], example=example)
    return Spiral(axis, tuple(read_expression(entry, "state.turn") for entry in turn))


def _read_bond(entry: Mapping[str, Any], key: str, dimension: int, site_count: int) -> Bond:
    ways = [name for name in ("shell", "distance", "cell") if name in entry]
    if not entry.keys() & {"shell", "distance", "sites"}:
        raise invalid(
            key, "say which pairs it joins, with shell = 1, a distance, or sites = [1, 2] and a cell"
        )
    if len(ways) > 1:
        raise invalid(f"{key}.{ways[1]}", f"a bond takes either a {ways[0]} or a {ways[1]}, not both")
    if entry.keys() & {"j", "delta"} and entry.keys() & {"jx", "jy", "jz"}:
        raise invalid(key, "give either j and delta, or jx, jy and jz, not both")
    if "delta" in entry and "j" not in entry:
        raise invalid(key, "the key j is missing, and delta multiplies it")
    readers: dict[str, Any] = dict.fromkeys(SCALAR_COUPLINGS, read_expression) | {
        "exchange": _matrix,
        "dm": lambda value, key: _triple(value, key, '[0, 0, "dz"]'),
    }
    couplings = {name: read(entry[name], f"{key}.{name}") for name, read in readers.items() if name in entry}
    locale = read_switch(entry["locale"], f"{key}.locale") if "locale" in entry else None
    if not couplings and locale is None:
        raise invalid(key, "it has no coupling; give j, or jx, jy and jz, or exchange, dm or biquadratic")
    is_listed, images = ways in ([], ["cell"]), _has_images(entry, key)
    if images and not is_listed:
        raise invalid(
            f"{key}.images", f"it spreads one pair; give sites and a cell in place of the {ways[0]}"
        )
    return Bond(
        shell=read_count(entry["shell"], f"{key}.shell", limit=MAX_SHELL) if "shell" in entry else None,
        distance=_length(entry["distance"], f"{key}.distance") if "distance" in entry else None,
        sites=_read_ends(entry["sites"], f"{key}.sites", site_count) if "sites" in entry else None,
        cell=_read_cell(entry.get("cell", [0] * dimension), f"{key}.cell", dimension) if is_listed else None,
        locale=locale,
        images=images,
        **couplings,
    )


def _read_term(entry: Mapping[str, Any], key: str, dimension: int, site_count: int) -> ModelTerm:
    return ModelTerm(
        sites=_read_group(entry, key, dimension, site_count, _TERM_SITES),
        operator=" ".join(read_text(entry["operator"], f"{key}.operator").split()),
        coupling=read_expression(entry.get("coupling", 1.0), f"{key}.coupling"),
        locale=read_switch(entry["locale"], f"{key}.locale") if "locale" in entry else None,
        images=_has_images(entry, key),
    )


def _read_unit(entry: Mapping[str, Any], key: str, dimension: int, site_count: int) -> Unit:
    sites, state, key = (
        _read_group(entry, key, dimension, site_count, site_count),
        entry.get("state"),
        f"{key}.state",
    )
    if state is None:
        return Unit(sites)
    if not isinstance(state, Mapping) or not state:
        raise invalid(
            key, f'{shown(state)} must give amplitudes, as in {{ "1/2 -1/2" = 1, "-1/2 1/2" = -1 }}'
        )
    amplitudes: dict[tuple[int, ...], Expression] = {}
    for text, amplitude in state.items():
        doubled = [2 * read_number(word, key) for word in read_text(text, key).replace(",", " ").split()]
        if len(doubled) != len(sites) or not all(x.is_integer() for x in doubled):
            problem = f"must list one value of sz for each of the {len(sites)} sites, with spaces between"
            raise invalid(key, f"the key {shown(text)} {problem}")
        if tuple(map(int, doubled)) in amplitudes:
            raise invalid(key, f"the key {shown(text)} repeats another")
        amplitudes[tuple(map(int, doubled))] = read_expression(amplitude, key)
    return Unit(sites, tuple(amplitudes.items()))


def _read_group(
    entry: Mapping[str, Any], key: str, dimension: int, site_count: int, most: int
) -> tuple[Site, ...]:
    """The `sites` of an entry, each in its one of `cells`."""
    bases = _read_site_numbers(entry["sites"], f"{key}.sites", site_count, range(1, most + 1))
    example = str([[0] * dimension, [1, 0, 0][:dimension]])
    given = read_list(
        entry.get("cells", [[0] * dimension] * len(bases)),
        f"{key}.cells",
        lengths=range(1, 999),
        example=example,
    )
    if len(given) != len(bases):
        raise invalid(
            f"{key}.cells", f"it has {len(given)} entries, but needs one for each of the {len(bases)} sites"
        )
    cells = (as_cell(_read_cell(cell, f"{key}.cells", dimension)) for cell in given)
    sites = tuple(map(Site, bases, cells))
    for site in (site for site in sites if sites.count(site) > 1):
        place = list(site.cell[:dimension])
        raise invalid(
            f"{key}.sites",
            f"site {site.basis + 1} in cell {place} is listed twice; see cells",
        )
    return sites


def _read_site_numbers(value: object, key: str, site_count: int, lengths: range) -> list[int]:
    numbers = [read_integer(item, key) for item in read_list(value, key, lengths=lengths, example="[1, 2]")]
    for number in numbers:
        if not 1 <= number <= site_count:
            raise invalid(key, f"there is no site {number}; sites count from 1 to {site_count}")
    return [number - 1 for number in numbers]


def _read_ends(value: object, key: str, site_count: int) -> tuple[int, int]:
    first, second = _read_site_numbers(value, key, site_count, range(2, 3))
    return first, second


def _read_cell(value: object, key: str, dimension: int) -> tuple[int, ...]:
    offsets = _numbers(value, key, [dimension], str([1, 0, 0][:dimension]), MAX_CELL)
    return tuple(read_integer(offset, key) for offset in offsets)


def _read_locale(value: Any, model: Model) -> Locale:
    items = [x.strip().lower() if isinstance(x, str) else x for x in (value if is_list(value) else [value])]
    if items == ["auto"]:
        return Locale(is_automatic=True)
    names = [f"bond {item}" if type(item) is int else item for item in items if item != "nearest"]
    known = [model.entry_name(place) for place in range(len(model.entries))]
    if not items or not all(isinstance(name, str) and name in known for name in names):
        advice = 'write "auto", or list "nearest" and the numbers of entries, as in ["nearest", 2, "term 1"]'
        raise invalid("solve.locale", f"{shown(value)} names no graph of this model; {advice}")
    return Locale("nearest" in items, tuple(sorted(set(map(known.index, names)))))

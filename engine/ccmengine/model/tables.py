"""The tables of a model file, turned into a Job."""

from collections.abc import Mapping
from typing import Any

from ccmengine.errors import InputError
from ccmengine.model.checks import check_model, check_parameter_name
from ccmengine.model.geometry import MAX_CELL, MAX_SHELL
from ccmengine.model.model import BOND_COUPLINGS, FORMAT, Bond, Job, Model, ModelSite
from ccmengine.model.options import read_sweep, with_solve
from ccmengine.model.values import (
    MAX_MAGNITUDE,
    invalid,
    is_list,
    label,
    read_count,
    read_coupling,
    read_integer,
    read_list,
    read_number,
    read_switch,
    read_text,
    read_two_s,
    shown,
    suggestion,
    too_large,
)
from ccmengine.settings import Settings

MAX_ENTRIES = {"site": 128, "bond": 2000}

_SWEEP_KEYS = ("parameter", "start", "stop", "step")
_KEYS = {
    "": ("format", "name", "description", "parameters", "lattice", "site", "bond", "solve", "sweep"),
    "lattice": ("vectors",),
    "site": ("position", "spin", "direction", "d", "field", "offset"),
    "bond": ("shell", "sites", "cell", *BOND_COUPLINGS, "locale"),
    "solve": ("scheme", "orders", "flips", "measure", "symmetry"),
    "sweep": _SWEEP_KEYS,
}
_REQUIRED = {"lattice": ("vectors",), "site": ("position", "spin", "direction"), "sweep": _SWEEP_KEYS}


def job_from_table(table: Mapping[str, Any], *, default_name: str = "model") -> Job:
    """Read and check a parsed model file, or the [input] of a parsed export."""
    _check_format(table)
    if "lattice" not in table and isinstance(table.get("input"), Mapping):
        table = table["input"]
        _check_format(table)
    if not table:
        raise InputError("the model is empty; it needs a [lattice], [[site]] and [[bond]] tables")
    _checked(table, "")
    model = _read_model(table, default_name)
    check_model(model)
    settings = Settings()
    if "sweep" in table:
        settings = Settings(
            sweep=read_sweep(_checked(table["sweep"], "sweep"), model.parameters, in_file=True)
        )
    return Job(model, with_solve(settings, _checked(table.get("solve", {}), "solve"), "solve."))


def _check_format(table: object) -> None:
    if not isinstance(table, Mapping):
        raise InputError(f"a model must be a table, not {shown(table)}")
    version = read_integer(table.get("format", FORMAT), "format")
    if version > FORMAT:
        raise invalid("format", f"{version} is newer than this release reads ({FORMAT}); upgrade ccmtui")
    if version < 1:
        raise invalid("format", f"there is no format {version}; write format = {FORMAT}")


def _checked(table: object, key: str) -> Mapping[str, Any]:
    """The table at `key`, once it has all the keys it needs and no others."""
    kind = key.partition(".")[0]
    if not isinstance(table, Mapping):
        header = f"[[{kind}]]" if kind in MAX_ENTRIES else f"[{kind}]"
        raise invalid(key, f"{shown(table)} must be a table under the heading {header}")
    for name in table:
        if name not in _KEYS[kind]:
            where = f"{label(key) if '.' in key else f'[{key}]'}: " if key else ""
            message = f"{where}unknown key {shown(name)}; {_place_for(name, kind)}"
            raise InputError(message, key=f"{key}.{name}" if key else str(name))
    for name in _REQUIRED.get(kind, ()):
        if name not in table:
            raise invalid(key, f"the key {name} is missing")
    return table


def _place_for(name: str, kind: str) -> str:
    hint = suggestion(name, _KEYS[kind])
    home = next((other for other, names in _KEYS.items() if name in names), None)
    if home is None or (name, kind) in (("sites", ""), ("site", "bond")):
        return hint
    if not home:
        return "it belongs at the top of the file, above every heading"
    return f"it belongs under [[{home}]]" if home in MAX_ENTRIES else f"it belongs under [{home}]"


def _entries(table: Mapping[str, Any], kind: str) -> list[tuple[Mapping[str, Any], str]]:
    given = table.get(kind, [])
    entries = list(given) if is_list(given) else [given]
    if len(entries) > MAX_ENTRIES[kind]:
        raise too_large(kind, f"{len(entries)} entries are too many; the limit is {MAX_ENTRIES[kind]}")
    return [(_checked(entry, f"{kind}.{n}"), f"{kind}.{n}") for n, entry in enumerate(entries, 1)]


def _read_model(table: Mapping[str, Any], default_name: str) -> Model:
    if "lattice" not in table:
        raise invalid("lattice", "the model needs a [lattice] table with the vectors of its magnetic cell")
    vectors = _read_vectors(_checked(table["lattice"], "lattice")["vectors"])
    sites = tuple(_read_site(entry, key, len(vectors)) for entry, key in _entries(table, "site"))
    if not sites:
        raise invalid("site", "the model needs at least one [[site]]")
    return Model(
        name=read_text(table.get("name", ""), "name") or default_name,
        description=read_text(table.get("description", ""), "description"),
        parameters=_read_parameters(table.get("parameters", {})),
        vectors=vectors,
        sites=sites,
        bonds=tuple(
            _read_bond(entry, key, len(vectors), len(sites)) for entry, key in _entries(table, "bond")
        ),
    )


def _read_parameters(table: object) -> dict[str, float]:
    if not isinstance(table, Mapping):
        raise invalid("parameters", f"{shown(table)} must be a table under the heading [parameters]")
    for name in table:
        check_parameter_name(read_text(name, "parameters"))
    return {name: read_number(value, f"parameters.{name}") for name, value in table.items()}


def _numbers(
    value: object, key: str, lengths: range | list[int], example: str, limit: float = MAX_MAGNITUDE
) -> tuple[float, ...]:
    items = read_list(value, key, lengths=lengths, example=example)
    return tuple(read_number(item, key, limit=limit) for item in items)


def _read_vectors(value: object) -> tuple[tuple[float, ...], ...]:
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


def _read_site(entry: Mapping[str, Any], key: str, dimension: int) -> ModelSite:
    x, y, z = _numbers(entry["direction"], f"{key}.direction", [3], "[0, 0, 1]")
    if not (x or y or z):
        raise invalid(f"{key}.direction", "[0, 0, 0] points nowhere")
    field = read_list(entry.get("field", [0, 0, 0]), f"{key}.field", lengths=[3], example='[0, 0, "h"]')
    hx, hy, hz = (read_coupling(component, f"{key}.field") for component in field)
    offset = (*_numbers(entry.get("offset", [0]), f"{key}.offset", range(1, 4), "[0, 1.0]"), 0.0, 0.0)
    return ModelSite(
        position=_numbers(
            entry["position"], f"{key}.position", [dimension], str([0.5] * dimension), MAX_CELL
        ),
        two_s=read_two_s(entry["spin"], f"{key}.spin"),
        direction=(x, y, z),
        d=read_coupling(entry.get("d", 0.0), f"{key}.d"),
        field=(hx, hy, hz),
        offset=(offset[0], offset[1], offset[2]),
    )


def _read_bond(entry: Mapping[str, Any], key: str, dimension: int, site_count: int) -> Bond:
    if "shell" not in entry and "sites" not in entry:
        raise invalid(key, "say which pairs it joins, with shell = 1 or with sites = [1, 2] and a cell")
    if "shell" in entry and "cell" in entry:
        raise invalid(f"{key}.cell", "a bond takes either a shell or a cell, not both")
    if entry.keys() & {"j", "delta"} and entry.keys() & {"jx", "jy", "jz"}:
        raise invalid(key, "give either j and delta, or jx, jy and jz, not both")
    if "delta" in entry and "j" not in entry:
        raise invalid(key, "the key j is missing, and delta multiplies it")
    couplings = {
        name: read_coupling(entry[name], f"{key}.{name}") for name in BOND_COUPLINGS if name in entry
    }
    locale = read_switch(entry["locale"], f"{key}.locale") if "locale" in entry else None
    if not couplings and locale is None:
        raise invalid(key, "it has no coupling; give j, or jx, jy and jz, or biquadratic")
    shell = read_count(entry["shell"], f"{key}.shell", limit=MAX_SHELL) if "shell" in entry else None
    return Bond(
        shell=shell,
        sites=_read_ends(entry["sites"], f"{key}.sites", site_count) if "sites" in entry else None,
        cell=None if shell else _read_cell(entry.get("cell", [0] * dimension), f"{key}.cell", dimension),
        locale=locale,
        **couplings,
    )


def _read_ends(value: object, key: str, site_count: int) -> tuple[int, int]:
    first, second = (read_integer(item, key) for item in read_list(value, key, lengths=[2], example="[1, 2]"))
    for number in (first, second):
        if not 1 <= number <= site_count:
            raise invalid(key, f"there is no site {number}; sites count from 1 to {site_count}")
    return first - 1, second - 1


def _read_cell(value: object, key: str, dimension: int) -> tuple[int, ...]:
    offsets = _numbers(value, key, [dimension], str([1, 0, 0][:dimension]), MAX_CELL)
    return tuple(read_integer(offset, key) for offset in offsets)

"""The keys of a model file, and what to tell someone who writes another."""

import re
from collections.abc import Mapping
from typing import Any

from ccmengine.core.errors import InputError
from ccmengine.model.model import BOND_COUPLINGS
from ccmengine.model.values import invalid, is_list, label, nearest, shown, suggestion, too_large

MAX_ENTRIES = {"site": 128, "bond": 2000, "term": 500, "unit": 128}

_SWEEP_KEYS = ("parameter", "start", "stop", "step")
_KEYS = {
    "": (
        "format",
        "name",
        "description",
        "usual_sweep",
        "energy_unit",
        "parameters",
        "lattice",
        "state",
        "site",
        "bond",
        "term",
        "unit",
        "solve",
        "sweep",
        "scan",
        "spectrum",
        "candidate",
    ),
    "lattice": ("vectors", "cell", "tolerance", "operations"),
    "state": ("axis", "turn", "optimise", "name", "note"),
    "site": (
        "position",
        "cartesian",
        "spin",
        "direction",
        "d",
        "anisotropy",
        "field",
        "offset",
        "g",
        "tesla",
        "ion",
        "images",
    ),
    "bond": ("shell", "distance", "sites", "cell", *BOND_COUPLINGS, "locale", "images"),
    "term": ("sites", "cells", "operator", "coupling", "locale", "images"),
    "unit": ("sites", "cells", "state"),
    "solve": ("scheme", "orders", "flips", "measure", "symmetry", "singles", "locale"),
    "sweep": _SWEEP_KEYS,
    "scan": _SWEEP_KEYS,
    "spectrum": ("path", "points", "units", "cell", "frame", "powder"),
}
_REQUIRED = {
    "site": ("spin",),
    "unit": ("sites",),
    "term": ("sites", "operator"),
    "sweep": _SWEEP_KEYS,
    "scan": _SWEEP_KEYS,
}

_ANISOTROPY = "write single-ion terms under [[site]] as anisotropy, a symmetric 3 x 3 matrix K for s . K s"
_EXCHANGE = "write such a term under [[bond]] as exchange, a 3 x 3 matrix J for s_a . J s_b"
_DM = "write a Dzyaloshinskii-Moriya vector under [[bond]] as dm = [x, y, z], for D . (s_a x s_b)"
_TERM = 'write it as a [[term]], with its sites and an operator such as "dot(s1, s2)*dot(s3, s4)"'
_FIELD = "write a field under [[site]] as field = [x, y, z], for -field . s, or as tesla = [x, y, z]"
# Names from papers and other programs. The nearest key by spelling would often be another term of H.
_TERMS = (
    ("site", r"[dka]_?[xyz]{1,2}|[dk]_?[0-9]|[eka]|b2[02]|sia|single_?ion.*|easy_?(axis|plane)", _ANISOTROPY),
    ("site", r"[hb]_?[xyz]?|field_?[xyz]|zeeman", _FIELD),
    ("site", r"g_?(factor|tensor|par|perp|[xyz]{1,2})", "write it as g, a number or a 3 x 3 matrix"),
    ("bond", r"d_?[xyz0-9]?|dm_?(i|[xyz]|vec.*)|dzyalo.*", _DM),
    ("bond", r"j_?([xyz]{2}|pm|pp|zpm|perp|par)|k_?[xyz]?|kitaev|gamma.*|anisotropy|matrix", _EXCHANGE),
    ("bond", r"j_?[0-9]+", "give each coupling a [[bond]] of its own, with its shell and j"),
    ("bond", r"ring.*|cyclic.*|j_?(c|ring|4s|chi)|q|chi.*|bicubic", _TERM),
    ("site", r"b_?[46]_?-?[0-6]|cubic|quartic", _TERM),
)


def checked(table: object, key: str) -> Mapping[str, Any]:
    """The table at `key`, once it has all the keys it needs and no others."""
    kind = key.partition(".")[0]
    if not isinstance(table, Mapping):
        raise invalid(key, f"{shown(table)} must be a table under the heading {_heading(kind)}")
    for name in table:
        if name not in _KEYS[kind]:
            where = f"{label(key) if '.' in key else f'[{key}]'}: " if key else ""
            message = f"{where}unknown key {shown(name)}; {_hint(str(name), kind)}"
            raise InputError(message, key=f"{key}.{name}" if key else str(name))
    for name in _REQUIRED.get(kind, ()):
        if name not in table:
            raise invalid(key, f"the key {name} is missing")
    return table


def entries(table: Mapping[str, Any], kind: str) -> list[tuple[Mapping[str, Any], str]]:
    """Each [[site]], or each entry of another list, with its key."""
    given = table.get(kind, [])
    listed = list(given) if is_list(given) else [given]
    if len(listed) > MAX_ENTRIES[kind]:
        raise too_large(kind, f"{len(listed)} entries are too many; the limit is {MAX_ENTRIES[kind]}")
    return [(checked(entry, f"{kind}.{n}"), f"{kind}.{n}") for n, entry in enumerate(listed, 1)]


def one_of(table: Mapping[str, Any], key: str, usual: str, other: str) -> str:
    """Which of two keys that replace each other the table has."""
    if usual in table and other in table:
        raise invalid(f"{key}.{other}", f"give either {usual} or {other}, not both")
    if usual not in table and other not in table:
        raise invalid(key, f"the key {usual} is missing")
    return usual if usual in table else other


def _hint(name: str, kind: str) -> str:
    for table, pattern, advice in _TERMS:
        if table == kind and re.fullmatch(pattern, name, re.IGNORECASE):
            return advice
    home = next((other for other, names in _KEYS.items() if name in names), None)
    if home is None or nearest(name, _KEYS[kind]):
        return suggestion(name, _KEYS[kind])
    return (
        f"it belongs under {_heading(home)}"
        if home
        else "it belongs at the top of the file, above every heading"
    )


def _heading(kind: str) -> str:
    return f"[[{kind}]]" if kind in MAX_ENTRIES else f"[{kind}]"

"""The momenta of a spectrum as users give them, in a [spectrum] table or in options."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from ccmengine.core.settings import Spectrum
from ccmengine.model.lattice.geometry import lattice_vectors
from ccmengine.model.lattice.momenta import STEPS, extent, from_rlu, in_rlu
from ccmengine.model.lattice.powder import DIRECTIONS
from ccmengine.model.lattice.special_points import special_points
from ccmengine.model.model import Model, Vector
from ccmengine.model.values import (
    invalid,
    is_list,
    read_constant,
    read_count,
    read_list,
    read_text,
    shown,
    too_large,
)

MAX_MOMENTA = 10_000
CARTESIAN, RLU = "cartesian", "rlu"
ROTATING, LABORATORY = "rotating", "laboratory"
# The key in a file, for each option.
PATH_OPTIONS = {
    "path": "path",
    "path_points": "points",
    "path_units": "units",
    "frame": "frame",
    "powder": "powder",
}
_MAX_PHASE = 1e6  # across a cell; rounding would soon be felt beyond it
_CENTRE = ("GAMMA", "Γ")

Cell = tuple[tuple[float, ...], ...]


def with_spectrum(spectrum: Spectrum, model: Model, given: Mapping[str, Any], *, in_file: bool) -> Spectrum:
    """Apply the keys of a [spectrum] table. Blank text restores a default."""
    keys = {key: f"spectrum.{key}" if in_file else option for option, key in PATH_OPTIONS.items()}
    if "units" in given:
        is_rlu = _read_choice(given["units"], keys["units"], CARTESIAN, RLU)
        cell = _read_cell(given["cell"], model) if "cell" in given else spectrum.cell or model.vectors
        spectrum = replace(spectrum, cell=cell if is_rlu else ())
        if is_rlu and "path" not in given:
            spectrum = replace(spectrum, path=tuple(_in_cell(x, cell, keys["units"]) for x in spectrum.path))
    if "cell" in given and not spectrum.cell:
        raise invalid(
            "spectrum.cell", 'it is the cell that reciprocal units refer to, and needs units = "rlu"'
        )
    if "frame" in given:
        spectrum = replace(
            spectrum, in_laboratory=_read_choice(given["frame"], keys["frame"], ROTATING, LABORATORY)
        )
    if "path" in given:
        path = _read_path(given["path"], model, spectrum.cell, keys["path"])
        spectrum = replace(spectrum, path=path, powder=None if path else spectrum.powder)
    if "powder" in given:
        spectrum = replace(spectrum, powder=_read_radius(given["powder"], model, keys["powder"]))
        if spectrum.powder and spectrum.path and "path" in given:
            raise invalid(keys["powder"], "a powder average has no path; give only one of them")
        if spectrum.powder:
            spectrum = replace(spectrum, path=(), points=None, in_laboratory=True)
    if "points" in given:
        points = given["points"]
        count = None if points == "" else read_count(points, keys["points"], limit=MAX_MOMENTA)
        spectrum = replace(spectrum, points=count)
    corners = len(spectrum.path) or (len(special_points(model)[1]) if spectrum.points else 0)
    total = (
        (spectrum.points or 0) * DIRECTIONS
        if spectrum.powder
        else (corners - 1) * (spectrum.points or STEPS) + 1
    )
    if total > MAX_MOMENTA:
        raise too_large(keys["points"], f"{total} momenta are too many; the limit is {MAX_MOMENTA}")
    return spectrum


def typed_corners(spectrum: Spectrum) -> tuple[tuple[float, ...], ...]:
    """In the units in which they are given."""
    if not (spectrum.cell and spectrum.path):
        return spectrum.path
    return tuple(map(tuple, in_rlu(spectrum.cell, np.array(spectrum.path)).tolist()))


def _read_choice(value: object, key: str, usual: str, other: str) -> bool:
    """Whether it is the other."""
    word = read_text(value, key).strip().lower().replace(".", "")
    if word not in ("", usual, other):
        raise invalid(key, f"{shown(value)} is neither {usual} nor {other}")
    return word == other


def _read_cell(value: object, model: Model) -> Cell:
    key, shape = "spectrum.cell", np.shape(model.vectors)
    rows = read_list(value, key, lengths=shape[:1], example="the vectors of [lattice]")
    cell = tuple(
        tuple(
            read_constant(x, key) for x in read_list(row, key, lengths=shape[1:], example="a lattice vector")
        )
        for row in rows
    )
    if np.linalg.matrix_rank(cell) < model.dimension:
        raise invalid(key, "the vectors are not independent")
    return cell


def _read_radius(value: object, model: Model, key: str) -> float | None:
    if isinstance(value, str) and value.strip().lower() in ("", "none"):
        return None
    radius = read_constant(value, key)
    if not 0 < radius * np.abs(lattice_vectors(model)).max() < _MAX_PHASE:
        raise invalid(
            key, f"{shown(value)} must be the largest momentum, in radians per unit length, such as 3"
        )
    return radius


def _in_cell(corner: Vector, cell: Cell, key: str) -> Vector:
    rounded = from_rlu(cell, in_rlu(cell, np.array(corner)))
    if not np.allclose(rounded, corner, 1e-9, 1e-9 / np.abs(cell).max()):
        raise invalid(
            key, "the path leaves the plane or the line of the lattice, so it has no reciprocal units"
        )
    return rounded


def _read_path(value: Any, model: Model, cell: Cell, key: str) -> tuple[Vector, ...]:
    corners: list[Any] = []
    if isinstance(value, str):
        for part in [] if value.strip().lower() in ("none", "auto") else value.split(";"):
            words = re.split(r"[\s,>-]+", part.strip())
            is_letters = all(_is_letter(word) for word in words)
            corners += words if is_letters else [part] * bool(part.strip())
    elif not is_list(value) or not (corners := list(islice(value, MAX_MOMENTA + 1))):
        raise invalid(key, f'{shown(value)} must list the corners, as in [[0, 0], ["pi", 0]] or "G X M G"')
    return tuple(_read_corner(corner, model, cell, key) for corner in corners)


def _is_letter(word: str) -> bool:
    return word.upper() in _CENTRE or (len(word) == 1 and word.isalpha() and word != "π")


def _read_corner(corner: Any, model: Model, cell: Cell, key: str) -> Vector:
    if isinstance(corner, str) and _is_letter(letter := corner.strip().upper().replace("Π", "π")):
        named = special_points(model)[0]
        if letter not in (*named, *_CENTRE):
            raise invalid(key, f"this lattice has no point {shown(letter)}; choose from {', '.join(named)}")
        x, y, z = named.get(letter, named["G"]).tolist()
        return _in_cell((x, y, z), cell, key) if cell else (x, y, z)
    if isinstance(corner, str):
        text = corner.strip() or " "
        is_bracketed = text[0] + text[-1] == "[]" or ("," in text and text[0] + text[-1] == "()")
        entries = (text[1:-1] if is_bracketed else text).split(",")
    else:
        entries = list(islice(corner, 4)) if is_list(corner) else [corner]
    example = ("0,0; 1/2,0", "[[0, 0], [0.5, 0]]") if cell else ("0,0; pi,0", '[[0, 0], ["pi", 0]]')
    advice = 'write corners as "{}", or in a file as {}'.format(*example)
    if not model.dimension <= len(entries) <= 3:
        problem = (
            f"is not a momentum of a lattice in {model.dimension} dimension{'s' * (model.dimension > 1)}"
        )
        raise invalid(key, f"{shown(corner)} {problem}; {advice}")
    given = np.array([*(read_constant(entry, key) for entry in entries), 0.0, 0.0][:3])
    # Across a real plane or chain, momentum still changes the form factor and what neutrons see.
    is_open = np.arange(3) < model.dimension if cell else extent(model) | model.is_material
    if (given.astype(bool) & ~is_open).any():
        raise invalid(
            key, f"{shown(corner)} points along an axis on which the model does not extend; {advice}"
        )
    x, y, z = from_rlu(cell, given[: model.dimension]) if cell else given.tolist()
    if np.abs(lattice_vectors(model) @ (x, y, z)).max() > _MAX_PHASE:
        raise too_large(key, f"{shown(corner)} is too large; momenta are in radians per unit length")
    return x, y, z

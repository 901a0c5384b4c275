"""The momenta of a spectrum as users give them, in a [spectrum] table or in options."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from ccmengine.core.settings import Spectrum
from ccmengine.model.lattice.geometry import lattice_vectors
from ccmengine.model.lattice.momenta import DIRECTIONS, STEPS, extent, from_rlu, in_rlu, special_points
from ccmengine.model.model import Model, Vector, Vectors
from ccmengine.model.values import (
    invalid,
    is_blank,
    is_list,
    read_constant,
    read_constants,
    read_count,
    read_list,
    read_text,
    shown,
    too_large,
)

_MAX_MOMENTA = 10_000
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


def with_spectrum(spectrum: Spectrum, model: Model, given: Mapping[str, Any], *, in_file: bool) -> Spectrum:
    """Apply the keys of a [spectrum] table. Blank text restores a default."""
    keys = {key: f"spectrum.{key}" if in_file else option for option, key in PATH_OPTIONS.items()}
    if "units" in given:
        spectrum = _with_units(spectrum, model, given, keys["units"])
    if "cell" in given and not spectrum.cell:
        problem = 'it is the cell that reciprocal units refer to, and needs units = "rlu"'
        raise invalid("spectrum.cell", problem)
    if "frame" in given:
        frame = _read_choice(given["frame"], keys["frame"], ROTATING, LABORATORY)
        spectrum = replace(spectrum, in_laboratory=frame == LABORATORY)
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
        count = None if points == "" else read_count(points, keys["points"], limit=_MAX_MOMENTA)
        spectrum = replace(spectrum, points=count)
    if (total := _momentum_count(spectrum, model)) > _MAX_MOMENTA:
        raise too_large(keys["points"], f"{total} momenta are too many; the limit is {_MAX_MOMENTA}")
    return spectrum


def typed_corners(spectrum: Spectrum) -> tuple[tuple[float, ...], ...]:
    """The corners of a path in the units in which they are given."""
    if not (spectrum.cell and spectrum.path):
        return spectrum.path
    return tuple(map(tuple, in_rlu(spectrum.cell, np.array(spectrum.path)).tolist()))


def _with_units(spectrum: Spectrum, model: Model, given: Mapping[str, Any], key: str) -> Spectrum:
    units = _read_choice(given["units"], key, CARTESIAN, RLU)
    cell = _read_cell(given["cell"], model) if "cell" in given else spectrum.cell or model.vectors
    if units == CARTESIAN:
        return replace(spectrum, cell=())
    path = () if "path" in given else tuple(_in_cell(corner, cell, key) for corner in spectrum.path)
    return replace(spectrum, cell=cell, path=path)


def _momentum_count(spectrum: Spectrum, model: Model) -> int:
    """How many momenta are asked for. Where all is left to the defaults, which are few, it is 0."""
    if spectrum.powder:
        return (spectrum.points or 0) * DIRECTIONS
    if not (spectrum.path or spectrum.points):
        return 0
    corners = len(spectrum.path or special_points(model)[1])
    return (corners - 1) * (spectrum.points or STEPS) + 1


def _read_choice(value: object, key: str, usual: str, other: str) -> str:
    word = read_text(value, key).strip().lower().replace(".", "")
    if word not in ("", usual, other):
        raise invalid(key, f"{shown(value)} is neither {usual} nor {other}")
    return word or usual


def _read_cell(value: object, model: Model) -> Vectors:
    key, shape = "spectrum.cell", np.shape(model.vectors)
    rows = read_list(value, key, lengths=shape[:1], example="the vectors of [lattice]")
    cell = tuple(read_constants(row, key, shape[1:], "a lattice vector") for row in rows)
    if np.linalg.matrix_rank(cell) < model.dimension:
        raise invalid(key, "the vectors are not independent")
    return cell


def _read_radius(value: object, model: Model, key: str) -> float | None:
    if is_blank(value):
        return None
    radius = read_constant(value, key)
    if not 0 < radius * np.abs(lattice_vectors(model)).max() < _MAX_PHASE:
        meaning = "the largest momentum, in radians per unit length"
        raise invalid(key, f"{shown(value)} must be {meaning}, such as 3")
    return radius


def _in_cell(corner: Vector, cell: Vectors, key: str) -> Vector:
    rounded = from_rlu(cell, in_rlu(cell, np.array(corner)))
    if not np.allclose(rounded, corner, 1e-9, 1e-9 / np.abs(cell).max()):
        problem = "the path leaves the plane or the line of the lattice"
        raise invalid(key, f"{problem}, so it has no reciprocal units")
    return rounded


def _read_path(value: Any, model: Model, cell: Vectors, key: str) -> tuple[Vector, ...]:
    corners: list[Any] = []
    if isinstance(value, str):
        if value.strip().lower() in ("none", "auto"):
            return ()
        for piece in filter(str.strip, value.split(";")):
            words = re.split(r"[\s,>-]+", piece.strip())
            corners += words if all(map(_is_letter, words)) else [piece]
    elif not is_list(value) or not (corners := list(islice(value, _MAX_MOMENTA + 1))):
        raise invalid(key, f'{shown(value)} must list the corners, as in [[0, 0], ["pi", 0]] or "G X M G"')
    return tuple(_read_corner(corner, model, cell, key) for corner in corners)


def _is_letter(word: str) -> bool:
    return word.upper() in _CENTRE or (len(word) == 1 and word.isalpha() and word != "π")


def _read_corner(corner: Any, model: Model, cell: Vectors, key: str) -> Vector:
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
        space = "1 dimension" if model.dimension == 1 else f"{model.dimension} dimensions"
        raise invalid(key, f"{shown(corner)} is not a momentum of a lattice in {space}; {advice}")
    given = np.array([*(read_constant(entry, key) for entry in entries), 0.0, 0.0][:3])
    # Across a real plane or chain, momentum still changes the form factor and what neutrons see.
    is_open = np.arange(3) < model.dimension if cell else extent(model) | model.is_material
    if (given.astype(bool) & ~is_open).any():
        problem = "points along an axis on which the model does not extend"
        raise invalid(key, f"{shown(corner)} {problem}; {advice}")
    x, y, z = from_rlu(cell, given[: model.dimension]) if cell else given.tolist()
    if np.abs(lattice_vectors(model) @ (x, y, z)).max() > _MAX_PHASE:
        raise too_large(key, f"{shown(corner)} is too large; momenta are in radians per unit length")
    return x, y, z

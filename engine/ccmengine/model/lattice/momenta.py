"""The path of momenta along which a spectrum is taken."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import islice, pairwise
from typing import Any

import numpy as np

from ccmengine.core.settings import Spectrum
from ccmengine.model.lattice.geometry import Floats, cartesian_momenta, home_positions, lattice_vectors
from ccmengine.model.lattice.special_points import released_points, special_points
from ccmengine.model.model import Job, Model, Vector
from ccmengine.model.values import invalid, is_list, read_constant, read_count, shown, too_large

MAX_MOMENTA = 10_000
MOMENTUM_UNIT = "radians per unit length"
_STEPS = 10  # on each leg, by default
_MAX_PHASE = 1e6  # across a cell; rounding would soon be felt beyond it
_CENTRE = ("GAMMA", "Γ")


@dataclass(frozen=True, eq=False)
class MomentumPath:
    """`labels` names each corner by its step: a letter, with G for the centre, or else its components."""

    momenta: Floats  # [step, 3], Cartesian
    distances: Floats  # along the path
    labels: dict[int, str]


def momentum_path(job: Job) -> MomentumPath:
    named, usual = special_points(job.model)
    given = job.settings.spectrum
    corners = np.array(given.path or [named[letter] for letter in usual])
    momenta, labels = [corners[0]], {0: _label(corners[0], job.model)}
    for start, end in pairwise(corners):
        momenta += list(np.linspace(start, end, (given.points or _STEPS) + 1)[1:])
        labels[len(momenta) - 1] = _label(end, job.model)
    lengths = np.linalg.norm(np.diff(momenta, axis=0), axis=1)
    return MomentumPath(np.array(momenta) + 0.0, np.concatenate([[0.0], np.cumsum(lengths)]), labels)


def with_path_chosen(job: Job, *, of_run: bool = False) -> Job:
    """Write out a default path that has changed since version 0.2, so that a run's modes keep their momenta."""
    spectrum = job.settings.spectrum
    if spectrum.path or not job.settings.has_spectrum:
        return job
    own, released = (
        tuple((x, y, z) for x, y, z in (named[letter].tolist() for letter in letters))
        for named, letters in (special_points(job.model), released_points(job.model))
    )
    if own == released:
        return job
    return replace(
        job, settings=replace(job.settings, spectrum=replace(spectrum, path=released if of_run else own))
    )


def momentum_at(model: Model, phases: Floats) -> str:
    """The momentum with these phases k . a, in words whose bracket `--path` takes."""
    shown = cartesian_momenta(model, phases).round(12)[: len(model.vectors[0])]
    return f"k = ({', '.join(f'{x + 0.0:.4g}' for x in shown)}) {MOMENTUM_UNIT}"


def corners_text(job: Job) -> str:
    """Where the corners of the path lie, in both kinds of coordinates."""
    model, path, texts = job.model, momentum_path(job), []
    for step, label in path.labels.items():
        fractions = lattice_vectors(model) @ path.momenta[step] / (2 * np.pi)
        cartesian, reduced = (
            components_text(path.momenta[step], model),
            ", ".join(map(_as_fraction, fractions)),
        )
        texts.append(f"{label} = " * (label != cartesian) + f"{cartesian} [{reduced}]")
    corners = "; ".join(dict.fromkeys(texts))
    return f"Corners in {MOMENTUM_UNIT} [and in reciprocal vectors of the file's cell]: {corners}."


def _as_fraction(number: float) -> str:
    fraction = Fraction(number).limit_denominator(12)
    return str(fraction) if abs(fraction - number) < 1e-5 else f"{number:.4g}"


def with_spectrum(spectrum: Spectrum, model: Model, given: Mapping[str, Any], *, in_file: bool) -> Spectrum:
    """Apply the keys of a [spectrum] table. Blank text restores a default."""
    keys = ("spectrum.path", "spectrum.points") if in_file else ("path", "path_points")
    if "path" in given:
        spectrum = replace(spectrum, path=_read_path(given["path"], model, keys[0]))
    if "points" in given:
        points = given["points"]
        count = None if points == "" else read_count(points, keys[1], limit=MAX_MOMENTA)
        spectrum = replace(spectrum, points=count)
    corners = len(spectrum.path) or (len(special_points(model)[1]) if spectrum.points else 0)
    if (total := (corners - 1) * (spectrum.points or _STEPS) + 1) > MAX_MOMENTA:
        raise too_large(keys[1], f"{total} momenta are too many; the limit is {MAX_MOMENTA}")
    return spectrum


def _read_path(value: Any, model: Model, key: str) -> tuple[Vector, ...]:
    corners: list[Any] = []
    if isinstance(value, str):
        for part in [] if value.strip().lower() in ("none", "auto") else value.split(";"):
            words = re.split(r"[\s,>-]+", part.strip())
            is_letters = all(_is_letter(word) for word in words)
            corners += words if is_letters else [part] * bool(part.strip())
    elif not is_list(value) or not (corners := list(islice(value, MAX_MOMENTA + 1))):
        raise invalid(key, f'{shown(value)} must list the corners, as in [[0, 0], ["pi", 0]] or "G X M G"')
    return tuple(_read_corner(corner, model, key) for corner in corners)


def _is_letter(word: str) -> bool:
    return word.upper() in _CENTRE or (len(word) == 1 and word.isalpha() and word != "π")


def _read_corner(corner: Any, model: Model, key: str) -> Vector:
    if isinstance(corner, str) and _is_letter(letter := corner.strip().upper().replace("Π", "π")):
        named = special_points(model)[0]
        if letter not in (*named, *_CENTRE):
            raise invalid(key, f"this lattice has no point {shown(letter)}; choose from {', '.join(named)}")
        x, y, z = named.get(letter, named["G"]).tolist()
        return x, y, z
    if isinstance(corner, str):
        text = corner.strip() or " "
        is_bracketed = text[0] + text[-1] == "[]" or ("," in text and text[0] + text[-1] == "()")
        entries = (text[1:-1] if is_bracketed else text).split(",")
    else:
        entries = list(islice(corner, 4)) if is_list(corner) else [corner]
    advice = 'write corners as "0,0; pi,0", or in a file as [[0, 0], ["pi", 0]]'
    if not model.dimension <= len(entries) <= 3:
        problem = (
            f"is not a momentum of a lattice in {model.dimension} dimension{'s' * (model.dimension > 1)}"
        )
        raise invalid(key, f"{shown(corner)} {problem}; {advice}")
    x, y, z, *_ = *(read_constant(entry, key) for entry in entries), 0.0, 0.0
    if (np.array([x, y, z]).astype(bool) & ~_extent(model)).any():
        raise invalid(
            key, f"{shown(corner)} points along an axis on which the model does not extend; {advice}"
        )
    if np.abs(lattice_vectors(model) @ (x, y, z)).max() > _MAX_PHASE:
        raise too_large(key, f"{shown(corner)} is too large; momenta are in radians per unit length")
    return x, y, z


def _extent(model: Model) -> Any:
    """Whether the sites differ along each Cartesian axis."""
    return lattice_vectors(model).any(axis=0) | (np.ptp(home_positions(model), axis=0) > 0)


def _label(corner: Floats, model: Model) -> str:
    for letter, point in special_points(model)[0].items():
        if np.linalg.norm(corner - point) <= 1e-4 * np.linalg.norm(point):
            return letter
    return components_text(corner, model)


def components_text(corner: Floats, model: Model) -> str:
    shown_axes = np.flatnonzero(_extent(model)).max() + 1
    return f"({', '.join(map(_in_pi, corner[:shown_axes]))})"


def _in_pi(component: float) -> str:
    for below in (1, 2, 3, 4, 6, 8):
        above = round(component * below / np.pi)
        if above and abs(component * below / np.pi - above) < 1e-5:
            return {1: "", -1: "-"}.get(above, str(above)) + "pi" + f"/{below}" * (below > 1)
    return f"{component + 0.0:.4g}"

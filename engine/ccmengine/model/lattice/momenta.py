"""The path of momenta along which a spectrum is taken."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np

from ccmengine.model.lattice.geometry import Floats, cartesian_momenta, home_positions, lattice_vectors
from ccmengine.model.lattice.powder import SHELLS, powder_momenta
from ccmengine.model.lattice.special_points import released_points, special_points
from ccmengine.model.model import Job, Model, Vector

MOMENTUM_UNIT = "radians per unit length"
STEPS = 10  # on each leg, by default


@dataclass(frozen=True, eq=False)
class MomentumPath:
    """`labels` names each corner by its step: a letter, with G for the centre, or else its components."""

    momenta: Floats  # [step, 3], Cartesian
    distances: Floats  # along the path
    labels: dict[int, str]


def momentum_path(job: Job) -> MomentumPath:
    given = job.settings.spectrum
    if given.powder:
        momenta = powder_momenta(job.model, given.powder, given.points or SHELLS)
        return MomentumPath(momenta, np.linalg.norm(momenta, axis=1), {})
    named, usual = special_points(job.model)
    corners = np.array(given.path or [named[letter] for letter in usual])
    steps, labels = [corners[0]], {0: _label(corners[0], job)}
    for start, end in pairwise(corners):
        steps += list(np.linspace(start, end, (given.points or STEPS) + 1)[1:])
        labels[len(steps) - 1] = _label(end, job)
    lengths = np.linalg.norm(np.diff(steps, axis=0), axis=1)
    return MomentumPath(np.array(steps) + 0.0, np.concatenate([[0.0], np.cumsum(lengths)]), labels)


def in_rlu(cell: Sequence[Sequence[float]], momenta: Floats) -> Floats:
    """(h, k, l), with as many entries as the cell has vectors."""
    return (momenta[..., : len(cell[0])] @ np.transpose(cell) / (2 * np.pi)).round(12) + 0.0


def from_rlu(cell: Sequence[Sequence[float]], indices: Floats) -> Vector:
    """Rounded as `in_rlu` does, so that a path comes back from a written file just as it was."""
    x, y, z = np.append(2 * np.pi * np.linalg.pinv(cell) @ np.round(indices, 12) + 0.0, [0, 0])[:3].tolist()
    return x, y, z


def with_path_chosen(job: Job, *, of_run: bool = False) -> Job:
    """Write out a default path that has changed since version 0.2, so that a run's modes keep their momenta."""
    spectrum = job.settings.spectrum
    if spectrum.path or not job.settings.has_spectrum or spectrum.powder:
        return job
    own, released = (
        tuple((x, y, z) for x, y, z in (named[letter].tolist() for letter in letters))
        for named, letters in (special_points(job.model), released_points(job.model))
    )
    if own == released:
        return job
    path = released if of_run and not spectrum.cell else own
    if spectrum.cell:
        path = tuple(from_rlu(spectrum.cell, corner) for corner in in_rlu(spectrum.cell, np.array(path)))
    return replace(job, settings=replace(job.settings, spectrum=replace(spectrum, path=path)))


def momentum_at(model: Model, phases: Floats) -> str:
    """The momentum with these phases k . a, in words whose bracket `--path` takes."""
    shown = cartesian_momenta(model, phases).round(12)[: len(model.vectors[0])]
    return f"k = ({', '.join(f'{x + 0.0:.4g}' for x in shown)}) {MOMENTUM_UNIT}"


def corners_text(job: Job) -> str:
    """Where the corners of the path lie, in both kinds of coordinates."""
    model, path, texts = job.model, momentum_path(job), []
    cell = job.settings.spectrum.cell
    # A state that was found has replaced the file's cell by its own.
    units = (
        MOMENTUM_UNIT,
        "reciprocal vectors of the " + ("magnetic cell" if model.state_name and not cell else "file's cell"),
    )
    for step, label in path.labels.items():
        both = components_text(path.momenta[step], model), rlu_text(cell or model.vectors, path.momenta[step])
        first, second = both[::-1] if cell else both
        texts.append(f"{label} = " * (label != first) + f"{first} [{second[1:-1]}]")
    first, second = units[::-1] if cell else units
    return f"Corners in {first} [and in {second}]: {'; '.join(dict.fromkeys(texts))}."


def rlu_text(cell: Sequence[Sequence[float]], momentum: Floats) -> str:
    return f"({', '.join(map(_as_fraction, in_rlu(cell, momentum)))})"


def _as_fraction(number: float) -> str:
    fraction = Fraction(number).limit_denominator(12)
    return str(fraction) if abs(fraction - number) < 1e-5 else f"{number:.4g}"


def extent(model: Model) -> Any:
    """Whether the sites differ along each Cartesian axis."""
    return lattice_vectors(model).any(axis=0) | (np.ptp(home_positions(model), axis=0) > 0)


def _label(corner: Floats, job: Job) -> str:
    model, cell = job.model, job.settings.spectrum.cell
    for letter, point in special_points(model)[0].items():
        if np.linalg.norm(corner - point) <= 1e-4 * np.linalg.norm(point):
            return letter
    return rlu_text(cell, corner) if cell else components_text(corner, model)


def components_text(corner: Floats, model: Model) -> str:
    shown_axes = np.flatnonzero(extent(model)).max() + 1
    return f"({', '.join(map(_in_pi, corner[:shown_axes]))})"


def _in_pi(component: float) -> str:
    for below in (1, 2, 3, 4, 6, 8):
        above = round(component * below / np.pi)
        if above and abs(component * below / np.pi - above) < 1e-5:
            return {1: "", -1: "-"}.get(above, str(above)) + "pi" + f"/{below}" * (below > 1)
    return f"{component + 0.0:.4g}"

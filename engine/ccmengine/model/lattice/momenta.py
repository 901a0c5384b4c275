"""The momenta of a spectrum: a path, a plane or a powder, the lattice's named points, and coordinates in words."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations, pairwise, product
from typing import Any

import numpy as np

from ccmengine.model.lattice.geometry import (
    Floats,
    cartesian_momenta,
    home_positions,
    lattice_vectors,
    primitive_vectors,
    short_basis,
    shortest_period,
)
from ccmengine.model.model import Job, Model, Vector, Vectors, once_per_model

_MOMENTUM_UNIT = "radians per unit length"
_LOCATED = 1e-4  # radians per cell, to which the minimum of a band is found
STEPS = 10  # on each leg, by default
PLANE_STEPS = 20  # along each side
SHELLS, DIRECTIONS = 24, 100
_GRID_POINTS = {1: 60, 2: 320, 3: 400}  # in a zone
_CUBIC_PATHS = ("GHNGPH", "GXWKGL")  # of the centred ones
_LONGEST_PATH = 6
_ALIKE = 2e-3  # lengths and angles typed to three digits still give their lattice


@dataclass(frozen=True, eq=False)
class MomentumPath:
    """The momenta of a spectrum. `labels` names each corner by its step: a letter, or else its components."""

    momenta: Floats  # [step, 3], Cartesian
    distances: Floats  # along the path
    labels: dict[int, str]


def momentum_path(job: Job) -> MomentumPath:
    given = job.settings.spectrum
    if given.powder:
        momenta = _powder_momenta(job.model, given.powder, given.points or SHELLS)
        return MomentumPath(momenta, np.linalg.norm(momenta, axis=1), {})
    if given.plane:  # row by row, with the second vector running fastest
        shares = np.linspace(0, 1, (given.points or PLANE_STEPS) + 1)
        momenta = given.plane[0] + np.array(list(product(shares, shares))) @ given.plane[1:] + 0.0
        return MomentumPath(momenta, np.linalg.norm(momenta, axis=1), {})
    corners = np.array(given.path or corners_of(*special_points(job.model)))
    steps, labels = [corners[0]], {0: _label(corners[0], job)}
    for start, end in pairwise(corners):
        steps += list(np.linspace(start, end, (given.points or STEPS) + 1)[1:])
        labels[len(steps) - 1] = _label(end, job)
    lengths = np.linalg.norm(np.diff(steps, axis=0), axis=1)
    return MomentumPath(np.array(steps) + 0.0, np.concatenate([[0.0], np.cumsum(lengths)]), labels)


def file_cell(job: Job) -> Vectors:
    """The cell that the user's (h, k, l) refer to, whatever the cell of the model state."""
    return job.settings.spectrum.cell or job.model.file_vectors or job.model.vectors


def corners_of(named: Mapping[str, Floats], letters: str) -> tuple[Vector, ...]:
    """The path through some named momenta."""
    return tuple((x, y, z) for x, y, z in (named[letter].tolist() for letter in letters))


def in_rlu(cell: Sequence[Sequence[float]], momenta: Floats) -> Floats:
    """Momenta as (h, k, l), with as many entries as the cell has vectors."""
    return (momenta[..., : len(cell[0])] @ np.transpose(cell) / (2 * np.pi)).round(12) + 0.0


def from_rlu(cell: Sequence[Sequence[float]], indices: Floats) -> Vector:
    """The momentum (h, k, l), rounded as by `in_rlu`, so that a path comes back from a file just as it was."""
    x, y, z = np.append(2 * np.pi * np.linalg.pinv(cell) @ np.round(indices, 12) + 0.0, [0, 0])[:3].tolist()
    return x, y, z


def momentum_at(model: Model, phases: Floats) -> str:
    """The momentum with these phases k . a, in words whose bracket `--path` takes."""
    components = cartesian_momenta(model, phases)[: len(model.vectors[0])]
    components[np.abs(components) < _LOCATED / shortest_period(model)] = 0.0
    return f"k = ({', '.join(f'{x + 0.0:.4g}' for x in components)}) {_MOMENTUM_UNIT}"


def corners_text(job: Job) -> str:
    """Where the corners of the path lie, in the units of the job and then in the other kind."""
    model, path, cell, texts = job.model, momentum_path(job), job.settings.spectrum.cell, []
    # A state that was found may have replaced the file's cell by its own.
    whose = "magnetic cell" if model.state_name and not (cell or model.file_vectors) else "file's cell"
    units = _MOMENTUM_UNIT, f"reciprocal vectors of the {whose}"
    for step, label in path.labels.items():
        both = components_text(path.momenta[step], model), rlu_text(file_cell(job), path.momenta[step])
        first, second = both[::-1] if cell else both
        name = "" if label == first else f"{label} = "
        texts.append(f"{name}{first} [{second[1:-1]}]")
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
    shown_axes = np.flatnonzero(extent(model) | (np.abs(corner) > 1e-12)).max() + 1
    return f"({', '.join(map(_in_pi, corner[:shown_axes]))})"


def _in_pi(component: float) -> str:
    for below in (1, 2, 3, 4, 6, 8):
        above = round(component * below / np.pi)
        if above and abs(component * below / np.pi - above) < 1e-5:
            multiple = {1: "pi", -1: "-pi"}.get(above, f"{above}pi")
            return multiple if below == 1 else f"{multiple}/{below}"
    return f"{component + 0.0:.4g}"


def _powder_momenta(model: Model, radius: float, shells: int) -> Floats:
    """The momenta at which a powder is solved: spread over spheres, and moved to a grid that repeats with the zone.

    Momenta in different zones then share their modes. Its map interpolates between them.
    """
    number = np.arange(shells * DIRECTIONS)
    heights = 1 - 2 * (number % DIRECTIONS + (number // DIRECTIONS * 0.618034 + 0.5) % 1) / DIRECTIONS
    turns, across = np.pi * (3 - 5**0.5) * number, np.sqrt(1 - heights**2)
    lengths = radius * (number // DIRECTIONS + 1) / shells
    momenta = lengths[:, None] * np.column_stack([across * np.cos(turns), across * np.sin(turns), heights])
    vectors = short_basis(lattice_vectors(model)) @ lattice_vectors(model)
    density = 1 / np.linalg.norm(vectors, axis=1)
    density *= (_GRID_POINTS[model.dimension] / density.prod()) ** (1 / model.dimension)
    steps, phases = 2 * np.pi / np.maximum(np.rint(density), 2), momenta @ vectors.T
    snapped = momenta + (steps * np.rint(phases / steps) - phases) @ np.linalg.pinv(vectors).T
    # A sphere that is too small for the grid also gets its surface as it is.
    is_small = (radius * np.linalg.norm(vectors, axis=1) < steps).any()
    return np.vstack([snapped, momenta[-DIRECTIONS::4]]) if is_small else snapped


@once_per_model
def special_points(model: Model) -> tuple[dict[str, Floats], str]:
    """Cartesian momenta by their letters, with G for the centre, and the letters of the usual path.

    They are those of the sites' primitive lattice, whatever the magnetic cell. But a crystal's other atoms often
    spoil a centring that its spins alone would have, so a file's own cell is believed if it is a plain prism.
    """
    primitive, own = primitive_vectors(model), lattice_vectors(model)
    points, path = zone_points(primitive)
    if path in _CUBIC_PATHS or _is_prism(short_basis(primitive) @ primitive):
        return _with_top_face(points, path)
    if _is_prism(own):
        return _with_top_face(*zone_points(own))
    return _tabulated(primitive) if model.dimension == 3 else (points, path)


def _is_prism(vectors: Floats) -> bool:
    """Whether the vectors are at right angles, but for two of one length that may span a hexagonal plane."""
    lengths, slanted = np.linalg.norm(vectors, axis=1), []
    for a, b in combinations(range(len(vectors)), 2):
        if (cosine := abs(_cosines(vectors[a], vectors[b]))) > _ALIKE:
            slanted.append(abs(cosine - 0.5) < _ALIKE and abs(lengths[a] / lengths[b] - 1) < _ALIKE)
    return slanted in ([], [True])


def _with_top_face(points: dict[str, Floats], path: str) -> tuple[dict[str, Floats], str]:
    """Add the points of a prism's zone that lie above those of its plane."""
    above = {
        "GKMGA": {"L": "M", "H": "K"},
        "GXMGZ": {"R": "X", "A": "M"},
        "GXSYGZ": {"U": "X", "T": "Y", "R": "S"},
    }.get(path, {})
    return points | {name: points[below] + points[path[-1]] for name, below in above.items()}, path


def _tabulated(direct: Floats) -> tuple[dict[str, Floats], str]:
    """The points of Hinuma, Pizzi, Kumagai, Oba and Tanaka (2017) that have a single letter for a name."""
    import seekpath  # here, because few lattices need it

    size = np.linalg.norm(direct, axis=1).min()
    with warnings.catch_warnings(action="ignore"):  # about a lattice on the border of two types
        found = seekpath.get_path_orig_cell((direct / size, [[0, 0, 0]], [1]), symprec=_ALIKE)
    reciprocal = 2 * np.pi * np.linalg.inv(direct).T
    named = {name: k for name, k in found["point_coords"].items() if len(name) == 1 and name != "G"}
    points = {"G": np.zeros(3)} | {name: _without_rounding(k @ reciprocal) for name, k in named.items()}
    legs = ["".join(leg).replace("GAMMA", "G") for leg in found["path"] if set(leg) <= {*named, "GAMMA"}]
    return points, _longest_walk(legs)


def _longest_walk(legs: Sequence[str]) -> str:
    """The shortest unbroken path through G that takes in the most of these legs, each a pair of letters."""
    steps, walks = [step for leg in legs for step in (leg, leg[::-1])], list(dict.fromkeys("".join(legs)))
    for walk in walks:
        if len(walk) < _LONGEST_PATH:
            walks += [walk + step[1] for step in steps if step[0] == walk[-1]]
    return max((x for x in walks if "G" in x), key=lambda x: sum(leg in x or leg[::-1] in x for leg in legs))


def zone_points(direct: Floats) -> tuple[dict[str, Floats], str]:
    """The named momenta and the usual path of the lattice with these vectors, from its shortest reciprocal ones."""
    vectors = 2 * np.pi * np.linalg.pinv(direct).T
    steps = np.array([n for n in product(range(-2, 3), repeat=len(vectors)) if any(n)])
    reciprocal = steps @ (short_basis(vectors) @ vectors)
    # The shortest first, and among equals those nearest to +x and then to +y.
    scaled = reciprocal / np.linalg.norm(reciprocal, axis=1).min()
    ranks = np.column_stack([np.linalg.norm(scaled, axis=1), -scaled]).round(2)
    reciprocal = reciprocal[np.lexsort(ranks.T[::-1])]
    if len(direct) == 1:
        points, path = {"X": reciprocal[0] / 2}, "GX"
    else:
        points, path = (_of_plane if len(direct) == 2 else _of_space)(reciprocal)
    return {"G": np.zeros(3), **{name: _without_rounding(k) for name, k in points.items()}}, path


def _without_rounding(momentum: Floats) -> Floats:
    """The momentum with simple multiples of pi made exact, so that X is just what typing pi gives."""
    even = np.pi * (np.rint(12 * momentum / np.pi) / 12) + 0.0
    return np.where(np.abs(momentum - even) < 1e-13 * np.abs(momentum).max(), even, momentum)


def _cosines(vectors: Floats, other: Floats) -> Floats:
    return vectors @ other / np.linalg.norm(vectors, axis=-1) / np.linalg.norm(other)


def _as_long(vectors: Floats, other: Floats) -> Floats:
    return vectors[np.abs(np.linalg.norm(vectors, axis=1) / np.linalg.norm(other) - 1) < _ALIKE]


def _of_plane(reciprocal: Floats) -> tuple[dict[str, Floats], str]:
    first = reciprocal[0]
    shortest, across = _as_long(reciprocal, first), reciprocal[np.abs(_cosines(reciprocal, first)) < 0.99]
    if len(shortest) == 6:
        second = shortest[np.abs(_cosines(shortest, first) - 0.5) < 0.1][0]
        return {"M": first / 2, "K": (first + second) / 3}, "GKMG"
    second = across[0]
    if abs(second[0]) > abs(first[0]) * (1 + _ALIKE) and abs(second[1]) < abs(second[0]):
        first, second = second, first
    if abs(_cosines(first, second)) > _ALIKE:
        second = -np.sign(first @ second) * second
        return {"X": first / 2, "C": (first + second) / 2, "Y": second / 2}, "GXCYG"
    if len(shortest) == 4:
        return {"X": first / 2, "M": (first + second) / 2, "Y": second / 2}, "GXMG"
    return {"X": first / 2, "S": (first + second) / 2, "Y": second / 2}, "GXSYG"


def _of_space(reciprocal: Floats) -> tuple[dict[str, Floats], str]:
    first = reciprocal[0]
    shortest = _as_long(reciprocal, first)
    length = np.linalg.norm(first)
    if len(shortest) == 12:  # body-centred cubic
        other = shortest[np.abs(_cosines(shortest, first)) < 0.1][0]
        normal = np.cross(other, first) / length / 2**0.5
        return {"H": (first + other) / 2, "N": first / 2, "P": (first + normal) / 2}, "GHNGPH"
    near = shortest[np.abs(_cosines(shortest, first) + 1 / 3) < _ALIKE]
    if len(shortest) == 8 and len(near) == 3:  # face-centred cubic
        x, y = (first + near[0]) / 2, (first + near[1]) / 2
        return {"X": x, "W": x + y / 2, "K": 0.75 * (x + y), "L": first / 2}, "GXWKGL"
    # Of the planes through two short vectors: the most symmetric, then one with a normal, then the nearest to xy.
    normals = np.cross(reciprocal[:26, None], reciprocal[:26]).reshape(-1, 3)
    normals = normals[np.linalg.norm(normals, axis=1) > 0.1 * length**2]
    choices = []
    for normal in normals[np.unique(normals.round(9), axis=0, return_index=True)[1]]:
        heights = _cosines(reciprocal, normal)
        inside, above = reciprocal[np.abs(heights) < _ALIKE], reciprocal[heights > _ALIKE][0]
        is_upright = _cosines(above, normal) > 1 - _ALIKE**2
        volume = abs(above @ normal)
        rank = (
            round(float(volume / length**3), 2),
            not is_upright,
            -len(_as_long(inside, inside[0])),
            *(-normal[::-1] / np.linalg.norm(normal)).round(3),
        )
        choices.append((rank, inside, above))
    _, inside, above = min(choices, key=lambda choice: choice[0])
    points, path = _of_plane(inside)
    if len(shortest) == 6 and path == "GXMG":  # simple cubic
        return points | {"Z": above / 2, "R": points["M"] + above / 2}, "GXMGRX"
    top = "A" if "K" in points else "Z"
    return points | {top: above / 2}, path + top

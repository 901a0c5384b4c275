"""The named momenta of a model's lattice, and the usual path through them."""

import warnings
from itertools import combinations, groupby, product

import numpy as np

from ccmengine.model.lattice.geometry import (
    Floats,
    lattice_vectors,
    primitive_vectors,
    short_basis,
)
from ccmengine.model.model import Model, once_per_model

_CUBIC_PATHS = ("GHNGPH", "GXWKGL")  # of the centred ones
_LONGEST_PATH = 6
_ALIKE = 2e-3  # lengths and angles typed to three digits still give their lattice


@once_per_model
def special_points(model: Model) -> tuple[dict[str, Floats], str]:
    """Cartesian momenta by their letters, with G for the centre, and the letters of the usual path.

    They are those of the sites' primitive lattice, whatever the magnetic cell. But a crystal's other atoms often
    spoil a centring that its spins alone would have, so a file's own cell is believed if it is a plain prism.
    """
    primitive, own = primitive_vectors(model), lattice_vectors(model)
    points, path = _points_of(primitive)
    if path in _CUBIC_PATHS or _is_prism(short_basis(primitive) @ primitive):
        return _with_top_face(points, path)
    if _is_prism(own):
        return _with_top_face(*_points_of(own))
    return _tabulated(primitive) if model.dimension == 3 else (points, path)


def released_points(model: Model) -> tuple[dict[str, Floats], str]:
    """Those of version 0.2, whose runs do not store a default path."""
    return _points_of(primitive_vectors(model))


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
    visited = (
        "G" if name == "GAMMA" else name for leg in found["path"] for name in leg if name in (*named, "GAMMA")
    )
    return points, "".join(name for name, _ in groupby(visited))[:_LONGEST_PATH]


def _points_of(direct: Floats) -> tuple[dict[str, Floats], str]:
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
    """So that X is the very momentum that typing pi gives."""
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

"""Model tables for tests, and ways to restate one without changing its physics."""

from copy import deepcopy
from itertools import product

import numpy as np

from ccmengine.inputs.job_files import job_from_table, job_to_table, load_job

UP, DOWN = [0, 0, 1], [0, 0, -1]


def preset_table(name):
    return job_to_table(load_job(name))


def model_of(table):
    return job_from_table(table).model


def chain(spins=(0.5, 0.5), directions=(DOWN, UP), bonds=({"shell": 1, "j": 1.0},), **on_sites):
    """A chain of evenly spaced sites. `parameters` goes to the model, other keywords to every site."""
    parameters = on_sites.pop("parameters", {})
    sites = [
        {"position": [n / len(spins)], "spin": spin, "direction": list(direction), **on_sites}
        for n, (spin, direction) in enumerate(zip(spins, directions, strict=True))
    ]
    lattice = {"vectors": [[float(len(spins))]]}
    return {"parameters": parameters, "lattice": lattice, "site": sites, "bond": deepcopy(list(bonds))}


def in_xz_plane(*degrees):
    return [[np.sin(angle), 0.0, np.cos(angle)] for angle in np.radians(degrees)]


def random_rotation(seed):
    matrix = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    return matrix * np.linalg.det(matrix)


def _with_sites(table, key, change):
    return {**table, "site": [{**site, key: change(np.array(site[key])).tolist()} for site in table["site"]]}


def spins_rotated(table, seed=1):
    return _with_sites(table, "direction", lambda direction: random_rotation(seed) @ direction)


def shifted(table):
    rng = np.random.default_rng(2)
    return _with_sites(
        table, "position", lambda position: position + 0.137 + rng.integers(-2, 3, len(position))
    )


def reordered(table):
    return {**table, "site": table["site"][::-1]}


def lattice_rotated(table):
    vectors = np.array([[*vector, 0, 0][:3] for vector in table["lattice"]["vectors"]])
    return {**table, "lattice": {"vectors": (2.46 * vectors @ random_rotation(3)).tolist()}}


def in_cell(table, matrix):
    """The same lattice in the cell `matrix @ vectors`."""
    inverse = np.linalg.inv(matrix)
    sites = [
        {**site, "position": position.tolist()}
        for site in table["site"]
        for cell in product(range(-6, 7), repeat=len(matrix))
        for position in [np.add(site["position"], cell) @ inverse]
        if np.all((position > -1e-9) & (position < 1 - 1e-9))
    ]
    return {**table, "site": sites, "lattice": {"vectors": (matrix @ table["lattice"]["vectors"]).tolist()}}


def enlarged(table, factor=2):
    return in_cell(table, factor * np.eye(len(table["lattice"]["vectors"])))


def stretched(table):
    """Doubled along the first vector alone, which costs some rotations."""
    return in_cell(table, np.diag([2, 1, 1][: len(table["lattice"]["vectors"])]))


def skewed(table):
    matrix = np.eye(len(table["lattice"]["vectors"]))
    matrix[1:, 0] = 3
    return in_cell(table, matrix)


def to_four_digits(table):
    rounded = _with_sites(
        _with_sites(table, "position", lambda x: x.round(4)), "direction", lambda x: x.round(4)
    )
    return {**rounded, "lattice": {"vectors": np.round(table["lattice"]["vectors"], 4).tolist()}}


def spiral(table, axis, *turn):
    return {**table, "state": {"axis": axis, "turn": list(turn)}}


ENCODINGS = ["utf-8", "utf-8-sig", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be", "cp1252"]


def encoded(text, encoding):
    """As an editor saves it: UTF-16 and UTF-32 begin with a byte-order mark."""
    return ("\ufeff" + text if encoding.endswith(("-le", "-be")) else text).encode(encoding)

"""The matrices that the symmetry of a bond or of a site allows."""

from collections.abc import Sequence
from string import ascii_lowercase

import numpy as np

from ccmengine.core.problem import Site
from ccmengine.model.lattice.crystal import images_of
from ccmengine.model.lattice.geometry import Floats, moved
from ccmengine.model.lattice.linear_forms import reduced_rows, sum_text
from ccmengine.model.model import Model

_TRANSPOSE = np.eye(9).reshape(3, 3, 9).swapaxes(0, 1).reshape(9, 9)
_ROUNDED, _EXACT = 2e-4, 1e-9


def allowed_part(model: Model, sites: tuple[Site, ...]) -> Floats:
    """The projector on flattened matrices, for an exchange between two sites or a matrix on one."""
    own, backwards = (
        tuple(moved(site, group[0].cell, -1) for site in group) for group in (sites, sites[::-1])
    )
    changes = [
        np.kron(turn, turn) @ (np.eye(9) if image == own else _TRANSPOSE) - np.eye(9)
        for image, turn in images_of(model, sites)
        if image in (own, backwards)
    ]
    _, sizes, axes = np.linalg.svd(np.concatenate(changes), full_matrices=False)
    projector = axes[sizes < 1e-3].T @ axes[sizes < 1e-3]
    return np.where(np.abs(projector) < 1e-14, 0.0, projector)


def is_allowed(projector: Floats, matrices: Floats) -> bool:
    """But for rounding. A weak anisotropy is no rounding of a strong exchange, so the trace does not count."""
    flat = np.reshape(matrices, (-1, 9))
    traceless = flat - np.outer(flat[:, ::4].mean(axis=1), np.eye(3).ravel())
    miss, size, whole = (np.linalg.norm(x, axis=1) for x in (flat - flat @ projector, traceless, flat))
    return bool((miss <= _ROUNDED * size + _EXACT * whole).all())


def matrix_form(projector: Floats, *, is_symmetric: bool) -> str:
    """The most general one, with letters for what is free."""
    return _matrix_text(reduced_rows(projector @ (np.eye(9) + _TRANSPOSE) if is_symmetric else projector))


def exchange_form(projector: Floats) -> str:
    """The same as the keys of a bond."""
    symmetric = reduced_rows(projector @ (np.eye(9) + _TRANSPOSE))
    vectors = reduced_rows((projector @ (np.eye(9) - _TRANSPOSE))[:, [5, 6, 1]])
    dm = f"dm = {_list_text(vectors.T, ascii_lowercase[len(symmetric) :])}" if len(vectors) else "no dm"
    return f"exchange = {_matrix_text(symmetric)} and {dm}"


def _matrix_text(basis: Floats) -> str:
    return f"[{', '.join(_list_text(rows, ascii_lowercase) for rows in basis.T.reshape(3, 3, -1))}]"


def _list_text(entries: Floats, names: Sequence[str]) -> str:
    sums = (sum_text(list(zip(row, names, strict=False)), "{:.7g}".format) for row in entries.tolist())
    return "[" + ", ".join(f'"{x}"' if x else "0" for x in sums) + "]"

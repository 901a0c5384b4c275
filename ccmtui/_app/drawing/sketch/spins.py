"""The spins of a model state as arrows, seen from the side that shows them best."""

from collections.abc import Mapping, Sequence

import numpy as np

from ccmengine.core.problem import Site
from ccmengine.model import HOME, Floats, Model, as_cell, spin_directions

OUT, IN, IN_UNIT = "⊙", "⊗", "◇"
_ARROWS = "→↗↑↖←↙↓↘"
_X, _Y, _Z = np.eye(3)
_VIEWS = ((_X, _Z), (_Y, _Z), (_X, _Y))  # rightwards and upwards, in order of preference
_FLAT = 1e-3
_END_ON = np.radians(67.5)  # nearer to the line of sight than to any arrow


class Spins:
    """`axes` holds the spin axes that point right, up and out of the page."""

    def __init__(self, model: Model, values: Mapping[str, float]) -> None:
        self._model, self._values = model, values
        self.home = [Site(basis, HOME) for basis in range(len(model.sites))]
        self._steps = [as_cell(row.tolist()) for row in np.eye(model.dimension, dtype=int)]
        cells = [HOME, *self._steps, *(as_cell([2 * n for n in step]) for step in self._steps)]
        sample = spin_directions(
            model, values, [Site(site.basis, cell) for cell in cells for site in self.home]
        )
        self.axes = _best_view(sample, np.array(model.spiral.axis, float) if model.spiral else None)
        self.is_coplanar = bool(np.abs(sample @ self.axes[2]).max() < _FLAT)
        self.is_collinear = bool(np.abs(np.cross(sample, sample[0])).max() < _FLAT)

    def angles(self, sites: Sequence[Site]) -> Floats:
        """For each site, the angle anticlockwise from the right and the tilt out of the page."""
        right, up, out = self.axes @ spin_directions(self._model, self._values, sites).T
        return np.column_stack([np.arctan2(up, right), np.arcsin(out.clip(-1, 1))])

    def arrows(self, sites: Sequence[Site]) -> list[str]:
        arrows = [
            _ARROWS[round(angle / (np.pi / 4)) % 8] if abs(tilt) < _END_ON else tilt_mark(tilt)
            for angle, tilt in self.angles(sites).tolist()
        ]
        return [
            x if site.basis in self._model.lone_sites else IN_UNIT
            for x, site in zip(arrows, sites, strict=True)
        ]

    def turns(self) -> list[float]:
        """The angle in the page by which a spiral turns along each lattice vector."""
        basis = int(np.abs(self.angles(self.home)[:, 1]).argmin())
        first, *others = self.angles([Site(basis, cell) for cell in (HOME, *self._steps)])[:, 0].tolist()
        return [angle - first for angle in others]

    def axis_names(self) -> tuple[str, str]:
        return _axis_name(self.axes[0]), _axis_name(self.axes[1])


def tilt_mark(tilt: float) -> str:
    return "" if abs(tilt) < _FLAT else OUT if tilt > 0 else IN


def _best_view(directions: Floats, axis: Floats | None) -> Floats:
    """Along a spiral's axis, or else face on to the plane or the cone on which the spins lie."""
    views = [np.array([right, up, np.cross(right, up)]) for right, up in _VIEWS]
    if axis is None:
        if flat := [view for view in views if np.abs(directions @ view[2]).max() < _FLAT]:
            return flat[0]
        _, sizes, principal = np.linalg.svd(directions)
        if sizes[1] < _FLAT:
            axis = np.cross(directions[0], _Z)
        elif sizes[2] < _FLAT:
            axis = principal[2]
        else:
            spread = directions - directions.mean(axis=0)
            candidates = [*(view[2] for view in views[::-1]), np.linalg.svd(spread)[2][2]]
            axis = min(candidates, key=lambda line: round(float(np.linalg.norm(spread @ line)), 6))
    out = axis / np.linalg.norm(axis)
    if named := [view for view in views if abs(view[2] @ out) > 1 - _FLAT**2]:
        return named[0]
    out = -out if directions.sum(axis=0) @ out < -_FLAT else out
    up = _Z - out[2] * out
    up /= np.linalg.norm(up)
    return np.array([np.cross(up, out), up, out])


def _axis_name(axis: Floats) -> str:
    """x, y or z, or else the components, the smallest of them 1 if that makes them all whole."""
    if axis.max() > 1 - _FLAT**2:
        return "xyz"[int(axis.argmax())]
    scaled = axis / np.abs(axis[np.abs(axis) > _FLAT]).min()
    whole = np.abs(scaled - scaled.round()).max() < 10 * _FLAT and np.abs(scaled).max() < 10
    return (
        "[" + " ".join(f"{round(x, 1) + 0.0:g}" for x in (scaled.round() if whole else axis).tolist()) + "]"
    )

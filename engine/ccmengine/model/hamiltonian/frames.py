"""Where the spins of the model state point, and their local axes. Arrays of values give the results leading axes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import atan2, cos, hypot, sin, tau
from typing import Any

import numpy as np

from ccmengine.core.problem import Cell, Site
from ccmengine.model.expressions import Values, value_of
from ccmengine.model.hamiltonian.couplings import (
    ANGLE_TOLERANCE,
    AXES,
    GENERATORS,
    conserved_axes,
    couplings_at,
    general_points,
    general_values,
    interactions,
)
from ccmengine.model.lattice.geometry import Floats, as_cell, unit_vector
from ccmengine.model.model import Model, flattened

_ROUND_ANGLE = tau / 24
_EXACT = 1e-12
_OFF_EVERY_PATH = unit_vector([0.3183, 0.5772, 0.7520])  # a direction that no spin is likely to pass through


def evaluated(entries: Any, values: Values) -> Any:
    """The values of a vector or a matrix of expressions, or of a list of those, flat along a last axis."""
    return np.stack(np.broadcast_arrays(*(value_of(x, values) for x in flattened(entries))), axis=-1)


def home_directions(model: Model, values: Values) -> Any:
    """The unit vectors of the spins in the home cell, as [..., site, 3]."""
    entries = evaluated([site.direction for site in model.sites], values)
    return unit_vector(entries.reshape(*entries.shape[:-1], -1, 3))


def g_tensors(model: Model, values: Values) -> Floats:
    """The g of each site, as [site, 3, 3]. The moment of a spin s is g s Bohr magnetons."""
    return evaluated([site.g_matrix for site in model.sites], values).reshape(-1, 3, 3)


def turns(model: Model, values: Values) -> Any:
    """The angle from cell to cell along each lattice vector. A number near a round angle is taken as that."""
    if model.spiral is None:
        return np.zeros(model.dimension)
    angles = [x if isinstance(x, str) else _snapped_angle(x, [0.0]) for x in model.spiral.turn]
    return evaluated(angles, values)


def rotation(axis: Any, angle: Any) -> Any:
    """The right-handed rotation about a unit vector, as [..., 3, 3]."""
    generator, angle = np.tensordot(axis, GENERATORS, 1), np.asarray(angle)[..., None, None]
    return AXES + np.sin(angle) * generator + (1 - np.cos(angle)) * (generator @ generator)


def cell_rotation(model: Model, values: Values, cell: Cell) -> Any:
    """What takes the spins of the home cell to those of `cell`."""
    if model.spiral is None:
        return AXES
    return rotation(unit_vector(model.spiral.axis), turns(model, values) @ np.array(cell[: model.dimension]))


def spin_directions(model: Model, values: Values, sites: Sequence[Site]) -> Floats:
    """The unit vectors of the spins on sites in any cell, shape (sites, 3)."""
    values = {**model.parameters, **values}
    home = home_directions(model, values)
    spins = [cell_rotation(model, values, cell) @ home[basis] for basis, cell in sites]
    return np.reshape(spins, (-1, 3))


def spanning_directions(model: Model, values: Values) -> Floats:
    """The spins of the home cell and of the next along each vector. They span the directions of all spins."""
    cells = map(as_cell, np.eye(model.dimension + 1, 3, -1, dtype=int).tolist())
    return spin_directions(model, values, [Site(b, cell) for cell in cells for b in range(len(model.sites))])


def free_axes(model: Model) -> Floats:
    """The axes about which all spins can turn freely, whatever the parameters."""
    return conserved_axes(couplings_at(model, general_points(model)[0]))


def _snapped_angle(angle: float, origins: list[float], steps: tuple[float, ...] = (_ROUND_ANGLE,)) -> float:
    """The angle, moved to a whole number of steps from one of the origins if it is all but there."""
    for origin in origins:
        for step in steps:
            exact = origin + step * round((angle - origin) / step)
            if abs(exact - angle) < ANGLE_TOLERANCE:
                return exact
    return angle


@dataclass(frozen=True, eq=False)
class Frames:
    """The local spin axes, in which the model state points down.

    Each site's y axis is the part of its `reference` that lies across its spin, then turned by its `gauge`.
    `fixed` holds the directions, if they depend on no parameter. `charges` is None unless the state is collinear;
    then it holds the change per flip of the total spin along the state's axis, which points along the net moment.
    """

    model: Model
    references: Floats
    fixed: Floats | None
    charges: tuple[int, ...] | None
    gauge: Floats | None = None

    def axes(self, values: Values) -> Any:
        """The axes at these values, as [..., site, local axis, laboratory component]."""
        up = home_directions(self.model, values) if self.fixed is None else self.fixed
        y = unit_vector(self.references - (self.references * up).sum(axis=-1, keepdims=True) * up)
        axes = np.stack([np.einsum("iab,...i,...b->...a", GENERATORS, up, y), y, -up], axis=-2)
        return axes if self.gauge is None else rotation(AXES[2], -self.gauge) @ axes


def candidate_frames(model: Model) -> Iterator[Frames]:
    """Local frames for a model, of which the likeliest to make H real comes first.

    Complex conjugation reverses sy alone. So where all sites share one y axis, H is real exactly when it is unchanged
    by the mirror in spin space whose normal is that axis.
    """
    model = _with_unit_axes(model) if model.units else model
    if model.depends_on_parameters([site.direction for site in model.sites]):
        yield _moving_frames(model)
        return
    typed = home_directions(model, {})
    crossed = np.cross(typed[0], typed)
    sines = np.linalg.norm(crossed, axis=1)
    if sines.max() < ANGLE_TOLERANCE:
        axis = _snapped(typed[0])
        signs = np.sign(typed @ axis)
        hopping = _antiparallel_exchange(model, signs)
        spins, charges = np.outer(signs, axis), _charges(model, signs, axis)
        for normal in sorted(_normals_to(axis, model), key=lambda y: round(float(hopping @ y**2), 9)):
            yield Frames(model, np.tile(normal, (len(typed), 1)), spins, charges)
        return
    normal = np.linalg.svd(typed)[2][2]
    if np.abs(typed @ normal).max() > ANGLE_TOLERANCE:
        yield Frames(model, np.array([_reference(model, spin[None]) for spin in typed]), typed, None)
        return
    widest = crossed[np.argmax(sines > 0.6 * sines.max())]  # not the largest: rounding breaks its ties
    normal = _snapped(normal * np.sign(normal @ widest))
    yield Frames(model, np.tile(normal, (len(typed), 1)), _snapped_in_plane(typed, normal), None)


def _with_unit_axes(model: Model) -> Model:
    """The model with directions for the sites of units. Along the lone spins or a conserved Sz, most symmetry shows."""
    free = free_axes(model)
    axis = free[0] if len(free) == 1 else AXES[2]
    if model.lone_sites:
        axis = home_directions(model, model.parameters)[model.lone_sites[0]]
    x, y, z = (-axis * np.sign(axis[np.abs(axis).argmax()])).tolist()
    sites = (
        own if n in model.lone_sites else replace(own, direction=(x, y, z))
        for n, own in enumerate(model.sites)
    )
    return replace(model, sites=tuple(sites))


def _moving_frames(model: Model) -> Frames:
    spins = home_directions(model, general_values(model))
    spins = spins[np.isfinite(spins).all(axis=(1, 2))]
    normal = _normal_of(spins.reshape(-1, 3))
    references = [_reference(model, own) if normal is None else normal for own in spins.swapaxes(0, 1)]
    overlaps = np.einsum("sbi,si->sb", spins, spins[:, 0])
    collinear = np.abs(overlaps - np.sign(overlaps[0])).max() < _EXACT
    charges = _charges(model, np.sign(overlaps[0]), spins[0, 0]) if collinear else None
    return Frames(model, np.array(references), None, charges)


def _normal_of(spins: Floats) -> Floats | None:
    """The normal of the one plane that holds all these spins, or None if there is no such plane or more than one."""
    _, sizes, axes = np.linalg.svd(np.vstack([spins, np.zeros((2, 3))]), full_matrices=False)
    return axes[2] * np.sign(axes[2] @ _OFF_EVERY_PATH) if sizes[2] < _EXACT < sizes[1] else None


def _reference(model: Model, spins: Floats) -> Floats:
    """An axis that a spin keeps a fixed angle to as it takes these directions, or else one that it misses."""
    if (normal := _normal_of(spins)) is not None:
        return normal
    for axis in (*([unit_vector(model.spiral.axis)] if model.spiral else []), *AXES[::-1]):
        if np.ptp(spins @ axis) < _EXACT and abs(spins[0] @ axis) < 0.99:
            return axis
    return _OFF_EVERY_PATH


def _charges(model: Model, signs: Floats, axis: Floats) -> tuple[int, ...] | None:
    if model.spiral:
        turned = rotation(unit_vector(model.spiral.axis), turns(model, general_values(model))) @ axis
        if np.abs(turned - axis).max() > ANGLE_TOLERANCE:
            return None
    upward = np.sign(signs @ model.two_s) or np.sign(axis[np.abs(axis).argmax()])
    return tuple(int(-upward * sign) for sign in signs)


def _snapped(direction: Floats) -> Floats:
    """A unit vector moved to round polar angles, if it is within the tolerance of them."""
    x, y, z = np.where(np.abs(direction) < ANGLE_TOLERANCE, 0.0, direction)
    polar, azimuth = _snapped_angle(atan2(hypot(x, y), z), [0.0]), _snapped_angle(atan2(y, x), [0.0])
    exact = np.array([sin(polar) * cos(azimuth), sin(polar) * sin(azimuth), cos(polar)])
    return np.where(np.abs(exact) < _EXACT, 0.0, exact)


def _snapped_in_plane(typed: Floats, normal: Floats) -> Floats:
    """Directions put in the plane, at round angles to one another where they nearly are."""
    level = np.cross(AXES[2], normal)
    first = unit_vector(level) if level.any() else AXES[0]
    second = np.cross(normal, first)
    steps = (_ROUND_ANGLE, tau / (2 * len(typed)))  # the second: the pitch of a spiral that fits the cell
    angles: list[float] = []
    for direction in typed:
        angles.append(_snapped_angle(atan2(direction @ second, direction @ first), [*angles, 0.0], steps))
    return np.outer(np.cos(angles), first) + np.outer(np.sin(angles), second)


def _normals_to(axis: Floats, model: Model) -> Iterator[Floats]:
    """Candidates for the y axis of a collinear cell: the spiral's axis, or normal to a laboratory axis or field."""
    if model.spiral and abs(axis @ unit_vector(model.spiral.axis)) < ANGLE_TOLERANCE:
        yield unit_vector(model.spiral.axis)
        return
    sample = general_points(model)[0]
    fields = {tuple(each.tensor(sample)): None for each in interactions(model) if each.kind == "field"}
    for other in (AXES[2], AXES[0], AXES[1], *(unit_vector(field) for field in fields if any(field))):
        normal = np.cross(axis, other)
        if hypot(*normal) > ANGLE_TOLERANCE / 2:
            yield unit_vector(normal)


def _antiparallel_exchange(model: Model, signs: Floats) -> Floats:
    """The direction of (jx, jy, jz) summed over antiparallel pairs.

    With y along the weakest exchange, a flip hops between such pairs with a negative amplitude, which puts
    the softest mode at k = 0 in the local frames.
    """
    couplings = couplings_at(model, {})
    antiparallel = [signs[first.basis] != signs[second.basis] for first, second in couplings.pairs]
    total = np.diag(couplings.exchange[antiparallel].sum(axis=0))
    return unit_vector(total) if total.any() else total

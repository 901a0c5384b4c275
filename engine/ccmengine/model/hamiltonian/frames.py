"""Local spin axes in which the model state points down.

Complex conjugation reverses sy alone. So where all sites share one y axis, H is real exactly when it is unchanged
by the mirror in spin space whose normal is that axis. Such frames are offered first.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import atan2, cos, hypot, sin, tau
from typing import Any

import numpy as np

from ccmengine.model.expressions import Values
from ccmengine.model.hamiltonian.couplings import (
    ANGLE_TOLERANCE,
    AXES,
    GENERATORS,
    conserved_axes,
    couplings_at,
    interactions,
)
from ccmengine.model.hamiltonian.general_values import general_points, general_values
from ccmengine.model.hamiltonian.state import (
    ROUND_ANGLE,
    home_directions,
    normalised,
    rotation,
    snapped_angle,
    turns,
    unit_vector,
)
from ccmengine.model.lattice.geometry import Floats
from ccmengine.model.model import Model

_EXACT = 1e-12
_OFF_EVERY_PATH = unit_vector([0.3183, 0.5772, 0.7520])  # a direction that no spin is likely to pass through


@dataclass(frozen=True, eq=False)
class Frames:
    """Each site's y axis is the part of its `reference` that lies across its spin, then turned by its `gauge`.

    `fixed` holds the directions, if they depend on no parameter. `charges` is None unless the state is collinear;
    then it holds the change per flip of the total spin along the state's axis, which points along the net moment.
    """

    model: Model
    references: Floats
    fixed: Floats | None
    charges: tuple[int, ...] | None
    gauge: Floats | None = None

    def axes(self, values: Values) -> Any:
        """[..., site, local axis, laboratory component]"""
        up = home_directions(self.model, values) if self.fixed is None else self.fixed
        y = normalised(self.references - (self.references * up).sum(axis=-1, keepdims=True) * up)
        axes = np.stack([np.einsum("iab,...i,...b->...a", GENERATORS, up, y), y, -up], axis=-2)
        return axes if self.gauge is None else rotation(AXES[2], -self.gauge) @ axes

    def turned(self, gauge: Floats) -> "Frames":
        return replace(self, gauge=gauge)


def candidate_frames(model: Model) -> Iterator[Frames]:
    """The likeliest to make H real comes first."""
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
        for normal in sorted(
            _normals_to(axis, model), key=lambda normal: round(float(hopping @ normal**2), 9)
        ):
            yield Frames(
                model, np.tile(normal, (len(typed), 1)), np.outer(signs, axis), _charges(model, signs, axis)
            )
        return
    normal = np.linalg.svd(typed)[2][2]
    if np.abs(typed @ normal).max() > ANGLE_TOLERANCE:
        yield Frames(model, np.array([_reference(model, spin[None]) for spin in typed]), typed, None)
        return
    widest = crossed[np.argmax(sines > 0.6 * sines.max())]  # not the largest: rounding breaks its ties
    normal = _snapped(normal * np.sign(normal @ widest))
    yield Frames(model, np.tile(normal, (len(typed), 1)), _snapped_in_plane(typed, normal), None)


def _with_unit_axes(model: Model) -> Model:
    """The sites of units may have any frames. Those along the lone spins or a conserved Sz show most symmetry."""
    free = conserved_axes(couplings_at(model, general_points(model)[0]))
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
    """For one site, whose spin takes these directions: an axis that it keeps a fixed angle to, if there is one."""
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
    polar, azimuth = snapped_angle(atan2(hypot(x, y), z), [0.0]), snapped_angle(atan2(y, x), [0.0])
    exact = np.array([sin(polar) * cos(azimuth), sin(polar) * sin(azimuth), cos(polar)])
    return np.where(np.abs(exact) < _EXACT, 0.0, exact)


def _snapped_in_plane(typed: Floats, normal: Floats) -> Floats:
    """Directions put in the plane, at round angles to one another where they nearly are."""
    level = np.cross(AXES[2], normal)
    first = unit_vector(level) if level.any() else AXES[0]
    second = np.cross(normal, first)
    steps = (ROUND_ANGLE, tau / (2 * len(typed)))  # the second: the pitch of a spiral that fits the cell
    angles: list[float] = []
    for direction in typed:
        angles.append(snapped_angle(atan2(direction @ second, direction @ first), [*angles, 0.0], steps))
    return np.outer(np.cos(angles), first) + np.outer(np.sin(angles), second)


def _normals_to(axis: Floats, model: Model) -> Iterator[Floats]:
    """Candidates for the y axis of a collinear cell: the spiral's axis, or normal to a laboratory axis or field."""
    if model.spiral and abs(axis @ unit_vector(model.spiral.axis)) < ANGLE_TOLERANCE:
        yield unit_vector(model.spiral.axis)
        return
    sample = {name: samples[0] for name, samples in general_values(model).items()}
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

"""Local spin axes in which the model state points down and the Hamiltonian is real.

All sites share one local y axis, normal to every spin. Complex conjugation reverses sy alone, so H is real
exactly when it is unchanged by the mirror in spin space whose normal is that axis.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import atan2, cos, hypot, prod, sin, tau

import numpy as np

from ccmengine.errors import InputError
from ccmengine.model.couplings import AXES, Couplings, couplings_by_parameters
from ccmengine.model.geometry import Floats
from ccmengine.model.model import Model

ANGLE_TOLERANCE = 2e-4  # radians: absorbs directions typed to four digits
_ROUND_ANGLE = tau / 24
_EXACT = 1e-12


@dataclass(frozen=True)
class Frames:
    """`axes[b]` has the local x, y and z axes of site b as its rows, in laboratory components.

    `charges` is None unless the state is collinear; then it holds the change per flip of the total spin
    along the state's axis, which points along the net moment.
    """

    axes: Floats
    charges: tuple[int, ...] | None


def local_frames(model: Model, parts: Mapping[tuple[str, ...], Couplings] | None = None) -> Frames:
    parts = couplings_by_parameters(model) if parts is None else parts
    typed = np.array([_unit(np.array(site.direction)) for site in model.sites])
    crossed = np.cross(typed[0], typed)
    sines = np.linalg.norm(crossed, axis=1)
    if sines.max() < ANGLE_TOLERANCE:
        axis = _snapped(typed[0])
        signs = np.sign(typed @ axis)
        directions = np.outer(signs, axis)
        normals = list(_normals_to(axis, parts))
        hopping = _antiparallel_exchange(model, parts, signs)
        normals.sort(key=lambda normal: round(float(hopping @ normal**2), 9))
        upward = np.sign(signs @ model.two_s) or np.sign(axis[np.abs(axis).argmax()])
        charges = tuple(int(-upward * sign) for sign in signs)
    else:
        normal = np.linalg.svd(typed)[2][2]
        if np.abs(typed @ normal).max() > ANGLE_TOLERANCE:
            raise InputError(
                "the model state is not coplanar, so it would need complex amplitudes, which are not "
                "supported; the direction of every site must lie in one plane",
                key="site",
            )
        widest = crossed[np.argmax(sines > 0.6 * sines.max())]  # not the largest: rounding breaks its ties
        normals = [_snapped(normal * np.sign(normal @ widest))]
        directions, charges = _snapped_in_plane(typed, normals[0]), None
    obstacles = []
    for normal in normals:
        obstacle = next(_imaginary_terms(model, parts, normal), None)
        if obstacle is None:
            return Frames(np.array([(np.cross(normal, -up), normal, -up) for up in directions]), charges)
        obstacles.append(obstacle)
    raise InputError(
        f"the model would need complex amplitudes, which are not supported: {obstacles[0]} is not "
        "mirror-symmetric about a plane that holds the model state and suits the other terms",
        key="site",
    )


def local_field(field: Floats, axes: Floats) -> Floats:
    """A field's components along `axes`, less those that only come from rounded directions."""
    components = axes @ field
    return np.where(np.abs(components) < ANGLE_TOLERANCE * hypot(*field), 0.0, components)


def _unit(vector: Floats) -> Floats:
    scaled = vector / np.abs(vector).max()  # keeps tiny vectors clear of underflow
    return scaled / hypot(*scaled)


def _snapped_angle(angle: float, origins: list[float], steps: tuple[float, ...] = (_ROUND_ANGLE,)) -> float:
    for origin in origins:
        for step in steps:
            exact = origin + step * round((angle - origin) / step)
            if abs(exact - angle) < ANGLE_TOLERANCE:
                return exact
    return angle


def _snapped(unit: Floats) -> Floats:
    """A unit vector moved to round polar angles, if it is within the tolerance of them."""
    x, y, z = np.where(np.abs(unit) < ANGLE_TOLERANCE, 0.0, unit)
    polar, azimuth = _snapped_angle(atan2(hypot(x, y), z), [0.0]), _snapped_angle(atan2(y, x), [0.0])
    exact = np.array([sin(polar) * cos(azimuth), sin(polar) * sin(azimuth), cos(polar)])
    return np.where(np.abs(exact) < _EXACT, 0.0, exact)


def _snapped_in_plane(typed: Floats, normal: Floats) -> Floats:
    """Directions put in the plane, at round angles to one another where they nearly are."""
    level = np.cross(AXES[2], normal)
    first = _unit(level) if level.any() else AXES[0]
    second = np.cross(normal, first)
    steps = (_ROUND_ANGLE, tau / (2 * len(typed)))  # the second: the pitch of a spiral that fits the cell
    angles: list[float] = []
    for direction in typed:
        angles.append(_snapped_angle(atan2(direction @ second, direction @ first), [*angles, 0.0], steps))
    return np.outer(np.cos(angles), first) + np.outer(np.sin(angles), second)


def _normals_to(axis: Floats, parts: Mapping[tuple[str, ...], Couplings]) -> Iterator[Floats]:
    """Every candidate for the y axis of a collinear state: its plane holds a field or a laboratory axis."""
    fields = [_unit(field) for part in parts.values() for field in part.fields.values() if field.any()]
    for other in (AXES[2], AXES[0], AXES[1], *fields):
        normal = np.cross(axis, other)
        if hypot(*normal) > ANGLE_TOLERANCE / 2:
            yield _unit(normal)


def _antiparallel_exchange(model: Model, parts: Mapping[tuple[str, ...], Couplings], signs: Floats) -> Floats:
    """The direction of (jx, jy, jz) summed over antiparallel pairs.

    With y along the weakest exchange, a flip hops between such pairs with a negative amplitude, which puts
    the softest mode at k = 0 in the local frames.
    """
    total = np.zeros(3)
    for names, part in parts.items():
        for (first, second), exchange in part.exchange.items():
            if signs[first.basis] != signs[second.basis]:
                total += prod(model.parameters[name] for name in names) * exchange
    return _unit(total) if total.any() else total


def _imaginary_terms(
    model: Model, parts: Mapping[tuple[str, ...], Couplings], normal: Floats
) -> Iterator[str]:
    """Names of the terms that the mirror with this normal changes."""

    def keeps(diagonal: Floats) -> bool:
        image = diagonal * normal
        return hypot(*(image - (image @ normal) * normal)) <= _EXACT * np.abs(diagonal).max()

    for names, part in parts.items():
        where = f" (for general {' and '.join(names)})" if names else ""
        for basis, field in part.fields.items():
            if local_field(field, normal[None])[0]:
                yield f"the field on site {basis + 1}{where}"
        for (first, second), exchange in part.exchange.items():
            if not keeps(exchange):
                yield f"the exchange between sites {first.basis + 1} and {second.basis + 1}{where}"
        for basis, d in part.anisotropy.items():
            if model.two_s[basis] > 1 and not keeps(d * AXES[2]):
                yield f"the anisotropy d of site {basis + 1}{where}"

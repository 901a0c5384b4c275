"""Stiffness and susceptibility, each as the second derivative of the energy of a perturbed model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ccmengine.core.problem import Site
from ccmengine.model.expressions import Expression
from ccmengine.model.hamiltonian.couplings import (
    ANGLE_TOLERANCE,
    AXES,
    conserved_axes,
    couplings_at,
    general_points,
)
from ccmengine.model.hamiltonian.frames import home_directions, rotation, spin_directions, turns
from ccmengine.model.hamiltonian.rotation import local_frames, rotate
from ccmengine.model.lattice.geometry import HOME, Floats, lattice_vectors, neighbour_shells, unit_vector
from ccmengine.model.model import Job, Model, Triple, Twist
from ccmengine.model.values import invalid

_CHECKED_POINTS = 50  # of a sweep; an invariance that holds at so many is no accident


@dataclass(frozen=True)
class Response:
    """A second derivative to take: `columns` hold `factor` times that of E/N of `model` in `parameter`, at zero.

    The `angles` relax, from zero. All other parameters are held as the ground state has them.
    """

    columns: tuple[str, ...]
    model: Model
    parameter: str
    singles: bool
    angles: tuple[str, ...] = ()
    factor: float = 1.0


def stiffness_axis(job: Job) -> Floats:
    """The axis about which the spins are twisted: across a collinear state, or normal to a coplanar one."""
    across = _axes_across(job.model)
    if not len(across):
        needed = "a collinear or coplanar model state"
        raise invalid("measure", f"stiffness needs {needed}, and this one is neither")
    for values in job.points(_CHECKED_POINTS):
        across = _shared(across, conserved_axes(couplings_at(job.model, values)))
        if not len(across):
            given = [f"{name} = {x:g}" for name, x in values.items() if name not in job.model.optimise]
            where = f" at {', '.join(given)}" if given else ""
            needed = "H to be invariant under a rotation about an axis across the model state"
            raise invalid("measure", f"stiffness needs {needed}, and it is not{where}")
    return _preferred(job.model, across)


def susceptibility_axis(job: Job) -> Floats:
    """The direction of the field, across the state."""
    model, across = job.model, _axes_across(job.model)
    if len(across) < 2 or model.depends_on_parameters([site.direction for site in model.sites]):
        raise invalid(
            "measure",
            "susceptibility is defined for a collinear model state with fixed directions; "
            "for another, give the model a field h and measure derivatives:h",
        )
    axis = _preferred(model, across)
    if model.spiral:
        if np.abs(rotation(unit_vector(model.spiral.axis), turns(model, {})) @ axis - axis).max() > 1e-9:
            problem = "a field across the state does not repeat with turn"
            raise invalid("measure", f"{problem}; list a whole magnetic cell")
    elif np.linalg.norm(moment := model.two_s @ home_directions(model, {})) > 0.5:
        for values in job.points(_CHECKED_POINTS):
            free = conserved_axes(couplings_at(model, values))
            if (np.abs(np.cross(free, moment) @ axis) > ANGLE_TOLERANCE).any():
                cause = "the net moment is free to turn into the field"
                raise invalid("measure", f"the susceptibility is infinite: {cause}")
    return axis


def stiffness_note(job: Job) -> str:
    held = f", with {', '.join(job.model.optimise)} held" if job.model.optimise else ""
    return (
        f"stiffness: d2(E/N)/dq2 for a twist of the spins about {_axis_text(stiffness_axis(job))} by q radians per "
        f"unit length{held}. It is per site, not per unit area."
    )


def susceptibility_note(job: Job) -> str:
    return (
        f"susceptibility: -d2(E/N)/dh2 for -h times the spin along {_axis_text(susceptibility_axis(job))} on every "
        "site, with the canting optimised and no one-flip clusters. No factor 2/3 is included."
    )


def stiffness_columns(model: Model) -> dict[int, str]:
    """The column for each Cartesian axis along which the lattice extends."""
    along = [axis for axis, entries in enumerate(zip(*model.vectors, strict=True)) if any(entries)]
    return {axis: f"stiffness_{'xyz'[axis]}" for axis in along}


def stiffnesses(job: Job) -> list[Response]:
    """The twisted models that give the stiffness. One serves all Cartesian axes that the symmetry makes alike."""
    model, (x, y, z), name = job.model, stiffness_axis(job).tolist(), _unused(job.model.parameters, "twist")
    problem, vectors = rotate(model), lattice_vectors(model)
    group = np.array([each.rotation for each in problem.symmetry])[:, : model.dimension, : model.dimension]
    turned = vectors.T @ group @ np.linalg.pinv(vectors.T)
    forms = np.einsum("gai,gaj->aij", turned, turned) / len(group)
    alike: dict[int, list[str]] = {}
    for along, column in stiffness_columns(model).items():
        same = (other for other in alike if np.abs(forms[other] - forms[along]).max() < 1e-9)
        first = next(same, along) if len(model.vectors[0]) == model.dimension else along
        alike.setdefault(first, []).append(column)
    spacing, responses = neighbour_shells(model, 1)[0].distance, []
    for along, columns in alike.items():
        twist = Twist(name, spacing, (x, y, z), along)
        twisted = replace(model, parameters={**model.parameters, name: 0.0}, optimise=(), twist=twist)
        responses.append(Response(tuple(columns), twisted, name, job.keeps_singles, factor=spacing**2))
    return responses


def susceptibility(job: Job) -> Response:
    """The model in a field across its state, with an angle by which each kind of site cants."""
    model, name, spins = job.model, _unused(job.model.parameters, "field"), local_frames(job.model).fixed
    assert spins is not None
    axis = susceptibility_axis(job)
    axis = unit_vector(axis - (axis @ spins[0]) * spins[0])
    field = _along(axis, name)
    sites = tuple(replace(site, field=_vector_sum(site.field, field)) for site in model.sites)
    in_field = replace(model, parameters={**model.parameters, name: 0.0}, sites=sites, optimise=())
    # Equivalent sites cant alike, which keeps their symmetry.
    angles = [_unused(model.parameters, f"canting{orbit}") for orbit in rotate(in_field).site_orbits()]
    sites = tuple(
        replace(site, direction=_vector_sum(_along(spin, f"cos({angle})"), _along(axis, f"sin({angle})")))
        for site, spin, angle in zip(sites, spins, angles, strict=True)
    )
    canted = replace(in_field, sites=sites, parameters={**in_field.parameters, **dict.fromkeys(angles, 0.0)})
    return Response(("susceptibility",), canted, name, False, tuple(dict.fromkeys(angles)), -1.0)


def _along(vector: Floats, size: str) -> list[str]:
    return [f"{x!r}*{size}" for x in vector.tolist()]


def _vector_sum(first: Sequence[Expression], second: Sequence[Expression]) -> Triple:
    x, y, z = (f"({a})+{b}" for a, b in zip(first, second, strict=True))
    return x, y, z


def _unused(parameters: Mapping[str, float], name: str) -> str:
    return _unused(parameters, f"{name}_") if name in parameters else name


def _axes_across(model: Model) -> Floats:
    """Orthonormal rows that span the directions normal to every spin, for any values of the parameters."""
    if model.units:
        advice = "for a response of a state with units, give the model a field h and measure derivatives:h"
        raise invalid("measure", f"stiffness and susceptibility need a state of ordered spins; {advice}")
    cells = [HOME, *((x, y, z) for x, y, z in np.eye(3, dtype=int)[: model.dimension].tolist())]
    sites = [Site(basis, cell) for basis in range(len(model.sites)) for cell in cells]
    samples = general_points(model)
    spins = np.concatenate([np.zeros((2, 3)), *(spin_directions(model, values, sites) for values in samples)])
    axes = np.linalg.svd(spins, full_matrices=False)[2]
    return axes[np.abs(spins @ axes.T).max(axis=0) < ANGLE_TOLERANCE]


def _shared(first: Floats, second: Floats) -> Floats:
    """The directions in the span of the orthonormal rows `second` that lie in the span of `first` too."""
    if len(second) == 1:
        return second if np.linalg.norm(first @ second[0]) > 1 - ANGLE_TOLERANCE**2 else second[:0]
    return first if len(second) else second


def _preferred(model: Model, axes: Floats) -> Floats:
    """In the span of `axes`: the spiral's axis, or else the nearest to z, x or y."""
    for wanted in (*([unit_vector(model.spiral.axis)] if model.spiral else []), AXES[2], AXES[0], AXES[1]):
        if np.linalg.norm(part := wanted @ axes.T @ axes) > 0.5:
            break
    return unit_vector(np.where(np.abs(part) < 1e-12, 0.0, part))


def _axis_text(axis: Floats) -> str:
    if np.abs(axis).max() > 1 - 1e-9:
        return "xyz"[np.abs(axis).argmax()]
    return f"[{', '.join(f'{x:.4g}' for x in axis)}]"

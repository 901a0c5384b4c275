"""The domains of a crystal: the copies of the model state that its symmetry makes, and the momenta that a map needs."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from ccmengine.core.errors import InputError
from ccmengine.core.problem import Site
from ccmengine.measurements.scattering import Probes, linear_bands, probes_along
from ccmengine.model.hamiltonian.algebra import each_axis_turned
from ccmengine.model.hamiltonian.couplings import AXES, interactions
from ccmengine.model.hamiltonian.frames import g_tensors
from ccmengine.model.hamiltonian.rotation import rotate
from ccmengine.model.lattice.geometry import HOME, Floats, as_cell, lattice_vectors, moved, site_position
from ccmengine.model.lattice.momenta import momentum_path
from ccmengine.model.lattice.space_group import images_of, sites_at
from ccmengine.model.model import Job, Model, once_per_model
from ccmengine.spinwaves.magnons import flip_waves

_GENERAL = np.array([[0.83, 0.37, 0.59], [-1.71, 2.63, 1.13]])  # momenta, times the longest lattice vector
_ALIKE = 2e-3  # cells and couplings that were typed to three digits still have their symmetry
_NUDGE = 0.137  # radians, which take an optimised angle off any special value


def domain_turns(job: Job, values: Mapping[str, float]) -> Floats:
    """A matrix R for each domain of a map, the identity first. At Q it scatters as the model state does at Q @ R."""
    spectrum, model = job.settings.spectrum, job.model
    if spectrum.powder or not spectrum.domains:
        return AXES[None]
    angles = {name: model.parameters[name] + _NUDGE for name in model.optimise}
    return _turns(model, tuple({**model.parameters, **values, **angles}.items()))


def map_momenta(job: Job, values: Mapping[str, float]) -> Floats:
    """The laboratory's momenta that a map needs beyond those of the spectrum, as [domain, step, 3]."""
    has_first = not job.model.spiral or job.settings.spectrum.in_laboratory
    return momentum_path(job).momenta @ domain_turns(job, values)[1 if has_first else 0 :]


def spectrum_probes(job: Job, values: Mapping[str, float]) -> tuple[Floats, Probes]:
    """The momenta of a spectrum and then those of its map, and the probes of them all."""
    momenta, more = momentum_path(job).momenta, map_momenta(job, values).reshape(-1, 3)
    own = probes_along(job.model, values, momenta, bool(job.settings.spectrum.in_laboratory))
    others, channels = probes_along(job.model, values, more, in_laboratory=True), own.parts.shape[1]
    return np.vstack([momenta, more]), replace(
        own,
        steps=np.r_[own.steps, others.steps + len(momenta)],
        phases=np.vstack([own.phases, others.phases]),
        parts=np.vstack([own.parts, np.pad(others.parts, [(0, 0), (0, channels - 1), (0, 0)])]),
        momenta=np.vstack([own.momenta, others.momenta.repeat(channels, axis=1)]),
    )


@once_per_model
def _turns(model: Model, items: tuple[tuple[str, float], ...]) -> Floats:
    """One symmetry of H for each different way of scattering. Harmonic waves tell which ways are the same."""
    values, motions = dict(items), list(_motions(model))
    turns = np.array([AXES, *(sign * linear for linear, _, sign in motions)])
    _, firsts, kinds = np.unique(turns.round(9) + 0.0, return_index=True, return_inverse=True, axis=0)
    momenta = _GENERAL @ turns[firsts] / np.linalg.norm(lattice_vectors(model), axis=1).max()
    waves = flip_waves(rotate(model, symmetry=False), values)
    waves = waves.dearer(0.1 * waves.scale - waves.softest()[0])
    bands = linear_bands(waves, probes_along(model, values, momenta.reshape(-1, 3), in_laboratory=True))[0]
    # Moments of the energy do not depend on how nearly degenerate bands share their intensity.
    shares = bands.energies / bands.energies.max()
    looks = np.hstack(
        [np.sort(shares), *((bands.intensities * shares**n).sum(1, keepdims=True) for n in range(3))]
    )
    looks, kept = (looks / np.maximum(looks.max(axis=0), 1e-12)).reshape(len(firsts), -1)[kinds.ravel()], [0]
    for number, motion in enumerate(motions, 1):
        is_new = np.abs(looks[kept] - looks[number]).max(axis=1).min() > _ALIKE
        if is_new and _keeps_hamiltonian(model, values, *motion):
            kept.append(number)
    return turns[kept]


def _next_cells(model: Model) -> list[tuple[int, int, int]]:
    return [HOME, *map(as_cell, np.eye(model.dimension, dtype=int).tolist())]


def _motions(model: Model) -> Iterator[tuple[Floats, Floats, int]]:
    """The crystal's operations as a matrix and a shift, each with the sign 1 and, for reversed time, with -1."""
    sites = tuple(Site(0, cell) for cell in _next_cells(model))
    first, second = np.array([site_position(model, site) for site in sites[:2]])
    with suppress(InputError):  # unlike sites in one place have no space group
        for (start, end, *_), turn in images_of(model, sites):
            origin, step = np.array([site_position(model, start), site_position(model, end)])
            linear = turn * np.sign((step - origin) @ turn @ (second - first))
            # A bare chain fits an axis of any order, which says nothing of its crystal.
            if model.dimension > 1 or model.operations or np.allclose(np.abs(linear), AXES):
                yield from ((linear, origin - linear @ first, sign) for sign in (1, -1))


def _keeps_hamiltonian(
    model: Model, values: Mapping[str, float], linear: Floats, shift: Floats, sign: int
) -> bool:
    """Whether an operation takes each term of H, and each site's ion and g, to its like."""
    terms: dict[tuple[str, tuple[Site, ...]], Floats] = {
        (x.kind, x.sites): x.flat_tensor(values) for x in interactions(model)
    }
    for basis, g in enumerate(g_tensors(model, values)):
        terms[f"g of {model.sites[basis].ion}", (Site(basis, HOME),) * 2] = g.ravel()
    turn = sign * np.linalg.det(linear).round() * linear  # a spin is an axial vector

    def ordered(kind: str, sites: list[Site], tensor: Floats) -> tuple[object, Floats]:
        order = sorted(range(len(sites)), key=sites.__getitem__)
        key = kind, tuple(moved(sites[n], min(sites).cell, -1) for n in order)
        return key, tensor.reshape((3,) * len(sites)).transpose(order)

    known = dict(ordered(kind, list(sites), tensor) for (kind, sites), tensor in terms.items() if sites)
    # The operation may turn the cell into another, so the terms of the next cells are tried too.
    for cell, ((kind, sites), tensor) in product(_next_cells(model), terms.items()):
        if sites and tensor.any():
            places = np.array([site_position(model, moved(site, cell)) for site in sites]) @ linear.T + shift
            images = [Site(basis, as_cell(there)) for basis, *there in sites_at(model, places).tolist()]
            key, image = ordered(kind, images, each_axis_turned(tensor, [turn] * len(sites)))
            # A weak anisotropy is no rounding of a strong exchange.
            size = np.abs(image - np.trace(image) / 3 * AXES if image.ndim == 2 else image).max()
            if np.abs(image - known.get(key, 0.0)).max() > _ALIKE * size + 1e-9 * np.abs(image).max():
                return False
    return True

"""Whether two models have one Hamiltonian, whatever their cells, axes, names and model states.

The couplings form a matrix J over sites and spin components. What is compared are sums per site that none of
those choices can change: the traces of the powers of J, which count closed walks along the bonds.
Hamiltonians that differ only in loops of more than six bonds pass for the same.
"""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from ccmengine.core.errors import InputError
from ccmengine.core.problem import Site
from ccmengine.model.hamiltonian.couplings import Couplings, couplings_at
from ccmengine.model.lattice.geometry import HOME, Floats, moved
from ccmengine.model.model import Job, Model

_HALF_WALK = 3  # bonds
_TOLERANCE = 1e-7  # of the largest coupling
_SWEEP_FRACTIONS = (0.0, 0.382, 1.0)  # the ends of a sweep, and a place between them that is not special

Links = dict[int, list[tuple[Site, Floats]]]  # from each site of the home cell to those that it is coupled to


def same_hamiltonian(first: Job, second: Job) -> bool:
    """Two sweeps must agree at equal values of their parameters, which may have different names."""
    try:
        return all(
            _agree(first.model, one, second.model, other) for one, other in _values_to_try(first, second)
        )
    except InputError:  # one is not defined where the other is
        return False


def _values_to_try(first: Job, second: Job) -> list[tuple[Mapping[str, float], Mapping[str, float]]]:
    jobs = (first, second)
    sweeps = [job.settings.sweep for job in jobs if job.settings.sweep]
    if len(sweeps) == 2:
        # Where they overlap, or else the gap between them.
        _, low, high, _ = sorted(end for sweep in sweeps for end in (sweep.start, sweep.stop))
        if low == high:
            low, high = sweeps[0].start, sweeps[0].stop
        positions = [low + fraction * (high - low) for fraction in _SWEEP_FRACTIONS]
    elif sweeps:
        swept, single = jobs if first.settings.sweep else jobs[::-1]
        name = sweeps[0].parameter
        positions = [single.model.parameters.get(name, swept.model.parameters[name])]
    else:
        positions = [0.0]
    return [(_values(first, position), _values(second, position)) for position in positions]


def _values(job: Job, position: float) -> Mapping[str, float]:
    sweep = job.settings.sweep
    return {**job.model.parameters, **({sweep.parameter: position} if sweep else {})}


def _agree(first: Model, values: Mapping[str, float], second: Model, others: Mapping[str, float]) -> bool:
    one, other = couplings_at(first, values), couplings_at(second, others)
    sizes = (
        float(np.linalg.norm(term))
        for terms in (
            one.exchange,
            one.biquadratic,
            one.anisotropy,
            one.fields,
            [x for _, x in one.multipoles],
        )
        for term in terms
    )
    scale = max(sizes, default=0.0) or 1.0
    sums = _invariants(first, one, scale), _invariants(second, other, scale)
    return bool(np.allclose(*sums, rtol=_TOLERANCE, atol=_TOLERANCE))


def _invariants(model: Model, couplings: Couplings, scale: float) -> Floats:
    spins = np.array(model.two_s, float)
    bilinear: Links = defaultdict(list)
    biquadratic: Links = defaultdict(list)
    for links, terms in ((bilinear, couplings.exchange), (biquadratic, couplings.biquadratic)):
        for (first, second), term in zip(couplings.pairs, terms, strict=True):
            matrix = np.array(np.sqrt(spins[first.basis] * spins[second.basis]) * term / scale, ndmin=2)
            links[first.basis].append((second, matrix))
            links[second.basis].append((moved(first, second.cell, -1), matrix.T))
    for basis, anisotropy in enumerate(couplings.anisotropy):
        bilinear[basis].append((Site(basis, HOME), np.asarray(anisotropy) / scale))
    fields = couplings.fields
    sums = [np.array([spins.sum(), spins @ spins]), _field_sums(bilinear, fields)]
    for links, components in ((bilinear, 3), (biquadratic, 1)):
        # Closed walks cannot tell the sign of a bipartite lattice's couplings, and determinants can.
        sums.append(np.array([sum(np.linalg.det(block) for own in links.values() for _, block in own)]))
        sums.append(np.sum([_closed_walks(links, b, components) for b in range(len(spins))], axis=0))
    sums.append(sum((_moments(x / scale) for _, x in couplings.multipoles), np.zeros(4)))
    return np.concatenate(sums) / len(spins)


def _moments(tensor: Floats) -> Floats:
    """Its square norm, and the means of the first three powers of its value on parallel spins, over their direction."""
    heights, weights = np.polynomial.legendre.leggauss(13)  # with 25 azimuths, exact up to degree 24
    z, azimuth = (x.ravel() for x in np.meshgrid(heights, np.arange(25) * 2 * np.pi / 25))
    directions = np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z]
    )
    values = np.tile(tensor.ravel(), (len(z), 1))
    for _ in range(tensor.ndim):
        values = (directions[:, None] @ values.reshape(len(z), 3, -1))[:, 0]
    return np.array([np.vdot(tensor, tensor), *np.tile(weights, 25) / 50 @ values ** [1, 2, 3]])


def _closed_walks(links: Links, basis: int, components: int) -> list[float]:
    """The trace of each power of J at one site. Each walk is two half walks that end on the same site."""
    reached: dict[Site, Floats] = {Site(basis, HOME): np.eye(components)}
    traces = []
    for _ in range(_HALF_WALK):
        further: dict[Site, Floats] = defaultdict(lambda: np.zeros((components, components)))
        for site, product in reached.items():
            for neighbour, block in links.get(site.basis, ()):
                further[moved(neighbour, site.cell)] += product @ block
        for half in (reached, further):
            traces.append(float(sum(np.vdot(half[site], further[site]) for site in half if site in further)))
        reached = further
    return traces


def _field_sums(links: Links, fields: Floats) -> Floats:
    """h . J^n h, which tells a staggered field from a uniform one, and one along an easy axis from one across."""
    sums, passed = [], fields
    for _ in range(_HALF_WALK):
        sums.append(np.vdot(fields, passed))
        further = np.zeros_like(fields)
        for basis, own in links.items():
            for neighbour, block in own:
                further[basis] += block @ passed[neighbour.basis]
        passed = further
    return np.array(sums)

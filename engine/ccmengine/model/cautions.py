"""Warnings about models that can be solved but may not be what their author meant."""

from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from math import prod

from ccmengine.model.geometry import (
    HOME,
    Pair,
    bond_pairs,
    expanded_bonds,
    locale_graph,
    moved,
    neighbour_shells,
)
from ccmengine.model.model import Job, Model
from ccmengine.model.rotation import rotate
from ccmengine.problem import Problem, Site

_TORQUE_TOLERANCE = 5e-4  # of the terms that act on the site; a canting angle typed to four digits passes
_CLOSE_SHELLS = 0.01  # of the nearest-neighbour distance
_MAX_VISITS = 20_000


def model_warnings(job: Job) -> list[str]:
    """One sentence or two each; empty for a sound model."""
    model = job.model
    return [
        *_model_state(job),
        *_constant_terms(model),
        *_locale(model),
        *_close_shells(job),
        *_overlapping_bonds(model),
    ]


def _sample_points(job: Job) -> list[Mapping[str, float]]:
    # H is at most quadratic in a parameter, so a torque that vanishes at three values vanishes at all.
    sweep = job.settings.sweep
    if sweep is None:
        return [job.model.parameters]
    values = (sweep.start, sweep.stop, (sweep.start + sweep.stop) / 2)
    return [{**job.model.parameters, sweep.parameter: value} for value in values]


def _single_flips(problem: Problem, values: Mapping[str, float]) -> tuple[list[int], list[int]]:
    """The sites that H flips singly out of the model state, and those where one flip lowers its energy."""
    torque, cost, size = ([0.0] * len(problem.two_s) for _ in range(3))
    for part in problem.parts:
        for coefficient, factors in part.terms:
            spins = [problem.two_s[factor.site.basis] / 2 for factor in factors]
            unflipped = prod((-s) ** factor.z_power for s, factor in zip(spins, factors, strict=True))
            value = coefficient * part.weight(values) * unflipped
            shifts = [factor.shift for factor in factors if factor.shift]
            for s, ((basis, _), shift, z_power) in zip(spins, factors, strict=True):
                if shifts == [1] == [shift]:
                    torque[basis] += value
                    size[basis] += abs(value)
                elif not shifts:
                    change = value * ((1 - 1 / s) ** z_power - 1)
                    cost[basis] += change
                    size[basis] += abs(change)
    sites = range(len(size))
    pulled = [b for b in sites if abs(torque[b]) > _TORQUE_TOLERANCE * size[b] / 2]
    return pulled, [b for b in sites if cost[b] < -1e-9 * size[b]]


def _model_state(job: Job) -> Iterator[str]:
    problem = rotate(job.model, symmetry=False)
    points = _sample_points(job)
    pulled, unstable = zip(*(_single_flips(problem, values) for values in points), strict=True)
    sweep = job.settings.sweep
    for values, sites in zip(points, pulled, strict=True):
        if sites:
            where = f" at {sweep.parameter} = {values[sweep.parameter]:g}" if sweep else ""
            yield (
                f"The model state is not classically stationary{where}: there is a torque on "
                f"{_sites(sites)}. Results may converge slowly; check the directions."
            )
            break
    if all(unstable):
        yield (
            f"The model state is not a classical minimum: one flip on {_sites(unstable[0])} lowers its "
            "energy, so the solution may not be the ground state. Note that j > 0 is antiferromagnetic."
        )


def _sites(bases: list[int]) -> str:
    numbers = [str(basis + 1) for basis in bases]
    listed = numbers if len(numbers) <= 6 else [*numbers[:6], "..."]
    return f"site{'s' * (len(bases) > 1)} {', '.join(listed)}"


def _constant_terms(model: Model) -> Iterator[str]:
    if halves := [basis for basis, site in enumerate(model.sites) if site.two_s == 1 and site.d]:
        yield (
            f"Single-ion anisotropy on spin 1/2 ({_sites(halves)}) is only a constant: "
            "it adds d/4 to the energy of such a site and changes nothing else."
        )
    for first, second, bond in expanded_bonds(model):
        if bond.biquadratic and model.two_s[first.basis] == model.two_s[second.basis] == 1:
            yield "Between two spins 1/2, biquadratic exchange is ordinary exchange: (s.s)^2 = 3/16 - s.s/2."
            break


def _locale(model: Model) -> Iterator[str]:
    partners: dict[int, set[Site]] = defaultdict(set)
    for first, second, _ in expanded_bonds(model):
        partners[first.basis].add(second)
    bonded = partners.keys() | {site.basis for group in partners.values() for site in group}
    if loose := [basis for basis in range(len(model.sites)) if basis not in bonded]:
        yield f"No bond reaches {_sites(loose)}."
    neighbours: dict[int, list[Site]] = defaultdict(list)
    for first, second in locale_graph(model):
        neighbours[first.basis].append(second)
        neighbours[second.basis].append(moved(first, second.cell, -1))
    for basis, targets in partners.items():
        if missed := _unreached(Site(basis, HOME), targets, neighbours):
            yield (
                f"The locale graph does not connect the bond between sites {basis + 1} and "
                f"{min(missed).basis + 1}, so no cluster of any order spans it and it acts only as a mean "
                "field. Set locale = true on every [[bond]] that clusters should grow along."
            )
            break


def _unreached(start: Site, targets: set[Site], neighbours: Mapping[int, list[Site]]) -> set[Site]:
    missed, seen, queue = set(targets), {start}, deque([start])
    while queue and missed and len(seen) < _MAX_VISITS:
        here = queue.popleft()
        for step in neighbours[here.basis]:
            if (site := moved(step, here.cell)) not in seen:
                seen.add(site)
                missed.discard(site)
                queue.append(site)
    return missed


def _close_shells(job: Job) -> Iterator[str]:
    model, measure = job.model, job.settings.measure
    by_default = 0 if any(bond.locale for bond in model.bonds) else 1
    used = max(by_default, measure.szsz, measure.ss, *(bond.shell or 0 for bond in model.bonds))
    distances = [shell.distance for shell in neighbour_shells(model, used + 1)]
    for r in range(1, used + 1):
        if distances[r] - distances[r - 1] < _CLOSE_SHELLS * distances[0]:
            yield (
                f"Shells {r} and {r + 1} lie at nearly one distance ({distances[r - 1]:.5g} and "
                f"{distances[r]:.5g}). If they are meant to be one shell, give the vectors and positions "
                'more digits, or write fractions such as "1/3".'
            )
            break


def _overlapping_bonds(model: Model) -> Iterator[str]:
    owners: dict[tuple[Pair, str], int] = {}
    for number, (bond, pairs) in enumerate(zip(model.bonds, bond_pairs(model), strict=True), 1):
        kinds = [kind for kind in bond.couplings if kind != "delta"]
        earlier = min((owners.setdefault((p, kind), number) for p in pairs for kind in kinds), default=number)
        if earlier != number:
            yield f"Bonds {earlier} and {number} share pairs, and their couplings add up on those."
            break

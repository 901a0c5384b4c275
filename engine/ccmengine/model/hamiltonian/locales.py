"""The choice of the graph that clusters grow along."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from math import inf

import numpy as np

from ccmengine.model.hamiltonian.couplings import couplings_at
from ccmengine.model.lattice.bonds import (
    entry_pairs,
    layers_around,
    locale_graph,
    marks_locale,
    neighbours_along,
)
from ccmengine.model.lattice.cell_entries import inner_pairs
from ccmengine.model.lattice.geometry import Pair
from ccmengine.model.lattice.shells import neighbour_shells, released_tolerance
from ccmengine.model.model import Job, Locale, Model

# Shares of the strongest bond. Correlation energies go as the square of a coupling.
_COMPARABLE = 0.1  # such a bond must be correlated at some order
_NEGLIGIBLE = 0.03  # clusters need not grow along such a bond if others lead round it
STRONG = 0.3  # such a bond must be correlated at low orders, along bonds that are not far weaker
FAR_WEAKER = 2.0  # up to this ratio the literature keeps the nearest shell, and it converges well
_LOW_ORDER_STEPS = 3
_MAX_STEPS = 12  # a longer way round is as good as none

Strengths = Mapping[Pair, float]


def with_locale_chosen(job: Job) -> Job:
    """Keep the nearest shell wherever it is a reasonable choice, and otherwise add the bonds that matter."""
    model = job.model
    if not model.locale.is_automatic or marks_locale(model):
        return job
    samples = [bond_strengths(model, values) for values in job.points(3)]
    pairs, nearest = entry_pairs(model), set(neighbour_shells(model, 1)[0].pairs)
    barred = {
        pair for bond, own in zip(model.entries, pairs, strict=True) if bond.locale is False for pair in own
    }
    greatest = {pair: max(strengths[pair] for strengths in samples) for pair in samples[0]}
    entries = [
        n for n, bond in enumerate(model.entries) if bond.couplings and bond.locale is None and pairs[n]
    ]
    entries.sort(key=lambda n: -round(max(greatest.get(pair, 0.0) for pair in pairs[n]), 9))
    inner = inner_pairs(model)
    graph, added = nearest - barred | inner, list[int]()
    offered = {pair for n in entries for pair in pairs[n]} - barred
    while needed := _neglected(graph, greatest, samples[len(samples) // 2]) & offered:
        wanting = [n for n in entries if needed.intersection(pairs[n])]
        strongest = {n: max(greatest[pair] for pair in needed.intersection(pairs[n])) for n in wanting}
        # Entries of about one strength come in together, so that the graph keeps their symmetry.
        for n in (n for n in wanting if strongest[n] > 0.9 * max(strongest.values())):
            added.append(n)
            graph |= set(pairs[n]) - barred
    others = {pair for n in added for pair in pairs[n]} - barred | inner
    weak = all(greatest.get(pair, 0.0) < _NEGLIGIBLE for pair in nearest - others)
    needless = bool(added) and weak and not _neglected(others, greatest, samples[len(samples) // 2]) - barred
    needless = (
        needless
        and max(steps_between(others, nearest & greatest.keys()).values(), default=0) <= _LOW_ORDER_STEPS
    )
    locale = Locale(not needless, tuple(sorted(added)), is_automatic=True)
    return job if locale == model.locale else replace(job, model=replace(model, locale=locale))


def as_released(job: Job) -> Job:
    """The job with the clusters and shells that version 0.1 gave it."""
    model, settings = replace(job.model, locale=Locale()), job.settings
    former = replace(model, tolerance=released_tolerance(model))
    count = max(1, settings.measure.shells, *(bond.shell or 0 for bond in model.bonds))
    if model.tolerance is None and neighbour_shells(former, count) != neighbour_shells(model, count):
        model = former
    return Job(model, replace(settings, symmetry="lattice" if settings.symmetry else False))


def bond_strengths(model: Model, values: Mapping[str, float]) -> dict[Pair, float]:
    """The size of each pair's coupling, as a share of the largest. With units, that is the largest between two.

    The pairs within a unit, which are always correlated, count as 1.
    """
    couplings, s = couplings_at(model, values), np.array(model.two_s) / 2
    both = np.array([s[first.basis] * s[second.basis] for first, second in couplings.pairs])
    sizes = (
        np.linalg.svd(couplings.exchange, compute_uv=False)[:, 0] + np.abs(couplings.biquadratic) * both
    ) * np.sqrt(both) + couplings.joint / np.sqrt(both)
    inner = inner_pairs(model)
    is_outer = np.array([pair not in inner for pair in couplings.pairs], bool)
    shares = np.where(is_outer, sizes / (sizes[is_outer].max(initial=0) or 1.0), 1.0)
    return dict(zip(couplings.pairs, shares.tolist(), strict=True)) | dict.fromkeys(sorted(inner), 1.0)


def coupling_sizes(model: Model) -> dict[Pair, float]:
    """As shares of the largest, whatever the model state."""
    return bond_strengths(replace(model, units=()) if model.units else model, model.parameters)


def steps_between(graph: Iterable[Pair], pairs: Iterable[Pair], most: int = _MAX_STEPS) -> dict[Pair, float]:
    """How many steps along the graph join the two sites of each pair; inf if more than `most`."""
    neighbours, steps, by_start = neighbours_along(graph), dict.fromkeys(pairs, inf), defaultdict(set)
    for first, second in steps:
        by_start[first].add(second)
    for first, targets in by_start.items():
        for count, layer in enumerate(layers_around(neighbours, first.basis, most), 1):
            steps.update(((first, second), count) for second in targets & layer)
            if not (targets := targets - layer) or not layer:
                break
    return steps


def weakest_links(graph: set[Pair], strengths: Strengths) -> dict[Pair, float]:
    """For each strong pair outside the graph, the weakest bond on its best short way round; 0 if it has none."""
    links = {pair: 0.0 for pair, strength in strengths.items() if strength >= STRONG and pair not in graph}
    for level in sorted({round(strengths.get(pair, 0.0), 9) for pair in graph}) if links else ():
        usable = [pair for pair in graph if strengths.get(pair, 0.0) > level - 1e-9]
        links.update(
            (pair, level)
            for pair, steps in steps_between(usable, links, _LOW_ORDER_STEPS).items()
            if steps < inf
        )
    return links


def neglected_pairs(model: Model, values: Mapping[str, float]) -> set[Pair]:
    """The pairs that matter at these values, and that the model's graph serves badly or not at all."""
    strengths = bond_strengths(model, values)
    return _neglected({*locale_graph(model), *inner_pairs(model)}, strengths, strengths)


def _neglected(graph: set[Pair], greatest: Strengths, typical: Strengths) -> set[Pair]:
    comparable = [
        pair for pair, strength in greatest.items() if strength >= _COMPARABLE and pair not in graph
    ]
    never = {pair for pair, steps in steps_between(graph, comparable).items() if steps == inf}
    links = weakest_links(graph, typical)
    return never | {pair for pair, link in links.items() if typical[pair] > FAR_WEAKER * link * (1 + 1e-6)}

"""Which pairs the bonds and terms join, and the graphs that those pairs form."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ccmengine.core.problem import Site
from ccmengine.model.lattice.geometry import (
    HOME,
    Pair,
    as_cell,
    as_pair,
    moved,
    neighbour_shells,
    pairs_at,
    separations,
)
from ccmengine.model.lattice.space_group import images_of
from ccmengine.model.model import Bond, Model, ModelTerm, once_per_model
from ccmengine.model.values import invalid

_SAME_LENGTH = 1.005  # the ratio up to which two sides of a group count as equally short

Neighbours = Mapping[int, list[Site]]  # of each site of the home cell


@once_per_model
def bond_pairs(model: Model) -> tuple[tuple[Pair, ...], ...]:
    """The pairs of each entry of `model.bonds`, each pair once per cell."""
    deepest = max((bond.shell or 0 for bond in model.bonds), default=0)

    def pairs_of(bond: Bond, key: str) -> tuple[Pair, ...]:
        if bond.cell is not None:
            return tuple(dict.fromkeys(as_pair(*ends) for ends in _places(model, bond, listed_ends(bond))))
        if bond.shell:
            pairs = neighbour_shells(model, deepest)[bond.shell - 1].pairs
        else:
            pairs = pairs_at(model, bond.distance or 0.0, key)
        wanted = sorted(bond.sites or ())
        return tuple(pair for pair in pairs if not wanted or [site.basis for site in pair] == wanted)

    return tuple(pairs_of(bond, f"bond.{number}.distance") for number, bond in enumerate(model.bonds, 1))


@once_per_model
def entry_pairs(model: Model) -> tuple[tuple[Pair, ...], ...]:
    """The pairs of each of `model.entries`. A term's are the shortest that join its sites."""
    groups = ({tuple(sorted(sites)) for sites in _places(model, term, term.sites)} for term in model.terms)
    pairs = ((pair for sites in sorted(own) for pair in spanning_pairs(model, sites)) for own in groups)
    return (*bond_pairs(model), *(tuple(dict.fromkeys(own)) for own in pairs))


def _places(model: Model, entry: Bond | ModelTerm, sites: tuple[Site, ...]) -> list[tuple[Site, ...]]:
    return [image.sites for image in images_of(model, sites)] if entry.images else [sites]


@once_per_model
def spanning_pairs(model: Model, sites: tuple[Site, ...]) -> tuple[Pair, ...]:
    """The pairs among some sites, up to the least distance at which they join them all."""
    distinct = sorted(set(sites))
    pairs = list(combinations(distinct, 2))
    if len(pairs) > 1:
        lengths = np.linalg.norm(separations(model, [as_pair(*pair) for pair in pairs]), axis=1)
        joined, longest = {distinct[0]}, 0.0
        while len(joined) < len(distinct):
            leaving = (x for x in zip(lengths, pairs, strict=True) if len(joined.intersection(x[1])) == 1)
            length, pair = min(leaving)
            joined, longest = joined.union(pair), max(longest, length)
        pairs = [pair for pair, length in zip(pairs, lengths, strict=True) if length < _SAME_LENGTH * longest]
    return tuple(dict.fromkeys(as_pair(*pair) for pair in pairs))


def unit_outlines(model: Model) -> list[Pair]:
    """The shortest pairs that hold each unit together."""
    return [pair for unit in model.units for pair in spanning_pairs(model, unit.sites)]


def inner_pairs(model: Model) -> set[Pair]:
    """The pairs of sites that share a unit."""
    return {as_pair(*pair) for unit in model.units for pair in combinations(unit.sites, 2)}


def coupled_pairs(model: Model) -> list[Pair]:
    entries = zip(model.entries, entry_pairs(model), strict=True)
    return list(dict.fromkeys(pair for entry, pairs in entries if entry.couplings for pair in pairs))


def listed_ends(bond: Bond) -> tuple[Site, Site]:
    assert bond.sites is not None
    return Site(bond.sites[0], HOME), Site(bond.sites[1], as_cell(bond.cell or ()))


def runs_backwards(bond: Bond) -> bool:
    """Whether the entry names its two sites in the opposite order to its pairs."""
    return bond.sites is not None and listed_ends(bond)[0] > listed_ends(bond)[1]


def marks_locale(model: Model) -> bool:
    return any(entry.locale for entry in model.entries)


def locale_graph(model: Model) -> tuple[Pair, ...]:
    """The pairs that clusters grow along: those marked `locale = true`, or else `model.locale` less those barred."""
    entries = list(zip(model.entries, entry_pairs(model), strict=True))
    edges = {pair for bond, pairs in entries if bond.locale for pair in pairs}
    if not edges:
        edges.update(neighbour_shells(model, 1)[0].pairs if model.locale.nearest else ())
        edges.update(pair for number in model.locale.entries for pair in entries[number][1])
        edges -= {pair for bond, pairs in entries if bond.locale is False for pair in pairs}
    if not edges:
        raise invalid("bond", "locale = false removes every nearest neighbour; mark some bond locale = true")
    return tuple(sorted(edges))


def neighbours_along(pairs: Iterable[Pair]) -> Neighbours:
    neighbours: dict[int, list[Site]] = defaultdict(list)
    for first, second in pairs:
        neighbours[first.basis].append(second)
        neighbours[second.basis].append(moved(first, second.cell, -1))
    return neighbours


def layers_around(neighbours: Neighbours, basis: int, depth: int) -> Iterator[set[Site]]:
    """The sites that are 1, 2, ..., `depth` steps from a site of the home cell."""
    layer = {Site(basis, HOME)}
    seen = set(layer)
    for _ in range(depth):
        layer = {moved(other, site.cell) for site in layer for other in neighbours[site.basis]} - seen
        seen |= layer
        yield layer


class Piece(NamedTuple):
    """A connected part of a graph: one copy of each of its sites of the cell, and the dimensions that it spans."""

    sites: tuple[Site, ...]
    span: int


def connected_pieces(pairs: Iterable[Pair]) -> list[Piece]:
    neighbours, pieces = neighbours_along(pairs), []
    cells: dict[int, Site] = {}
    for start in list(neighbours):
        if start in cells:
            continue
        cells[start], members, loops = Site(start, HOME), [start], [HOME]
        for basis in members:
            for step in neighbours[basis]:
                site = moved(step, cells[basis].cell)
                if site.basis not in cells:
                    cells[site.basis] = site
                    members.append(site.basis)
                loops.append(moved(site, cells[site.basis].cell, -1).cell)
        span = int(np.linalg.matrix_rank(np.array(loops)))
        pieces.append(Piece(tuple(cells[basis] for basis in members), span))
    return pieces

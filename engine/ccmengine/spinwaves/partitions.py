"""Ways to cut the lattice into small groups of sites: along its strong bonds, or into dimers and plaquettes."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from math import floor, prod

import numpy as np

from ccmengine.core.problem import Cell, Site
from ccmengine.model.hamiltonian.couplings import couplings_at
from ccmengine.model.hamiltonian.locales import bond_strengths
from ccmengine.model.lattice.bonds import connected_pieces
from ccmengine.model.lattice.geometry import (
    HOME,
    Pair,
    as_cell,
    home_positions,
    lattice_vectors,
    moved,
)
from ccmengine.model.model import Model, once_per_model

MOST_LEVELS = 130  # of one group
_DIRECTIONS = 3  # in which groups are lined up, where bonds are equally strong
_MOST_SITES = 32  # of a doubled cell
_FERROMAGNETIC_GAIN = 1 / 3  # a triplet gains this much beside a singlet

Group = tuple[Site, ...]
Link = tuple[int, int, Cell]  # two groups, and the cells by which the second is moved


@dataclass(frozen=True)
class Partition:
    """Groups that hold each site once when they are repeated every `repeats` cells."""

    repeats: Cell
    groups: tuple[Group, ...]

    @property
    def largest(self) -> int:
        return max(map(len, self.groups))

    @property
    def cells(self) -> list[Cell]:
        return [as_cell(cell) for cell in product(*map(range, self.repeats))]

    def places(self) -> dict[Site, tuple[int, int]]:
        """The group and the place in it of each site of the repeated cell."""
        return {
            self.wrapped(site): (number, place)
            for number, group in enumerate(self.groups)
            for place, site in enumerate(group)
        }

    def wrapped(self, site: Site) -> Site:
        return Site(
            site.basis, as_cell([n % repeat for n, repeat in zip(site.cell, self.repeats, strict=True)])
        )

    def copy_of(self, site: Site, place: tuple[int, int]) -> tuple[int, Cell]:
        """The group that holds a site, and by how many cells that copy of it is moved."""
        return place[0], moved(site, self.groups[place[0]][place[1]].cell, -1).cell


def partitions(model: Model, values: Mapping[str, float]) -> list[Partition]:
    """The one into single sites comes first."""
    model = _without_units(model) if model.units else model
    strengths, couplings, count = bond_strengths(model, values), couplings_at(model, values), len(model.sites)
    is_doubled = count * 2**model.dimension <= _MOST_SITES
    repeats = as_cell([1 + (is_doubled and axis < model.dimension) for axis in range(3)])
    cells = Partition(repeats, ()).cells
    singles = Partition(repeats, tuple((Site(basis, cell),) for cell in cells for basis in range(count)))
    gains = {
        pair: strengths[pair] * (1.0 if np.trace(exchange) >= 0 else _FERROMAGNETIC_GAIN)
        for pair, exchange in zip(couplings.pairs, couplings.exchange, strict=True)
    }
    dimers = _pairings(model, singles, gains)
    fours = [(gain + more, each) for gain, own in dimers for more, each in _pairings(model, own, gains)]
    best = (max(options, key=lambda option: round(option[0], 9))[1] for options in (dimers, fours))
    found = [singles, *_along_strong_bonds(strengths, count), *best]
    return [
        each
        for each in dict.fromkeys(found)
        if all(prod(model.two_s[site.basis] + 1 for site in group) <= MOST_LEVELS for group in each.groups)
    ]


@once_per_model
def _without_units(model: Model) -> Model:
    return replace(model, units=())


def _along_strong_bonds(strengths: Mapping[Pair, float], count: int) -> Iterator[Partition]:
    for level in sorted({round(strength, 9) for strength in strengths.values()} - {0.0}, reverse=True):
        pieces = connected_pieces(pair for pair, strength in strengths.items() if strength > level - 1e-9)
        if any(piece.span for piece in pieces):
            return
        alone = set(range(count)) - {site.basis for piece in pieces for site in piece.sites}
        yield Partition(
            (1, 1, 1), (*(piece.sites for piece in pieces), *((Site(b, HOME),) for b in sorted(alone)))
        )


def _pairings(model: Model, parts: Partition, gains: Mapping[Pair, float]) -> list[tuple[float, Partition]]:
    """A few ways to join the groups two by two, the most strongly coupled first, each with the sum of its gains."""
    places, links = parts.places(), defaultdict[Link, float](float)
    for (pair, gain), cell in product(gains.items(), parts.cells):
        ends = [moved(site, cell) for site in pair]
        (one, here), (other, there) = sorted(parts.copy_of(end, places[parts.wrapped(end)]) for end in ends)
        if one != other and gain:
            links[one, other, moved(Site(0, there), here, -1).cell] += round(gain, 9)
    lines, strongest = _lines(model, parts, list(links)), max(links.values(), default=0.0)
    directions = list(dict.fromkeys(lines[link][0] for link in links if links[link] == strongest))
    found = []
    for direction in directions[: _DIRECTIONS if parts.largest == 1 else 1] or [()]:
        left, joined, total, open_links = dict(enumerate(parts.groups)), [], 0.0, list(links)
        while open_links:
            # A group with few partners left goes first, so that fewer stay alone. Columns make plaquettes.
            choices = Counter(end for link in open_links for end in link[:2])
            ranks = [
                (
                    -links[link],
                    min(choices[link[0]], choices[link[1]], 2),
                    lines[link] != (direction, 0),
                    choices[link[0]],
                )
                for link in open_links
            ]
            one, other, shift = link = open_links[ranks.index(min(ranks))]
            joined.append((*left.pop(one), *(moved(site, shift) for site in left.pop(other))))
            total, open_links = total + links[link], [x for x in open_links if x[0] in left and x[1] in left]
        found.append((total, Partition(parts.repeats, (*joined, *left.values()))))
    return found


def _lines(model: Model, parts: Partition, links: list[Link]) -> dict[Link, tuple[tuple[float, ...], int]]:
    """Each link's direction, and whether it begins an even or an odd number of its lengths from the origin."""
    vectors, homes, lines = lattice_vectors(model), home_positions(model), {}
    centres = [
        np.mean([homes[b] + cell[: model.dimension] @ vectors for b, cell in x], axis=0) for x in parts.groups
    ]
    for link in links:
        start, end = centres[link[0]], centres[link[1]] + link[2][: model.dimension] @ vectors
        length = float(np.linalg.norm(end - start)) or 1.0
        forwards = ((end - start) / length).round(4)
        start, forwards = (start, forwards) if forwards.tolist() > [0, 0, 0] else (end, -forwards)
        lines[link] = tuple(forwards.tolist()), floor(start @ forwards / length + 0.01) % 2
    return lines

"""The solver's entries of a cell with units: each lone spin, and then each unit followed by its excited levels."""

from dataclasses import dataclass, replace
from itertools import combinations
from math import prod

import numpy as np

from ccmengine.core.problem import Site
from ccmengine.core.records import ClusterTable
from ccmengine.model.lattice.geometry import HOME, Floats, Pair, as_pair, moved
from ccmengine.model.model import Model, Unit, once_per_model

MAX_LEVELS = 81


@dataclass(frozen=True)
class CellEntries:
    two_s: tuple[int, ...]
    owners: tuple[int, ...]
    of_units: tuple[int, ...]
    # For each site of the file: the entry that holds it, with the site's cell when that entry is at home.
    holders: tuple[Site, ...]

    def holder(self, site: Site) -> Site:
        """The spin itself, or the copy of the unit that it belongs to."""
        entry, offset = self.holders[site.basis]
        return moved(Site(entry, site.cell), offset, -1)


def level_count(model: Model, unit: Unit) -> int:
    return prod(model.two_s[site.basis] + 1 for site in unit.sites)


@once_per_model
def cell_entries(model: Model) -> CellEntries:
    holders = {basis: Site(entry, HOME) for entry, basis in enumerate(model.lone_sites)}
    two_s, owners, of_units = [model.two_s[basis] for basis in holders], list(range(len(holders))), []
    for unit in model.units:
        of_units.append(entry := len(two_s))
        holders |= {basis: Site(entry, cell) for basis, cell in unit.sites}
        two_s += [0] + [1] * (level_count(model, unit) - 1)
        owners += [entry] * level_count(model, unit)
    return CellEntries(
        tuple(two_s), tuple(owners), tuple(of_units), tuple(map(holders.__getitem__, sorted(holders)))
    )


def inner_pairs(model: Model) -> set[Pair]:
    """The pairs of sites that share a unit."""
    return {as_pair(*pair) for unit in model.units for pair in combinations(unit.sites, 2)}


def entry_positions(model: Model) -> Floats:
    """In units of the lattice vectors, as [entry, 3]. A unit and its levels lie at the mean of its sites."""
    entries, sites = cell_entries(model), np.array([(*site.position, 0, 0)[:3] for site in model.sites])
    holders = np.array([entry for entry, _ in entries.holders])
    sites = sites + [cell for _, cell in entries.holders]
    return np.array([sites[holders == owner].mean(axis=0) for owner in entries.owners])


def on_file_sites(model: Model, table: ClusterTable) -> ClusterTable:
    """From the solver's entries to the sites of the file."""
    entries, rows, start = cell_entries(model), [], [0]
    held = [
        [(n, cell) for n, (entry, cell) in enumerate(entries.holders) if entry == x] for x in entries.owners
    ]
    for cluster in np.split(table.sites, table.start[1:-1]) if len(table.ket) else ():
        for entry, x, y, z, flips in cluster.tolist():
            mark = entries.owners[entry] - entry or flips
            rows += [(basis, x + a, y + b, z + c, mark) for basis, (a, b, c) in held[entry]]
        start.append(len(rows))
    return replace(table, start=np.array(start), sites=np.array(rows, np.int16).reshape(-1, 5))

"""Model states of units that H suggests: the pieces that one kind of bond forms, and single ions."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ccmengine.core.problem import Site
from ccmengine.model.hamiltonian.couplings import couplings_at
from ccmengine.model.lattice.bonds import connected_pieces
from ccmengine.model.lattice.geometry import HOME, Pair, as_cell, as_pair
from ccmengine.model.lattice.space_group import lattice_operations
from ccmengine.model.lattice.supercells import Supercell, in_supercell
from ccmengine.model.model import Model, Unit
from ccmengine.spinwaves import ClassicalEnergy, Partition, partitions

_LARGEST = 4  # sites in a unit
_NAMES = {1: "single ions", 2: "dimers", 3: "trimers", 4: "plaquettes"}


def symmetric_partitions(model: Model, samples: Sequence[ClassicalEnergy]) -> list[Partition]:
    """Those that keep the symmetry of H, as it is in all its `samples`."""
    count, found = len(model.sites), []
    if all(np.ptp(np.linalg.eigvalsh(x)) > 1e-9 * samples[0].scale for x in samples[0].anisotropy):
        found.append(Partition((1, 1, 1), tuple((Site(basis, HOME),) for basis in range(count))))
    for orbit in _orbits(model, samples):
        pieces = connected_pieces(orbit)
        groups = tuple(piece.sites for piece in pieces if not piece.span and len(piece.sites) <= _LARGEST)
        if sum(map(len, groups)) == count:
            found.append(Partition((1, 1, 1), groups))
    return list(dict.fromkeys(found))


def other_partitions(
    model: Model, values: Mapping[str, float], known: Sequence[Partition]
) -> Iterator[Partition]:
    """One for each size of unit that the `known` lack."""
    sizes = {each.largest for each in known}
    for each in partitions(model, values):
        if min(map(len, each.groups)) > 1 and each.largest <= _LARGEST and each.largest not in sizes:
            sizes.add(each.largest)
            yield each


def with_units(model: Model, partition: Partition) -> Model:
    cell = Supercell.repeating(partition.repeats[: model.dimension])
    units = (Unit(tuple(cell.site(site, len(model.sites)) for site in group)) for group in partition.groups)
    larger = in_supercell(model, cell)
    return replace(larger, units=tuple(units), has_state=True, state_name=_NAMES[partition.largest])


def _orbits(model: Model, samples: Sequence[ClassicalEnergy]) -> Iterator[list[Pair]]:
    """The sets of pairs that the lattice's operations exchange and that are equally strong."""
    tables, orbits = list(lattice_operations(model)), defaultdict(list)
    strengths = np.transpose([each.strengths / (each.scale or 1.0) for each in samples]).round(8)
    for pair, own in zip(couplings_at(model, {}).pairs, strengths.tolist(), strict=True):
        images = [
            as_pair(
                *(
                    Site(int(t[3 + b, 0]), as_cell((t[:3, 1:] @ cell + t[3 + b, 1:]).tolist()))
                    for b, cell in pair
                )
            )
            for t in tables
        ]
        if any(own):
            orbits[min([pair, *images]), tuple(own)].append(pair)
    return iter(orbits.values())

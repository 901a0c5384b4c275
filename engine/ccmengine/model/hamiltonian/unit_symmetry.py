"""Candidates for the symmetry of a model with units: operations of the lattice, and what they do to the levels.

Each is tried alone and with the spins turned over, which exchanges the levels of opposite Sz. The terms of H decide
afterwards which candidates hold, and with what phases.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ccmengine.core.arrays import Indices, Vector
from ccmengine.core.problem import Site
from ccmengine.model.hamiltonian.frames import Frames
from ccmengine.model.hamiltonian.unit_levels import UnitLevels
from ccmengine.model.lattice.cell_entries import cell_entries
from ccmengine.model.lattice.geometry import as_cell
from ccmengine.model.lattice.space_group import anchored, lattice_operations


def level_operations(frames: Frames, levels: Sequence[UnitLevels]) -> Iterator[Indices]:
    """As the tables of space_group.py, with a row for each of the solver's entries."""
    model, entries = frames.model, cell_entries(frames.model)
    axes = frames.axes(model.parameters)[model.units[0].sites[0].basis]
    bases = [unit.to_laboratory @ unit.reference_basis for unit in levels]
    turned = [
        bases,
        *([_half_turn(x, axis) @ basis for x, basis in zip(levels, bases, strict=True)] for axis in axes),
    ]
    for table in lattice_operations(model):

        def image(site: Site, table: Indices = table) -> Site:
            basis, *shift = table[3 + site.basis].tolist()
            return Site(basis, as_cell((table[:3, 1:] @ site.cell + shift).tolist()))

        lone = [entries.holder(image(Site(basis, (0, 0, 0)))) for basis in model.lone_sites]
        moved = [[image(site) for site in unit.sites] for unit in model.units]
        holders = [{entries.holder(site) for site in sites} for sites in moved]
        if any(len(own) > 1 for own in holders) or any(site.basis >= len(lone) for site in lone):
            continue
        for sources in turned:
            rows: list[Any] = [*table[:3], *((basis, *cell) for basis, cell in lone)]
            for source, sites, ((entry, cell),) in zip(sources, moved, holders, strict=True):
                target = entries.of_units.index(entry) if entry in entries.of_units else None
                if target is None or len(sites) != len(model.units[target].sites):
                    break
                order = [[site.basis for site in sites].index(own.basis) for own in model.units[target].sites]
                states = source.reshape(*(model.two_s[site.basis] + 1 for site in sites), -1)
                overlaps = np.abs(bases[target].conj().T @ states.transpose(*order, -1).reshape(source.shape))
                if min(overlaps[0, 0], overlaps.max(axis=0).min()) < 1 - 1e-9:
                    break
                rows += [(entry + level, *cell) for level in overlaps.argmax(axis=0)]
            else:
                yield anchored(np.array(rows))


def _half_turn(unit: UnitLevels, axis: Vector) -> Vector:
    values, states = np.linalg.eigh(np.tensordot(axis, unit.total_spin, 1))
    return (states * np.exp(1j * np.pi * values)) @ states.conj().T

"""The crystal's operations, and the images of a group of sites under them.

These spread a bond over the crystal. The solver's symmetry is found apart from them, from H and the model state.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ccmengine.core.arrays import Indices
from ccmengine.core.problem import Site
from ccmengine.model.lattice.geometry import Floats, as_cell, home_positions, lattice_vectors
from ccmengine.model.lattice.linear_forms import exact_number
from ccmengine.model.lattice.operation_text import operation_text, parse_operation
from ccmengine.model.lattice.shells import neighbour_shells
from ccmengine.model.lattice.space_group import primitive_operations
from ccmengine.model.model import Model
from ccmengine.model.values import invalid, shown

_KEY = "lattice.operations"
_SAME_LENGTH = 5e-3  # a cell typed to three digits still fits its operations
_SAME_PLACE = 0.02  # of the distance between neighbours
_MOST_ROTATIONS = 48


class Motions(NamedTuple):
    """Each takes a Cartesian point r to `linear @ r + shift`, and turns a spin by one of `spins`."""

    linear: Floats
    shifts: Floats
    spins: Floats


class Image(NamedTuple):
    """Where a group of sites goes, moved so that the first is in the home cell, and how their spins turn."""

    sites: tuple[Site, ...]
    turn: Floats


@dataclass(frozen=True)
class Crystal:
    """Models that differ only in their couplings or their state have equal crystals, which share their work."""

    geometry: tuple[object, ...]
    model: Model = field(compare=False)

    @cached_property
    def motions(self) -> Motions:
        model = self.model
        if not model.operations:
            sets = [_motions(cell, found) for cell, found in primitive_operations(model)]
            return Motions(*map(np.concatenate, zip(*sets, strict=True)))
        cell, found = cell_axes(model), [parse_operation(text) for text in model.operations]
        for text, each in zip(model.operations, found, strict=True):
            if each is None or text.count(",") + 1 < model.dimension:
                raise invalid(_KEY, f'{shown(text)} is no operation; write one as "-y,x-y,z+1/2"')
            linear = cell.T @ each[0] @ np.linalg.inv(cell.T)
            if np.abs(linear @ linear.T - np.eye(3)).max() > _SAME_LENGTH:
                raise invalid(_KEY, f"{shown(text)} does not keep lengths in this cell; check its vectors")
        return _motions(cell, [each for each in found if each])

    def moved(self, points: Floats) -> Floats:
        """[operation, ..., 3]"""
        linear, shifts, _ = self.motions
        return np.einsum("oij,...j->o...i", linear, points) + shifts.reshape(-1, *[1] * (points.ndim - 1), 3)

    def sites_at(self, points: Floats) -> Indices:
        """[..., basis and cell], with the basis -1 where there is no site."""
        model, found = self.model, np.full((*points.shape[:-1], 1 + self.model.dimension), -1)
        vectors, reach = lattice_vectors(model), _SAME_PLACE * neighbour_shells(model, 1)[0].distance
        inverse = np.linalg.pinv(vectors)
        for basis, position in enumerate(home_positions(model)):
            cells = np.rint((points - position) @ inverse)
            is_here = ((points - position - cells @ vectors) ** 2).sum(axis=-1) < reach**2
            found[is_here, 0], found[is_here, 1:] = basis, cells[is_here]
        return found

    def site_images(self, rows: Indices) -> Indices:
        """Sites as [..., basis and cell], under each operation in turn."""
        model, spins = self.model, np.array([*self.model.two_s, 0])
        found = self.sites_at(
            self.moved(home_positions(model)[rows[..., 0]] + rows[..., 1:] @ lattice_vectors(model))
        )
        for operation, *place in np.argwhere(spins[found[..., 0]] != spins[rows[..., 0]])[:1].tolist():
            named = shown(model.operations[operation]) if model.operations else "the lattice's symmetry"
            problem = f"{named} takes site {rows[*place, 0] + 1} to where there is no site of that spin"
            raise invalid(
                _KEY, f"{problem}; list every site of the cell, in the same setting as the operations"
            )
        return found


def crystal_of(model: Model) -> Crystal:
    places = tuple((site.position, site.offset, site.two_s) for site in model.sites)
    return _shared(Crystal((model.vectors, places, model.operations, model.tolerance), model))


@lru_cache(maxsize=16)
def _shared(crystal: Crystal) -> Crystal:
    return crystal


def cell_axes(model: Model) -> Floats:
    """The lattice vectors, then unit vectors across a plane or a chain: the axes of x, y and z in an operation."""
    rows = list(lattice_vectors(model))
    if len(rows) == 1:
        rows.append(_unit(np.cross(np.eye(3)[2 if abs(_unit(rows[0])[2]) < 0.9 else 0], rows[0])))
    return np.array([*rows, _unit(np.cross(*rows[:2]))][:3])


def _unit(vector: Floats) -> Floats:
    return vector / np.linalg.norm(vector)


def _motions(cell: Floats, operations: Sequence[tuple[Floats, Floats]]) -> Motions:
    """A cell that was typed to a few digits is first made ideal, so that the spins' turns form an exact group."""
    matrices, shifts = (np.array(each, float) for each in zip(*operations, strict=True))
    metric = cell @ cell.T
    changes = np.concatenate([np.kron(each.T, each.T) - np.eye(9) for each in matrices])
    _, sizes, axes = np.linalg.svd(changes, full_matrices=False)
    kept = axes[sizes < 1e-2]
    factors = np.linalg.cholesky((kept @ metric.ravel() @ kept).reshape(3, 3)), np.linalg.cholesky(metric)
    ideal = factors[0] @ np.linalg.solve(factors[1], cell)
    left, _, right = np.linalg.svd(ideal.T @ matrices @ np.linalg.inv(ideal.T))
    turns = left @ right
    exact = np.reshape([exact_number(x, 3e-4) for x in turns.ravel().tolist()], turns.shape)
    turns = exact if np.abs(exact @ exact.swapaxes(1, 2) - np.eye(3)).max() < 1e-13 else turns
    spins = turns * np.sign(np.linalg.det(turns))[:, None, None]  # a spin is an axial vector
    return Motions(cell.T @ matrices @ np.linalg.inv(cell.T), shifts @ cell, spins)


def images_of(model: Model, sites: tuple[Site, ...]) -> tuple[Image, ...]:
    """All that differ in their sites, in the order of those, or in their turn. The group itself comes first."""
    return _images(crystal_of(model), sites)


@lru_cache(maxsize=256)
def _images(crystal: Crystal, sites: tuple[Site, ...]) -> tuple[Image, ...]:
    dimension, found = crystal.model.dimension, dict[bytes, Image]()
    rows, turns = np.array([[(basis, *cell[:dimension]) for basis, cell in sites]]), np.eye(3)[None]
    while True:
        rows[..., 1:] -= rows[:, :1, 1:].copy()
        keys = np.hstack(
            [rows.reshape(len(rows), -1), np.rint(999 * turns.reshape(-1, 9) + 0.123).astype(int)]
        )
        firsts = np.sort(np.unique(keys.view(f"V{keys[0].nbytes}").ravel(), return_index=True)[1])
        if not (new := [n for n in firsts.tolist() if keys[n].tobytes() not in found]):
            return tuple(found.values())
        for n in new:
            listed = tuple(Site(basis, as_cell(cell)) for basis, *cell in rows[n].tolist())
            found[keys[n].tobytes()] = Image(listed, turns[n])
        if len(found) > 2 * _MOST_ROTATIONS * len(crystal.model.sites):
            raise invalid(_KEY, "they make more rotations than any crystal has; check each of them")
        rows = crystal.site_images(rows[new]).reshape(-1, *rows.shape[1:])
        turns = (crystal.motions.spins[:, None] @ turns[new]).reshape(-1, 3, 3)


def check_operations(model: Model) -> None:
    if model.operations:
        cells = np.vstack([np.zeros(model.dimension, int), np.eye(model.dimension, dtype=int)])
        crystal_of(model).site_images(
            np.array([(n, *cell) for n in range(len(model.sites)) for cell in cells])
        )


def with_operations_of(larger: Model, model: Model) -> Model:
    """A supercell of a model, with that model's operations and translations in its own coordinates."""
    if not (model.operations or any(entry.images for entry in model.entries)):
        return larger
    linear, shifts, _ = crystal_of(model).motions
    cell, steps = cell_axes(larger), lattice_vectors(model)
    inverse = np.linalg.inv(cell.T)
    motions = [*zip(linear, shifts, strict=True), *((np.eye(3), step) for step in steps)]
    texts = (operation_text(inverse @ matrix @ cell.T, inverse @ shift) for matrix, shift in motions)
    return replace(larger, operations=tuple(dict.fromkeys(texts)))

"""The operations of the lattice, as spglib proposes them.

Each is a table: three rows of the rotation, then a row for each site's image, whose column 0 holds the basis.
"""

import warnings
from collections.abc import Iterator
from math import sqrt

import numpy as np

from ccmengine.core.arrays import Indices
from ccmengine.model.lattice.geometry import (
    Floats,
    home_positions,
    lattice_vectors,
    primitive_vectors,
    short_basis,
)
from ccmengine.model.lattice.shells import length_tolerance, neighbour_shells
from ccmengine.model.model import Model


def anchored(table: Indices) -> Indices:
    """The one of its translates that keeps the image of the first site in the home cell."""
    table[3:, 1:] -= table[3, 1:].copy()
    return table


def _crystals(vectors: Floats, positions: Floats) -> Iterator[Floats]:
    """Three-dimensional cells whose extra vectors are too long to mix with the model's own."""
    across = np.linalg.svd(vectors)[2][len(vectors) :]
    length = 3.7 * (np.linalg.norm(vectors, axis=1).max() + np.linalg.norm(positions, axis=1).max())
    if len(vectors) > 1:
        yield np.vstack([vectors, length * across])
        return
    # A ladder or tube: aim one vector at its outermost site, and try a fourfold and a sixfold axis.
    sideways = positions @ across.T @ across
    outermost = sideways[np.linalg.norm(sideways, axis=1).argmax()]
    first = outermost / np.linalg.norm(outermost) if np.linalg.norm(outermost) > 1e-6 else across[0]
    second = np.cross(vectors[0], first) / np.linalg.norm(vectors[0])
    for other in (second, (sqrt(3) * second - first) / 2):
        yield np.vstack([vectors, length * first, length * other])


def _space_group(
    cell: Floats, fractions: Floats, kinds: tuple[int, ...], tolerance: float
) -> list[tuple[Floats, Floats]]:
    import spglib  # here, because loading and describing a model must start at once

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about how spglib reports errors
        try:
            found = spglib.get_symmetry((cell, fractions, kinds), symprec=tolerance)
        except Exception:  # its error class differs between versions, and no symmetry is always safe
            found = None
    return list(zip(found["rotations"], found["translations"], strict=True)) if found else []


def _on_circles(fractions: Floats) -> Floats:
    """The scalar product of two rows is greatest where the positions agree up to whole cells."""
    return np.hstack([np.cos(2 * np.pi * fractions), np.sin(2 * np.pi * fractions)])


def lattice_operations(model: Model) -> Iterator[Indices]:
    dimension = model.dimension
    spacing = neighbour_shells(model, 1)[0].distance
    tolerance = 3 * length_tolerance(model, spacing) / spacing
    change = short_basis(lattice_vectors(model))
    undo = np.rint(np.linalg.inv(change)).astype(int)
    vectors = change @ lattice_vectors(model) / spacing
    positions = home_positions(model) / spacing
    positions -= positions.mean(axis=0)
    for cell in _crystals(vectors, positions):
        fractions = positions @ np.linalg.inv(cell)
        circles = _on_circles(fractions)
        for rotation, translation in _space_group(cell, fractions % 1, model.two_s, tolerance):
            if rotation[dimension:, :dimension].any() or rotation[:dimension, dimension:].any():
                continue
            images = fractions @ rotation.T + translation
            targets = (_on_circles(images) @ circles.T).argmax(axis=1)
            cells = np.rint((images - fractions[targets])[:, :dimension]).astype(int) @ change
            table = np.eye(3 + len(targets), 4, 1, dtype=int)
            table[:dimension, 1 : 1 + dimension] = change.T @ rotation[:dimension, :dimension] @ undo.T
            table[3:, 0], table[3:, 1 : 1 + dimension] = targets, cells
            yield anchored(table)


def primitive_operations(model: Model) -> Iterator[tuple[Floats, list[tuple[Floats, Floats]]]]:
    """The whole group of the sites, whatever cell lists them: the rows of a cell, and operations in its coordinates."""
    dimension, spacing = model.dimension, neighbour_shells(model, 1)[0].distance
    tolerance, vectors = 3 * length_tolerance(model, spacing), primitive_vectors(model)
    vectors, positions = short_basis(vectors) @ vectors, home_positions(model)
    centre = positions.mean(axis=0)
    for cell in _crystals(vectors, positions - centre):
        inverse = np.linalg.inv(cell)
        fractions, origin = (positions - centre) @ inverse, centre @ inverse
        gaps = fractions[:, None] - fractions
        is_first = ~np.tril(np.linalg.norm((gaps - np.rint(gaps)) @ cell, axis=2) < 0.1 * spacing, -1).any(
            axis=1
        )
        kinds = tuple(np.array(model.two_s)[is_first].tolist())
        found = [(np.eye(3), step) for step in np.eye(3)[:dimension]]
        for rotation, shift in _space_group(
            cell / spacing, fractions[is_first] % 1, kinds, tolerance / spacing
        ):
            if not (rotation[dimension:, :dimension].any() or rotation[:dimension, dimension:].any()):
                shift[dimension:] -= np.rint(shift[dimension:])
                found.append((rotation, shift + origin - rotation @ origin))
        yield cell, found

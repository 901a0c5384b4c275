"""The site permutations that leave a rotated Hamiltonian unchanged.

spglib only proposes operations. Each is then checked on the terms themselves, so the geometric tolerance
can cost a symmetry but never invent one.
"""

import warnings
from collections.abc import Iterator
from math import isclose, sqrt

import numpy as np

from ccmengine.model.algebra import in_home_cell
from ccmengine.model.geometry import (
    HOME,
    Floats,
    as_cell,
    as_pair,
    home_positions,
    lattice_vectors,
    length_tolerance,
    neighbour_shells,
    short_basis,
)
from ccmengine.model.model import Model
from ccmengine.problem import Factor, Problem, Site, SymmetryOperation


def identity(sites: int) -> SymmetryOperation:
    return SymmetryOperation(((1, 0, 0), (0, 1, 0), (0, 0, 1)), tuple(Site(b, HOME) for b in range(sites)))


def site_image(operation: SymmetryOperation, site: Site) -> Site:
    basis, shift = operation.images[site.basis]
    x, y, z = site.cell
    return Site(
        basis,
        as_cell([a * x + b * y + c * z + t for (a, b, c), t in zip(operation.rotation, shift, strict=True)]),
    )


def product_image(operation: SymmetryOperation, factors: tuple[Factor, ...]) -> tuple[Factor, ...]:
    return in_home_cell(Factor(site_image(operation, site), *powers) for site, *powers in factors)


def symmetry_group(model: Model, problem: Problem) -> tuple[SymmetryOperation, ...]:
    """The whole group modulo cell translations, the identity first."""
    group = {identity(len(model.sites)): None}
    generators: list[SymmetryOperation] = []
    coefficients = [{term.factors: term.coefficient for term in part.terms} for part in problem.parts]
    for candidate in _candidates(model):
        if candidate in group or not _is_symmetry(candidate, problem, coefficients):
            continue
        generators.append(candidate)
        pending = list(group)
        while pending:
            element = pending.pop()
            for generator in generators:
                if (new := _composed(generator, element)) not in group:
                    group[new] = None
                    pending.append(new)
    return tuple(group)


def _operation(rotation: list[list[int]], images: list[Site]) -> SymmetryOperation:
    """The one of its translates that keeps the image of the first site in the home cell."""
    x, y, z = images[0].cell
    shifted = tuple(Site(basis, (a - x, b - y, c - z)) for basis, (a, b, c) in images)
    return SymmetryOperation((as_cell(rotation[0]), as_cell(rotation[1]), as_cell(rotation[2])), shifted)


def _composed(outer: SymmetryOperation, inner: SymmetryOperation) -> SymmetryOperation:
    rotation = np.array(outer.rotation) @ np.array(inner.rotation)
    return _operation(rotation.tolist(), [site_image(outer, site) for site in inner.images])


def _is_symmetry(
    operation: SymmetryOperation, problem: Problem, coefficients: list[dict[tuple[Factor, ...], float]]
) -> bool:
    targets = [site.basis for site in operation.images]
    if len(set(targets)) < len(targets) or tuple(problem.two_s[b] for b in targets) != problem.two_s:
        return False
    if len({problem.charges[b] * charge for b, charge in zip(targets, problem.charges, strict=True)}) > 1:
        return False
    edges = set(problem.locale)
    return all(
        as_pair(site_image(operation, a), site_image(operation, b)) in edges for a, b in edges
    ) and all(
        isclose(part.get(product_image(operation, factors), 0.0), coefficient, rel_tol=1e-11)
        for part in coefficients
        for factors, coefficient in part.items()
    )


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


def _candidates(model: Model) -> Iterator[SymmetryOperation]:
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
        for rotation, translation in _space_group(cell, fractions % 1, model.two_s, tolerance):
            if rotation[dimension:, :dimension].any() or rotation[:dimension, dimension:].any():
                continue
            gaps = (fractions @ rotation.T + translation)[:, None] - fractions
            targets = np.linalg.norm((gaps - np.rint(gaps)) @ cell, axis=2).argmin(axis=1)
            cells = np.rint(gaps[np.arange(len(targets)), targets, :dimension]).astype(int) @ change
            in_file_cell = np.eye(3, dtype=int)
            in_file_cell[:dimension, :dimension] = change.T @ rotation[:dimension, :dimension] @ undo.T
            images = [Site(b, as_cell(n)) for b, n in zip(targets.tolist(), cells.tolist(), strict=True)]
            yield _operation(in_file_cell.tolist(), images)

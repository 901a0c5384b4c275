"""Spreading the anisotropy, g and ion of a site that is marked `images = true` over the sites equivalent to it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ccmengine.core.problem import Site
from ccmengine.model.expressions import Expression, sum_text
from ccmengine.model.hamiltonian.couplings import general_values
from ccmengine.model.hamiltonian.frames import evaluated
from ccmengine.model.lattice.geometry import HOME, Floats, home_positions, lattice_vectors
from ccmengine.model.lattice.space_group import (
    allowed_part,
    crystal_of,
    images_of,
    is_allowed,
    matrix_form,
    symmetry_hint,
)
from ccmengine.model.model import MAX_ENTRIES, Matrix, Model, ModelSite, flattened
from ccmengine.model.values import invalid


def with_missing_sites(model: Model, marked: Sequence[int]) -> Model:
    """The model with the images of the marked sites after those that it lists, if it has operations and no state."""
    if model.has_state or not model.operations:
        return model
    crystal, vectors, waiting = crystal_of(model), lattice_vectors(model), list(marked)
    for basis in waiting:
        own = model.sites[basis]
        for point in crystal.moved(home_positions(model)[basis]):
            if len(model.sites) < MAX_ENTRIES["site"] and crystal_of(model).sites_at(point[None])[0, 0] < 0:
                fractions = point @ np.linalg.pinv(vectors)
                position = tuple((fractions.round(10) % 1 + 0.0).tolist())
                x, y, z = ((point - fractions @ vectors).round(10) + 0.0).tolist()
                bare = replace(own, d=0.0, anisotropy=None, g=None, ion=None)  # those are spread later
                new = replace(bare, position=position, offset=(x, y, z))
                waiting.append(len(model.sites))
                model = replace(model, sites=(*model.sites, new))
    return model


def with_sites_spread(model: Model, marked: Sequence[int]) -> Model:
    """The model with the anisotropy, g and ion of each marked site turned onto its images."""
    sites = list(model.sites)
    for basis in marked:
        own, home = model.sites[basis], (Site(basis, HOME),)
        projector = allowed_part(model, home)
        quadratic = _with_d(own) if own.d or own.anisotropy else None
        _check_allowed(model, basis, "anisotropy" if own.anisotropy else "d", quadratic, projector)
        _check_allowed(model, basis, "g", own.g, projector)
        for other, turn in {image.sites[0].basis: image.turn for image in images_of(model, home)}.items():
            there, change = model.sites[other], np.kron(turn, turn) @ projector
            has_own = (quadratic and (there.d or there.anisotropy)) or None not in (own.g, there.g)
            if other != basis and has_own:
                problem = f"it is an image of site {basis + 1}, which gives it its anisotropy and g"
                raise invalid(f"site.{other + 1}", f"{problem}; leave its own out")
            site = replace(sites[other], ion=sites[other].ion or own.ion)
            if quadratic:
                site = replace(site, d=0.0, anisotropy=_changed(quadratic, change))
            if own.g is not None:
                site = replace(site, g=_changed(own.g, change) if isinstance(own.g, tuple) else own.g)
            sites[other] = site
    return replace(model, sites=tuple(sites))


def _check_allowed(model: Model, basis: int, name: str, matrix: object, projector: Floats) -> None:
    if isinstance(matrix, tuple) and not is_allowed(projector, evaluated(matrix, general_values(model))):
        form = matrix_form(projector, is_symmetric=name != "g")
        problem = f"the symmetry of this site forbids it; it allows the matrix {form}"
        raise invalid(f"site.{basis + 1}.{name}", f"{problem}{symmetry_hint(model)}")


def _with_d(site: ModelSite) -> Matrix:
    entries = [*flattened(site.anisotropy)] or [0.0] * 9
    return _matrix([*entries[:8], _combined([1.0, 1.0], [entries[8], site.d])])


def _changed(matrix: Matrix, change: Floats) -> Matrix:
    return _matrix([_combined(row, [*flattened(matrix)]) for row in change.tolist()])


def _combined(factors: Sequence[float], entries: Sequence[Expression]) -> Expression:
    """A linear combination of entries. Numbers are added here, since `sum_text` would take a tiny one for rounding."""
    pairs = [(x, entry) for x, entry in zip(factors, entries, strict=True) if abs(x) > 1e-13]
    numbers = [x * entry for x, entry in pairs if not isinstance(entry, str)]
    number = sum(numbers) if abs(sum(numbers)) > 1e-13 * sum(map(abs, numbers)) else 0.0
    text = sum_text([(x, e if e.isidentifier() else f"({e})") for x, e in pairs if isinstance(e, str)])
    return f"{text} + {number!r}" if text and number else text or number


def _matrix(entries: Sequence[Expression]) -> Matrix:
    a, b, c, d, e, f, g, h, i = entries
    return (a, b, c), (d, e, f), (g, h, i)

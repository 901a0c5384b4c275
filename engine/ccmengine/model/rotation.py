"""From a model in the laboratory frame to the solver's Problem, in which every spin points down."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ccmengine.model.algebra import Summand, bilinear, bilinear_squared, linear, real_part
from ccmengine.model.couplings import Couplings, couplings_by_parameters
from ccmengine.model.frames import local_field, local_frames
from ccmengine.model.geometry import HOME, Floats, locale_graph
from ccmengine.model.model import Model
from ccmengine.model.symmetry import identity, symmetry_group
from ccmengine.problem import Part, Problem, Site, Term


def rotate(model: Model, *, symmetry: bool = True) -> Problem:
    """Rotate to the local frames, and find the symmetries that hold for all values of the parameters."""
    couplings = couplings_by_parameters(model)
    frames = local_frames(model, couplings)
    rotated = (
        Part(names, real_part(_summands(part, frames.axes, model.two_s))) for names, part in couplings.items()
    )
    problem = Problem(
        dimension=model.dimension,
        two_s=model.two_s,
        parts=tuple(part for part in rotated if part.terms),
        locale=locale_graph(model),
        symmetry=(identity(len(model.sites)),),
        conserved="none",
        charges=(1,) * len(model.sites),
    )
    candidates = [replace(problem, conserved="parity")]
    if frames.charges is not None:
        candidates.insert(0, replace(problem, conserved="sz", charges=frames.charges))
    terms = [term for part in problem.parts for term in part.terms]
    problem = next((each for each in candidates if all(conserves(each, term) for term in terms)), problem)
    return replace(problem, symmetry=symmetry_group(model, problem)) if symmetry else problem


def conserves(problem: Problem, term: Term) -> bool:
    """Whether a term keeps the quantity named by `problem.conserved`."""
    change = sum(problem.charges[factor.site.basis] * factor.shift for factor in term.factors)
    return {"sz": change == 0, "parity": change % 2 == 0, "none": True}[problem.conserved]


def _summands(part: Couplings, axes: Floats, two_s: tuple[int, ...]) -> Iterator[Summand]:
    for (first, second), exchange in part.exchange.items():
        yield from bilinear(axes[first.basis] * exchange @ axes[second.basis].T, first, second, two_s)
    for (first, second), strength in part.biquadratic.items():
        yield from bilinear_squared(strength, axes[first.basis] @ axes[second.basis].T, first, second, two_s)
    for basis, d in part.anisotropy.items():
        site, laboratory_z = Site(basis, HOME), axes[basis][:, 2]
        yield from bilinear(d * np.outer(laboratory_z, laboratory_z), site, site, two_s)
    for basis, field in part.fields.items():
        yield from linear(-local_field(field, axes[basis]), Site(basis, HOME), two_s)

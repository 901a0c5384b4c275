"""The solver's equations are the paper's, at any amplitudes and not only at their roots."""

from functools import cache

import pytest

from ccmengine.solver.routes import weights_at
from tests.support.orbits import anchored, by_copy, clusters_of_family, rescaling
from tests.support.paper import transformed_hamiltonian
from tests.support.solving import equations_of, make_job, random_amplitudes, residual


@pytest.mark.parametrize(
    ("preset", "label", "delta"),
    [
        ("spin-half", "LSUB6", 1.0),
        ("spin-half", "SUB4-7", -0.4),
        ("spin-one", "SUB4-6", 1.3),
        ("spin-one", "LSUB4", 0.6),
        ("ferrimagnet", "SUB6-6", 1.0),
        ("ferrimagnet", "LSUB5", 2.2),
        pytest.param("spin-half", "LSUB10", 1.0, marks=pytest.mark.slow),
        pytest.param("spin-one", "SUB6-6", 1.0, marks=pytest.mark.slow),
    ],
)
def test_the_linked_residual_is_the_papers_transformed_hamiltonian(preset, label, delta):
    with equations_of(make_job(preset, label)) as equations:
        family, problem = equations.family, equations.family.problem
        amplitudes = random_amplitudes(family)
        found = residual(equations, amplitudes, weights_at(problem, {"delta": delta}))
    clusters, order = clusters_of_family(family), family.truncation.order
    scales = [rescaling(problem, cluster) for cluster in clusters]
    coefficients = by_copy(problem, clusters, amplitudes / scales)

    @cache
    def amplitude(positions):
        return coefficients.get(anchored((i % 2, (i // 2, 0, 0)) for i in positions), 0.0)

    expected = []
    for cluster, scale in zip(clusters, scales, strict=True):
        positions = tuple(sorted(2 * cell[0] + basis for basis, cell in cluster))
        bonds = range(positions[0] - order - 2, positions[-1] + order + 2) if cluster else (0, 1)
        row = transformed_hamiltonian(positions, bonds, delta, lambda i: problem.two_s[i % 2] / 2, amplitude)
        expected.append(row * scale)
    assert found == pytest.approx(expected, rel=1e-12, abs=1e-12)

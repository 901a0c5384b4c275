"""The recorded coefficients, and the expectation values that rest on the bra."""

from itertools import product

import numpy as np
import pytest

from ccmengine.core.problem import Factor, Site, Term
from ccmengine.model.hamiltonian.rotation import rotate
from tests.model import builders
from tests.model.builders import chain, in_xz_plane
from tests.support.direct import Transformed, squared_norm
from tests.support.models import with_anisotropy, with_second_neighbours, xxz_chain
from tests.support.orbits import by_copy, clusters_of_table, orbit
from tests.support.solving import converged, make_job, solve


@pytest.mark.parametrize(
    ("model", "label"),
    [
        ("spin-half", "LSUB4"),
        ("ferrimagnet", "SUB4-4"),
        (xxz_chain(1.5, 2), "LSUB2"),
        (chain((1, 1), in_xz_plane(60, 300), field=[0, 0, 2.0], d=0.1), "LSUB2"),
        ("square", "SUB2-4"),
        pytest.param("triangular", "LSUB3", marks=pytest.mark.slow),
        pytest.param("spin-one", "LSUB4", marks=pytest.mark.slow),
    ],
)
def test_the_cluster_table_solves_the_ket_and_bra_equations(model, label):
    job = make_job(model, label, symmetry="lattice")
    journal, problem = solve(job), rotate(job.model)
    (table,), (point,) = journal.clusters.values(), journal.points
    clusters = clusters_of_table(table)

    def rows(operator, ket):
        """The value per cell, and then for each configuration the sum of <C- ...> over its copies in a cell."""
        amplitudes = by_copy(problem, clusters, ket)
        weights = [
            1.0,
            *(len(orbit(problem, cluster)) * squared_norm(problem, cluster) for cluster in clusters),
        ]
        return weights * np.array([operator.coefficient(amplitudes, cluster) for cluster in [(), *clusters]])

    hamiltonian = Transformed(
        problem,
        list(zip(problem.weights.at(point.parameters), (part.terms for part in problem.parts), strict=True)),
    )
    energy, *equations = rows(hamiltonian, table.ket)
    assert energy / len(problem.two_s) == pytest.approx(point.values["energy_per_site"], abs=1e-9)
    assert equations == pytest.approx(np.zeros(len(clusters)), abs=1e-7)

    # The bra makes <H> stationary. An imaginary step gives the derivatives to full precision.
    slopes = (
        np.array([rows(hamiltonian, table.ket + 1e-30j * unit).imag for unit in np.eye(len(clusters))])
        / 1e-30
    )
    bra = np.linalg.solve(slopes[:, 1:], -slopes[:, 0])
    assert table.bra == pytest.approx(bra, rel=1e-7, abs=1e-12)
    for basis, two_s in enumerate(problem.two_s):
        images = {operation.images[basis].basis for operation in problem.symmetry}
        terms = [Term(-2 / two_s, (Factor(Site(image, (0, 0, 0)), 0, 1),)) for image in images]
        magnetisation = rows(Transformed(problem, [(1 / len(images), terms)]), table.ket) @ [1.0, *bra]
        assert point.values[f"m{basis + 1}"] == pytest.approx(magnetisation, abs=1e-8)


def energy_slope(model, label, name, value, step=2e-3):
    sweep = f"{name}={value - 2 * step:.6f}:{value + 2 * step:.6f}:{step}"
    points = sorted(
        solve(make_job(model, label, sweep=sweep)).points, key=lambda point: point.parameters[name]
    )
    return np.array([1, -8, 0, 8, -1]) @ [point.values["energy_per_site"] for point in points] / (12 * step)


@pytest.mark.parametrize(
    ("model", "label", "name", "column", "bonds_per_site"),
    [
        ("spin-half", "LSUB8", "delta", "szsz_1", 1),
        ("spin-one", "SUB6-6", "delta", "szsz_1", 1),
        (xxz_chain(0.5, 1.5), "LSUB5", "delta", "szsz_1", 1),
        ("honeycomb", "LSUB4", "delta", "szsz_1", 1.5),
        ("j1j2-square", "LSUB4", "j2", "ss_2", 2),
        (with_second_neighbours(with_anisotropy(xxz_chain(1, 1), -0.2)), "LSUB4", "j2", "ss_2", 1),
        (with_second_neighbours(builders.preset_table("triangular")), "LSUB4", "j2", "ss_2", 3),
    ],
)
def test_a_correlation_is_the_slope_of_the_energy(model, label, name, column, bonds_per_site):
    value = round(np.random.default_rng(0).uniform(0, 0.1) + (name == "delta"), 3)
    point = converged(model, label, set=[f"{name}={value}"], measure=column.replace("_", ":"))
    expected = energy_slope(model, label, name, value)
    assert bonds_per_site * point.values[column] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("spin", [0.5, 1.5])
def test_the_magnetisation_is_the_slope_of_the_energy_in_a_field(spin):
    model = chain(
        (spin,), in_xz_plane(90), [{"shell": 1, "jz": -1.0}], field=["h", 0, 0], parameters={"h": 4.0}
    )
    expected = -energy_slope(model, "SUB4-4", "h", 4.0) / spin
    assert converged(model, "SUB4-4").values["m"] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_shifting_or_doubling_the_cell_of_a_random_chain_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    model = with_second_neighbours(xxz_chain(*(rng.integers(1, 4, 2) / 2).tolist()), rng.uniform(-0.2, 0.2))
    model = with_anisotropy(model, rng.uniform(-0.3, 0))
    expected = converged(model, "SUB4-5", measure="szsz:3").values
    for restate, symmetry in product([builders.shifted, builders.enlarged], [True, False]):
        found = converged(restate(model), "SUB4-5", measure="szsz:3", symmetry=symmetry).values
        for column in ("energy_per_site", "m", "szsz_1", "szsz_2", "szsz_3"):
            assert found[column] == pytest.approx(expected[column], abs=1e-9), (restate, symmetry, column)


def test_a_sweep_finds_the_bra_wherever_a_single_point_does():
    """At delta = -0.5 the Jacobian's condition number is 1,700, and no amplitude exceeds 5."""
    model = with_anisotropy(with_second_neighbours(xxz_chain(1, 1), 0.39), -0.1)
    expected = converged(model, "LSUB5", set=["delta=-0.5"])
    last = solve(make_job(model, "LSUB5", sweep="delta=1:-0.5:0.25")).points[-1]
    assert last.status == "converged", last.note
    assert last.values == pytest.approx(expected.values, abs=1e-8)

"""The gap against every eigenvalue of a Jacobian made of finite differences."""

import numpy as np
import pytest

from ccmengine.core.doubts import Doubt
from ccmengine.jobs.plan import make_plan
from ccmengine.observables.excitations import bands
from ccmengine.solver.routes import weights_at
from tests.support.orbits import anchored, by_copy, clusters_of_family, clusters_of_table, rescaling
from tests.support.solving import converged, equations_of, make_job, residual, solve


def dense_spectrum(job, sector, table):
    with equations_of(job, sector) as equations:
        problem, clusters = equations.family.problem, clusters_of_family(equations.family)
        ground = by_copy(make_plan(job).cell.stated, clusters_of_table(table), table.ket)
        root = np.array([ground.get(anchored(each), 0.0) * rescaling(problem, each) for each in clusters])
        weights = weights_at(problem, job.model.parameters)
        charges = np.array([sum(problem.charges[basis] for basis, _ in cluster) for cluster in clusters])
        excited = np.flatnonzero(charges == 1 if problem.conserved == "sz" else charges)
        columns = [
            (residual(equations, root + step, weights) - residual(equations, root - step, weights))[excited]
            for step in 1e-5 * np.eye(len(root))[excited]
        ]
    return np.linalg.eigvals(np.array(columns) / 2e-5)


@pytest.mark.parametrize(
    ("model", "label", "settings", "is_complex"),
    [
        ("spin-half", "LSUB6", [], False),
        ("spin-half", "LSUB6", ["delta=-0.5"], True),
        ("ferrimagnet", "SUB6-6", ["delta=1.5"], False),
        ("spin-half", "LSUB10", [], False),
        ("spin-half", "LSUB10", ["delta=-0.7"], True),
        pytest.param("spin-one", "LSUB6", ["delta=0.3"], False, marks=pytest.mark.slow),
        ("transverse-ising", "LSUB9", ["h=0.55"], False),
        ("kagome", "LSUB4", [], False),
        pytest.param("ferrimagnet", "SUB10-10", [], False, marks=pytest.mark.slow),
        pytest.param("j1j2-square", "LSUB6", ["j2=0.6"], False, marks=pytest.mark.slow),
        pytest.param("triangular", "LSUB5", [], False, marks=pytest.mark.slow),
        pytest.param("kagome-sqrt3", "LSUB4", [], False, marks=pytest.mark.slow),
    ],
)
def test_the_gap_is_the_lowest_eigenvalue(model, label, settings, is_complex, monkeypatch):
    job = make_job(model, label, set=settings, measure="gap")
    (table,), expected = solve(make_job(model, label, set=settings, symmetry="lattice")).clusters.values(), {}
    with monkeypatch.context() as patch:
        patch.setattr("ccmengine.jobs.plan._unfolds_gap", lambda cell: False)
        patch.setitem(vars(job.model), "derived", {})
        for number, sector in enumerate(make_plan(job).sectors[1:], 1):
            expected |= dict.fromkeys(sector.operators, min(dense_spectrum(job, number, table), key=np.real))
    expected["gap"] = min(expected.values(), key=np.real)
    assert (abs(expected["gap"].imag) > 1e-6) == is_complex
    for dense_limit in (50, 120):  # the cases of 51 to 120 clusters are then solved both ways
        monkeypatch.setattr(bands, "DENSE_LIMIT", dense_limit)
        (point,) = solve(job).points
        for column, root in expected.items():
            assert point.values[column] == pytest.approx(root.real, abs=1e-7)
        assert (Doubt.GAP_COMPLEX in point.doubts) == ("complex" in point.note) == is_complex
        assert (
            (Doubt.GAP_NEGATIVE in point.doubts) == ("negative" in point.note) == (expected["gap"].real < 0)
        )


def test_the_lower_branch_of_a_ferrimagnet_lowers_its_moment():
    """Spin waves are gapless on that side. The other gap is 1.759 by exact diagonalisation."""
    values = converged("ferrimagnet", "SUB8-8", measure="gap").values
    assert 0 < values["gap"] == values["gap_minus"] < 0.02
    assert values["gap_plus"] == pytest.approx(1.759, abs=0.02)


@pytest.mark.parametrize(
    ("model", "label", "settings"),
    [
        pytest.param("j1j2-chain", "LSUB8", ["j2=0.65"], marks=pytest.mark.slow),
        ("j1j2-square", "LSUB4", ["j2=0.75"]),
        ("j1j2-square-stripe", "LSUB4", ["j2=0.6"]),
        ("spin-one", "LSUB4", ["delta=0.4"]),
        ("kagome", "LSUB3", []),
    ],
)
def test_symmetry_hides_no_lower_root(model, label, settings):
    on, off = (converged(model, label, set=settings, measure="gap", symmetry=used) for used in (True, False))
    assert on.values["gap"] == pytest.approx(off.values["gap"], abs=1e-8)


def test_the_gap_of_units_is_found_in_a_valley_between_the_points_of_the_first_grid():
    couplings = {1: 0.106, 1.3: -0.055, 1.6401: -0.024, 1.7321: 0.011}
    table = {
        "lattice": {"cell": [1, 1, 1.3, 90, 90, 120]},
        "site": [{"position": [0, 0, z], "spin": "1/2"} for z in (0, 0.1)],
        "unit": [{"sites": [1, 2]}],
        "bond": [
            {"shell": 1, "j": 1},
            *({"sites": [n, n], "distance": x, "j": j} for x, j in couplings.items() for n in (1, 2)),
        ],
    }
    point = converged(table, "LSUB2", measure="gap", path="MH", path_points=1)
    at_m, at_h = (min(mode.energy for mode in point.modes if mode.step == step) for step in (0, 1))
    assert point.values["gap"] == pytest.approx(at_h, abs=1e-7)
    assert at_h < at_m - 0.01

"""A long cell is solved as its primitive one, and reported in its own terms."""

from dataclasses import asdict
from itertools import product

import numpy as np
import pytest

from ccmengine.jobs.plan import make_plan
from ccmengine.jobs.primitive_cell import file_cell
from ccmengine.spinwaves.group_products import product_below
from tests.model.builders import preset_table
from tests.support.comparing import assert_same_results
from tests.support.orbits import orbit
from tests.support.solving import make_job, solve


def repeated(name, counts):
    table = preset_table(name)
    sites = [
        {**site, "position": ((np.add(site["position"], cell)) / counts).tolist()}
        for site in table["site"]
        for cell in product(*map(range, counts))
    ]
    vectors = (np.array(table["lattice"]["vectors"]).T * counts).T.tolist()
    return {**table, "lattice": {"vectors": vectors}, "site": sites}


def keep_file_cell(job, monkeypatch):
    monkeypatch.setattr("ccmengine.jobs.plan.primitive_cell", lambda _, problem: file_cell(problem))
    monkeypatch.setitem(vars(job.model), "derived", {})
    assert make_plan(job).cell.copies == 1


def coefficients(problem, table):
    """Ket and bra of each cluster, under the least of its images."""
    rows = [
        [(b, tuple(cell)) for b, *cell, flips in x.tolist() for _ in range(flips)]
        for x in np.split(table.sites, table.start[1:-1])
    ]
    return {
        min(orbit(problem, tuple(row))): both for row, *both in zip(rows, table.ket, table.bra, strict=True)
    }


@pytest.mark.parametrize(
    ("name", "counts", "label", "sites"),
    [
        ("ferrimagnet", (5,), "SUB4-4", 2),
        ("square-ferrimagnet", (2, 3), "SUB4-4", 2),
        ("triangular", (2, 1), "LSUB3", 1),
        ("kagome", (2, 2), "LSUB4", 3),
    ],
)
def test_the_results_are_those_of_the_long_cell(name, counts, label, sites, monkeypatch):
    job = make_job(repeated(name, counts), label)
    assert len(make_plan(job).problem.two_s) == sites
    reduced = solve(job)
    keep_file_cell(job, monkeypatch)
    whole, problem = solve(job), make_plan(job).problem
    assert_same_results(reduced, whole, 1e-10)
    assert reduced.points[0].n_f == whole.points[0].n_f
    if not problem.phased:
        found, expected = (coefficients(problem, *journal.clusters.values()) for journal in (reduced, whole))
        assert found == {cluster: pytest.approx(both, abs=1e-9) for cluster, both in expected.items()}


@pytest.mark.parametrize(
    ("name", "counts"),
    [("j1j2-square", (1, 1)), ("j1j2-square-stripe", (1, 1)), ("j1j2-square-stripe", (1, 2))],
)
def test_plaquettes_bound_the_energy_in_any_cell(name, counts):
    found = product_below(make_job(repeated(name, counts)).model, 0.0, {"j2": 0.4})
    assert (found.size, found.energy) == (4, pytest.approx(-0.4503, abs=1e-4))


TWO_RUNGS = {
    "name": "ladder",
    "lattice": {"vectors": [[2.0]]},
    "site": [{"position": [x], "offset": [0, y], "spin": "1/2"} for x in (0, 0.5) for y in (0, 0.9)],
    "unit": [{"sites": [1, 2]}, {"sites": [3, 4]}],
    "bond": [{"shell": 1, "j": 1.0}, {"shell": 2, "j": 0.4}],
}


@pytest.mark.parametrize(
    ("model", "label", "measure"),
    [
        (repeated("ferrimagnet", (2,)), "SUB4-4", "spectrum,gap,szsz:1"),
        ("triangular", "LSUB3", "spectrum,gap,stiffness"),
        (repeated("square-field", (2, 1)), "LSUB2", "spectrum,gap"),
        ("kagome-sqrt3", "LSUB3", "spectrum,gap"),
        (repeated("square", (2, 3)), "LSUB4", "spectrum,gap,stiffness,susceptibility"),
        ("xy-square", "LSUB4", "spectrum,gap"),
        (TWO_RUNGS, "LSUB2", "spectrum,gap"),
        (repeated("j1j2-square-stripe", (1, 2)), "LSUB4", "spectrum,susceptibility"),
    ],
)
def test_measurements_and_modes_are_those_of_the_files_cell(model, label, measure, monkeypatch):
    job = make_job(model, label, measure=measure, path_points=3)
    reduced = solve(job)
    assert make_plan(job).cell.copies > 1
    keep_file_cell(job, monkeypatch)
    whole = solve(job)
    assert_same_results(reduced, whole, 1e-7)
    assert reduced.points[0].doubts == whole.points[0].doubts
    found, expected = ([asdict(x) for x in journal.points[0].modes if x.band] for journal in (reduced, whole))
    assert len(found) > 3
    assert found == [pytest.approx(mode, abs=2e-6) for mode in expected]


@pytest.mark.parametrize(
    ("name", "counts", "label"), [("ferrimagnet", (9,), "SUB6-6"), ("square", (3, 3), "LSUB6")]
)
def test_a_large_cell_has_no_clusters_of_its_own(name, counts, label):
    job = make_job(repeated(name, counts), label, measure="gap,stiffness")
    assert max(len(sector.problem.two_s) for sector in make_plan(job).sectors) == 2
    found, expected = (
        solve(x).points[0].values for x in (job, make_job(name, label, measure="gap,stiffness"))
    )
    shared = [x for x in expected if x.startswith(("gap", "stiffness"))]
    assert len(shared) > 2
    assert [found[x] for x in shared] == pytest.approx([expected[x] for x in shared], abs=1e-8)

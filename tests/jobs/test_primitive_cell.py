"""A long cell is solved as its primitive one, and reported in its own terms."""

from itertools import product

import numpy as np
import pytest

from ccmengine.jobs.plan import make_plan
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
    monkeypatch.setattr("ccmengine.jobs.plan.primitive_cell", lambda *_: None)
    whole, problem = solve(job), make_plan(job).problem
    assert_same_results(reduced, whole, 1e-10)
    assert reduced.points[0].n_f == whole.points[0].n_f
    if not problem.phased:
        found, expected = (coefficients(problem, *journal.clusters.values()) for journal in (reduced, whole))
        assert found == {cluster: pytest.approx(both, abs=1e-9) for cluster, both in expected.items()}

"""The fundamental configurations against every filling of every lattice animal."""

from collections import defaultdict
from contextlib import closing
from itertools import product

import pytest

from ccmengine.jobs.plan import make_plan
from ccmengine.kernels.threads import ThreadPool
from tests.model.builders import chain
from tests.support.models import GENERAL, xxz_chain
from tests.support.orbits import anchored, clusters_of_family, moved, orbit
from tests.support.solving import make_job


def lattice_animals(problem, size):
    """Connected sets of `size` sites, each once up to translation; fewer where the graph has no more."""
    steps = defaultdict(list)
    for edge in problem.locale:
        for first, second in (edge, edge[::-1]):
            steps[first.basis].append(moved(second, [-n for n in first.cell]))
    animals = {((basis, (0, 0, 0)),) for basis in range(len(problem.two_s))}
    for _ in range(size - 1):
        animals = {
            anchored({*animal, site})
            for animal in animals
            for site in {moved(step, cell) for basis, cell in animal for step in steps[basis]} - {*animal}
            or animal
        }
    return animals


def all_clusters(problem, truncation, charges):
    found = set()
    for animal in lattice_animals(problem, truncation.order):
        for filling in product(*(range(problem.two_s[basis] + 1) for basis, _ in animal)):
            cluster = [site for site, flips in zip(animal, filling, strict=True) for _ in range(flips)]
            charge = sum(problem.charges[basis] for basis, _ in cluster)
            allowed = {"sz": charge in charges, "parity": charge % 2 == 0, "none": True}[problem.conserved]
            if cluster and allowed and len(cluster) <= (truncation.flips or len(cluster)):
                found.add(anchored(cluster))
    return found


def test_the_animals_of_the_square_lattice_are_the_fixed_polyominoes():
    problem = make_plan(make_job("square")).problem
    assert [len(lattice_animals(problem, size)) // 2 for size in range(1, 7)] == [1, 2, 6, 19, 63, 216]


CASES = {
    **GENERAL,
    "chain": ("spin-half", "LSUB9"),
    "long pairs": ("spin-half", "SUB4-10"),
    "odd cap on flips": (xxz_chain(1, 1.5), "SUB5-4"),
    "pairs on the square": ("square", "SUB2-6"),
    "honeycomb": ("honeycomb", "LSUB6"),
    "stripe": ("j1j2-square-stripe", "LSUB5"),
    "ladder": ("ladder", "LSUB6"),
    "kagome sqrt3": ("kagome-sqrt3", "SUB3-4"),
    "xy": ("xy-square", "LSUB4"),
    "dimers": (chain((1, 1), bonds=[{"sites": [1, 2], "j": 1.0, "locale": True}]), "LSUB4"),
}


@pytest.mark.parametrize("name", CASES)
def test_each_allowed_cluster_is_a_copy_of_exactly_one_configuration(name):
    job = make_job(*CASES[name], measure="gap")
    plan = make_plan(job)
    for sector, family in zip(plan.sectors, plan.families(*job.settings.orders), strict=True):
        orbits = [orbit(sector.problem, cluster) for cluster in clusters_of_family(family)[1:]]
        expected = all_clusters(sector.problem, family.truncation, (0, 1) if sector.excited else (0,))
        assert sorted(copy for copies in orbits for copy in copies) == sorted(expected)
        assert family.copies[1:].tolist() == [len(copies) for copies in orbits]


def test_threads_list_the_same_clusters_in_the_same_order():
    plan = make_plan(make_job("triangular"))
    with closing(ThreadPool(3)) as pool:
        (alone,), (threaded,) = plan.families(7), plan.families(7, pool=pool)
        table = threaded.prepare_catalogue(pool).table
    assert threaded.fingerprint == alone.fingerprint
    assert sorted(table.tolist()) == sorted(alone.catalogue.table.tolist())

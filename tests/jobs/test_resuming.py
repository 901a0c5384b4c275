"""A calculation that is cut short, or extended, ends with the rows of an unbroken one."""

from copy import deepcopy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from ccmengine.core.events import MemoryJournal
from tests.model.builders import preset_table
from tests.support.comparing import assert_same_results
from tests.support.models import with_second_neighbours
from tests.support.solving import make_job, solve


class SnapshotJournal(MemoryJournal):
    """Keeps what a kill would have left behind after each write."""

    def __init__(self):
        super().__init__()
        self.snapshots = []

    def _snapshot(self):
        left = MemoryJournal()
        left.points, left.critical_points = self.points.copy(), self.critical_points.copy()
        left.clusters, left.checkpoints = self.clusters.copy(), self.checkpoints.copy()
        self.snapshots.append(left)

    def record(self, result):
        super().record(result)
        self._snapshot()

    def record_clusters(self, table):
        super().record_clusters(table)
        self._snapshot()

    def save(self, name, arrays):
        super().save(name, arrays)
        self._snapshot()


JOBS = {
    "two orders": lambda: make_job("ferrimagnet", orders="2,4", measure="gap,szsz:1"),
    "pinned start": lambda: make_job("triangular", "LSUB3"),
    "sweep into a fold": lambda: make_job("square", "LSUB4", sweep="delta=1:0.25:0.25"),
    "sweep from its middle": lambda: make_job("j1j2-square", "LSUB4", sweep="j2=-0.2:0.2:0.2"),
    "point beyond a fold": lambda: make_job("square", "LSUB4", set=["delta=0"]),
}


@pytest.mark.parametrize("most", [8, pytest.param(10_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", JOBS)
def test_resuming_after_any_write_gives_the_same_rows(name, most):
    job = JOBS[name]()
    unbroken = solve(job, SnapshotJournal())
    count = len(unbroken.snapshots)
    for index in np.unique(np.linspace(0, count - 1, min(most, count)).astype(int)):
        assert_same_results(solve(job, unbroken.snapshots[index]), unbroken, 1e-10)


def test_a_kill_between_a_fold_and_its_rows_does_not_double_the_fold():
    job = JOBS["sweep into a fold"]()
    unbroken = solve(job, SnapshotJournal())
    after_fold = [left for left in unbroken.snapshots if left.critical_points]
    assert len(after_fold) > 1
    for left in after_fold:
        assert_same_results(solve(job, left), unbroken, 1e-10)


def test_a_resumed_run_repeats_at_most_one_newton_step():
    job = make_job("spin-one", "SUB4-4")
    unbroken = solve(job, SnapshotJournal())
    for left in unbroken.snapshots:
        assert solve(job, left).points[0].newton_steps <= unbroken.points[0].newton_steps + 1


def test_a_finished_job_does_no_work():
    job, events = JOBS["sweep into a fold"](), []
    journal = solve(job, MemoryJournal(events.append))
    before = list(journal.recorded())
    events.clear()
    assert list(solve(job, journal).recorded()) == before
    assert events == []


@cache
def unbroken_sweep(model, sweep):
    return solve(make_job(model, "LSUB4", sweep=sweep))


@pytest.mark.parametrize("keep_checkpoints", [True, False])
@pytest.mark.parametrize("lost", [(0,), (2,), (4,), (6,), (1, 3, 5), (0, 1, 2, 3, 4), (5, 6)])
@pytest.mark.parametrize(
    ("model", "sweep"), [("square", "delta=1.6:0.4:0.2"), ("j1j2-square", "j2=-0.3:0.3:0.1")]
)
def test_holes_in_the_record_are_filled(model, sweep, lost, keep_checkpoints):
    job = make_job(model, "LSUB4", sweep=sweep)
    unbroken = unbroken_sweep(model, sweep)
    damaged = deepcopy(unbroken)
    damaged.points = [point for index, point in enumerate(unbroken.points) if index not in lost]
    if not keep_checkpoints:
        damaged.checkpoints = {}
    assert_same_results(solve(job, damaged), unbroken, 1e-9)


@pytest.mark.parametrize(
    ("model", "first", "then"),
    [
        ("square", "delta=1.5:1:0.25", "delta=1.5:0.25:0.25"),
        ("square", "delta=1.5:1:0.25", "delta=2.5:1:0.25"),
        ("square", "delta=1:1.5:0.25", "delta=0.25:2:0.25"),
        ("square", "delta=1.5:0.5:0.5", "delta=1.5:0:0.25"),
        ("square", "delta=0.5:0.25:0.25", "delta=1:0.25:0.25"),
        ("j1j2-square", "j2=0:0.2:0.1", "j2=-0.3:0.5:0.1"),
        ("j1j2-square", "j2=0.5:0.3:0.1", "j2=0.5:0:0.1"),
    ],
)
def test_a_sweep_extends_either_way_and_keeps_its_rows(model, first, then):
    journal = solve(make_job(model, "LSUB4", sweep=first))
    kept, longer = journal.points.copy(), make_job(model, "LSUB4", sweep=then)
    assert solve(longer, journal).points[: len(kept)] == kept
    assert_same_results(journal, solve(longer), 1e-9)


def test_more_orders_extend_a_run():
    job = make_job("spin-half", orders="2,4,6")
    journal = solve(replace(job, settings=replace(job.settings, orders=(4,))))
    assert_same_results(solve(job, journal), solve(job), 1e-10)


@pytest.mark.parametrize("other", [{"set": ["delta=2"]}, {"symmetry": False}, {"spin": "3/2"}])
def test_the_checkpoints_of_another_job_do_no_harm(other):
    job, journal = make_job("spin-one", "SUB4-4"), MemoryJournal()
    journal.checkpoints = solve(make_job("spin-one", "SUB4-4", **other)).checkpoints
    assert_same_results(solve(job, journal), solve(job), 1e-10)


def test_a_scan_gives_the_rows_and_folds_of_separate_sweeps_and_resumes():
    model, sweep = with_second_neighbours(preset_table("square")), "delta=1:0.25:0.25"
    job = make_job(model, "LSUB4", sweep=sweep, scan="j2=0:0.2:0.2")
    unbroken, separate = solve(job, SnapshotJournal()), MemoryJournal()
    for j2 in (0.0, 0.2):
        journal = solve(make_job(model, "LSUB4", sweep=sweep, set=[f"j2={j2}"]))
        separate.points += journal.points
        separate.critical_points += journal.critical_points
        separate.clusters = journal.clusters
    assert_same_results(unbroken, separate, 1e-10)
    assert [fold.scanned for fold in unbroken.critical_points] == [0.0, 0.2]
    for left in unbroken.snapshots[:: len(unbroken.snapshots) // 4]:
        assert_same_results(solve(job, left), unbroken, 1e-10)

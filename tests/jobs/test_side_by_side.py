"""Sweeps and momenta that are solved side by side give what they give one after another."""

from dataclasses import replace

import pytest

from ccmengine.core.events import Phase
from ccmengine.jobs import excitations, processes, shares
from ccmengine.runs.store.journal import MemoryJournal
from tests.support.comparing import assert_same_results
from tests.support.solving import ONE_THREAD, make_job, solve

THREE_THREADS = replace(ONE_THREAD, threads=3)
SCAN = {"orders": "2,4", "sweep": "j2=0:0.8:0.2", "scan": "j3=0:0.2:0.1"}


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(shares, "_LEAST_WORK", 0)
    monkeypatch.setattr(excitations, "_FEWEST_SHARED", 0)


def solved_by_helpers(job):
    events = []
    journal = solve(job, MemoryJournal(events.append), THREE_THREADS)
    return journal, not any(isinstance(event, Phase) and event.name == "build" for event in events)


def test_the_slices_of_a_scan():
    job = make_job("j1j2j3-honeycomb", **SCAN)
    (found, by_helpers), alone = solved_by_helpers(job), solve(job)
    assert by_helpers
    assert found.critical_points == alone.critical_points
    assert [replace(x, seconds=0) for x in found.points] == [replace(x, seconds=0) for x in alone.points]
    assert found.clusters[4].ket.tolist() == alone.clusters[4].ket.tolist()


def test_the_work_of_helpers_that_die_is_done_all_the_same(monkeypatch):
    monkeypatch.setattr(processes, "python_command", lambda *_: ["false"])
    job = make_job("j1j2j3-honeycomb", **SCAN)
    found, by_helpers = solved_by_helpers(job)
    assert not by_helpers
    assert_same_results(found, solve(job), 1e-12)


def test_momenta():
    job = make_job("j1j2-square", "LSUB6", path="G;X;M", path_points="3")
    (found,), (alone,) = solve(job, resources=THREE_THREADS).points, solve(job).points
    assert [(x.step, x.band) for x in found.modes] == [(x.step, x.band) for x in alone.modes]
    for name in ("energy", "weight"):
        expected = [getattr(mode, name) for mode in alone.modes]
        assert [getattr(mode, name) for mode in found.modes] == pytest.approx(expected, rel=1e-6, abs=1e-6)

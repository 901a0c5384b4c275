"""A start from a lower order gives what the track from the Ising limit gives, or is refused."""

import numpy as np
import pytest

from ccmengine.core.errors import ResourceError
from ccmengine.core.events import MemoryJournal, Phase
from ccmengine.jobs.sweeps import first_point
from ccmengine.solver.bridge import is_joined
from tests.jobs.test_batching import passes, save_at_every_pass
from tests.jobs.test_resuming import SnapshotJournal
from tests.model.builders import preset_table
from tests.support.comparing import assert_same_results
from tests.support.models import with_second_neighbours
from tests.support.solving import make_job, solve


@pytest.fixture
def allow_shortcut(monkeypatch):
    """At small orders, which differ more from each other than those that take it in earnest."""
    monkeypatch.setattr("ccmengine.core.shortcuts._LONG_TAPE_TERMS", 0)
    monkeypatch.setattr(first_point, "_SMALLER", np.inf)
    return lambda: monkeypatch.setattr(first_point, "_SMALLER", 2)


def solve_both_ways(job, allow_shortcut):
    """Says whether the shortcut was taken."""
    tracked, events = solve(job), []
    allow_shortcut()
    found = solve(job, MemoryJournal(events.append))
    assert_same_results(found, tracked, 1e-9)
    assert [(x.doubt, x.note) for x in found.points] == [(x.doubt, x.note) for x in tracked.points]
    for order, table in tracked.clusters.items():
        assert found.clusters[order].ket == pytest.approx(table.ket, abs=1e-9)
        assert found.clusters[order].bra == pytest.approx(table.bra, abs=1e-9)
    return Phase("newton", job.settings.orders[0], None, "tracking from the Ising limit") not in events


@pytest.mark.parametrize(
    ("model", "label", "options"),
    [
        ("square", "LSUB6", {"measure": "gap,derivatives:delta"}),
        ("ferrimagnet", "SUB8-8", {"sweep": "delta=1:1.2:0.1"}),
        ("triangular", "LSUB6", {}),
        ("kitaev-gamma", "LSUB5", {}),
    ],
)
def test_a_plain_branch_takes_the_shortcut(model, label, options, allow_shortcut, monkeypatch):
    monkeypatch.setattr(first_point, "_LOWEST_ORDER", 3)
    assert solve_both_ways(make_job(model, label, **options), allow_shortcut)


@pytest.mark.parametrize(
    ("model", "label", "value"),
    [
        pytest.param("square", "LSUB6", "delta=0.765", id="just before its fold"),
        pytest.param("square", "LSUB6", "delta=0.75", id="past its fold, but not the lower order's"),
        pytest.param("square", "LSUB6", "delta=0.5", id="past both folds"),
        pytest.param("j1j2-square", "LSUB6", "j2=0.7", id="without order"),
        pytest.param("shastry-sutherland", "LSUB6", "j2=1.86", id="far from the lower order"),
        pytest.param(
            with_second_neighbours(preset_table("spin-one")), "LSUB6", "j2=0.5", id="crowded branches"
        ),
    ],
)
def test_any_other_is_tracked(model, label, value, allow_shortcut):
    assert not solve_both_ways(make_job(model, label, set=[value]), allow_shortcut)


def test_a_lower_order_that_finds_no_room_is_done_without(allow_shortcut, monkeypatch):
    def refuse(*_):
        raise ResourceError("the disk is full")

    monkeypatch.setattr(first_point, "make_equations", refuse)
    assert not solve_both_ways(make_job("square", "LSUB6"), allow_shortcut)


@pytest.mark.parametrize(
    ("model", "label", "options"),
    [("kagome", "LSUB6", {}), ("square", "LSUB6", {"set": "delta=0.78"})],
)
def test_a_branch_that_is_not_plain_is_joined_by_a_bridge(model, label, options, allow_shortcut, monkeypatch):
    verdicts = []
    monkeypatch.setattr(first_point, "is_joined", lambda *x: verdicts.append(is_joined(*x)) or verdicts[-1])
    assert solve_both_ways(make_job(model, label, **options), allow_shortcut)
    assert verdicts == [True]


def test_no_bridge_leads_to_a_root_on_another_branch(monkeypatch):
    """The first bond's amplitude is a root of a quadratic, whose other root the Ising limit does not lead to."""
    verdicts, track = [], first_point.track_from_ising_limit

    def and_bridges(points, newton, route, *rest):
        found = track(points, newton, route, *rest)
        own = found[1].point
        other = newton.solve(route, own * [1, -3], 1e-11).point
        assert sorted(np.abs([own[1], other[1]])) == pytest.approx([1 / 3, 1])
        verdicts.extend(is_joined(newton, route, point, -np.inf) for point in (own, other))
        return found

    monkeypatch.setattr(first_point, "track_from_ising_limit", and_bridges)
    solve(make_job("spin-half", "LSUB2"))
    assert verdicts == [True, False]


def test_a_root_that_no_bridge_reaches_is_not_solved_again_after_its_track(allow_shortcut, monkeypatch):
    job, events = make_job("kagome", "LSUB6"), []
    monkeypatch.setattr("ccmengine.solver.bridge._MOST_KNOTS", 3)
    assert not solve_both_ways(job, allow_shortcut)
    solve(job, MemoryJournal(events.append))
    assert Phase("bra", 6) not in events


def test_a_bridge_goes_on_after_a_kill(allow_shortcut):
    job = make_job("kagome", "LSUB6")
    allow_shortcut()
    unbroken = solve(job, SnapshotJournal())
    on_the_way = [left for left in unbroken.snapshots if "bridge_points" in (left.load("order-6") or {})]
    for left in on_the_way:
        assert_same_results(solve(job, left), unbroken, 1e-9)
    assert passes(on_the_way[-1]) < passes(on_the_way[0])


def test_no_kill_lets_a_soft_mode_pass(allow_shortcut, monkeypatch):
    job, tracking = make_job("square", "LSUB6"), Phase("newton", 6, None, "tracking from the Ising limit")
    # The least Ritz value is 0.44 at this order, and higher at the lower one.
    monkeypatch.setattr(first_point, "_SOFTEST", 0.47)
    allow_shortcut()
    save_at_every_pass(monkeypatch)
    on_the_way = [left for left in solve(job, SnapshotJournal()).snapshots if is_on_the_shortcut(left)]
    assert len(on_the_way) > 10
    for left in on_the_way:
        resumed = MemoryJournal((events := []).append)
        resumed.checkpoints = left.checkpoints
        solve(job, resumed)
        assert tracking in events


def is_on_the_shortcut(journal):
    return "lower_reached" in (journal.load("order-6") or {})


def test_the_shortcut_saves_passes_and_a_kill_loses_few(allow_shortcut, monkeypatch):
    job = make_job("spin-one", "SUB8-8")
    tracked = solve(job)
    allow_shortcut()
    save_at_every_pass(monkeypatch)
    unbroken = solve(job, SnapshotJournal())
    assert passes(unbroken) < 0.7 * passes(tracked)
    needed = []
    for left in unbroken.snapshots[:-4:3]:
        assert_same_results(solve(job, left), tracked, 1e-9)
        needed.append(passes(left))
    assert max(np.diff(needed)) < 4
    assert needed[-1] < passes(unbroken) / 3

"""The shortcuts that are taken on a long tape give what the plain route gives."""

import numpy as np
import pytest

from ccmengine.core.events import Phase
from ccmengine.core.shortcuts import Shortcut
from ccmengine.runs.store.journal import MemoryJournal
from tests.jobs.test_resuming import SnapshotJournal
from tests.model.builders import preset_table
from tests.support.comparing import assert_same_results
from tests.support.models import with_second_neighbours
from tests.support.solving import make_job, solve


@pytest.fixture
def every_tape_is_long(monkeypatch):
    return lambda: monkeypatch.setattr("ccmengine.core.shortcuts.FEWEST_TERMS", dict.fromkeys(Shortcut, 0))


def save_at_every_pass(monkeypatch):
    monkeypatch.setattr("ccmengine.solver.checkpoint._SAVE_SECONDS", -1.0)


def passes(journal):
    return int(journal.messages[-1].text.split()[1].replace(",", ""))


SWEEPS = {
    "into a fold": ("square", "LSUB6", "delta=1.6:0.6:0.05"),
    "both ways, and out of order": ("j1j2-square", "LSUB6", "j2=-0.3:0.75:0.03"),
    "several flips on a site": ("spin-one", "SUB6-6", "delta=2:1:0.1"),
    "tied amplitudes": (with_second_neighbours(preset_table("triangular")), "LSUB4", "j2=-0.2:0.1:0.03"),
    "complex amplitudes": ("kitaev-gamma", "LSUB4", "h=2:1:0.1"),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * ("complex" in x)) for x in SWEEPS]
)
def test_batches_change_no_value_fold_or_doubt(name, every_tape_is_long):
    model, label, sweep = SWEEPS[name]
    job, events = make_job(model, label, sweep=sweep), []
    plain = solve(job)
    every_tape_is_long()
    batched = solve(job, MemoryJournal(events.append))
    assert any(isinstance(event, Phase) and event.detail.endswith("more") for event in events)
    assert passes(batched) < passes(plain)
    assert_same_results(batched, plain, 1e-9)
    assert [(point.parameters, point.doubt, point.note) for point in batched.points] == [
        (point.parameters, point.doubt, point.note) for point in plain.points
    ]


def test_a_batched_sweep_resumes_with_little_lost(every_tape_is_long, monkeypatch):
    every_tape_is_long()
    save_at_every_pass(monkeypatch)
    monkeypatch.setattr("ccmengine.jobs.sweeps.fixed_state._REPLAY_SECONDS", 0.0)
    job = make_job("spin-one", "SUB8-8", sweep="delta=2:1:0.1")
    unbroken = solve(job, SnapshotJournal())
    needed = []
    for index in np.linspace(0, len(unbroken.snapshots) - 4, 14).astype(int):
        resumed = solve(job, unbroken.snapshots[index])
        assert_same_results(resumed, unbroken, 1e-9)
        needed.append(passes(resumed) if resumed.messages else 0)
    # A later kill never leaves much more to do than an earlier one, and what is left shrinks all the way.
    assert max(np.diff(needed)) < 10
    assert max(-np.diff(needed)) < passes(unbroken) / 4


def test_a_linear_solve_goes_on_from_where_it_was_killed(monkeypatch):
    save_at_every_pass(monkeypatch)
    job = make_job("spin-one", "SUB8-8")
    unbroken = solve(job, SnapshotJournal())
    left = [x for x in unbroken.snapshots if "inner_x" in x.checkpoints["order-8"]][-1]
    forgetful = MemoryJournal()
    forgetful.checkpoints = {
        "order-8": {k: v for k, v in left.checkpoints["order-8"].items() if "inner" not in k}
    }
    assert_same_results(solve(job, left), unbroken, 1e-10)
    assert passes(left) < passes(solve(job, forgetful))

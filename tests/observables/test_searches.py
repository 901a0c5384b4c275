"""Eigenvalue searches that are cut short, and spectra on threads and from disk."""

from functools import cache

import pytest

from ccmengine.core.events import MemoryJournal, Phase
from ccmengine.core.settings import Resources
from ccmengine.jobs.estimates import estimate
from tests.support.comparing import table_of
from tests.support.solving import ONE_THREAD, make_job, solve


class KilledError(Exception):
    pass


def passes_until(job, journal, most=None):
    """The passes of the measurements, each as its progress text."""
    seen = []

    def listener(event):
        if isinstance(event, Phase) and event.name == "measure" and "," in event.detail:
            if len(seen) == most:
                raise KilledError
            seen.append(event.detail)

    journal._listener = listener
    solve(job, journal)
    return seen


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"measure": "gap"}, {"path": "0.5; 2", "path_points": 3}])
def test_a_kill_loses_only_a_few_passes(options, monkeypatch):
    monkeypatch.setattr("ccmengine.solver.checkpoint._SAVE_SECONDS", -1)
    job, unbroken = make_job("spin-half", "LSUB12", **options), MemoryJournal()
    total = len(passes_until(job, unbroken))
    for share in (0.3, 0.6, 0.9):
        with pytest.raises(KilledError):
            passes_until(job, broken := MemoryJournal(), done := int(share * total))
        assert done + len(passes_until(job, broken)) <= total + 8
        (point,), (expected,) = broken.points, unbroken.points
        assert point.values == pytest.approx(expected.values, abs=1e-9)
        assert table_of([point.modes]) == pytest.approx(table_of([expected.modes]), abs=1e-6)


@pytest.mark.slow
def test_a_scan_resumes_the_spectrum_of_its_own_slice(monkeypatch):
    monkeypatch.setattr("ccmengine.solver.checkpoint._SAVE_SECONDS", -1)
    options = {"sweep": "j2=0.1:0.1:1", "scan": "j3=0:0.1:0.1", "path": "0.5,0; 2,1", "path_points": 3}
    job, unbroken, broken = make_job("j1j2j3-honeycomb", "LSUB6", **options), MemoryJournal(), MemoryJournal()
    total = len(passes_until(job, unbroken))
    with pytest.raises(KilledError):
        passes_until(job, broken, done := int(0.9 * total))
    assert done + len(passes_until(job, broken)) <= total + 8


def test_each_point_of_a_sweep_has_its_own_spectrum():
    options = {"path": "0.5; 2", "path_points": 1}
    swept = solve(make_job("spin-half", "LSUB12", sweep="delta=1.5:1:0.5", **options)).points[-1]
    (alone,) = solve(make_job("spin-half", "LSUB12", **options)).points
    assert table_of([swept.modes]) == pytest.approx(table_of([alone.modes]), abs=1e-6)


def large_search(precision, resources):
    with pytest.MonkeyPatch.context() as patch:
        if precision == "double":
            patch.setattr("ccmengine.observables.excitations.bands._SINGLE_RANGE", 1.0)
        (point,) = solve(make_job("square", "LSUB8", path="2,1"), resources=resources).points
    return table_of([point.modes])


@cache
def on_one_thread(precision):
    return large_search(precision, ONE_THREAD)


@pytest.mark.slow
def test_single_precision_does_not_bias_the_weights():
    assert on_one_thread("single") == pytest.approx(on_one_thread("double"), abs=6e-7)


@pytest.mark.parametrize("precision", [pytest.param("double", marks=pytest.mark.slow), "single"])
def test_threads_and_a_tape_on_disk_give_the_same_modes(precision, tmp_path):
    found, expected = large_search(precision, Resources(2, 1, None, tmp_path)), on_one_thread(precision)
    assert found[:, 0] == pytest.approx(expected[:, 0], abs=1e-9)
    # Weights come from the vectors, which keep the rounding of the search.
    assert found == pytest.approx(expected, abs=1e-9 if precision == "double" else 1e-7)


def test_the_estimate_counts_each_momentum():
    plain, short, long = (
        next(estimate(make_job("square", "LSUB8", **options), ONE_THREAD))
        for options in ({}, {"path_points": 1}, {"path_points": 30})
    )
    assert plain.memory < short.memory < long.memory
    assert plain.seconds < short.seconds < long.seconds / 5


@pytest.mark.parametrize(
    ("model", "label", "path"), [("spin-half", "LSUB12", "0.5; 2"), ("triangular", "LSUB4", "0.3,0; 2,1")]
)
def test_momenta_that_share_wide_passes_have_the_modes_that_they_have_alone(model, label, path, monkeypatch):
    job, shared, apart = make_job(model, label, path=path, path_points=7), MemoryJournal(), MemoryJournal()
    monkeypatch.setattr("ccmengine.observables.excitations.bands.DENSE_LIMIT", 30)
    together = len(passes_until(job, shared))
    monkeypatch.setattr("ccmengine.jobs.excitations._MOST_SHARING", 1)
    monkeypatch.setattr("ccmengine.clusters.bloch._WIDE_UP_TO", {4: 0, 8: 0})
    assert together < len(passes_until(job, apart)) / 2
    assert table_of([shared.points[0].modes]) == pytest.approx(table_of([apart.points[0].modes]), abs=1e-6)

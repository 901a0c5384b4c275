"""The Monitor, Results and Clusters screens, on staged runs."""

import math
import shutil
import threading
from dataclasses import replace
from pathlib import Path

import pytest

from ccmengine.core.doubts import Doubt
from ccmengine.core.events import InnerStep, Message, NewtonStep, Phase, Workers
from ccmengine.core.records import Point
from ccmengine.core.settings import Settings
from ccmengine.inputs.job_files import load_job
from ccmengine.inputs.options import apply_options
from ccmengine.runs.attempts import Outcome
from ccmengine.runs.event_log import Activity, LoggedEvent
from ccmtui._app.panes import results as results_pane
from ccmtui._app.run_watcher import Tally, forecast, tally
from ccmtui._cli.output import activity_text
from tests.app.support import LARGE, Staged, chain_clusters, mid_solve, staged_ferrimagnet, using
from tests.figures.support import neel, stripe

HOSTILE = "[/x] [bold]\x1b[2J漢"


async def test_the_monitor_follows_a_run_to_its_results():
    staged = mid_solve(staged_ferrimagnet(69))
    async with using(run=staged.run.path) as user:
        await user.sees(
            "25%", "step 2 · iteration 8 · residual 1.2e-06", "■ inner", "6/21", "folds at delta = 1.13000"
        )
        staged.report(Workers({"tcp://127.0.0.1:4001": 1 << 30, "second": 1 << 29}), Phase("bra", 8))
        await user.sees("2 Dask workers, 1.5 GB", "127.0.0.1:4001 1.0 GB", "second 512 MB")
        staged.end()
        await user.sees("M1 and M2 against delta")


async def test_no_key_waits_for_the_fits_of_a_live_run(monkeypatch):
    allowed, build_figure = threading.Event(), results_pane.build_figure

    def held_back(*arguments, **options):
        allowed.wait()
        return build_figure(*arguments, **options)

    monkeypatch.setattr(results_pane, "build_figure", held_back)
    async with using(run=staged_ferrimagnet(25).run.path) as user:
        await user.press("4")
        await user.sees("Drawing…")
        await user.press("t")
        await user.sees("N_F", "SUB2-2")
        allowed.set()
        await user.press("t")
        await user.sees("M1 and M2 against delta")


def test_time_left_follows_from_the_pace_of_the_phase():
    events = [LoggedEvent(10, Phase("build", 8, 0.1)), LoggedEvent(30, Phase("build", 8, 0.3))]
    assert Activity().after(events, 0).completion() == pytest.approx((0.3, 70))
    assert Activity().after(events, 31).completion() == (None, None)
    solve = [Phase("newton", 8), NewtonStep(8, 0, 1.0, ""), NewtonStep(8, 1, 10**-5.5, "")]
    newton = Activity().after((LoggedEvent(40 + 4 * i, event) for i, event in enumerate(solve)), 0)
    assert newton.completion() == pytest.approx((0.5, 4))


@pytest.mark.parametrize("phase", ["newton", "bra"])
def test_time_left_in_an_iteration_that_begins_above_the_residual_of_the_ket(phase):
    inner = [InnerStep(8, 1 + i, 10.0**-i) for i in range(4)]
    solve = [Phase(phase, 8), NewtonStep(8, 0, 2e-4, ""), *inner]
    activity = Activity().after((LoggedEvent(100 * i, event) for i, event in enumerate(solve)), 0)
    assert activity.completion() == pytest.approx((3 / 11, 800))
    assert "iteration 4, residual 1.0e-03, about 13 min left" in activity_text(
        activity, Settings(orders=(8,))
    )


def test_the_end_of_a_run_follows_from_its_estimates_and_its_pace():
    def order(m, done, seconds, per_point=None):
        return Tally(m, done, 0, 0, False, seconds, per_point)

    expected = {8: 990, 10: 10_000, 12: 100_000}
    # The first order took twice its estimate, and the second has been going for 5,000 s.
    slow = [order(8, 1, 1990), order(10, 0, 0), order(12, 0, 0)]
    ahead = forecast(slow, dict.fromkeys(expected, 1), expected, 5000)
    assert ahead.left == {10: 15_000, 12: 200_000}
    assert ahead.fraction == pytest.approx(6990 / 221_990)
    late = forecast(slow, dict.fromkeys(expected, 1), expected, 30_020)
    assert (late.fraction, late.known) == (None, pytest.approx(300_000))
    assert forecast(slow, dict.fromkeys(expected, 1), {}, 5000).fraction is None
    # Along a sweep the points themselves give the pace, with or without an estimate.
    assert forecast([order(10, 4, 700, 100)], {10: 10}, {}, 30).left == {10: 570}
    assert forecast([order(10, 4, 700, 100)], {10: 10}, {}, 3000).left == {10: None}


def test_points_that_arrive_in_a_group_share_its_time():
    run = neel("0:0.7:0.02", orders="10")
    times = [6, 30, *[0] * 9]
    points = tuple(replace(point, seconds=seconds) for point, seconds in zip(run.points, times, strict=False))
    assert forecast(tally(replace(run, points=points)), {10: 36}, {}, 0).left == {10: 75}


async def test_runs_are_ticked_for_a_comparison_with_the_same_hamiltonian_first():
    runs = []
    for results in (neel("0:0.75:0.05"), stripe("1:0.45:0.05")):
        staged = Staged(results.job)
        for point in results.points:
            staged.journal.record(point)
        runs.append(staged.end())
    staged_ferrimagnet().end()
    async with using(run=runs[0].path) as user:
        await user.press("v")
        await user.sees("[ ] j1j2-square-stripe-2  same H")
        await user.press("enter", "up")
        await user.sees("B j1j2-square-stripe", "energies cross at j2 = 0.58", "╳ Crossing")
        await user.press("v", "space", "enter")
        await user.sees("3 runs", "C has no sweep in j2", "(C) has another Hamiltonian")


async def test_cursor_zoom_curves_and_fit():
    async with using(run=staged_ferrimagnet().end().path) as user:
        await user.sees("M1 and M2 against delta", "SUB2-2")
        await user.press("right", "shift+right", "right")  # one stop on the way is the fold
        await user.sees("delta = 2 ", f"{1 - (0.4137 - 0.4519 / 4) / 4:.8f}")
        await user.press("plus", "plus")
        await user.until(lambda: "3.0" not in user.text and "2.2" in user.text)
        await user.press("c", "space", "enter")
        await user.until(lambda: "● SUB2-2" not in user.text and "■ SUB4-4" in user.text)

        await user.press("f", "left", "left")
        await user.fill("fit-orders", "4,6,12")
        await user.press("enter")
        await user.sees("12 is not in this run")
        await user.fill("fit-orders", "4..8")
        await user.press("enter")
        await user.sees("Fit: inverse-square 4,6,8")
        await user.press("f", "left", "left", "left", "up", *"m=inverse-square", "enter")
        await user.sees("Fit: standard, … 4,6,8")
        await user.press("t")
        await user.sees("ferrimagnet, delta = 2", "0.896575")  # 1 - 0.4137 / 4

        await user.press("e", "left", "left", "enter")
        await user.sees("Wrote ferrimagnet-1.pdf")
    assert Path("ferrimagnet-1.pdf").read_bytes().startswith(b"%PDF")


async def test_50000_clusters_are_listed_as_the_cursor_reaches_them():
    staged = staged_ferrimagnet(1)
    staged.journal.record_clusters(chain_clusters(10, 50_000))
    async with using(run=staged.end().path) as user:
        await user.press("5")
        await user.sees("N_F = 50,000", "1  -1.000000e+00")
        await user.press("ctrl+end")
        await user.sees("500   9.900200e-01  -5.000000e-03")
        await user.until(lambda: user.app.query_one("#cluster-list").row_count == 1000)
        await user.press("s")
        await user.sees("1   2.000000e-05  -5.000000e-01")
        await user.press("left")
        await user.sees("SUB8-8", "N_F = 40")


async def test_warnings_and_doubts_show_on_the_monitor_the_plot_and_the_table():
    results = neel("0:0.75:0.05")
    staged = Staged(results.job)
    for point in results.points:
        staged.journal.record(
            replace(point, doubts=(Doubt.ORDER_LOST,))
            if point.order == 12 and point.parameters["j2"] > 0.6
            else point
        )
    warning = "! " + results.warnings[0][:30]
    async with using(run=staged.run.path) as user:
        await user.sees(warning, "? 3 doubts")
        staged.end()
        await user.sees("1 warning under", "? Doubtful")
        await user.press("left", "t")
        await user.sees(warning, "j2 = 0.75", "?  ")


async def test_complex_coefficients_show_both_parts():
    staged, table = staged_ferrimagnet(1), chain_clusters(10, 4)
    staged.journal.record_clusters(replace(table, ket=table.ket * (0.6 - 0.8j), bra=table.bra * 1j))
    async with using(run=staged.end().path) as user:
        await user.press("5")
        await user.sees("1  -6.000e-01+8.000e-01i   0.000e+00+1.250e-01i", "ket -0.6+0.8i")


@pytest.mark.slow
@pytest.mark.parametrize("sweep", ["delta=2:1:0.5", None])
async def test_nothing_in_a_run_can_crash_the_app(sweep):
    job = apply_options(load_job("ferrimagnet"), orders="2..6", sweep=sweep)
    staged = Staged(replace(job, model=replace(job.model, name=HOSTILE, description=HOSTILE)))
    for order, value in ((2, math.nan), (4, 1e300), (6, -math.inf)):
        values = dict.fromkeys(("energy_per_site", "m", "m1", "m2"), value)
        staged.journal.record(Point(HOSTILE, order, 1, {"delta": 1.0}, "converged", values, note=HOSTILE))
    table = chain_clusters(2, 3)
    staged.journal.record_clusters(replace(table, ket=table.ket * math.nan, sites=table.sites + 7))
    staged.report(
        Message(HOSTILE, "error"),
        Phase("newton", 4, math.nan, HOSTILE),
        Workers({HOSTILE: 1, "odd": "text"}),
        *(NewtonStep(4, step, residual, HOSTILE) for step, residual in enumerate((math.inf, 0.0, math.nan))),
        InnerStep(4, 1, -1.0),
    )
    async with using(LARGE, run=staged.run.path) as user:
        await user.sees("! [/x] [bold][2J漢")
        staged.end(Outcome.failed(ZeroDivisionError(HOSTILE)))
        await user.sees("ZeroDivisionError: [/x] [bold]", "ccmtui resume")
        for key in ("l", "escape", "4", "right", "plus", "down", "5", "down", "6", "d", "n"):
            await user.press(key)
            assert "\x1b" not in await user.settled()
        await user.press("4")
        shutil.rmtree(staged.run.path)
        await user.sees("Cannot read")

"""`auto` on the stored series of the calibration, against their exact or published limits."""

from functools import cache
from statistics import mean, median

import pytest

from benchmarks.calibration import as_found, estimates, grouped
from benchmarks.calibration_series import solve, solved_cases
from ccmengine.analysis.bands import band_limits
from ccmengine.analysis.forms import Fit
from ccmengine.analysis.limits import extrapolate
from ccmengine.analysis.results import RunData


@cache
def stored():
    return {case.label: (case, points) for case, points in solved_cases()}


def limits(label, fit="auto", highest=99):
    case, points = stored()[label]
    results = RunData(case.job, tuple(point for point in points if point.order <= highest))
    return {entry.quantity: entry for entry in extrapolate(results, Fit(fit))}, case.known


@cache
def held_out():
    return list(estimates(only_held_out=True))


@pytest.mark.parametrize(
    ("groups", "fewest_models"), [(["", "guide"], 10), (["band"], 10), (["response"], 6), (["unit"], 6)]
)
def test_bars_hold_the_truth_of_models_that_they_were_not_tuned_on(groups, fewest_models):
    outcomes = as_found([x for x in held_out() if x.group in groups])
    models = grouped(outcomes, lambda estimate: estimate.case.model).values()
    assert len(models) >= fewest_models
    assert mean(mean(outcome.covered for outcome in own) for own in models) >= 0.9
    errors = [max(x.error, x.estimate.truth[1]) for x in outcomes]
    assert median(x.bar / error for x, error in zip(outcomes, errors, strict=True) if error) <= 5


@pytest.mark.parametrize(
    ("label", "bars"),
    [
        ("triangular --orders 2,3,4,5,6,7,8", {"energy_per_site": 3e-3, "m": 0.1}),
        ("square --orders 2..10 --measure gap", {"energy_per_site": 1e-4, "m": 0.008, "gap": 0.0}),
        ("stacked layers --orders 2..8", {"energy_per_site": 2e-4, "m": 0.008}),
        ("j1j2-square --orders 2..10 --set j2=0.5", {"energy_per_site": 2e-3, "m": 0.2}),
        ("j1j2-square-stripe --orders 2..8 --measure gap --set j2=0.7", {"gap": 0.15}),
        ("j1j2-square-stripe --orders 2..8 --set j2=20", {"m": 0.06}),
        ("ladder --orders 2..12 --measure gap", {"gap": 0.06}),
        ("ladder-rungs --orders 2,3,4,5,6,7,8 --measure gap", {"energy_per_site": 2e-5, "gap": 0.003}),
    ],
)
def test_bars_are_small_enough_to_use(label, bars):
    found, known = limits(label)
    for quantity, most in bars.items():
        assert abs(found[quantity].value - known[quantity][0]) / 2 <= found[quantity].uncertainty <= most


@pytest.mark.parametrize(("model", "share"), [("square, bands", 0.03), ("spin-5/2 square, bands", 0.003)])
def test_bands_along_the_diagonal_from_orders_up_to_six(model, share):
    case, points = next(pair for pair in stored().values() if pair[0].model == model)
    found = band_limits(RunData(case.job, tuple(points[:3])))
    diagonal = case.bands[:3] if model == "square, bands" else case.bands
    assert [found[2 * step].value for step, *_ in diagonal] == pytest.approx(
        [x[2] for x in diagonal], rel=share
    )


def test_odd_orders_are_used_only_where_they_add_clusters_of_their_own():
    assert limits("triangular --orders 2,3,4,5,6,7,8", highest=7)[0]["m"].orders == (2, 3, 4, 5, 6, 7)
    assert limits("square --orders 2,3,4,5,6,7,8", highest=7)[0]["m"].orders == (2, 4, 6)


def test_standard_gives_the_fields_forms_and_numbers():
    found, _ = limits("triangular --orders 2,3,4,5,6,7,8", "standard")
    energy, m = found["energy_per_site"], found["m"]
    assert (energy.form, m.form, m.orders) == ("inverse-square", "inverse", (4, 6, 8))
    assert (energy.value, m.value) == (pytest.approx(-0.5524, abs=1e-4), pytest.approx(0.379, abs=1e-3))
    frustrated = limits("j1j2-square --orders 2..10 --set j2=0.5", "standard")[0]["m"]
    assert (frustrated.form, frustrated.orders, frustrated.note) == (
        "inverse-root",
        (4, 6, 8, 10),
        "no order",
    )
    assert limits("kagome --orders 2,3,4,5,6,7,8", "standard")[0]["m"].form == "inverse-root"


@pytest.mark.parametrize(
    "label",
    [
        pytest.param("XY chain --orders 2..12 --measure gap", marks=pytest.mark.slow),
        "ladder --orders 2..10 --set j_rung=2",
    ],
)
def test_the_stored_series_are_what_the_solver_gives(label):
    case, points = stored()[label]
    for kept, point in zip(points, solve(case.job), strict=True):
        assert kept.values == pytest.approx({name: point.values[name] for name in kept.values}, abs=1e-7)

"""Angles chosen to minimise the energy. The figures come from a separate, plain implementation."""

from math import acos, pi

import pytest

from ccmengine.core.errors import InputError
from ccmengine.core.events import MemoryJournal
from tests.model.builders import chain, preset_table
from tests.model.materials import with_solve
from tests.support.models import with_fixed_angles
from tests.support.solving import converged, make_job, solve


@pytest.mark.parametrize(
    ("name", "label", "settings", "expected"),
    [
        (
            "square-field",
            "LSUB2",
            [],
            {"energy_per_site": -0.83190680, "m": 0.91373338, "theta": pi / 2 - 0.44000008},
        ),
        (
            "square-field",
            "LSUB4",
            [],
            {"energy_per_site": -0.84624743, "m": 0.86091869, "moment_z": 0.19850771},
        ),
        ("triangular-spiral", "LSUB3", ["kappa=1.3"], {"energy_per_site": -0.59929220, "alpha": 1.83486747}),
        (
            "triangular-umbrella",
            "LSUB3",
            [],
            {"energy_per_site": -0.61688225, "m": 0.88058527, "moment_z": 0.21421160},
        ),
    ],
)
def test_known_optima(name, label, settings, expected):
    values = converged(name, label, set=settings).values
    assert {column: values[column] for column in expected} == pytest.approx(expected, abs=2e-8)


def test_two_angles_are_at_a_minimum():
    best = converged("triangular-field-v", "LSUB3").values
    angles = {name: best[name] for name in ("alpha", "beta")}
    held = with_fixed_angles("triangular-field-v")
    assert converged(held, "LSUB3", set=angles).values["m"] == pytest.approx(best["m"], abs=1e-8)
    for name in angles:
        energies = [
            converged(held, "LSUB3", set=angles | {name: angles[name] + step}).values["energy_per_site"]
            for step in (-1e-3, 1e-3)
        ]
        assert min(energies) > best["energy_per_site"]
        assert energies[0] == pytest.approx(energies[1], abs=1e-9)


def test_large_spins_take_the_classical_angle():
    values = converged("square-field", "SUB2-2", spin="2000", set="h=4000").values
    assert (values["theta"], values["moment_z"] / 2000) == pytest.approx((acos(1 / 4), 1 / 4), abs=1e-4)


def test_a_sweep_passes_through_saturation():
    points = solve(make_job("square-field", "LSUB4", sweep="h=0:5:0.5")).points
    by_field = {point.parameters["h"]: point for point in points}
    assert {(point.status, point.note, point.doubt) for point in points} == {("converged", "", "")}
    assert by_field[0].values["energy_per_site"] == pytest.approx(-0.66366391, abs=1e-8)
    for h in (4, 4.5, 5):
        assert by_field[h].values["energy_per_site"] == pytest.approx((1 - h) / 2, abs=1e-10)
    moments = [by_field[h].values["moment_z"] for h in sorted(by_field)]
    assert moments[:9] == sorted(moments[:9])
    assert by_field[3.5].values == pytest.approx(
        converged("square-field", "LSUB4", set="h=3.5").values, abs=1e-7
    )


def test_the_minimum_splits_from_the_collinear_state_on_the_side_of_the_start():
    job = make_job(
        {**preset_table("union-jack"), "parameters": {"j2": 0.3, "phi": 0.4}}, "LSUB2", sweep="j2=0.3:1:0.1"
    )
    points = solve(job).points
    angles = [point.values["phi"] for point in points]
    assert angles[:3] == pytest.approx([0] * 3, abs=1e-7)
    assert 0.4 < angles[5] < angles[6] < angles[7]
    assert {point.note for point in points} == {""}
    assert points[5].values == pytest.approx(converged("union-jack", "LSUB2").values, abs=1e-7)


def test_a_start_on_a_symmetric_maximum_leaves_it():
    assert abs(converged("union-jack", "LSUB2", set="phi=0").values["phi"]) == pytest.approx(
        converged("union-jack", "LSUB2").values["phi"], abs=1e-7
    )


def test_a_minimum_that_vanishes_is_reported():
    """A spin with an easy axis follows a field that turns against it, until it flips over."""
    table = chain(
        (5,),
        [["sin(a)", 0, "cos(a)"]],
        [{"shell": 1, "j": -1}],
        d=-0.1,
        field=[0.1, 0, "h"],
        parameters={"h": 0, "a": 0.1},
    )
    points = solve(make_job({**table, "state": {"optimise": "a"}}, "SUB2-2", sweep="h=0:-1:0.25")).points
    assert [point.values["a"] > 2 for point in points] == [False, False, False, True, True]
    assert ["vanishes at h = -0.60" in point.note for point in points if point.note] == [True]


def test_one_flip_clusters_leave_the_angle_undecided():
    point = converged(with_solve(preset_table("square-field"), singles=True), "LSUB4")
    assert (point.values["energy_per_site"], point.doubt) == (
        pytest.approx(-0.84520836, abs=1e-8),
        "no-minimum",
    )


class Stop(Exception):
    pass


class StoppingJournal(MemoryJournal):
    saves_left = -1

    def save(self, name, arrays):
        super().save(name, arrays)
        self.saves_left -= 1
        if not self.saves_left:
            raise Stop


@pytest.fixture(scope="module")
def umbrella_sweep():
    job = make_job("triangular-umbrella", "LSUB3", sweep="h=1:2:0.5", measure="derivatives:h")
    return job, solve(job)


@pytest.mark.parametrize("saves", [3, 7, 11, 16, 22, 28])
def test_a_stopped_sweep_resumes_to_the_same_rows(saves, umbrella_sweep):
    job, unbroken = umbrella_sweep
    journal = StoppingJournal()
    journal.saves_left = saves
    with pytest.raises(Stop):
        solve(job, journal)
    for found, expected in zip(solve(job, journal).points, unbroken.points, strict=True):
        assert (found.parameters, found.values) == (
            expected.parameters,
            pytest.approx(expected.values, abs=1e-7),
        )


def test_an_optimised_parameter_is_neither_swept_nor_differentiated():
    with pytest.raises(InputError, match="theta is optimised"):
        make_job("square-field", sweep="theta=0:1:0.5")
    with pytest.raises(InputError, match="theta is optimised"):
        make_job("square-field", measure="derivatives:theta")


@pytest.mark.slow
@pytest.mark.parametrize("step", [0.1, 0.2, 0.6])
def test_the_optimum_does_not_depend_on_the_step_of_the_sweep(step):
    job = make_job("j1j2-chain-spiral", "LSUB5", sweep=("j2", 1, 0.4, step))
    *_, last = points = solve(job).points
    assert last.values["alpha"] == pytest.approx(pi, abs=1e-8)
    assert any("vanishes at j2 = 0.76" in point.note for point in points)

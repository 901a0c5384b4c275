"""Derivatives, stiffness and susceptibility. The figures come from a separate, plain implementation."""

import json
import re

import pytest

from ccmengine.core.errors import InputError
from ccmengine.measurements.measurements import measure_notes
from tests.model.builders import UP, chain, preset_table, spins_rotated, spiral
from tests.model.materials import neel_square, shells
from tests.support.solving import converged, make_job, solve

BOTH = "stiffness,susceptibility"


@pytest.mark.parametrize(
    ("model", "label", "measure", "expected"),
    [
        ("square", "LSUB2", BOTH, {"stiffness_x": 0.25735043, "susceptibility": 0.08597219}),
        ("square", "LSUB4", BOTH, {"stiffness_y": 0.23101538, "susceptibility": 0.07914038}),
        (
            spins_rotated(neel_square(1)),
            "LSUB4",
            BOTH,
            {"stiffness_y": 0.23101538, "susceptibility": 0.07914038},
        ),
        ("honeycomb", "LSUB4", "susceptibility", {"susceptibility": 0.09268861}),
        ("triangular", "LSUB3", "stiffness", {"stiffness_x": 0.10754994, "stiffness_y": 0.10754994}),
        ("square-field", "LSUB2", "derivatives:h", {"de_dh": -0.19459759, "d2e_dh2": -0.11819354}),
        ("j1j2-square-dimer", "LSUB4", "derivatives:eps", {"de_deps": 0, "d2e_deps2": -0.69679124}),
    ],
)
def test_known_responses(model, label, measure, expected):
    values = converged(model, label, measure=measure).values
    assert {column: values[column] for column in expected} == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("model", "name", "value"),
    [
        ("ferrimagnet", "delta", 1.2),
        ("triangular-field-v", "h", 3),
        ("kitaev-gamma", "gamma", 0.3),
        ("kitaev-heisenberg", "phi", 0),
    ],
)
def test_derivatives_match_differences_of_energies(model, name, value):
    step = 0.01
    job = make_job(
        model, "LSUB3", sweep=(name, value - 2 * step, value + 2 * step, step), measure=f"derivatives:{name}"
    )
    points = sorted(solve(job).points, key=lambda point: point.parameters[name])
    a, b, c, d, e = (point.values["energy_per_site"] for point in points)
    assert points[2].values[f"de_d{name}"] == pytest.approx((a - 8 * b + 8 * d - e) / 12 / step, abs=1e-7)
    assert points[2].values[f"d2e_d{name}2"] == pytest.approx(
        (16 * (b + d) - a - e - 30 * c) / 12 / step**2, abs=1e-6
    )


def test_large_spins_give_the_classical_responses():
    s = 5000
    values = converged(neel_square(2, spin=s), "SUB2-2", measure=BOTH).values
    assert (values["stiffness_x"] / s**2, values["susceptibility"]) == pytest.approx((2, 1 / 16), rel=2e-4)
    stripe = converged("j1j2-square-stripe", "SUB2-3", spin=str(s), measure="stiffness").values
    assert (stripe["stiffness_x"] / s**2, stripe["stiffness_y"] / s**2) == pytest.approx((3, 1), rel=1e-3)


@pytest.mark.parametrize(("j", "a"), [(1.602e-22, 3.9e-10), (2.4e11, 3.9)])
def test_responses_scale_with_the_units(j, a):
    values = converged(neel_square(j, a=a), "LSUB4", measure=BOTH).values
    assert (values["stiffness_x"] / j / a**2, values["susceptibility"] * j) == pytest.approx(
        (0.23101538, 0.07914038), abs=1e-7
    )


def test_stiffness_is_the_curvature_in_a_spirals_pitch():
    table = spiral(chain((1,), [UP], shells(1, 0.6), parameters={"q": 2}), [0, 1, 0], "q")
    values = converged(table, "SUB4-4", measure="stiffness,derivatives:q").values
    assert values["stiffness_x"] == pytest.approx(values["d2e_dq2"], abs=1e-7)


def test_inequivalent_sites_cant_by_their_own_angles():
    """With an easy axis, a ferrimagnet's two sublattices lean by different angles."""
    xxz = [{"shell": 1, "j": 1, "delta": 1.5}]
    canted = chain(
        (0.5, 1),
        (["sin(a)", 0, "-cos(a)"], ["sin(b)", 0, "cos(b)"]),
        xxz,
        field=["h", 0, 0],
        parameters=dict.fromkeys("abh", 0),
    )
    by_hand = converged(
        {**canted, "state": {"optimise": ["a", "b"]}}, "SUB4-4", measure="derivatives:h"
    ).values
    found = converged(chain((0.5, 1), bonds=xxz), "SUB4-4", measure="susceptibility").values
    assert found["susceptibility"] == pytest.approx(-by_hand["d2e_dh2"], abs=1e-7)


def test_the_axes_are_stated():
    stiffness, susceptibility = measure_notes(make_job("xy-square", measure=BOTH))
    assert "about z by q radians" in stiffness
    assert "along z on every site" in susceptibility


def with_angle_named(name):
    table = preset_table("square-field")
    (angle,) = table["state"]["optimise"]
    return json.loads(re.sub(rf"\b{angle}\b", name, json.dumps(table)))


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        ("square", {"measure": "stiffness", "set": "delta=1.5"}, "invariant .* not at delta = 1.5"),
        ("square", {"measure": "stiffness", "sweep": "delta=1:2:0.5"}, "not at delta = 1.5"),
        ("triangular-umbrella", {"measure": "stiffness"}, "collinear or coplanar"),
        ("triangular", {"measure": "susceptibility"}, "collinear"),
        ("ferrimagnet", {"measure": "susceptibility"}, "infinite"),
        ("square", {"measure": "derivatives:j2"}, "unknown parameter 'j2'"),
        ("square", {"measure": "derivatives"}, "needs a parameter"),
        (with_angle_named("moment_z"), {"measure": "moment"}, "rename the parameter"),
    ],
)
def test_an_undefined_measurement_is_refused_with_the_reason(model, options, words):
    with pytest.raises(InputError, match=words):
        make_job(model, **options)

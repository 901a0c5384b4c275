"""Rows that may not describe the ground state say so, alone as in a sweep."""

import pytest

from ccmengine.checks.model_character import has_free_angle
from ccmengine.checks.warnings import model_warnings
from ccmengine.inputs.job_files import load_job
from ccmengine.model.files.presets import preset_names
from tests.model.builders import UP, chain
from tests.model.materials import neel_square, shells, union_jack
from tests.support.solving import converged, make_job, solve


def preset_case(name):
    """Cells of over three sites take most of the time, and are left to the slow tests."""
    return pytest.param(name, marks=pytest.mark.slow) if len(load_job(name).model.sites) > 3 else name


@pytest.mark.parametrize("name", [preset_case(name) for name in preset_names()])
def test_a_preset_raises_no_doubt(name):
    orders = [2] if "plaquettes" in name else [2, 4]
    points = solve(make_job(name, orders=orders, measure="" if load_job(name).model.units else None)).points
    assert [(point.status, point.doubt, point.note) for point in points] == [("converged", "", "")] * len(
        orders
    )


def test_a_branch_whose_order_was_lost_stays_doubted():
    swept = solve(make_job("j1j2-square", "LSUB6", sweep="j2=0.3:0.9:0.2")).points
    assert [point.doubt for point in swept] == ["", "", "order-lost", "order-lost"]
    assert swept[2].values["m"] == pytest.approx(0.88, abs=1e-3)
    for point in swept:
        alone = converged("j1j2-square", "LSUB6", set=point.parameters)
        assert (alone.doubt, alone.values) == (point.doubt, pytest.approx(point.values, abs=1e-7))


def test_a_negative_magnetisation_is_doubted():
    assert converged("j1j2-square", "LSUB4", set="j2=0.9").doubt == "order-lost"


def test_a_sweep_past_a_bifurcation_says_so():
    first, *_, last = solve(make_job(union_jack(), "LSUB4", sweep="j2=0.5:1.1:0.2")).points
    alone = converged(union_jack(), "LSUB4", set="j2=1.1")
    assert (first.doubt, alone.doubt) == ("", "")
    assert alone.values["energy_per_site"] == pytest.approx(-0.5368404, abs=1e-7)
    assert "past-bifurcation" in last.doubt


@pytest.mark.parametrize(
    ("table", "label"),
    [
        (chain((0.5,), [UP], shells(-1.6, 0.8)), "LSUB4"),
        (neel_square(1, spin=1, d=-0.1, field=[0, 0, 3]), "SUB4-4"),
        (neel_square(1.6e-22, spin=1, field=[0, 0, 4.8e-22]), "SUB4-4"),
    ],
)
def test_an_energy_above_a_classical_state_is_doubted(table, label):
    assert converged(table, label).doubt == "above-classical"


def test_an_unstable_state_that_fluctuations_favour_is_not_doubted():
    assert converged("j1j2-square", "LSUB6", set="j2=0.55").doubt == ""
    assert converged("triangular-field-plateau", "LSUB4", set="h=1.9").doubt == ""


def test_a_negative_gap_is_doubted_before_a_classical_state_shows_it():
    table = neel_square(1, spin=1, d=-0.5, field=[0, 0, 2.5])
    assert converged(table, "SUB4-4", measure="gap").doubt == "above-product negative-gap"


def test_an_angle_that_nothing_fixes_is_named():
    along_x = {**neel_square(1, parameters={"h": 1}, field=[0, 0, "h"])}
    for site, sign in zip(along_x["site"], (1, -1), strict=True):
        site["direction"] = [sign, 0, 0]
    for table in (along_x, union_jack()):
        assert has_free_angle(make_job(table))
        assert any("marks no transition" in text for text in model_warnings(make_job(table)))
    ordered_ising = chain((0.5,), [UP], [{"shell": 1, "jz": -1}], field=[0.2, 0, 0])
    assert not any(has_free_angle(make_job(model)) for model in ("triangular", "square-field", ordered_ising))

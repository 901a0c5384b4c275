"""Inputs whose solution is right, but around which a wrong number or a false alarm could be printed."""

import csv
from math import atan, pi

import pytest

import ccmtui
from ccmengine.analysis.references import references_at
from ccmengine.inputs.job_files import load_job
from ccmengine.model.files.presets import preset_names
from ccmengine.writers.exports import export_text
from tests.model.builders import DOWN, UP, chain, preset_table
from tests.model.materials import neel_square
from tests.support.solving import converged

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def limit(result, quantity):
    return [entry for entry in result.extrapolations() if entry.quantity == quantity][-1]


def polarised(spin, bonds, **on_site):
    return chain([spin], [UP], bonds, **on_site)


def frustrated_ferromagnet(h):
    return polarised(0.5, [{"shell": 1, "j": -1}, {"shell": 2, "j": 1}], field=[0, 0, h])


def xxz_square(delta, x):
    table = preset_table("square")
    return {**table, "parameters": {"x": x}, "bond": [{"shell": 1, "j": 1, "delta": delta}]}


def test_only_the_presets_that_are_textbook_models_get_a_reference():
    models = {name: load_job(name).model for name in preset_names()}
    assert {name for name, model in models.items() if references_at(model, model.parameters)} == {
        *("spin-half", "spin-one", "ferrimagnet", "transverse-ising"),
        *("square", "honeycomb", "cubic"),
    }


def test_a_state_above_the_exact_dimers_is_doubted_and_so_is_its_limit():
    result = ccmtui.solve("shastry-sutherland", orders="2..6", parameters={"j2": 1.6})
    assert {point.doubt for point in result.points} == {"above-product"}
    assert "a product of dimers has a lower E/N, -0.6" in limit(result, "energy_per_site").note


def test_a_weak_bond_between_dimers_leaves_no_small_error_bar():
    bonds = [{"sites": [1, 2], "j": 1.0}, {"sites": [2, 1], "cell": [1], "j": 0.03}]
    table = chain((1, 1), bonds=bonds)
    table["site"][1]["position"] = [0.4]
    result = ccmtui.solve(table, orders="2..6")
    energy, m = limit(result, "energy_per_site"), limit(result, "m")
    assert result.points[-1].doubt == "above-product"
    assert energy.value - 2 * energy.uncertainty < -1.0 and m.value <= 2 * m.uncertainty


def test_a_weak_bond_between_haldane_chains_is_covered_by_the_uncertainty():
    site = {"position": [0, 0], "spin": 1, "direction": UP}
    table = {
        "lattice": {"vectors": [[1, 0], [0, 1.6]]},
        "state": {"axis": [0, 1, 0], "turn": ["pi", "pi"]},
        "site": [site],
        "bond": [{"shell": 1, "j": 1}, {"shell": 2, "j": 0.02}],
    }
    energy = limit(ccmtui.solve(table, orders="2..6"), "energy_per_site")
    assert energy.value - 2 * energy.uncertainty < -1.401484  # the energy of separate chains


def test_a_large_single_ion_term_is_doubted_through_a_state_that_is_no_coherent_spin():
    point = converged(chain((1, 1), ([1, 0, 0], [-1, 0, 0]), d=8.0), "LSUB1")
    assert "above-product" in point.doubt and "single-site states" in point.note


def test_a_bound_pair_below_the_gap_is_reported():
    table = polarised(1, [{"shell": 1, "j": -0.236}], d=-2.165)
    result = ccmtui.solve(table, orders=8, measure="gap")
    values = result.points[0].values
    assert (values["gap"], values["gap_two"]) == pytest.approx((2.165, 0.8896221431), abs=1e-8)
    assert next(csv.DictReader(result.to_csv().splitlines()))["gap_two"]
    assert "gap_two" not in converged("spin-one", "LSUB4", measure="gap", set="delta=2").values


@pytest.mark.parametrize(("h", "doubt"), [(1.2, "negative-gap"), (1.26, "")])
def test_a_polarised_state_holds_only_above_the_saturation_of_pairs(h, doubt):
    assert converged(frustrated_ferromagnet(h), "LSUB4").doubt == doubt


def test_a_momentum_in_a_note_is_one_that_the_path_takes():
    note = converged(frustrated_ferromagnet(1.3), "LSUB4", measure="gap").note
    momentum = note.partition("lower mode at k = ")[2].partition(" radians per unit length")[0]
    modes = converged(frustrated_ferromagnet(1.3), "LSUB4", path=momentum, path_points=1).modes
    assert modes[0].energy == pytest.approx(0.175, abs=1e-4)


@pytest.mark.parametrize("odd_axis", range(3))
def test_letters_name_the_points_of_a_tetragonal_cell_whichever_axis_is_the_odd_one(odd_axis):
    lengths = [3.31 if axis == odd_axis else 4.873 for axis in range(3)]
    table = {
        "lattice": {"cell": [*lengths, 90, 90, 90]},
        "site": [{"position": [x] * 3, "spin": 1, "direction": way} for x, way in ((0, UP), (0.5, DOWN))],
        "bond": [{"shell": 2, "j": 1}],
    }
    result = ccmtui.solve(table, scheme="sub", orders=2, path="X M Z", path_points=1)
    corners = dict.fromkeys(mode.momentum for mode in result.points[0].modes)
    x, m, z = ([abs(k) * a / pi for k, a in zip(corner, lengths, strict=True)] for corner in corners)
    assert z == pytest.approx([int(axis == odd_axis) for axis in range(3)])
    assert m == pytest.approx([int(axis != odd_axis) for axis in range(3)])
    assert (x[odd_axis], sum(x)) == pytest.approx((0, 1))
    assert "Corners in radians per unit length" in str(result)


def test_a_response_has_one_uncertainty_whatever_its_column():
    table = neel_square(1, field=["h", 0, 0]) | {"parameters": {"h": 0.0}}
    result = ccmtui.solve(table, orders="2..6", measure="derivatives:h")
    curvature = limit(result, "d2e_dh2")
    assert abs(curvature.value + 0.06569) < 2 * curvature.uncertainty < 0.03
    assert not result.warnings


def test_a_transverse_response_without_order_is_marked():
    assert (
        "doubtful"
        in limit(ccmtui.solve("ladder", orders="2..8", measure="susceptibility"), "susceptibility").note
    )


def test_saturation_gives_exact_values_and_no_second_derivative():
    result = ccmtui.solve("square-field", orders="2,3,4", sweep="h=3.5:4:0.5", measure="moment,derivatives:h")
    saturated = {entry.quantity: entry.value for entry in result.extrapolations(fit_orders="2,3,4")}
    assert saturated["theta"] == pytest.approx(0, abs=1e-7)
    assert saturated["moment_z"] == pytest.approx(0.5, abs=1e-9)
    assert saturated["d2e_dh2"] is None


def test_a_pitch_above_saturation_is_marked():
    site = {"position": [0], "spin": 0.5, "direction": ["sin(theta)", 0, "cos(theta)"], "field": [0, 0, 6]}
    table = {
        "parameters": {"theta": 0.5, "q": 2.0},
        "lattice": {"vectors": [[1]]},
        "state": {"axis": UP, "turn": ["q"], "optimise": ["theta", "q"]},
        "site": [site],
        "bond": [{"shell": 1, "j": 1}, {"shell": 2, "j": 0.5}],
    }
    result = ccmtui.solve(table, orders="2..6")
    assert limit(result, "energy_per_site").value == pytest.approx(-3 + 0.375)
    assert "does not fix q" in limit(result, "q").reason


@pytest.mark.parametrize("delta", ["0.01/(3*x - 0.9)", "1 + 0.01/(3*x - 0.9)**2", "tan(x*π/0.6)"])
def test_a_pole_that_only_rounding_misses_is_refused(delta):
    with pytest.raises(ccmtui.InputError, match=r"not a finite real number at x = 0\.3"):
        ccmtui.solve(xxz_square(delta, 0.1), orders=2, sweep="x=0:0.5:0.1")


def test_the_edge_of_a_root_has_a_value_but_no_derivative():
    table = xxz_square("1 + sqrt(x)", 0.25)
    first = ccmtui.solve(table, orders=2, sweep="x=0:0.5:0.25", measure="derivatives:x").points[0]
    assert first.values == pytest.approx(converged("square", "LSUB2").values)
    assert "1 + sqrt(x) has no derivative" in first.note


def test_a_dm_vector_that_is_rounded_to_four_digits_still_gives_its_spiral():
    table = {
        "parameters": {"q": 3.0},
        "lattice": {"vectors": [[1]]},
        "state": {"axis": [1, 1, -2], "turn": ["q"], "optimise": ["q"]},
        "site": [{"position": [0], "spin": 2, "direction": [1, 1, 1]}],
        "bond": [{"sites": [1, 1], "cell": [1], "j": 10, "dm": [0.4082, 0.4082, -0.8165]}],
    }
    assert converged(table, "SUB2-2").values["q"] == pytest.approx(pi + atan(0.1), abs=1e-5)


def test_the_limit_on_momenta_holds_for_the_default_path():
    with pytest.raises(ccmtui.TooLargeError, match="momenta"):
        ccmtui.solve("square", orders=2, path_points=10000)


def test_a_label_in_brackets_stays_text_in_a_spreadsheet():
    result = ccmtui.solve("spin-half", orders=2, path="0.5; 1", path_points=1)
    assert next(csv.DictReader(result.to_csv(table="spectrum").splitlines()))["label"] == "'(0.5)"


def test_a_wide_latex_table_is_split_and_keeps_its_caption_short():
    results = ccmtui.solve("square", orders="2..6", measure="szsz:4,ss:4")._results
    text = export_text(results, "latex")
    assert text.count(r"\begin{tabular}") > 2 and r"\caption{square, delta = 1.}" in text

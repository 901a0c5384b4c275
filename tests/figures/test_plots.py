import sys
from dataclasses import replace

import numpy as np
import pytest

from ccmengine.analysis.extrapolation import Fit
from ccmengine.errors import InputError
from ccmtui._figures.figure import View
from ccmtui._figures.paper import save_figure
from ccmtui._figures.plots import build_figure, plot_choices
from ccmtui._figures.terminal import render
from ccmtui._figures.viewing import axis_limits, readout
from tests.analysis.support import HOSTILE_NAME, altered, inverse_square, made_up, renamed, solved

POWER = Fit("power")


def at(figure, x):
    return dict(readout(figure, View(cursor=x)))


def curve(figure, label):
    return next(curve for curve in figure.curves if curve.label == label)


def test_spin_half_is_drawn_against_the_exact_results():
    results = solved("spin-half", orders="2..8", sweep="delta=2:1:0.25")
    energy, magnetisation = (build_figure(results, name, POWER) for name in ("energy_per_site", "m"))
    assert list(at(energy, 1)) == ["LSUB2", "LSUB4", "LSUB6", "LSUB8", "Extrapolated", "Exact"]
    assert (at(energy, 1)["LSUB2"], at(energy, 1)["Exact"]) == ("-0.41666667", "-0.44314718")
    assert at(magnetisation, 2)["Exact"].startswith("0.73352")


def test_two_schemes_for_spin_one_are_compared_with_their_folds():
    sub, lsub = (
        solved("spin-one", scheme=scheme, orders="2..6", sweep="delta=1.5:0.5:0.1")
        for scheme in ("sub", "lsub")
    )
    for name in ("energy_per_site", "m"):
        figure = build_figure(sub, name, POWER, other=lsub)
        assert {"A SUB6-6", "B LSUB6", "A Extrapolated", "B Extrapolated"} <= set(at(figure, 1.5))
        assert curve(figure, "A Fold").x == (pytest.approx(0.593, abs=1e-3),)
        assert "□" in render(figure, 120, 30).plain
    low, high = axis_limits(figure, View())[1]
    assert -0.05 <= low < high <= 1


def test_both_sublattices_of_the_ferrimagnet_share_a_plot():
    results = solved("ferrimagnet", orders="2..6", sweep="delta=2:1:0.25")
    assert [choice.name for choice in plot_choices(results)][:2] == ["energy_per_site", "sublattices"]
    figure = build_figure(results, "sublattices")
    assert at(figure, 1)["SUB4-4"] == "0.59865621 0.79932811"
    assert [note.text for note in figure.annotations] == ["M1", "M2"]
    assert np.abs(curve(build_figure(results, "lieb_mattis"), "SUB6-6").y).max() < 1e-8


def test_a_fit_runs_through_its_orders_to_the_limit():
    figure = build_figure(made_up(inverse_square), "m", POWER)
    assert figure.x_label == "1/m"
    assert curve(figure, "Not fitted").x == (1 / 2, 1 / 4)
    fit = curve(figure, "Fit (power)")
    assert fit.y == pytest.approx(np.square(fit.x) - 0.1)
    assert curve(figure, "Extrapolated").y == (pytest.approx(-0.1),)


def test_correlations_stand_at_their_distances():
    figure = build_figure(solved("square", orders="4", measure="szsz:3"), "correlations")
    assert curve(figure, "LSUB4").x == pytest.approx((1, 2**0.5, 2))
    assert np.sign(curve(figure, "LSUB4").y).tolist() == [-1, 1, 1]


@pytest.mark.parametrize("count", [0, 1, 7, 30])
def test_every_choice_draws_at_every_stage_of_a_run(count):
    whole = made_up(inverse_square, "ferrimagnet", sweep="delta=2:1:0.25", measure="gap,szsz:2,ss:2")
    results = altered(replace(whole, points=whole.points[:count]), 4, status="failed")
    for choice in plot_choices(results):
        figure = build_figure(results, choice.name, other=whole)
        assert len({curve.label for curve in figure.curves}) == len(figure.curves)
        assert "ferrimagnet" in render(figure, 78, 14).plain


def test_a_run_that_cannot_be_compared_says_why():
    swept = made_up(inverse_square, sweep="delta=2:1:0.5", measure="gap")
    assert "no such quantity" in build_figure(swept, "gap", other=made_up(inverse_square)).notes[0]
    assert "no sweep in delta" in build_figure(swept, "m", other=made_up(inverse_square)).notes[0]


def test_an_unknown_plot_lists_the_known_ones():
    with pytest.raises(InputError, match=r"'gap'.*m:order"):
        build_figure(made_up(inverse_square), "gap")


@pytest.mark.parametrize(("name", "suffix", "start"), [("m", "pdf", b"%PDF"), ("m:order", "PNG", b"\x89PNG")])
def test_a_figure_is_written_for_print(tmp_path, name, suffix, start):
    results = renamed(made_up(inverse_square, sweep="delta=2:1:0.25"), HOSTILE_NAME + r" $\oops$")
    save_figure(build_figure(results, name), tmp_path / f"figure.{suffix}")
    assert (tmp_path / f"figure.{suffix}").read_bytes().startswith(start)


def test_a_figure_that_cannot_be_written_says_why(tmp_path, monkeypatch):
    figure = build_figure(made_up(inverse_square))
    with pytest.raises(InputError, match="must end in"):
        save_figure(figure, tmp_path / "figure.doc")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(InputError, match=r"ccmtui\[plot\]"):
        save_figure(figure, tmp_path / "figure.pdf")
    assert not list(tmp_path.iterdir())

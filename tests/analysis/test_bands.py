"""Spectra, made up so that the limit of every mode is its spin-wave energy."""

import csv
import io
import tomllib
from dataclasses import replace
from math import pi

import pytest

from ccmengine.analysis.bands import band_limits
from ccmengine.analysis.forms import Fit
from ccmengine.core.errors import InputError
from ccmengine.writers.exports import export_text
from ccmengine.writers.report import report_text
from tests.analysis.support import inverse_square, made_up, made_up_spectrum, square_magnon


def table(results, name, fit="auto"):
    return list(csv.DictReader(io.StringIO(export_text(results, "csv", Fit(fit), name))))


@pytest.mark.parametrize("form", ["inverse", "standard", "power,spectrum=inverse"])
def test_each_band_is_extrapolated_at_each_momentum(form):
    limits = band_limits(made_up_spectrum(), Fit(form))
    assert [(limit.step, limit.band) for limit in limits] == [(k, band) for k in range(9) for band in (1, 2)]
    for limit in limits:
        assert limit.value == pytest.approx(square_magnon(limit.momentum), abs=1e-9)


def test_auto_puts_a_goldstone_mode_at_zero():
    limit = band_limits(made_up_spectrum())[0]
    assert (limit.value, limit.uncertainty, limit.limit.convergence) == (0, 0, "exact")


def test_a_complex_mode_is_flagged_and_its_limit_doubted():
    results = made_up_spectrum(imaginary=0.1)
    assert [row["step"] for row in table(results, "spectrum") if row["flags"] == "complex"] == ["4"]
    assert [(x.step, x.band) for x in band_limits(results) if "is complex" in x.note] == [(4, 1)]
    assert "imaginary part" in report_text(results)


def test_a_small_imaginary_part_widens_the_error():
    real, complex_ = (band_limits(made_up_spectrum(imaginary=x))[8] for x in (0.0, -0.005))
    assert (complex_.value, complex_.uncertainty) == pytest.approx((real.value, real.uncertainty + 0.005))


def test_a_mode_of_many_flips_is_flagged_and_its_limit_doubted():
    results = made_up_spectrum(one_flip_share=0.3)
    assert [row["step"] for row in table(results, "spectrum") if row["flags"] == "many-flip"] == ["4"]
    assert [
        row["step"] for row in table(results, "spectrum-extrapolations") if "doubtful" in row["note"]
    ] == ["4"]
    row = next(line for line in report_text(results).splitlines() if line.split()[:2] == ["X", "1"])
    assert row.count("?") == 2


def test_csv_and_toml_hold_the_same_modes():
    results = made_up_spectrum()
    rows, export = table(results, "spectrum"), tomllib.loads(export_text(results, "toml"))
    assert len(rows) == 4 * 9 * 2 and len(export["mode_extrapolation"]) == 9 * 2
    for row, mode in zip(rows, export["mode"], strict=True):
        assert [float(row[axis]) for axis in ("kx", "ky", "kz")] == mode["momentum"]
        assert all(
            row[key] == str(mode[key]) for key in ("scheme", "order", "delta", "band", "energy", "weight")
        )
    assert export["mode"][8]["momentum"] == pytest.approx([pi, 0, 0])


def test_a_parameter_keeps_its_name_beside_a_mode():
    results = made_up_spectrum()
    model = replace(results.job.model, parameters={"delta": 1.0, "weight": 7.0})
    row = table(replace(results, job=replace(results.job, model=model)), "spectrum")[0]
    assert (row["weight"], row["weight_"]) == ("7.0", "0.1")


def test_a_run_without_a_spectrum_says_so():
    with pytest.raises(InputError, match="--measure spectrum"):
        table(made_up(inverse_square), "spectrum")

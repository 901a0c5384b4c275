"""Spectra against the real solver. The transverse Ising chain has the band sqrt(h^2 + 1/4 - h cos k)."""

import csv
import io
from math import cos, sqrt

import pytest

import ccmtui


def exact(k):
    return sqrt(1.25 - cos(k))


def test_a_spectrum_is_added_to_a_run_printed_exported_and_plotted(cli):
    cli("run", "transverse-ising", "--orders", "4,6,8", "--out", "run")
    assert "--measure spectrum" in cli("export", "run", "--table", "spectrum", status=2).err
    printed = cli("resume", "run", "--path", "0; pi", "--path-points", "2").out
    assert "Spectrum at the corners of a path of 3 momenta" in printed
    rows = list(csv.DictReader(io.StringIO(cli("export", "run", "--table", "spectrum").out)))
    best = [row for row in rows if (row["order"], row["band"]) == ("8", "1")]
    assert [row["label"] for row in best] == ["G", "", "X"]
    assert [float(row["energy"]) for row in best] == pytest.approx(
        [exact(float(row["kx"])) for row in best], abs=1e-3
    )
    assert "Spin waves" in cli("plot", "run").out
    assert cli("export", "run", "--format", "latex").out.count(r"\begin{table}") == 2
    assert "needs a new run" in cli("resume", "run", "--path", "pi/2", status=2).err


def test_the_api_gives_modes_and_their_limits():
    result = ccmtui.solve("transverse-ising", orders=[4, 6, 8], path=[1.0])
    [mode], [limit] = result.points[-1].modes, result.bands()
    assert isinstance(mode, ccmtui.Mode) and mode.momentum == limit.momentum == (1, 0, 0)
    assert abs(limit.value - exact(1)) < limit.uncertainty < 2e-3
    assert result.warnings == ()

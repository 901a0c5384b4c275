"""The released Python API. It may grow, but what the manual shows keeps its name and meaning."""

import math
import tomllib
from fractions import Fraction

import pytest

import ccmtui

NAMES = (
    "CcmError CriticalPoint Extrapolation InputError Point ResourceError Result TooLargeError ZeroCrossing "
    "__version__ open_run presets solve Comparison EnergyCrossing Mode"
)
PRESETS = (
    "cubic ferrimagnet honeycomb j1j2-chain j1j2-square j1j2-square-stripe kagome kagome-sqrt3 ladder "
    "spin-half spin-one square square-ferrimagnet transverse-ising triangular xy-square "
    "bounce cavo j1j2-chain-spiral j1j2-square-dimer j1j2j3-honeycomb kagome-dm kitaev-gamma kitaev-heisenberg "
    "maple-leaf shastry-sutherland shd square-field srcubo star trellis triangular-field-plateau "
    "triangular-field-v triangular-field-y triangular-spiral triangular-umbrella union-jack"
)


@pytest.mark.parametrize("name", NAMES.split())
def test_name_is_public(name):
    assert name in ccmtui.__all__
    assert name in dir(ccmtui)
    assert getattr(ccmtui, name)


def test_presets_remain():
    assert isinstance(ccmtui.presets(), tuple)
    assert set(PRESETS.split()) <= set(ccmtui.presets())


def test_errors():
    assert issubclass(ccmtui.CcmError, Exception)
    assert issubclass(ccmtui.InputError, ccmtui.CcmError)
    assert issubclass(ccmtui.InputError, ValueError)
    assert issubclass(ccmtui.TooLargeError, ccmtui.InputError)
    assert issubclass(ccmtui.ResourceError, ccmtui.CcmError)
    assert ccmtui.InputError("wrong").key is None
    with pytest.raises(ccmtui.InputError) as caught:
        ccmtui.solve("spin-half", orders=[2], threads=0)
    assert caught.value.key == "threads"
    with pytest.raises(ccmtui.TooLargeError):
        ccmtui.solve("spin-half", orders=[200], max_memory="1G")
    with pytest.raises(ccmtui.InputError):
        ccmtui.open_run("absent")


@pytest.mark.parametrize(
    "options",
    [
        {"orders": [2, 4], "spin": ["1/2", 1], "sweep": ("delta", 2.0, 1.0, 0.5), "measure": ["gap"]},
        {"orders": "2..4", "spin": [Fraction(1, 2), 1.0], "sweep": "delta=2:1:0.5", "measure": "gap"},
        {"orders": range(2, 5, 2), "spin": "1/2,1", "measure": "gap", "symmetry": False},
        {"orders": 4, "spin": "1/2,1", "measure": "gap", "parameters": {"delta": 1.5}, "flips": 4},
    ],
)
def test_options_keep_their_forms(options, copy_run):
    known = {(p.order, p.parameters["delta"]): p for p in ccmtui.open_run(copy_run("finished")).points}
    result = ccmtui.solve("spin-half", scheme="sub", threads=1, max_memory=2**30, **options)
    assert (result.state, result.path, result.critical_points) == ("finished", None, ())
    assert result.points[-1].order == 4
    for point in result.points:
        expected = known[point.order, point.parameters["delta"]]
        for key in ("energy_per_site", "m1", "m2", "gap"):
            assert point.values[key] == pytest.approx(expected.values[key], abs=1e-7)


def test_scan_and_path_keep_their_forms(copy_run):
    known = ccmtui.open_run(copy_run("scan")).points[:7]
    spans = {"sweep": "j2=0:0.6:0.1", "scan": ("j3", 0.0, 0.0, 0.1)}
    with pytest.warns(UserWarning):
        result = ccmtui.solve("j1j2j3-honeycomb", orders=2, **spans)
    assert [p.values for p in result.points] == [pytest.approx(p.values, abs=1e-7) for p in known]
    assert all(isinstance(warning, str) for warning in result.warnings)
    for path in ("G X", "0,0; pi,0", [(0, 0), ("pi", 0)]):
        modes = ccmtui.solve("square", orders=2, path=path, path_points=1).points[0].modes
        assert (modes[-1].momentum[0], modes[-1].energy) == pytest.approx((math.pi, 2.593326), abs=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_compared_runs_are_lettered():
    """The Neel states along z and in the plane change places at delta = 1."""
    along_z = tomllib.loads(ccmtui.solve("square", orders=2).to_toml())["input"]
    in_plane = along_z | {"site": [s | {"direction": s["direction"][::-1]} for s in along_z["site"]]}
    options = {"orders": "2..6", "sweep": "delta=0.95:1.05:0.025"}
    first, second = (ccmtui.solve(model, **options) for model in (along_z, in_plane))
    found = first.compare(second, fit="auto", fit_orders=None)
    (crossing,) = found.crossings
    assert (crossing.lower, crossing.upper, crossing.parameter) == ("B", "A", "delta")
    assert crossing.value == pytest.approx(1, abs=1e-3)
    assert all(isinstance(finding, str) for finding in found.findings)
    header = "lower,lower_model,upper,upper_model,parameter,value,uncertainty,energy"
    assert first.to_csv(table="energy-crossings", compare=second).startswith(header)


def test_result_of_a_dict_is_kept_and_written(tmp_path):
    model = {
        "name": "chain",
        "lattice": {"vectors": [[2.0]]},
        "site": [
            {"position": [0.0], "spin": "1/2", "direction": [0, 0, -1]},
            {"position": [0.5], "spin": "1/2", "direction": [0, 0, 1]},
        ],
        "bond": [{"shell": 1, "j": 1.0}],
    }
    result = ccmtui.solve(model, out=tmp_path / "chain")
    assert result.path == (tmp_path / "chain").resolve()
    assert [point.scheme for point in result.points] == ["LSUB2", "LSUB4", "LSUB6"]
    assert result.points[0].values["energy_per_site"] == pytest.approx(-5 / 12)
    assert ccmtui.open_run(result.path).points == result.points
    assert "-0.41666667" in str(result)
    assert result.to_csv(tmp_path / "a.csv") == (tmp_path / "a.csv").read_text(encoding="utf-8")
    assert result.to_toml(tmp_path / "a.toml") == (tmp_path / "a.toml").read_text(encoding="utf-8")

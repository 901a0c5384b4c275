"""The correction for long waves, on solved models, against spin-wave theory, symmetry and known values."""

import csv
import io
import tomllib
from functools import cache

import numpy as np
import pytest

import ccmtui
from ccmengine.analysis.bands import band_limits
from ccmengine.inputs.job_files import job_from_table, load_job
from ccmengine.inputs.options import apply_options
from ccmengine.measurements.scattering import harmonic_bands, probes_along
from ccmengine.spinwaves.truncated import HarmonicTheory

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MODELS = {
    "MnF2": """
        energy_unit = "meV"
        lattice.cell = [4.873, 4.873, 3.31, 90, 90, 90]
        site = [
            { position = [0, 0, 0], spin = "5/2", ion = "Mn2+", d = -0.023 },
            { position = [0.5, 0.5, 0.5], spin = "5/2", ion = "Mn2+", d = -0.023 },
        ]
        bond = [{ shell = 1, j = -0.056 }, { shell = 2, j = 0.304 }]
        solve = { scheme = "sub", orders = [2, 4], measure = ["gap", "spectrum"] }
        spectrum = { units = "rlu", path = "1,0,0; 3/2,0,0", points = 4 }
    """,
    "easy-plane triangular": """
        lattice.cell = [1, 1, 120]
        site = [{ position = [0, 0], spin = 1 }]
        bond = [{ shell = 1, j = 1, delta = 0.95 }]
        solve = { scheme = "sub", orders = [2, 4], measure = ["spectrum"] }
        spectrum = { units = "rlu", frame = "laboratory", path = "1/3,1/3; 1/2,1/2", points = 1 }
    """,
    "jarosite": """
        lattice = { cell = [7.33, 7.33, 120], operations = ["-y,x-y,z", "y,x,-z", "-x,-y,-z"] }
        site = [
            { position = [0.5, 0], spin = "5/2" },
            { position = [0.5, 0.5], spin = "5/2" },
            { position = [0, 0.5], spin = "5/2" },
        ]
        bond = [
            { sites = [1, 2], j = 3.23, dm = ["0.218*sqrt(3)/2", 0.109, 0.195], images = true },
            { shell = 2, j = 0.11 },
        ]
        solve = { scheme = "sub", orders = [2, 4], measure = ["gap"] }
    """,
}
# A collinear state whose sites differ, with a Dzyaloshinskii-Moriya term that makes k and -k differ too.
LOPSIDED = """
    lattice.vectors = [[1.0, 1.0], [1.0, -1.0]]
    site = [
        { position = [0, 0], spin = 1, direction = [0, 0, 1], d = -0.3, field = [0, 0, 0.2] },
        { position = [0.5, 0.5], spin = 1, direction = [0, 0, -1], d = -0.1 },
    ]
    bond = [{ shell = 1, j = 1.0 }, { sites = [1, 1], cell = [1, 0], j = -0.2, dm = [0, 0, 0.15] }]
"""


@cache
def solved(name):
    return ccmtui.solve(tomllib.loads(MODELS[name]), threads=1)


def limit_of(result, quantity):
    return next(x for x in result.extrapolations() if x.quantity == quantity)


def test_the_harmonic_theory_has_the_known_integrals_of_the_square_lattice():
    theory = HarmonicTheory(load_job("square").model, {})
    assert theory.fluctuations.energy == pytest.approx(-0.157947, abs=1e-6)
    assert theory.fluctuations.flips == pytest.approx(0.196602, abs=1e-4)
    phases = np.array([[0.3, 0.7], [2.0, 1.0]])
    (energies, vectors), (change, cubic) = theory.waves.modes(phases), theory.interactions
    shifts = (vectors.conj() * (change.hessians(phases) @ vectors)).sum(axis=1).real
    assert (shifts / energies, cubic) == (pytest.approx(0.157947, abs=1e-5), 0)


@pytest.mark.parametrize("model", [LOPSIDED, "triangular-spiral"], ids=["lopsided", "spiral"])
def test_the_harmonic_theory_of_an_order_is_the_whole_calculation_at_a_large_spin(model):
    s, path = 4000, [(0.3, 0.1), (1.1, -0.4), (-1.1, 0.4)]
    table = tomllib.loads(model.replace("0.2] }", f"{0.2 * s}] }}")) if model is LOPSIDED else None
    job = apply_options(job_from_table(table) if table else load_job(model), spin=s)
    options = {
        "scheme": "sub",
        "flips": 2,
        "orders": 4,
        "path": path,
        "path_points": 1,
        "spin": s,
        "threads": 1,
    }
    (point,) = ccmtui.solve(table or model, **options).points
    theory = HarmonicTheory(job.model, {})
    probes = probes_along(job.model, theory.values, np.pad(path, [(0, 0), (0, 1)]), in_laboratory=False)
    bands = harmonic_bands(theory, probes, [4])[4]
    ascending = np.argsort(bands.energies)
    for name, expected in (("energy", bands.energies), ("weight", np.einsum("knaa->kn", bands.tensors))):
        found = [getattr(mode, name) for mode in point.modes if mode.band]
        assert found == pytest.approx(np.take_along_axis(expected, ascending, 1).ravel(), rel=2e-3)
    assert (1 - point.values["m"]) * s == pytest.approx(theory.fluctuations_at(4).flips.mean(), rel=2e-3)


def test_the_gap_of_mnf2_and_its_weight_are_near_those_of_spin_waves():
    result = solved("MnF2")
    gap, (first, second, *_) = limit_of(result, "gap"), result.bands()
    assert result.points[-1].values["gap"] == pytest.approx(1.9167, abs=1e-4)
    assert (gap.value, first.value) == pytest.approx((1.06, 1.06), rel=0.02)
    assert (first.value, first.weight) == (second.value, second.weight)
    # A = 8 j2 s + (2s - 1) |d| and B = 8 j2 s, and each of the two modes has the weight s (A + B) / 2 omega.
    a, b = 8 * 0.304 * 2.5 + 4 * 0.023, 8 * 0.304 * 2.5
    wave = (a * a - b * b) ** 0.5
    assert first.spin_wave_energy == result.points[0].modes[0].spin_wave_energy == pytest.approx(wave)
    assert first.weight == pytest.approx(2.5 * (a + b) / 2 / wave, rel=0.03)


def test_a_map_is_that_of_the_limit_unless_an_order_is_asked_for():
    maps = solved("MnF2").intensity_map(), solved("MnF2").intensity_map(order=4)
    assert [x.scheme for x in maps] == ["Extrapolated", "SUB4-4"]
    assert [x.energies[x.intensity[0].argmax()] for x in maps] == pytest.approx([1.05, 1.92], abs=0.04)


def test_both_tables_and_the_toml_have_the_new_columns():
    result = solved("MnF2")
    (mode, *_), (limit, *_) = (
        csv.DictReader(io.StringIO(result.to_csv(table=table)))
        for table in ("spectrum", "spectrum-extrapolations")
    )
    exported, band = tomllib.loads(result.to_toml())["mode_extrapolation"][0], result.bands()[0]
    assert float(mode["spin_wave_energy"]) == band.spin_wave_energy
    for key in (
        "value",
        "spin_wave_energy",
        "weight",
        "weight_uncertainty",
        "intensity",
        "intensity_uncertainty",
    ):
        assert float(limit[key]) == exported[key] == getattr(band, key)


def test_a_small_gap_in_two_dimensions_is_that_of_hartree_fock():
    options = {"scheme": "sub", "orders": "2..6", "spin": "5/2", "measure": "gap", "threads": 1}
    gap = limit_of(ccmtui.solve("square", parameters={"delta": 1.0048}, **options), "gap")
    assert gap.value == pytest.approx(0.909, abs=min(2 * gap.uncertainty, 0.02))


def test_goldstone_and_larmor_modes_are_exact():
    result = ccmtui.solve(
        "square-field", orders="2,4", parameters={"h": 1.5}, path="pi,pi; 1,0", path_points=1
    )
    goldstone, larmor, *others = result.bands()
    assert [(x.value, x.uncertainty) for x in (goldstone, larmor)] == [(0, 0), (1.5, 0)]
    assert goldstone.weight is None and larmor.weight > 0  # the first is a Bragg peak
    assert all(x.uncertainty > 0 for x in others)


def test_a_field_along_an_easy_axis_splits_the_two_gaps_by_twice_itself():
    table = tomllib.loads(ccmtui.solve("square", orders=2).to_toml())["input"]
    table["site"] = [site | {"field": [0, 0, 0.2]} for site in table["site"]]
    result = ccmtui.solve(table, orders="2..6", parameters={"delta": 1.25}, measure="gap", threads=1)
    gap, plus, minus = (limit_of(result, name).value for name in ("gap", "gap_plus", "gap_minus"))
    assert (gap, minus - plus) == (plus, pytest.approx(0.4, abs=0.01))


def test_a_goldstone_mode_is_followed_past_a_gapped_one():
    result = solved("easy-plane triangular")
    goldstone, first, second = result.bands()[:3]
    assert goldstone.modes[4].band == 3 and goldstone.modes[4].spin_wave_energy is None
    assert result.points[-1].modes[2].spin_wave_energy == pytest.approx(0, abs=1e-3)
    assert (goldstone.band, goldstone.value) == (1, 0)
    assert first.value == second.value == pytest.approx(first.spin_wave_energy, abs=2 * first.uncertainty)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("honeycomb", {"flips": 2}),
        ("triangular-spiral", {"frame": "laboratory"}),
        ("triangular-umbrella", {"parameters": {"h": 100}, "flips": 2}),
        ("kagome-dm", {"flips": 2}),
    ],
)
def test_bands_at_a_large_spin_are_spin_waves(model, options):
    result = ccmtui.solve(model, spin=50, scheme="sub", orders="2,4", path_points=2, threads=1, **options)
    bands = [x for x in result.bands() if x.band]
    top = max(x.spin_wave_energy for x in bands)
    assert [x.value for x in bands] == pytest.approx([x.spin_wave_energy for x in bands], abs=0.01 * top)
    assert max(x.modes[4].energy - x.spin_wave_energy for x in bands) > 0.05 * top


@pytest.mark.slow
def test_the_bar_of_a_large_and_unsure_correction_covers_the_measured_gap():
    gap = limit_of(solved("jarosite"), "gap")
    assert abs(gap.value - 1.767) < gap.uncertainty < 0.4


@pytest.mark.parametrize(
    ("model", "parameters", "cause"),
    [
        ("transverse-ising", {"h": 0.7}, "spin waves are unstable"),
        ("ladder-rungs", {"j_leg": 0.4}, "a state with units has no spin waves"),
        ("spin-one", {"delta": 1}, "spin waves do not describe such a chain"),
    ],
)
def test_a_gap_that_is_not_corrected_says_why(model, parameters, cause):
    orders = "2,3,4" if model == "ladder-rungs" else "2..6"
    gap = limit_of(ccmtui.solve(model, orders=orders, parameters=parameters, measure="gap", threads=1), "gap")
    assert gap.uncertainty > 0 and f"long waves are not corrected for, as {cause}" in gap.note


def test_the_flips_of_weakly_coupled_layers_do_not_depend_on_the_cell():
    def flips(vectors):
        text = f"""
            lattice.vectors = {vectors}
            site = [
                {{ position = [0, 0, 0], spin = "1/2", direction = [0, 0, 1] }},
                {{ position = [0.5, 0.5, 0], spin = "1/2", direction = [0, 0, -1] }},
            ]
            bond = [{{ shell = 1, j = 1 }}, {{ shell = 2, j = -0.01 }}]
        """
        model = job_from_table(tomllib.loads(text)).model
        return HarmonicTheory(model, model.parameters).fluctuations.flips

    upright = flips([[1, 1, 0], [1, -1, 0], [0, 0, 1.3]])
    assert flips([[1, 1, 1.3], [1, -1, -1.3], [0, 0, 1.3]]) == pytest.approx(upright, abs=1e-4)


@pytest.mark.parametrize("spin", [1, 1.5, 2.5])
@pytest.mark.parametrize("term", ["", ", biquadratic = -0.01"], ids=["single-ion", "biquadratic"])
def test_interactions_leave_the_mode_of_an_easy_plane_at_zero(spin, term):
    """Then a weak axis within the plane has its own small gap, and takes no share of the other mode's."""
    plane = "anisotropy = [[0.1, 0, 0], [0, 0, 0], [0, 0, 0]]"
    text = f"""
        lattice.vectors = [[1, 1, 0], [1, 0, 1], [0, 1, 1]]
        site = [
            {{ position = [0, 0, 0], spin = {spin}, direction = [0, 0, 1], {plane} }},
            {{ position = [0.5, 0.5, 0.5], spin = {spin}, direction = [0, 0, -1], {plane} }},
        ]
        bond = [{{ shell = 1, j = 1{term} }}]
    """
    theory, zero = HarmonicTheory(job_from_table(tomllib.loads(text)).model, {}), np.zeros((1, 3))
    (costs,), (axes,) = np.linalg.eigh(theory.waves.hessians(zero))
    change = axes[:, 0].conj() @ theory.interactions[0].hessians(zero)[0] @ axes[:, 0]
    assert costs[0] == pytest.approx(0, abs=1e-9)
    assert abs(change) < 1e-3 * costs[1]


def test_two_weak_anisotropies_give_gaps_in_the_ratio_of_their_roots():
    tensor = "anisotropy = [[0.2, 0, 0], [0, 0.02, 0], [0, 0, 0]]"
    text = f"""
        lattice.vectors = [[1, 1, 0], [1, 0, 1], [0, 1, 1]]
        site = [
            {{ position = [0, 0, 0], spin = 1, direction = [0, 0, 1], {tensor} }},
            {{ position = [0.5, 0.5, 0.5], spin = 1, direction = [0, 0, -1], {tensor} }},
        ]
        bond = [{{ shell = 1, j = 1 }}]
    """
    result = ccmtui.solve(tomllib.loads(text), scheme="sub", orders=[2, 4], path=[(0, 0, 0)], threads=1)
    lower, upper = band_limits(result._results)
    assert lower.value / upper.value == pytest.approx(0.1**0.5, rel=0.03)

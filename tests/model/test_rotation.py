import numpy as np
import pytest

from ccmengine.errors import InputError
from ccmengine.model.correlations import correlation_operators
from ccmengine.model.options import apply_options
from ccmengine.model.reading import load_job
from ccmengine.model.rotation import rotate
from ccmengine.model.tables import job_from_table
from ccmengine.settings import Measure
from tests.model.builders import DOWN, UP, chain, in_xz_plane, model_of, preset_table, spins_rotated
from tests.model.dense import Ring

XXZ = [{"shell": 1, "j": "j", "delta": "delta"}]
XXZ_VALUES = {"j": 1.3, "delta": 0.7}
XYZ = [{"shell": 1, "jx": 0.4, "jy": -0.9, "jz": 1.2}]
BIQUADRATIC = [{"shell": 1, "j": 1.0, "biquadratic": 0.3}]
ALONG_X = ([1, 0, 0], [-2, 0, 0])
ALONG_Y = ([0, 1, 0], [0, -1, 0])
OBLIQUE = ([1, 2, 3], [-1, -2, -3])
SPIRAL = in_xz_plane(10, 130, 250)

CASES = {
    "xxz": (chain(bonds=XXZ, parameters=XXZ_VALUES), "sz"),
    "mixed spins": (chain((0.5, 1.5), bonds=XXZ, parameters=XXZ_VALUES), "sz"),
    "ferromagnet": (chain((1, 1), (UP, UP), [{"shell": 1, "j": -1.0}], field=[0, 0, 0.2]), "sz"),
    "xxz along x": (chain((1, 0.5), ALONG_X, XXZ, parameters=XXZ_VALUES), "parity"),
    "xxz along y": (chain((1, 0.5), ALONG_Y, XXZ, parameters=XXZ_VALUES), "parity"),
    "xxz oblique": (chain((1, 0.5), OBLIQUE, XXZ, parameters=XXZ_VALUES), "none"),
    "isotropic oblique": (chain((1, 0.5), OBLIQUE, field=[0.1, 0.2, 0.3]), "sz"),
    "easy axis x": (chain((1, 1), ALONG_X, [{"shell": 1, "jx": 2.0, "jy": 1.0, "jz": 1.0}]), "sz"),
    "xyz": (chain((1, 1), bonds=XYZ), "parity"),
    "xyz in the xy plane": (chain((1, 0.5), ([1, 2, 0], [-1, -2, 0]), XYZ, d=0.3), "none"),
    "xyz with a field along y": (chain((1, 0.5), bonds=XYZ, field=[0, 0.3, 0.1]), "none"),
    "transverse field": (chain(field=["h", "-h", 0], parameters={"h": 0.3}), "none"),
    "anisotropy": (chain((1, 1.5), d="d", parameters={"d": 0.4}), "sz"),
    "anisotropy on spin 1/2": (chain(directions=OBLIQUE, d=0.4), "sz"),
    "anisotropy across the state": (chain((1, 1.5), ALONG_X, d=0.4), "parity"),
    "biquadratic": (chain((1, 1.5), bonds=BIQUADRATIC), "sz"),
    "biquadratic with spin 1/2": (chain((0.5, 1), OBLIQUE, BIQUADRATIC), "sz"),
    "canted": (chain((1, 1.5), in_xz_plane(50, -65), [*XYZ, *BIQUADRATIC], d=0.2, field=[0.1, 0, 1]), "none"),
    "spiral": (chain((0.5, 0.5, 1), SPIRAL, [*BIQUADRATIC, {"shell": 2, "j": 0.6}]), "none"),
    "spiral in a tilted plane": (spins_rotated(chain((0.5, 1, 0.5), SPIRAL, BIQUADRATIC)), "none"),
    "one name twice": (chain(bonds=[{"shell": 1, "j": "-a", "delta": "a"}], parameters={"a": 0.7}), "sz"),
    "listed bonds": (
        chain((1, 0.5), bonds=[{"sites": [1, 2], "j": 1.0}, {"sites": [1, 2], "cell": [-1], "jz": 0.4}]),
        "sz",
    ),
}


def moments(hamiltonian, state):
    return [(state.conj() @ np.linalg.matrix_power(hamiltonian, n) @ state).real for n in (1, 2, 3)]


@pytest.mark.parametrize("name", CASES)
def test_rotated_terms_are_the_laboratory_hamiltonian(name):
    table, conserved = CASES[name]
    problem = rotate(model_of(table))
    ring = Ring(table, cells=2)
    laboratory, rotated = ring.laboratory_hamiltonian(), ring.rotated_hamiltonian(problem)
    assert rotated == pytest.approx(rotated.T, abs=1e-12)
    assert np.linalg.eigvalsh(rotated) == pytest.approx(np.linalg.eigvalsh(laboratory), abs=1e-11)
    all_down = np.eye(len(rotated))[0]
    assert moments(rotated, all_down) == pytest.approx(moments(laboratory, ring.model_state()), rel=1e-11)
    assert problem.conserved == conserved


@pytest.mark.parametrize(
    "name", ["xxz", "xxz along x", "xxz oblique", "isotropic oblique", "canted", "spiral"]
)
def test_correlations_match_the_laboratory_ones_in_a_thermal_state(name):
    table = CASES[name][0]
    model, ring = model_of(table), Ring(table, cells=2)
    operators = correlation_operators(model, Measure(szsz=2, ss=1))

    def thermal(operator, hamiltonian):
        energies, states = np.linalg.eigh(hamiltonian)
        return np.average(np.diag(states.conj().T @ operator @ states).real, weights=np.exp(-energies))

    laboratory, rotated = ring.laboratory_hamiltonian(), ring.rotated_hamiltonian(rotate(model))
    assert list(operators) == ["szsz_1", "szsz_2", "ss_1"]
    for column, terms in operators.items():
        products = np.mean([ring.products(*pair) for pair in ring.pairs({"shell": int(column[-1])})], axis=0)
        expected = thermal(products[2] if column.startswith("szsz") else sum(products), laboratory)
        assert thermal(ring.rotated(terms), rotated) / ring.cells == pytest.approx(expected, abs=1e-12)


def test_nothing_to_measure_gives_no_operators():
    assert correlation_operators(load_job("square").model, Measure(gap=True)) == {}


def test_charges_follow_the_net_moment():
    # Site 2 has the larger spin, so a flip there lowers the total along the net moment.
    for directions in ((DOWN, UP), (UP, DOWN), ALONG_X):
        assert rotate(model_of(chain((0.5, 1), directions))).charges == (1, -1)


def test_a_parameter_counts_as_generic_even_at_an_isotropic_value():
    table = chain(directions=ALONG_X, bonds=XXZ, parameters={"j": 1, "delta": 1})
    assert rotate(model_of(table)).conserved == "parity"


def test_flips_hop_with_negative_amplitude_in_the_xy_model():
    (part,) = rotate(load_job("xy-square").model).parts
    hops = [term.coefficient for term in part.terms if sorted(f.shift for f in term.factors) == [-1, 1]]
    assert hops == pytest.approx([-0.25] * 8)


@pytest.mark.parametrize(
    ("table", "reason"),
    [
        (chain((0.5,) * 3, np.eye(3).tolist()), "not coplanar"),
        (chain(directions=in_xz_plane(60, -60), field=[0, 0.2, 1]), "field on site 1"),
        (chain(directions=OBLIQUE, bonds=XYZ), "exchange between sites 1 and 2"),
        (chain(bonds=XYZ, field=[0.1, 0.1, 0]), "complex"),
        (chain(field=["a", "b", 0], parameters={"a": 1, "b": 0}), "for general"),
        (spins_rotated(chain((1, 1, 1), SPIRAL, d=0.1)), "anisotropy d"),
    ],
)
def test_complex_models_are_refused_on_loading(table, reason):
    with pytest.raises(InputError, match="complex amplitudes") as caught:
        model_of(table)
    assert reason in str(caught.value)


def test_a_spin_option_that_makes_the_model_complex_is_refused():
    job = job_from_table(spins_rotated(chain((0.5,) * 3, SPIRAL, d=0.1)))
    with pytest.raises(InputError, match="complex") as caught:
        apply_options(job, spin=1)
    assert caught.value.key == "spin"


def test_a_small_deliberate_canting_is_kept():
    problem = rotate(model_of(chain(directions=([0.001, 0, -1], [0.001, 0, 1]))))
    assert problem.conserved == "none"
    torques = [
        abs(t.coefficient) for t in problem.parts[0].terms if sum(abs(f.shift) for f in t.factors) == 1
    ]
    assert torques == pytest.approx([np.sin(2 * np.arctan(0.001)) / 2] * 8)


def test_a_huge_spin_has_the_same_terms_as_a_small_one():
    table = preset_table("triangular")
    large = {**table, "site": [{**site, "spin": 1000} for site in table["site"]]}
    assert rotate(model_of(large)).parts == rotate(model_of(table)).parts

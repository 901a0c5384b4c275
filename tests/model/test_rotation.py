import numpy as np
import pytest

from ccmengine.core.settings import Measure
from ccmengine.inputs.job_files import job_from_table, load_job
from ccmengine.inputs.options import apply_options
from ccmengine.measurements.measurements import measured_operators
from ccmengine.model.hamiltonian.rotation import rotate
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


def with_dm(vector):
    return [{"sites": [1, 2], "cell": [cell], "j": 1.0, "dm": vector} for cell in (0, -1)]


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
    "dm in the plane's normal": (chain((1, 0.5), bonds=with_dm([0, 0.3, 0])), "none"),
    "staggered dm along the state": (chain((1, 0.5), bonds=with_dm([0, 0, 0.3])), "sz"),
    "anisotropy turned about the state": (
        chain((1, 1.5), anisotropy=[[1, 0.3, 0], [0.3, 0, 0], [0, 0, 2]]),
        "parity",
    ),
}
RANDOM = np.random.default_rng(5).normal(size=(3, 3, 3))
COMPLEX = {
    "not coplanar": (chain((0.5,) * 3, np.eye(3).tolist()), "none"),
    "field out of the plane": (chain(directions=in_xz_plane(60, -60), field=[0, 0.2, 1]), "none"),
    "xyz oblique": (chain(directions=OBLIQUE, bonds=XYZ), "none"),
    "xyz in an oblique field": (chain(bonds=XYZ, field=[0.1, 0.1, 0]), "none"),
    "a field that can turn": (chain(field=["a", "b", 0], parameters={"a": 1, "b": 0.2}), "none"),
    "anisotropy off a spiral's plane": (spins_rotated(chain((1, 0.5, 1), SPIRAL, d=0.1)), "none"),
    "everything": (
        chain(
            (1, 1.5),
            RANDOM[0, :2].tolist(),
            [
                {"sites": [2, 1], "exchange": RANDOM[1].tolist(), "biquadratic": 0.2},
                {"sites": [2, 1], "cell": [1], "j": 1, "dm": RANDOM[0, 2].tolist()},
                {"sites": [2, 2], "cell": [-1], "dm": [0.1, 0.2, 0.3]},
            ],
            anisotropy=(RANDOM[2] + RANDOM[2].T).tolist(),
        ),
        "none",
    ),
}
CASES |= COMPLEX


def moments(hamiltonian, state):
    return [(state.conj() @ np.linalg.matrix_power(hamiltonian, n) @ state).real for n in (1, 2, 3)]


@pytest.mark.parametrize("name", CASES)
def test_rotated_terms_are_the_laboratory_hamiltonian(name):
    table, conserved = CASES[name]
    problem = rotate(model_of(table))
    ring = Ring(table, cells=2)
    laboratory, rotated = ring.laboratory_hamiltonian(), ring.rotated_hamiltonian(problem)
    assert rotated == pytest.approx(rotated.T.conj(), abs=1e-12)
    assert np.linalg.eigvalsh(rotated) == pytest.approx(np.linalg.eigvalsh(laboratory), abs=1e-11)
    all_down = np.eye(len(rotated))[0]
    assert moments(rotated, all_down) == pytest.approx(moments(laboratory, ring.model_state()), rel=1e-11)
    assert problem.conserved == conserved


@pytest.mark.parametrize(
    "name",
    [
        "xxz",
        "xxz along x",
        "xxz oblique",
        "isotropic oblique",
        "canted",
        "spiral",
        "not coplanar",
        "everything",
    ],
)
def test_correlations_match_the_laboratory_ones_in_a_thermal_state(name):
    table = CASES[name][0]
    model, ring = model_of(table), Ring(table, cells=2)
    operators = measured_operators(model, Measure(szsz=2, ss=1, moment=True), rotate(model))

    def thermal(operator, hamiltonian):
        energies, states = np.linalg.eigh(hamiltonian)
        return np.average(np.diag(states.conj().T @ operator @ states), weights=np.exp(-energies))

    laboratory, rotated = ring.laboratory_hamiltonian(), ring.rotated_hamiltonian(rotate(model))
    first, second = (
        np.mean([ring.products(*pair) for pair in ring.pairs({"shell": r})], axis=0) for r in (1, 2)
    )
    expected = {"szsz_1": first[2], "szsz_2": second[2], "ss_1": sum(first)}
    expected |= dict(zip(("moment_x", "moment_y", "moment_z"), np.mean(ring.spins, axis=0), strict=True))
    found = {
        column: sum(
            weight * thermal(ring.rotated(terms), rotated) / ring.cells
            for weight, terms in zip(operator.weights(column, {}), operator.parts, strict=True)
        )
        for operator in operators.values()
        for column in operator.tensors
    }
    assert found == pytest.approx({name: thermal(x, laboratory) for name, x in expected.items()}, abs=1e-12)


def test_nothing_to_measure_gives_no_operators():
    model = load_job("square").model
    assert measured_operators(model, Measure(gap=True), rotate(model)) == {}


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


@pytest.mark.parametrize("name", CASES)
def test_amplitudes_are_complex_only_where_no_frame_makes_h_real(name):
    assert rotate(model_of(CASES[name][0])).is_complex == (name in COMPLEX)


def test_a_larger_spin_can_make_a_model_complex():
    job = job_from_table(spins_rotated(chain((0.5,) * 3, SPIRAL, d=0.1)))
    assert not rotate(job.model).is_complex
    assert rotate(apply_options(job, spin=1).model).is_complex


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

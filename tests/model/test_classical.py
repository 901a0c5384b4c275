"""The model state against spin waves and against every other product state."""

import pytest

from ccmengine.checks.model_character import character
from ccmengine.checks.warnings import model_warnings
from ccmengine.inputs.reader import job_from_table
from ccmengine.inputs.sources import load_job
from ccmengine.model import rotate
from ccmengine.spinwaves.classical import classical_energy, state_energy
from ccmengine.spinwaves.lower_states import LowerStates
from ccmengine.spinwaves.magnons import spin_waves
from tests.model.builders import DOWN, UP, chain, model_of
from tests.model.dense import Ring
from tests.model.materials import crystal, neel_square, shells
from tests.model.test_rotation import CASES
from tests.support.solving import make_job


@pytest.mark.parametrize("name", ["canted", "spiral", "everything", "anisotropy on spin 1/2", "biquadratic"])
def test_the_classical_energy_is_the_expectation_in_the_product_state(name):
    table = CASES[name][0]
    model, ring = model_of(table), Ring(table, cells=2)
    state = ring.model_state()
    expected = (state.conj() @ ring.laboratory_hamiltonian() @ state).real / len(ring.sites)
    assert state_energy(classical_energy(model, {}), model, model.parameters) == pytest.approx(
        expected, abs=1e-12
    )


FERROMAGNET = chain((0.5,), [UP], shells(-1.6, 0.8))
TRIANGULAR = [[1, 0], [0.5, "sqrt(3)/2"]]


@pytest.mark.parametrize(
    ("table", "energy", "words"),
    [
        (FERROMAGNET, -0.3, "turn = [1.047]"),
        (neel_square(1, 0.9), -0.45, ""),
        (neel_square(1, 0, 0.5), -0.375, "spiral"),
        (crystal(TRIANGULAR, [[0, 0]], [UP], shells(1)), -0.375, "spiral"),
        (neel_square(1, spin=1, d=-0.1, field=[0, 0, 3]), -2.05 - 9 / 4 / 3.95, "directions"),
        (
            chain((0.5,), [UP], [{"shell": 1, "jz": -1}, {"shell": 2, "jz": 0.7, "jx": 0.1}]),
            -0.175,
            "cell is 4",
        ),
        (
            crystal(TRIANGULAR, [[0, 0]], [UP], [{"shell": 1, "jz": 1}], field=[0, 0, 1]),
            -1 / 4 - 1 / 6,
            "3 x 3",
        ),
    ],
)
def test_the_search_finds_the_classical_ground_state(table, energy, words):
    lowest = LowerStates(model_of(table)).below(10.0, {})
    assert lowest.energy == pytest.approx(energy, abs=1e-6)
    assert words in lowest.description.replace("-", "")


def test_an_unstable_state_is_told_what_is_lower_and_by_how_much():
    (warning,) = model_warnings(job_from_table(FERROMAGNET))
    assert "spin waves are unstable" in warning
    assert "gives -0.3, which is lower by 0.1." in warning


def test_a_stable_state_can_still_be_above_another():
    ising = chain((1, 1), [UP, DOWN], [{"shell": 1, "jz": 1}], d=-3, field=[0, 0, 2.5])
    (warning,) = model_warnings(job_from_table(ising))
    assert "not the classical ground state" in warning


def test_the_neel_state_is_unstable_only_beyond_one_half():
    assert model_warnings(make_job("j1j2-square", sweep="j2=0:0.5:0.1")) == []
    (warning,) = model_warnings(make_job("j1j2-square", set="j2=0.55"))
    assert "k = (3.142, 0)" in warning or "k = (0, 3.142)" in warning


@pytest.mark.parametrize("name", ["square", "triangular", "ferrimagnet", "xy-square"])
def test_a_broken_continuous_symmetry_gives_a_zero_mode(name):
    model = load_job(name).model
    assert spin_waves(rotate(model), {}).softest()[0] == pytest.approx(0, abs=1e-12)
    assert character(model, {}).breaks_continuous_symmetry


def test_an_easy_plane_keeps_its_zero_mode_at_any_spin():
    model = model_of(chain((1.5, 1.5), ([1, 0, 0], [-1, 0, 0]), d=0.4))
    assert spin_waves(rotate(model), {}).softest()[0] == pytest.approx(0, abs=1e-12)


def test_character_tells_frustration_and_dimension():
    found = {name: character(load_job(name).model, {}) for name in ("square", "triangular", "square-field")}
    assert [each.frustration for each in found.values()] == pytest.approx([0, 0.5, 0])
    assert character(load_job("triangular-spiral").model, {"kappa": 4}).bond_dimension == pytest.approx(1.25)

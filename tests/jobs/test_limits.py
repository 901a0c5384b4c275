"""Models at the edges: nothing to solve, very long or very classical, and couplings of any size."""

import numpy as np
import pytest
from scipy.optimize import brentq

from tests.model.builders import UP, chain, preset_table
from tests.support.models import xxz_chain
from tests.support.solving import converged, make_job, solve


@pytest.mark.parametrize("spin", [0.5, 2])
def test_a_ferromagnet_has_no_equations_and_is_exact(spin):
    bonds = [{"shell": 1, "j": -1.0, "delta": "delta"}]
    model = chain((spin,), (UP,), bonds, parameters={"delta": 1.0})
    journal = solve(make_job(model, orders="1,4", sweep="delta=1:2:0.5", measure="gap,szsz:2,ss:1"))
    assert len(journal.points) == 6
    for point in journal.points:
        delta, aligned = point.parameters["delta"], dict.fromkeys(["szsz_1", "szsz_2", "ss_1"], spin**2)
        exact = {"energy_per_site": -delta * spin**2, "m": 1, "gap": 2 * spin * (delta - 1), **aligned}
        assert (point.n_f, point.status) == (0, "converged")
        assert {column: point.values[column] for column in exact} == pytest.approx(exact, abs=1e-12)


def test_order_one_is_the_model_state():
    point = converged("spin-one", "LSUB1", set=["delta=2"])
    assert (point.n_f, point.values["energy_per_site"], point.values["m"]) == (0, -2.0, 1.0)


def test_an_ising_model_keeps_its_model_state():
    point = converged(chain((1, 1), bonds=[{"shell": 1, "jz": 1.0}]), "LSUB4", measure="gap")
    assert (point.values["energy_per_site"], point.values["m"]) == (-1.0, 1.0)
    assert point.values["gap"] == pytest.approx(2.0, abs=1e-12)


@pytest.mark.parametrize("delta", [-0.9, 0.0, 1.0, 1e4])
@pytest.mark.parametrize("label", ["LSUB2", "LSUB3"])
def test_the_lowest_orders_solve_a_quadratic(label, delta):
    """3 b^2 + 2 delta b = 1. A third site adds no cluster of zero Sz."""
    b = 1 / (delta + np.sqrt(delta**2 + 3))
    point = converged("spin-half", label, set=[f"delta={delta}"])
    assert point.values["energy_per_site"] == pytest.approx(-(delta + 2 * b) / 4, rel=1e-12)


@pytest.mark.parametrize("delta", [1.0, 1.5])
def test_sub2_100_is_the_closed_form_of_the_full_sub2_scheme(delta):
    """Bishop, Parkinson and Xian, Phys. Rev. B 44, 9425: one equation for the nearest-neighbour amplitude."""
    gamma = np.cos(np.pi * (np.arange(4000) + 0.5) / 4000)

    def mismatch(b):
        k = delta + 2 * b
        return k * np.mean(1 - np.sqrt(1 - (1 + 2 * delta * b + 2 * b**2) * (gamma / k) ** 2)) - b

    point = converged("spin-half", "SUB2-100", set=[f"delta={delta}"])
    assert point.n_f == 50
    assert point.values["energy_per_site"] == pytest.approx(
        -(delta + 2 * brentq(mismatch, 0.1, 0.6)) / 4, abs=1e-10
    )


def test_spin_1000_follows_spin_wave_theory():
    spin, delta = 1000, 2.0
    frequencies = np.sqrt(delta**2 - np.cos(np.pi * (np.arange(400) + 0.5) / 400) ** 2)
    values = converged(xxz_chain(spin, spin), "SUB4-10", set=[f"delta={delta}"], measure="gap").values
    # What spin waves leave out is smaller by a factor of the spin.
    assert values["energy_per_site"] / spin + delta * spin == pytest.approx(
        frequencies.mean() - delta, rel=1 / spin
    )
    assert spin * (1 - values["m"]) == pytest.approx((np.mean(delta / frequencies) - 1) / 2, rel=1 / spin)
    assert values["gap"] == pytest.approx(2 * spin * np.sqrt(delta**2 - 1), rel=1 / spin)


def test_isotropic_sub4_4_at_spin_1000_is_near_spin_wave_theory():
    energy = converged(xxz_chain(1000, 1000), "SUB4-4").values["energy_per_site"]
    assert energy / 1000 + 1000 == pytest.approx(2 / np.pi - 1, rel=0.1)


def test_lsub2_at_spin_10_is_the_limit_of_more_and_more_flips():
    model = xxz_chain(10, 10)
    full, capped = converged(model, "LSUB2"), converged(model, "SUB12-2")
    assert (full.n_f, capped.n_f) == (20, 6)
    assert full.values == pytest.approx(capped.values, abs=1e-7)


@pytest.mark.parametrize("spin", [3, 10])
def test_lsub2_is_exact_for_dimers_of_large_spin(spin):
    bond = {"sites": [1, 2], "j": 1.0, "delta": 1.5, "locale": True}
    m = np.arange(-spin, spin + 1.0)
    hops = (spin * (spin + 1) - m[:-1] * m[1:]) / 2
    # A field along the model state picks one of the two nearly degenerate Neel states.
    model = chain((spin, spin), bonds=[bond])
    for site in model["site"]:
        site["field"] = site["direction"]
    energies, states = np.linalg.eigh(np.diag(-1.5 * m**2 - 2 * m) + np.diag(hops, 1) + np.diag(hops, -1))
    values = converged(model, "LSUB2").values
    assert values["energy_per_site"] == pytest.approx(energies[0] / 2, abs=1e-9)
    assert values["m"] == pytest.approx(states[:, 0] ** 2 @ m / spin, abs=1e-9)


def scaled(preset, factor):
    table = preset_table(preset)
    bonds = [
        {**bond, "j": bond["j"] * factor} if not isinstance(bond["j"], str) else bond
        for bond in table["bond"]
    ]
    return {**table, "bond": bonds}


@pytest.mark.parametrize(
    ("preset", "label", "sweep"),
    [
        ("spin-one", "SUB6-6", "delta=1.2:0.4:0.4"),
        ("triangular", "LSUB3", None),
        ("j1j2-square", "LSUB4", "j2=0:{}:{}"),
    ],
)
def test_the_unit_of_energy_scales_energies_and_nothing_else(preset, label, sweep):
    def run(unit):
        own_sweep = sweep and sweep.format(1.5 * unit, 0.5 * unit)
        return solve(make_job(scaled(preset, unit), label, sweep=own_sweep, measure="gap,szsz:1"))

    expected = run(1.0)
    for factor in (1e-6, 1e6):
        found = run(factor)
        for point, other in zip(found.points, expected.points, strict=True):
            assert point.status == other.status
            values = {
                k: v / factor if k.startswith(("energy", "gap")) else v for k, v in point.values.items()
            }
            assert values == pytest.approx(other.values, abs=1e-8)
            assert bool(point.note) == bool(other.note)
        for fold, other in zip(found.critical_points, expected.critical_points, strict=True):
            assert fold.value / (factor if fold.parameter == "j2" else 1) == pytest.approx(
                other.value, abs=1e-5
            )

from dataclasses import replace
from math import acosh, log, pi

import numpy as np
import pytest
from scipy.integrate import quad

from ccmengine.analysis.references import (
    ising_energy,
    ising_polarisation,
    references_at,
    xxz_energy,
    xxz_gap,
    xxz_magnetisation,
)
from ccmengine.inputs.job_files import load_job
from ccmengine.inputs.options import apply_options
from ccmengine.model.model import Bond, ModelSite

BETHE = 0.25 - log(2)


def known(model):
    found = references_at(model, model.parameters)
    return found[0].values if found else {}


def preset(name, **options):
    return apply_options(load_job(name), **options).model


@pytest.mark.parametrize("delta", [1 + 1e-7, 1.0007, 1.0009, 1.01, 1.5, 1.6, 2, 30])
def test_xxz_formulas_equal_their_slowly_converging_sums(delta):
    a = acosh(delta)
    n = np.arange(1, 25 / a)
    assert xxz_energy(delta) == pytest.approx(
        delta / 4 - np.sinh(a) * (0.5 + 2 * np.sum(1 / (np.exp(2 * n * a) + 1))), abs=1e-13
    )
    assert xxz_magnetisation(delta) == pytest.approx(np.prod(np.tanh(n * a) ** 2), rel=1e-10, abs=1e-300)


def test_xxz_formulas_meet_known_limits():
    assert xxz_energy(1) == pytest.approx(BETHE, abs=1e-15)
    assert xxz_magnetisation(1) == xxz_gap(1) == 0
    assert xxz_gap(1e4) == pytest.approx(1e4 - 2, abs=1e-3)
    # TeNPy iDMRG at bond dimension 96
    assert xxz_energy(2) == pytest.approx(-0.617222046, abs=2e-9)
    assert xxz_magnetisation(2) == pytest.approx(0.733523, abs=2e-6)


@pytest.mark.parametrize("field", [0.1, 0.5, 0.51, 2])
def test_ising_formulas_equal_their_integrals(field):
    def mode(k):
        return np.sqrt(1 / 16 + field**2 / 4 + field / 4 * np.cos(k))

    assert ising_energy(-1, field) == pytest.approx(-quad(mode, 0, pi)[0] / pi, abs=1e-10)
    polarisation = quad(lambda k: (field / 2 + np.cos(k) / 4) / mode(k), 0, pi)[0] / pi
    assert ising_polarisation(-1, field) == pytest.approx(polarisation, abs=1e-9)


def test_the_chain_is_recognised_whatever_its_name_cell_or_scale():
    sites = tuple(ModelSite((n / 4,), 1, ((-1.0) ** n, 0.0, 0.0)) for n in range(4))
    bonds = (Bond(shell=1, jx=6.0, jy=3.0, jz=3.0),)
    model = replace(preset("spin-one"), parameters={}, vectors=((7.0,),), sites=sites, bonds=bonds)
    assert known(model)["energy_per_site"] == pytest.approx(3 * xxz_energy(2))
    assert known(model)["m4"] == pytest.approx(xxz_magnetisation(2))
    assert known(preset("j1j2-chain", set={"j2": 0}))["energy_per_site"] == pytest.approx(BETHE)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("spin-half", {"set": {"delta": 0.99}}),
        ("spin-half", {"set": {"delta": -2}}),
        ("spin-half", {"spin": "3/2"}),
        ("spin-one", {"set": {"delta": 1.01}}),
        ("j1j2-chain", {"set": {"j2": 0.01}}),
        ("j1j2-square", {"set": {"j2": 0.01}}),
        *((name, {}) for name in ("ladder", "triangular", "kagome", "square-ferrimagnet", "xy-square")),
    ],
)
def test_other_models_have_no_reference(name, options):
    assert known(preset(name, **options)) == {}


@pytest.mark.parametrize("extra", [Bond(sites=(0, 1), cell=(0,), j=0.1), Bond(shell=1, biquadratic=0.1)])
def test_one_more_term_removes_the_reference(extra):
    model = preset("spin-one")
    assert known(replace(model, bonds=(*model.bonds, extra))) == {}


def test_a_magnetisation_is_given_only_for_the_state_that_it_belongs_to():
    model = preset("spin-half", set={"delta": 2})
    in_plane = tuple(replace(site, direction=site.direction[::-1]) for site in model.sites)
    assert set(known(replace(model, sites=in_plane))) == {"energy_per_site", "gap"}


def test_published_values_follow_the_lattice_and_the_order_of_the_sites():
    energies = {name: known(preset(name))["energy_per_site"] for name in ("square", "honeycomb", "cubic")}
    assert energies == {"square": -0.66944186, "honeycomb": -0.5445, "cubic": -0.90233}
    swapped = known(preset("ferrimagnet", spin="1,1/2"))
    assert (swapped["m1"], swapped["m2"]) == (0.79248716, 0.58497432)


def test_the_ising_magnetisation_follows_the_model_state():
    model = preset("transverse-ising", set={"h": 0.3})
    assert known(model)["m"] == pytest.approx(ising_polarisation(1, 0.3))
    ordered = replace(model, sites=(replace(model.sites[0], direction=(0, 0, 1)),))
    assert known(ordered)["m"] == pytest.approx(0.64**0.125)

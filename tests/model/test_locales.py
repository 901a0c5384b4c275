"""Clusters grow along the bonds that matter, and what they cannot span is estimated."""

import pytest

from ccmengine.checks.description import lattice_text
from ccmengine.checks.model_character import missed_bonds
from ccmengine.checks.warnings import model_warnings
from ccmengine.core.errors import InputError
from ccmengine.inputs.job_files import job_from_table, job_to_table, load_job
from ccmengine.model.files.presets import preset_names
from ccmengine.model.model import Locale
from tests.model.builders import DOWN, UP, chain
from tests.model.materials import crystal, cuprate, neel_square, rutile, shells, with_solve, zigzag_chains
from tests.support.solving import converged, make_job


def layers(interlayer):
    vectors = [[1, 1, 0], [1, -1, 0], [1, 0, 1.7]]
    return crystal(vectors, [[0, 0, 0], [0.5, 0.5, 0]], [UP, DOWN], shells(1, 0, interlayer))


@pytest.mark.parametrize("name", preset_names())
def test_presets_keep_the_nearest_shell(name):
    assert load_job(name).model.locale == Locale()


@pytest.mark.parametrize(
    ("table", "locale"),
    [
        (cuprate(), Locale(True, (1,))),
        (rutile(), Locale(False, (1,))),
        (zigzag_chains(), Locale(True, (1,))),
        (zigzag_chains(0.13), Locale(True, (1,))),
        (zigzag_chains(0.3), Locale()),
        (neel_square(1, 0.5, 1), Locale()),
        (layers(0.5), Locale(True, (1,))),
        (layers(0.01), Locale()),
        (chain((0.5,) * 4, (UP, UP, DOWN, DOWN), shells(0, 1)), Locale(False, (0,))),
    ],
)
def test_the_graph_follows_the_couplings(table, locale):
    assert job_from_table(table).model.locale == locale


def test_the_choice_follows_the_options_until_it_is_stored():
    chosen = make_job("j1j2-square-stripe", set="j2=20")
    assert "along the nearest shell and bond 2" in lattice_text(chosen)
    assert make_job(job_to_table(chosen), set="j2=1").model.locale == Locale(True, (1,))
    assert make_job("j1j2-square", sweep="j2=0:1.2:0.1").model.locale == Locale()


def test_a_coupling_that_is_swept_up_from_zero_is_spanned():
    table = {**layers("jc"), "parameters": {"jc": 0.0}}
    assert make_job(table).model.locale == Locale()
    assert make_job(table, sweep="jc=0:1:0.25").model.locale == Locale(True, (1,))


def test_a_released_export_keeps_its_graph_and_is_told_so():
    job = job_from_table({"input": cuprate()})
    assert (job.model.locale, job.settings.symmetry) == (Locale(), "lattice")
    assert any("bond 2 (shell 2)" in text and 'locale = "auto"' in text for text in model_warnings(job))
    assert job_from_table({"input": job_to_table(job)}) == job


def test_a_graph_that_the_model_lacks_is_refused():
    with pytest.raises(InputError, match="names no graph"):
        job_from_table(with_solve(cuprate(), locale=["nearest", 3]))


def test_materials_reach_the_energies_of_their_strong_bonds():
    assert converged(cuprate(), "LSUB4").values["energy_per_site"] == pytest.approx(-127.319, abs=1e-3)
    values = converged(rutile(), "SUB4-4").values
    assert (values["energy_per_site"], values["m"]) == pytest.approx((-10.8137, 0.9890), abs=1e-4)
    # Lone chains at LSUB6 have -0.440024 j.
    assert converged(zigzag_chains(), "LSUB6").values["energy_per_site"] == pytest.approx(
        -0.440024 * 0.374, abs=2e-4
    )


def test_a_state_without_clusters_is_doubted_unless_it_is_exact():
    point = converged(with_solve(rutile(), locale="nearest"), "SUB4-4")
    assert (point.n_f, point.doubt) == (0, "above-product no-clusters")
    assert converged(chain((1,), [UP], shells(-1)), "SUB4-4").doubt == ""


@pytest.mark.parametrize(
    ("table", "label"),
    [(cuprate(), "LSUB4"), (rutile(), "SUB4-4"), (zigzag_chains(), "LSUB6"), (layers(0.3), "LSUB4")],
)
def test_the_uncorrelated_energy_is_about_what_a_poor_graph_misses(table, label):
    poor = with_solve(table, locale="nearest")
    missed = (
        converged(poor, label).values["energy_per_site"] - converged(table, label).values["energy_per_site"]
    )
    assert 0.5 * missed < missed_bonds(make_job(poor), {}, int(label[-1])).correlation < 4 * missed
    assert missed_bonds(make_job(table), {}, int(label[-1])).correlation < 0.1 * missed

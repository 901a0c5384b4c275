"""The lattice that a file means: distances, Cartesian positions, cell parameters, and shells in any cell."""

import numpy as np
import pytest

from ccmengine.checks.description import lattice_text
from ccmengine.checks.warnings import model_warnings
from ccmengine.core.errors import InputError
from ccmengine.inputs.job_files import job_from_table, job_to_table
from ccmengine.model.lattice.bonds import bond_pairs
from ccmengine.model.lattice.geometry import home_positions
from tests.model.builders import DOWN, UP, chain, model_of
from tests.model.materials import (
    crystal,
    cuprate,
    distorted_honeycomb,
    neel_square,
    orthorhombic,
    shells,
    with_solve,
)
from tests.support.solving import converged


def warnings_of(table):
    return " ".join(model_warnings(job_from_table(table)))


@pytest.mark.parametrize("columns", [2, 6, 12, 14])
def test_shells_do_not_depend_on_the_length_of_the_cell(columns):
    along_a = converged(with_solve(orthorhombic(columns), locale="nearest"), "LSUB2")
    assert along_a.values["energy_per_site"] == pytest.approx(-0.48262522, abs=1e-8)
    listed = [{"distance": 3.9, "j": 1, "locale": True}, {"distance": 3.906, "j": 0.5, "locale": True}]
    found, expected = (
        converged(table, "LSUB2") for table in (orthorhombic(columns), {**orthorhombic(2), "bond": listed})
    )
    assert found.values["energy_per_site"] == pytest.approx(expected.values["energy_per_site"], abs=1e-10)


def test_a_released_run_keeps_the_shells_that_it_began_with():
    job = job_from_table({"input": orthorhombic(12)})
    assert [len(pairs) for pairs in bond_pairs(job.model)] == [48, 48]
    assert job_from_table(job_to_table(job)) == job


PUBLISHED = shells(1.54, 1.54, 0.14, 0.14, 0.36, 0.36)


def test_distances_that_differ_are_not_merged_in_silence():
    assert "Shell 1 merges distances that differ (3.5062" in warnings_of(distorted_honeycomb(PUBLISHED))


def test_a_table_of_distances_can_be_typed_as_it_is():
    strict = distorted_honeycomb(PUBLISHED)
    strict["lattice"]["tolerance"] = 0
    distances = [
        float(line.split("distance ")[1].split(",")[0])
        for line in lattice_text(job_from_table(strict)).splitlines()[:-1]
    ]
    by_distance = distorted_honeycomb(
        [{"distance": d, "j": bond["j"]} for d, bond in zip(distances, PUBLISHED, strict=False)]
    )
    for table in (strict, by_distance):
        values = converged(table, "SUB4-4").values
        assert (values["energy_per_site"], values["m"]) == pytest.approx((-16.32976, 0.93977), abs=1e-5)
        assert warnings_of(table) == ""


@pytest.mark.parametrize(
    ("distance", "words"),
    [(3.5, "nearest distances are 3.1805 and 3.8556"), (-1, "negative"), (1e6, "beyond shell")],
)
def test_a_distance_that_no_pair_has_is_refused(distance, words):
    with pytest.raises(InputError, match=words):
        job_from_table({**cuprate(), "bond": [{"distance": distance, "j": 1}]})


def test_a_distance_may_be_rounded_but_not_ambiguous():
    assert (
        bond_pairs(model_of({**cuprate(), "bond": [{"distance": 3.9, "j": 1}]}))
        == bond_pairs(model_of(cuprate()))[1:]
    )
    close = crystal([[3.48, 0], [0, 3.52]], [[0, 0]], [UP], [{"distance": 3.5, "j": -1}])
    with pytest.raises(InputError, match="could mean both"):
        job_from_table(close)


def test_a_cartesian_position_read_as_fractions_is_noticed():
    table = neel_square(1, a=3.9)
    table["site"][1]["position"] = [3.9, 0]
    assert "only separate dimers" in warnings_of(table)
    table["site"][1]["cartesian"] = table["site"][1].pop("position")
    assert model_of(table) == model_of(neel_square(1, a=3.9))
    assert "distance 3.9, 4 neighbours per site" in lattice_text(job_from_table(table))


def test_bonds_that_form_only_layers_or_chains_are_noticed():
    assert "only separate layers" in warnings_of(cuprate(0))
    assert "only separate chains" in warnings_of({**cuprate(), "bond": shells(1)})


def test_a_cartesian_position_may_lie_beside_the_lattice():
    table = chain()
    table["site"][1] = {"cartesian": ["1/2", "sqrt(3)/2"], "spin": 0.5, "direction": UP}
    assert home_positions(model_of(table))[1] == pytest.approx([0.5, 3**0.5 / 2, 0])


def test_cell_parameters_give_those_lengths_and_angles():
    table = crystal(None, [[0, 0, 0], [0.5, 0.1, 0]], [UP, DOWN], shells(1))
    a, b, c = np.array(model_of({**table, "lattice": {"cell": [3, 4, 5, 80, 95, 110]}}).vectors)
    assert np.linalg.norm([a, b, c], axis=1) == pytest.approx([3, 4, 5])
    assert np.degrees(np.arccos([b @ c / 20, a @ c / 15, a @ b / 12])) == pytest.approx([80, 95, 110])
    assert (a[1], a[2], b[2]) == (0, 0, 0)
    flat = model_of({**neel_square(1), "lattice": {"cell": [2, 2, 120]}})
    assert np.array(flat.vectors) == pytest.approx(np.array([[2, 0], [-1, 3**0.5]]))


@pytest.mark.parametrize(
    ("lattice", "words"),
    [
        ({"cell": [3, 3, 3]}, "from 10 to 170 degrees"),
        ({"cell": [3, 3, 1.57]}, "degrees"),
        ({"cell": [3, 3]}, "give .a, b, gamma."),
        ({"cell": [3, 3, 3, 150, 150, 150]}, "no cell has"),
        ({"cell": [3, 3, 90], "vectors": [[1, 0], [0, 1]]}, "not both"),
    ],
)
def test_bad_cell_parameters_are_refused(lattice, words):
    with pytest.raises(InputError, match=words):
        job_from_table({**neel_square(1), "lattice": lattice})


@pytest.mark.parametrize(
    ("kind", "key", "meant"),
    [
        *(("site", key, "anisotropy") for key in ("dx", "Dy", "dzz", "e", "K")),
        *(("site", key, "field") for key in ("h", "hx", "B")),
        *(("bond", key, "exchange") for key in ("jxy", "jzz", "gamma", "k")),
        *(("bond", key, "dm") for key in ("d", "D", "dz")),
        *(("bond", key, "j, delta") for key in ("j2", "jc")),
    ],
)
def test_a_hint_never_leads_to_another_term(kind, key, meant):
    table = chain((1, 1))
    table[kind][0][key] = 0.2
    with pytest.raises(InputError) as caught:
        job_from_table(table)
    assert meant in str(caught.value)
    assert "did you mean" not in str(caught.value)


def test_a_hint_never_leads_to_another_parameter():
    with pytest.raises(InputError, match="'kappa3'; choose from kappa2"):
        job_from_table(chain(bonds=shells("kappa2", "kappa3"), parameters={"kappa2": 1}))

"""Importing a CIF or a magnetic CIF."""

import re
import tomllib

import pytest

import ccmtui
from ccmengine.inputs.job_files import job_from_table, job_to_table
from ccmengine.model.lattice.bonds import bond_pairs
from tests.model.builders import ENCODINGS, encoded
from tests.model.crystals import MAGNETIC, PYROCHLORE, RUTILE, TRIGONAL, cif


@pytest.fixture
def imported(tmp_path):
    def text_for(text, ions, **options):
        (tmp_path / "made.cif").write_bytes(text if isinstance(text, bytes) else text.encode())
        return ccmtui.import_crystal(tmp_path / "made.cif", ions, **options)

    return text_for


@pytest.mark.parametrize(
    ("text", "ions", "ion", "sites", "classes"),
    [
        (RUTILE, {"Mn": "5/2"}, "Mn2+", 2, [(3.31, 2), (3.8226, 8), (4.873, 4), (5.8909, 8)]),
        (PYROCHLORE, {"Yb": 0.5}, "Yb3+", 16, [(3.5461, 6), (6.1421, 12), (7.0923, 6), (7.0923, 6)]),
        (TRIGONAL, {"NiA": 1}, "Ni2+", 2, [(3.0, 6), (5.1962, 6), (6.0, 6), (7.0, 2)]),
    ],
    ids=["rutile", "pyrochlore", "trigonal"],
)
def test_the_classes_of_bonds_are_the_crystals(imported, text, ions, ion, sites, classes):
    printed = imported(text, ions)
    job = job_from_table(tomllib.loads(printed))
    stated = re.findall(r"at ([\d.]+) Angstrom; neighbours per site: (\d+)", printed)
    assert [(float(distance), int(count)) for distance, count in stated] == classes
    assert [2 * len(pairs) / sites for pairs in bond_pairs(job.model)] == [count for _, count in classes]
    assert [str(site.ion) for site in job.model.sites] == [ion] * sites
    assert not job.model.has_state
    assert job_from_table(job_to_table(job)) == job


def test_moments_become_directions_which_the_placeholders_favour(imported):
    model = job_from_table(tomllib.loads(imported(MAGNETIC, {"Cu": "1/2"}))).model
    assert [site.direction for site in model.sites] == [(0, 0, 1), (0, 0, -1)]
    assert list(model.parameters.values())[:3] == [-1, 1, 0]


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_any_documented_encoding_is_imported(imported, encoding):
    saved = encoded(f"# Lengths in Å\n{MAGNETIC}".replace("\n", "\r\n"), encoding)
    assert imported(saved, {"Cu": 0.5}) == imported(MAGNETIC, {"Cu": 0.5})


@pytest.mark.parametrize("number", ["3.310(2)", "3.310(1.5)", "3.310.", "+.331e1"])
def test_a_number_may_carry_its_uncertainty(imported, number):
    assert "cell = [4.873, 4.873, 3.31, " in imported(RUTILE.replace("3.310", number), {"Mn": 1}, bonds=1)


def test_the_block_with_the_ion_is_taken_and_a_label_overrides_its_element(imported):
    two = cif([4, 4, 4, 90, 90, 90], "_space_group_IT_number 221", ["Fe1 Fe 0 0 0 1", "Fe2 Fe .5 .5 .5 1"])
    model = job_from_table(tomllib.loads(imported(RUTILE + two, {"Fe2": 2, "Fe": "5/2"}, bonds=1))).model
    assert [(site.two_s, str(site.ion)) for site in model.sites] == [(5, "Fe3+"), (4, "Fe2+")]
    assert len(model.bonds) == 1


@pytest.mark.parametrize(
    ("text", "ions", "cause"),
    [
        (MAGNETIC.replace("0 0 0 1\n", "0 0 0 0.8\n"), {"Cu": 0.5}, "occupancy 0.8"),
        (MAGNETIC + "_cell_modulation_dimension 1\n", {"Cu": 0.5}, "incommensurate"),
        (MAGNETIC.replace("Cu1 0 0 0.9(1)", "Cu1 1 0 0"), {"Cu": 0.5}, "contradicts"),
        (RUTILE, {"Xx": 1}, "unknown ion.*the file has Mn"),
        (RUTILE, {}, "--ion Mn="),
        (RUTILE, {"Mn": 0.7}, "0.7"),
        (RUTILE[:-12], {"Mn": 1}, "damaged"),
        (RUTILE[:200], {"Mn": 1}, "cut short|damaged"),
        (bytes(range(256)), {"Mn": 1}, "damaged"),
        (RUTILE.replace("3.310", "?"), {"Mn": 1}, "_cell_length_c is missing"),
        (RUTILE.replace("P 42/m n m", "Q 7"), {"Mn": 1}, "space group.*unknown"),
        (RUTILE.replace("b 4.873", "b 5.5"), {"Mn": 1}, "does not keep lengths"),
        (PYROCHLORE.replace(" :2", ""), {"Yb": 0.5}, "two origins"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_fault_is_named(imported, text, ions, cause):
    with pytest.raises(ccmtui.InputError, match=cause):
        imported(text, ions)

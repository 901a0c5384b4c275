"""Properties that hold for any model or any text. The examples are drawn from a fixed seed."""

from contextlib import suppress
from copy import deepcopy

import numpy as np
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

from ccmengine.core.errors import InputError
from ccmengine.inputs.job_files import job_from_table, job_to_toml, load_job
from ccmengine.inputs.options import apply_options
from ccmengine.model.files.text import decode, parse
from ccmengine.model.values import read_constant
from tests.model.builders import preset_table, random_rotation
from tests.support.solving import converged


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, database=None, deadline=None)


def hundredths(low, high):
    return st.integers(round(100 * low), round(100 * high)).map(lambda n: n / 100)


def triples(entries):
    return st.lists(entries, min_size=3, max_size=3)


@st.composite
def models(draw):
    """Neel chains and honeycomb nets with any spins, and with every kind of coupling as a perturbation."""
    small, is_chain = hundredths(-0.15, 0.15), draw(st.booleans())
    vectors = [[2.0]] if is_chain else [[1.5, 0.75**0.5], [1.5, -(0.75**0.5)]]
    positions, cells = (
        ([[0.0], [0.5]], [[0], [-1]]) if is_chain else ([[0, 0], [1 / 3, 1 / 3]], [[0, 0], [-1, 0], [0, -1]])
    )
    sites = [
        {
            "position": position,
            "spin": draw(st.sampled_from([0.5, 1, 1.5])),
            "direction": [0, 0, sign],
            "field": draw(triples(small)),
            "anisotropy": np.diag(draw(triples(small))).tolist(),
        }
        for position, sign in zip(positions, (1, -1), strict=True)
    ]
    bonds = [
        {
            "sites": [1, 2],
            "cell": cell,
            "exchange": (np.diag([1, 1, 2]) + draw(triples(triples(small)))).tolist(),
            "biquadratic": draw(hundredths(-0.05, 0.0)),
        }
        for cell in cells
    ]
    return {"lattice": {"vectors": vectors}, "site": sites, "bond": bonds}


def spins_rotated(table, seed):
    turn = random_rotation(seed)
    for entry in (*table["site"], *table["bond"]):
        for key in entry.keys() & {"direction", "field"}:
            entry[key] = (turn @ entry[key]).tolist()
        for key in entry.keys() & {"anisotropy", "exchange"}:
            entry[key] = (turn @ entry[key] @ turn.T).tolist()


def renumbered(table, seed):
    table["site"].reverse()
    for bond in table["bond"]:
        bond["sites"] = [3 - number for number in bond["sites"]]


def origin_shifted(table, seed):
    """All sites move together, and the second is then listed in another cell."""
    random, dimension = np.random.default_rng(seed), len(table["lattice"]["vectors"])
    shift, cells = random.uniform(-3, 3, dimension), random.integers(-2, 3, dimension)
    for number, site in enumerate(table["site"]):
        site["position"] = (site["position"] + shift + number * cells).tolist()
    for bond in table["bond"]:
        bond["cell"] = (bond["cell"] - cells).tolist()


def cell_enlarged(table, seed):
    copies, vectors = 2 + seed % 2, table["lattice"]["vectors"]
    vectors[0] = [copies * x for x in vectors[0]]
    table["site"] = [
        {**site, "position": [(site["position"][0] + copy) / copies, *site["position"][1:]]}
        for copy in range(copies)
        for site in table["site"]
    ]
    table["bond"] = [
        {**bond, "sites": [2 * copy + 1, 2 * within + 2], "cell": [cell, *bond["cell"][1:]]}
        for copy in range(copies)
        for bond in table["bond"]
        for cell, within in [divmod(copy + bond["cell"][0], copies)]
    ]


@pytest.mark.parametrize("restate", [spins_rotated, renumbered, origin_shifted, cell_enlarged])
@seeded(4)
@given(table=models(), seed=st.integers(0, 1000))
def test_results_do_not_depend_on_how_a_model_is_written(restate, table, seed):
    restate(other := deepcopy(table), seed)
    one, two = (converged(each, "SUB3-3", measure="ss:1").values for each in (table, other))
    for column in ("energy_per_site", "m", "ss_1"):
        assert two[column] == pytest.approx(one[column], abs=1e-8)


@seeded(10)
@given(
    table=models(),
    name=st.text(min_size=1),
    value=st.floats(-1e3, 1e3),
    measure=st.sets(st.sampled_from(["gap", "moment", "spectrum", "ss:2", "szsz:1", "derivatives:x"])),
)
def test_a_model_survives_writing_and_reading(table, name, value, measure):
    table |= {"name": name, "parameters": {"x": value}}
    table["site"][0]["d"] = "0.1*sin(x)"
    path = "G; 1,0" if "spectrum" in measure else None
    job = apply_options(job_from_table(table), measure=sorted(measure), sweep=("x", value, 2, 400), path=path)
    assert job_from_table(parse(job_to_toml(job))) == job


PIECES = (
    "0 1 9 .5 1e308 1e-320 e - + * ** / ( ) [ ] , ; : = .. pi π sqrt( tan( j2 G X M ½ nan inf none _ \0 '"
)
TEXTS = st.text() | st.lists(st.sampled_from([*PIECES.split(), " "]), max_size=30).map("".join)
SQUARE = load_job("j1j2-square")


@seeded(300)
@given(TEXTS)
def test_any_text_is_a_finite_constant_or_is_refused(text):
    with suppress(InputError):
        assert np.isfinite(read_constant(text, "value"))


@pytest.mark.parametrize("option", ["path", "sweep", "orders", "measure", "set", "spin"])
@seeded(100)
@given(text=TEXTS | st.tuples(TEXTS, TEXTS, TEXTS).map(lambda parts: "j2=" + ":".join(parts)))
def test_any_option_gives_a_job_or_is_refused(option, text):
    with suppress(InputError):
        assert apply_options(SQUARE, **{option: text}).settings.orders


VALUES = st.recursive(
    TEXTS | st.integers(-3, 200) | st.floats() | st.booleans(),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=6,
)


@seeded(150)
@given(
    preset=st.sampled_from(["ferrimagnet", "kagome-dm", "j1j2-chain-spiral"]), value=VALUES, data=st.data()
)
def test_any_value_in_a_model_file_gives_a_job_or_is_refused(preset, value, data):
    entry = table = preset_table(preset)
    while True:
        key = data.draw(st.sampled_from(list(entry) if isinstance(entry, dict) else range(len(entry))))
        if not isinstance(entry[key], dict | list) or data.draw(st.integers(0, 5)) == 5:
            break
        entry = entry[key]
    entry[key] = value
    with suppress(InputError):
        assert job_from_table(parse(tomli_w.dumps(table))).model.sites


@seeded(200)
@given(junk=st.binary() | TEXTS.map(str.encode), start=st.integers(0, 500), length=st.integers(0, 500))
def test_any_damage_to_a_model_file_gives_a_job_or_is_refused(junk, start, length):
    text = job_to_toml(SQUARE).encode()
    with suppress(InputError):
        assert job_from_table(parse(decode(text[:start] + junk + text[start + length :]))).model.sites

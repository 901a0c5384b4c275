from collections import Counter
from itertools import product

import numpy as np
import pytest

from ccmengine.checks.description import symmetry_text
from ccmengine.core.problem import Site
from ccmengine.inputs.job_files import load_job
from ccmengine.model.hamiltonian.rotation import rotate
from ccmengine.model.hamiltonian.symmetry import identity, site_image
from ccmengine.model.lattice.bonds import locale_graph
from ccmengine.model.lattice.geometry import neighbour_shells, site_position
from tests.model import builders
from tests.model.builders import DOWN, UP, chain, in_xz_plane, model_of, preset_table

# (translations within the magnetic cell) x (point operations that keep the rotated Hamiltonian)
GROUP_SIZES = {
    "spin-half": 2 * 2,
    "ferrimagnet": 2,
    "square": 2 * 8,
    "honeycomb": 12,
    "triangular": 3 * 6,
    "cubic": 2 * 48,
    "kagome": 6,
    "kagome-sqrt3": 3 * 6,
    "j1j2-square-stripe": 2 * 4,
    "xy-square": 2 * 8,
}
RESTATEMENTS = [builders.shifted, builders.reordered, builders.lattice_rotated, builders.skewed]


def group_size(table):
    return len(rotate(model_of(table)).symmetry)


@pytest.mark.parametrize("name", GROUP_SIZES)
def test_the_group_does_not_depend_on_how_the_cell_is_written(name):
    table = preset_table(name)
    restated = [table, *(restate(table) for restate in RESTATEMENTS)]
    restated += [builders.to_four_digits(each) for each in restated[:4]]
    assert {group_size(each) for each in restated} == {GROUP_SIZES[name]}


@pytest.mark.parametrize(
    ("name", "cells"), [("spin-half", 2), ("honeycomb", 4), ("triangular", 4), ("cubic", 8)]
)
def test_an_enlarged_cell_gains_translations(name, cells):
    assert (
        group_size(builders.to_four_digits(builders.enlarged(preset_table(name))))
        == cells * GROUP_SIZES[name]
    )


@pytest.mark.parametrize("name", ["triangular", "kagome", "ladder", "square"])
def test_operations_are_distinct_isometries_that_form_a_group(name):
    table = preset_table(name)
    model = model_of(table if name == "ladder" else builders.shifted(builders.skewed(table)))
    group = rotate(model).symmetry
    cells = [(0, 0, 0), *map(tuple, np.eye(3, dtype=int)[: model.dimension].tolist())]
    probes = [Site(basis, cell) for basis in range(len(model.sites)) for cell in cells]

    def shape(sites):
        return tuple((site.basis, *np.subtract(site.cell, sites[0].cell)) for site in sites)

    def distances(sites):
        points = np.array([site_position(model, site) for site in sites])
        return np.linalg.norm(points[:, None] - points, axis=2)

    images = [[site_image(operation, site) for site in probes] for operation in group]
    shapes = {shape(sites) for sites in images}
    assert group[0] == identity(len(model.sites))
    assert len(shapes) == len(group)
    for sites in images:
        assert np.allclose(distances(sites), distances(probes))
    for operation, sites in product(group, images):
        assert shape([site_image(operation, site) for site in sites]) in shapes


@pytest.mark.parametrize("name", ["triangular", "kagome-sqrt3", "j1j2-square"])
@pytest.mark.parametrize("seed", range(4))
def test_four_digits_give_the_exact_terms_in_any_orientation(name, seed):
    table = preset_table(name)
    typed = builders.to_four_digits(builders.spins_rotated(table, seed) if seed else table)
    exact, found = rotate(model_of(table)), rotate(model_of(typed))
    assert (found.conserved, set(found.symmetry)) == (exact.conserved, set(exact.symmetry))
    for ours, theirs in zip(found.parts, exact.parts, strict=True):
        assert [term.factors for term in ours.terms] == [term.factors for term in theirs.terms]
        assert [term[0] for term in ours.terms] == pytest.approx(
            [term[0] for term in theirs.terms], abs=1e-13
        )


def test_a_spiral_that_fits_the_cell_keeps_its_translations_at_four_digits():
    spiral = chain((0.5,) * 7, in_xz_plane(*(3 * 360 / 7 * np.arange(7))))
    assert group_size(builders.to_four_digits(spiral)) == 7


DIMERISED = [{"sites": [1, 2], "j": "a"}, {"sites": [2, 1], "cell": [1], "j": "b"}]


@pytest.mark.parametrize(
    ("table", "size"),
    [
        (chain(field=[0, 0, "h"], parameters={"h": 0.0}), 2),
        (chain(bonds=DIMERISED, parameters={"a": 1.0, "b": 1.0}), 2),
        (chain(bonds=[{"sites": [1, 2], "j": 1.0}, {"sites": [2, 1], "cell": [1], "j": 1 + 1e-9}]), 2),
        (chain(bonds=[{"shell": 1, "j": 1.0}, {"sites": [1, 2], "locale": True}]), 2),
        (chain((0.5,) * 3, (UP, UP, DOWN), [{"shell": 1, "jz": 1.0}]), 2),
        (chain((0.5,) * 4, (UP, UP, DOWN, DOWN)), 4),
    ],
    ids=["field", "parameters", "weak dimerisation", "locale", "up-up-down", "up-up-down-down"],
)
def test_whatever_breaks_a_symmetry_removes_it(table, size):
    assert group_size(table) == size


def test_a_three_leg_tube_has_its_threefold_axis():
    table = chain(bonds=[{"shell": 1, "j": 1.0}])
    corners = [[0, np.cos(a), np.sin(a)] for a in 0.2 + np.radians([0, 120, 240])]
    table["site"] = [
        {**site, "offset": np.divide(c, 3**0.5).tolist()} for site in table["site"] for c in corners
    ]
    assert group_size(table) == 2 * 2 * 6


def test_symmetry_off_keeps_the_identity_and_the_conservation_law():
    problem = rotate(load_job("square").model, symmetry=False)
    assert (problem.symmetry, problem.conserved) == ((identity(2),), "sz")
    assert "no symmetry" in symmetry_text(problem)
    assert "16 symmetry operations" in symmetry_text(rotate(load_job("square").model))


@pytest.mark.parametrize(
    ("name", "squares", "neighbours"),
    [
        ("spin-half", [1, 4, 9, 16], [2, 2, 2, 2]),
        ("square", [1, 2, 4, 5], [4, 4, 4, 8]),
        ("honeycomb", [1, 3, 4, 7], [3, 6, 3, 6]),
        ("triangular", [1, 3, 4, 7], [6, 6, 6, 12]),
        ("kagome-sqrt3", [1, 3, 4, 7], [4, 4, 6, 8]),
        ("cubic", [1, 2, 3, 4], [6, 12, 8, 6]),
    ],
)
def test_shells_have_the_known_distances_and_coordination(name, squares, neighbours):
    model = model_of(builders.to_four_digits(builders.skewed(preset_table(name))))
    shells = neighbour_shells(model, 4)
    assert [shell.distance**2 for shell in shells] == pytest.approx(squares, rel=1e-3)
    for shell, expected in zip(shells, neighbours, strict=True):
        assert set(Counter(site.basis for pair in shell.pairs for site in pair).values()) == {expected}


@pytest.mark.parametrize("name", ["triangular", "kagome-sqrt3", "cubic"])
def test_four_digits_keep_even_the_farthest_shells(name):
    table = preset_table(name)
    exact, typed = (neighbour_shells(model_of(t), 100) for t in (table, builders.to_four_digits(table)))
    assert [shell.pairs for shell in typed] == [shell.pairs for shell in exact]


def test_the_file_chooses_the_locale():
    def lengths(*bonds):
        model = model_of(chain(bonds=bonds))
        return sorted(
            abs(site_position(model, a)[0] - site_position(model, b)[0]) for a, b in locale_graph(model)
        )

    first, second = {"shell": 1, "j": 1.0}, {"shell": 2, "j": 0.5}
    assert lengths(first, second) == [1, 1]
    assert lengths(first, {**second, "locale": True}) == [2, 2]
    assert lengths({**first, "locale": True}, {**second, "locale": True}) == [1, 1, 2, 2]
    assert lengths(first, {"sites": [1, 2], "locale": False}) == [1]

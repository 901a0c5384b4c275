"""One bond, term or site spread over the crystal, against the same model written out."""

import numpy as np
import pytest

from ccmengine.core.errors import InputError
from ccmengine.inputs.job_files import job_from_table, job_to_table
from ccmengine.model.hamiltonian.couplings import interactions
from ccmengine.model.hamiltonian.frames import g_tensors
from ccmengine.model.lattice.geometry import site_position
from ccmengine.model.lattice.supercells import Supercell, in_supercell
from tests.model.builders import DOWN, UP, model_of, preset_table
from tests.support.solving import converged

J1, J2, J3, J4 = -0.09, -0.22, -0.29, 0.01
# Ross, Savary, Gaulin and Balents, Phys. Rev. X 1, 021002 (2011), by the sublattices of a pair.
YTTERBIUM = {
    (0, 1): [[J2, J4, J4], [-J4, J1, J3], [-J4, J3, J1]],
    (0, 2): [[J1, -J4, J3], [J4, J2, J4], [J3, -J4, J1]],
    (0, 3): [[J1, J3, -J4], [J3, J1, -J4], [J4, J4, J2]],
    (1, 2): [[J1, -J3, J4], [-J3, J1, -J4], [-J4, J4, J2]],
    (1, 3): [[J1, J4, -J3], [-J4, J2, J4], [-J3, -J4, J1]],
    (2, 3): [[J2, -J4, J4], [J4, J1, -J3], [-J4, -J3, J1]],
}
CORNERS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])


def pyrochlore(exchange=YTTERBIUM[0, 1], **on_first):
    sites = [{"cartesian": (x / 8).tolist(), "spin": 0.5, "direction": [1, 0, 0]} for x in CORNERS]
    return {
        "lattice": {"vectors": [[0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]},
        "site": [sites[0] | on_first, *sites[1:]],
        "bond": [{"sites": [1, 2], "exchange": exchange, "images": True}],
    }


def exchanges(model):
    return [(x.sites, x.tensor(model.parameters)) for x in interactions(model) if x.kind == "exchange"]


def energy(table, label="LSUB4"):
    return converged(table, label).values["energy_per_site"]


def test_one_bond_gives_the_published_matrices_of_a_pyrochlore():
    found = exchanges(model_of(pyrochlore()))
    assert len(found) == 12
    for (first, second), matrix in found:
        assert matrix == pytest.approx(np.array(YTTERBIUM[first.basis, second.basis]), abs=1e-14)


def test_g_is_turned_to_each_sites_own_axis():
    def about(axis):
        return 4.32 * np.eye(3) + (1.8 - 4.32) * np.outer(axis, axis) / 3

    model = model_of(pyrochlore(g=about(CORNERS[0]).round(9).tolist(), ion="Yb3+", images=True))
    assert g_tensors(model, {}) == pytest.approx(np.array([about(axis) for axis in CORNERS]))
    assert {str(site.ion) for site in model.sites} == {"Yb3+"}


def test_what_symmetry_forbids_is_refused_with_the_allowed_form():
    with pytest.raises(InputError, match=r'allows exchange = \[\["a", 0, 0\].*dm = \[0, "d", "-d"\]'):
        model_of(pyrochlore([[1, 0, 0], [0, 2, 0], [0, 0, 3]]))
    with pytest.raises(InputError, match=r'site.*allows the matrix \[\["a", "b", "b"\]'):
        model_of(pyrochlore(g=[[2, 0, 0], [0, 2, 0], [0, 0, 3]], images=True))


def test_a_kitaev_gamma_honeycomb_takes_one_bond():
    """The layer lies across [111] of the spins' axes. Its ligands remove the mirror in its plane."""
    table = preset_table("kitaev-gamma")
    lattice = {"vectors": [[1, 1, -2], [-1, 2, -1]], "operations": ["-x-y,x,z", "y,x,-z", "-x,-y,-z"]}
    sites = [site | {"position": [x, x]} for site, x in zip(table["site"], ("1/3", "-1/3"), strict=True)]
    bond = {"sites": [1, 2], "cell": [1, 1], "exchange": table["bond"][0]["exchange"], "images": True}
    short = table | {"lattice": lattice, "site": sites, "bond": [bond]}
    assert energy(short) == pytest.approx(energy(table), abs=1e-11)
    with pytest.raises(InputError, match="give operations"):
        model_of(short | {"lattice": {"vectors": lattice["vectors"]}})


def test_the_dm_vector_of_a_kagome_circulates_round_every_triangle():
    sites = [{"position": x, "spin": 0.5} for x in ([0, 0], [0.5, 0], [0, 0.5])]
    bond = {"sites": [1, 2], "j": 1, "dm": [0, 0, 0.2], "images": True}
    model = model_of({"lattice": {"vectors": [[2, 0], [1, "sqrt(3)"]]}, "site": sites, "bond": [bond]})
    found = exchanges(model)
    assert len(found) == 6
    for (first, second), matrix in found:
        assert matrix[0, 1] == pytest.approx(0.2 if (second.basis - first.basis) % 3 == 1 else -0.2)


def test_a_supercell_keeps_the_images_of_the_smaller_cell():
    def by_separation(model):
        found = {}
        for (first, second), matrix in exchanges(model):
            apart = np.subtract(site_position(model, second), site_position(model, first))
            ends = [tuple(np.rint(8 * np.array(site_position(model, x))) % 4) for x in (first, second)]
            found[ends[0], *apart.round(6)], found[ends[1], *(-apart).round(6)] = matrix, matrix.T
        return found

    small = model_of(pyrochlore())
    large = in_supercell(small, Supercell(((2, 0, 0), (0, 1, 0), (0, 0, 1))))
    assert len(exchanges(large)) == 24
    own, expected = by_separation(large), by_separation(small)
    assert own.keys() == expected.keys()
    assert all(own[key] == pytest.approx(expected[key], abs=1e-12) for key in own)


def test_the_images_of_a_term_count_once_each():
    def with_terms(*terms):
        sites = [{"position": x, "spin": 0.5, "direction": d} for x, d in (([0, 0], UP), ([0.5, 0.5], DOWN))]
        lattice, ring = {"vectors": [[1, 1], [1, -1]]}, "dot(s1, s2)*dot(s3, s4)"
        listed = [{"operator": ring, "coupling": -0.3, **term} for term in terms]
        return {"lattice": lattice, "site": sites, "bond": [{"shell": 1, "j": 1}], "term": listed}

    def on(*points):
        cells = [[(x - (x + y) % 2 + y) // 2, (x - (x + y) % 2 - y) // 2] for x, y in points]
        return {"sites": [1 + (x + y) % 2 for x, y in points], "cells": cells}

    shapes = ((0, 0), (1, 0), (0, 1), (1, 1)), ((0, 0), (0, 1), (1, 0), (1, 1))
    written = [on(*((x + step, y) for x, y in shape)) for shape in shapes for step in (0, 1)]
    spread = with_terms(written[0] | {"images": True})
    assert energy(spread) == pytest.approx(energy(with_terms(*written)), abs=1e-12)
    job = job_from_table(spread)
    assert job_from_table(job_to_table(job)) == job

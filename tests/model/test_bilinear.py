"""Whole calculations with any bilinear term and any model state, and so with complex amplitudes."""

from math import atan, hypot

import numpy as np
import pytest

from ccmengine.core.errors import InputError
from ccmengine.inputs.job_files import job_from_table, job_to_table
from ccmengine.model.hamiltonian.rotation import rotate
from tests.model.builders import UP, chain, model_of, preset_table, random_rotation, spiral
from tests.model.dense import Ring
from tests.model.materials import with_solve
from tests.support.solving import converged, make_job, solve


def random_molecule(spins, seed):
    """Separate dimers or triangles, with a field that keeps the ground state near the model state."""
    rng = np.random.default_rng(seed)
    pairs = [[1, 2], [3, 2], [1, 3]][: 2 * len(spins) - 3]
    bonds = [
        {
            "sites": pair,
            "exchange": rng.normal(size=(3, 3)).tolist(),
            "dm": rng.normal(size=3).tolist(),
            "locale": True,
        }
        for pair in pairs
    ]
    table = chain(spins, rng.normal(size=(len(spins), 3)).tolist(), bonds)
    for site in table["site"]:
        half = 0.2 * rng.normal(size=(3, 3))
        direction = site["direction"] / np.linalg.norm(site["direction"])
        site |= {"field": (4 * direction).tolist(), "anisotropy": (half + half.T).tolist()}
    return table


def globally_rotated(table, matrix):
    def turned(key, value):
        if key in ("direction", "field", "dm"):
            return (matrix @ value).tolist()
        return (matrix @ value @ matrix.T).tolist() if key in ("exchange", "anisotropy") else value

    return table | {
        kind: [{key: turned(key, x) for key, x in each.items()} for each in table[kind]]
        for kind in ("site", "bond")
    }


@pytest.mark.parametrize(
    ("spins", "seed"), [((0.5, 0.5), 0), ((1, 1.5), 1), ((0.5, 0.5, 0.5), 2), ((0.5, 1, 0.5), 3)]
)
def test_molecules_match_exact_diagonalisation(spins, seed):
    table = random_molecule(spins, seed)
    ring = Ring(table, cells=1)
    energies, states = np.linalg.eigh(ring.laboratory_hamiltonian())
    moment = [(states[:, 0].conj() @ each @ states[:, 0]).real for each in np.mean(ring.spins, axis=0)]
    point = converged(table, f"LSUB{len(spins)}", measure="moment,gap")
    assert rotate(model_of(table)).is_complex
    assert (point.values["energy_per_site"], point.values["imaginary_energy"]) == (
        pytest.approx(energies[0] / len(spins), abs=1e-10),
        0,
    )
    assert [point.values[f"moment_{axis}"] for axis in "xyz"] == pytest.approx(moment, abs=1e-9)
    assert (point.values["gap"], point.doubt) == (pytest.approx(energies[1] - energies[0], abs=1e-8), "")


def kitaev_gamma():
    table = preset_table("kitaev-gamma")
    numbers = {"k": -1.0, "gamma": 0.3, 0: 0.0}
    for bond in table["bond"]:
        bond["exchange"] = [[numbers[entry] for entry in row] for row in bond["exchange"]]
    return {
        **table,
        "parameters": {},
        "site": [{**site, "field": [2 / 3**0.5] * 3} for site in table["site"]],
    }


@pytest.mark.parametrize("seed", range(3))
def test_a_global_rotation_changes_nothing(seed):
    point = converged(globally_rotated(kitaev_gamma(), random_rotation(seed)), "LSUB4", measure="ss:1")
    assert (point.values["energy_per_site"], point.values["m"]) == pytest.approx(
        (-1.05157849, 0.99849049), abs=1e-8
    )
    plain = converged("kitaev-gamma", "LSUB4", measure="ss:1")
    assert (point.n_f, point.values) == (plain.n_f, pytest.approx(plain.values, abs=1e-10))


def test_a_uniform_dm_chain_is_a_rotated_xxz_chain():
    dm, bonds = (
        0.4,
        [{"sites": [1, 2], "j": 1, "delta": 1.6}, {"sites": [2, 1], "cell": [1], "j": 1, "delta": 1.6}],
    )
    xxz = [{"shell": 1, "j": hypot(1, dm), "delta": 1.6 / hypot(1, dm)}]
    along_z = converged(chain(bonds=[{**bond, "dm": [0, 0, dm]} for bond in bonds]), "LSUB6").values
    assert along_z == pytest.approx(
        converged(chain(bonds=xxz), "LSUB6").values | {"imaginary_energy": 0}, abs=1e-10
    )

    easy_plane = chain(
        (1,), [[1, 0, 0]], [{"sites": [1, 1], "cell": [1], "j": 1, "dm": [0, 0, dm]}], parameters={"q": 3}
    )
    table = spiral(easy_plane, UP, "q")
    table["state"]["optimise"] = "q"
    found = converged(table, "SUB4-4").values
    plain = converged(
        chain((1, 1), ([1, 0, 0], [-1, 0, 0]), [xxz[0] | {"delta": 1 / hypot(1, dm)}]), "SUB4-4"
    ).values
    assert (found["q"], found["energy_per_site"]) == pytest.approx(
        (np.pi + atan(dm), plain["energy_per_site"]), abs=1e-8
    )


def test_a_staggered_dm_chain_with_anisotropy_has_the_known_canting():
    directions = (["sin(phi)", 0, "cos(phi)"], ["sin(phi)", 0, "-cos(phi)"])
    bonds = [{"shell": 1, "sites": [1, 2], "j": 1, "dm": [0, -0.2, 0]}]
    table = chain(
        (1, 1), directions, bonds, anisotropy=np.diag([0.1, 0.3, -0.5]).tolist(), parameters={"phi": 0.1}
    )
    values = converged({**table, "state": {"optimise": ["phi"]}}, "LSUB3", measure="moment").values
    expected = {"energy_per_site": -1.56044019, "m": 0.87035898, "phi": 0.09093349, "moment_x": 0.07907978}
    assert {column: values[column] for column in expected} == pytest.approx(expected, abs=2e-8)


def test_an_imaginary_energy_is_shown_and_doubted():
    point = converged(random_molecule((0.5, 0.5, 0.5), 2), "SUB2-3")
    assert abs(point.values["imaginary_energy"]) > 1e-7
    assert (point.doubt, "imaginary part" in point.note) == ("complex-energy", True)


@pytest.mark.parametrize(
    ("name", "measure"),
    [
        ("triangular", "gap,moment,szsz:2,stiffness"),
        ("kagome-dm", "ss:1,stiffness,derivatives:dz"),
        ("kitaev-gamma", "gap,moment,szsz:1"),
        ("kitaev-heisenberg", "susceptibility,szsz:1"),
        ("triangular-field-y", "moment,derivatives:h"),
    ],
)
def test_symmetries_with_phases_change_the_count_and_no_value(name, measure):
    whole, lattice, none = (
        converged(name, "LSUB4", measure=measure, symmetry=used) for used in (True, "lattice", False)
    )
    assert whole.n_f <= lattice.n_f <= none.n_f
    assert whole.n_f < lattice.n_f or name == "triangular-field-y"
    assert whole.values == pytest.approx(lattice.values, abs=1e-7)
    assert whole.values == pytest.approx(none.values, abs=1e-7)


def test_a_complex_model_has_the_fold_of_its_real_twin():
    def fold(table):
        (found,) = solve(make_job(table, "SUB6-6", sweep="delta=1.5:0:0.5")).critical_points
        return found.value

    bonds = [
        {"sites": ends, "cell": [cell], "jx": 0.6, "jy": 0.6, "jz": "delta", "dm": [0, 0, 0.8]}
        for ends, cell in (([1, 2], 0), ([2, 1], 1))
    ]
    twisted = chain((1, 1), bonds=bonds, parameters={"delta": 1})
    assert rotate(model_of(twisted)).is_complex
    assert fold(twisted) == pytest.approx(fold("spin-one"), abs=1e-6)


@pytest.mark.parametrize(
    "bond",
    [
        {"shell": 1, "dm": [0, 0, 1]},
        {"distance": 2, "sites": [1, 1], "dm": [0, 0, 1]},
        {"shell": 1, "exchange": [[0, 1, 0], [0, 0, 0], [0, 0, 1]]},
    ],
)
def test_a_directed_term_needs_a_direction(bond):
    with pytest.raises(InputError, match=r"bond's direction.*sites = \[1, .\] and cell = "):
        job_from_table(chain(bonds=[bond]))


def test_anisotropy_must_be_symmetric():
    with pytest.raises(InputError, match="must be symmetric"):
        job_from_table(chain((1, 1), anisotropy=[[0, 1, 0], [0, 0, 0], [0, 0, 0]]))


def test_every_new_key_survives_saving():
    job = job_from_table(with_solve(random_molecule((1, 1, 1), 0), singles=False, symmetry="lattice"))
    assert job_from_table(job_to_table(job)) == job

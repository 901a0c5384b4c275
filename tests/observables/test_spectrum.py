"""Bands and weights against independent values, exact results, supercells and spin-wave theory."""

import numpy as np
import pytest

from ccmengine.jobs import plan
from ccmengine.model.lattice.momenta import momentum_path
from ccmengine.observables.excitations import bands
from ccmengine.observables.excitations.branches import branch_problems
from tests.model.builders import DOWN, UP, chain, enlarged, in_xz_plane, preset_table, shifted, stretched
from tests.model.dense import Ring
from tests.support.comparing import table_of
from tests.support.models import GENERAL
from tests.support.solving import converged, make_job, solve
from tests.support.spin_waves import spin_wave_bands

PI = np.pi


def modes_at(model, label, momenta, **options):
    point = converged(model, label, path=[list(k) for k in momenta], path_points=1, **options)
    assert "converge" not in point.note
    return [[mode for mode in point.modes if mode.step == step] for step in range(len(momenta))]


def poles(energies, weights):
    """Energies that have weight, each once, with all of it."""
    energies, weights = np.asarray(energies), np.asarray(weights)
    totals = {round(e, 6): weights[np.abs(energies - e) < 1e-6].sum() for e in sorted(energies)}
    return {energy: weight for energy, weight in totals.items() if abs(weight) > 1e-7}


# From a separate, plain implementation.
@pytest.mark.parametrize(
    ("model", "label", "lowest"),
    [
        ("square", "LSUB2", {(PI, 0): 2.59332591, (PI / 2, 0): 2.29666295}),
        ("square", "LSUB4", {(PI, 0): 2.39616833, (PI / 2, PI / 2): 2.45046737, (PI / 2, 0): 2.11653371}),
        ("spin-half", "LSUB6", {(PI / 2,): 1.62051130, (PI / 4,): 1.12737461}),
        ("ferrimagnet", "SUB4-4", {(PI / 2,): 1.26252582, (PI / 4,): 0.76061626}),
        ("triangular", "LSUB3", {(PI, PI / 3**0.5): 0.74450066, (1, 0): 0.72905426}),
        ("kitaev-gamma", "LSUB4", {(0, 0): 1.36225111, (1 / 3**0.5, 0.5 / 3**0.5): 1.43131142}),
    ],
)
def test_lowest_energies(model, label, lowest):
    modes = modes_at(model, label, lowest)
    assert [step[0].energy for step in modes] == pytest.approx(list(lowest.values()), abs=1e-7)
    sites = len(preset_table(model)["site"])
    assert all([m.band for m in step if m.band] == list(range(1, sites + 1)) for step in modes)


@pytest.mark.parametrize("spin", [0.5, 2])
def test_the_ferromagnet_is_exact(spin):
    site = {"position": [0, 0], "spin": spin, "direction": UP, "field": [0, 0, 0.3]}
    table = {"lattice": {"vectors": [[1, 0], [0, 1]]}, "site": [site], "bond": [{"shell": 1, "j": -1.0}]}
    point = converged(table, "SUB4-4", measure="spectrum")
    assert len(point.modes) == 31
    for mode in point.modes:
        exact = 0.3 + 2 * spin * (2 - np.cos(mode.momentum[:2]).sum())
        found = mode.energy, mode.weight, mode.structure_factor, mode.one_flip_share
        assert found == pytest.approx((exact, spin, spin, 1), abs=1e-12)


def pieces(spins, directions, pairs, couplings, **on_sites):
    bonds = [{"sites": pair, "locale": True, **couplings} for pair in pairs]
    return chain(spins, directions, bonds, **on_sites)


_DIMER, _RING = [[1, 2]], [[1, 2], [2, 3], [3, 4], [4, 1]]
_XYZ = {"jx": 0.9, "jy": 0.4, "jz": 1.3}
PIECES = {
    "dimer": pieces((0.5, 0.5), (DOWN, UP), _DIMER, {"j": 1.0}),
    "unlike dimer": pieces((1.5, 1), (UP, DOWN), _DIMER, {"j": 1.0, "delta": 1.2}, field=[0, 0, 0.1]),
    "biquadratic dimer": pieces((1, 1), (UP, DOWN), _DIMER, {**_XYZ, "biquadratic": -0.1}, d=-0.2),
    "canted dimer": pieces((0.5, 1), in_xz_plane(-120, 20), _DIMER, _XYZ, field=[0.3, 0, 0.5]),
    "complex dimer": pieces(
        (0.5, 1), (DOWN, UP), _DIMER, {**_XYZ, "dm": [0.2, 0.1, 0.1]}, field=[0.1, 0.2, 0.5]
    ),
    "plaquette": pieces((0.5,) * 4, (DOWN, UP) * 2, _RING, {"j": 1.0}),
    "xyz plaquette": pieces((0.5,) * 4, (DOWN, UP) * 2, _RING, _XYZ),
}


@pytest.mark.parametrize("name", PIECES)
def test_isolated_pieces_match_exact_diagonalisation(name):
    table, momenta = PIECES[name], [(0.0,), (0.7,), (2.9,)]
    ring, count = Ring(table, 1), len(table["site"])
    energies, states = np.linalg.eigh(ring.laboratory_hamiltonian())
    conserves_sz = "j" in table["bond"][0]
    for (k,), modes in zip(momenta, modes_at(table, f"LSUB{count}", momenta), strict=True):
        wave = np.tensordot(np.exp(1j * k * np.arange(count)), ring.spins, 1) / count**0.5
        weights = np.abs(states.conj().T @ wave @ states[:, 0])[:, 1:] ** 2
        assert modes[0].structure_factor == pytest.approx(weights.sum(), abs=1e-9)
        seen = weights[:2].sum(axis=0) if conserves_sz else weights.sum(axis=0)  # a magnon changes Sz
        assert modes[0].energy == pytest.approx(energies[1] - energies[0], abs=1e-9)
        for mode in modes:
            level = np.abs(energies[1:] - energies[0] - mode.energy) < 1e-8
            assert level.any()
            alike = sum(other.energy == mode.energy for other in modes)
            assert alike * mode.weight == pytest.approx(seen[level].sum(), abs=1e-9)


def test_the_transverse_ising_chain_approaches_its_exact_band():
    momenta = np.linspace(0, PI, 5)
    exact = np.sqrt(1.25 - np.cos(momenta))
    errors = [
        np.abs(
            [step[-1].energy for step in modes_at("transverse-ising", label, momenta[:, None])] - exact
        ).max()
        for label in ("LSUB4", "LSUB8", "LSUB12")
    ]
    assert errors[2] < errors[1] / 10 < errors[0] / 100
    assert errors[2] < 1e-4


@pytest.mark.parametrize(
    ("model", "label", "boundary", "options"),
    [
        ("spin-one", "LSUB4", [(PI / 2,)], {}),
        ("j1j2-chain", "LSUB8", [(PI / 2,)], {"set": "j2=0.3"}),
        ("ferrimagnet", "SUB6-6", [(PI / 2,)], {}),
        ("square", "LSUB4", [(PI / 2, PI / 2), (PI / 2, -PI / 2), (PI, 0)], {}),
        ("square-field", "LSUB3", [(PI / 2, PI / 2), (PI / 2, -PI / 2), (PI, 0)], {}),
    ],
)
def test_a_supercell_folds_the_same_bands(model, label, boundary, options):
    momenta, larger = [(0.0,) * len(boundary[0]), *boundary], enlarged(preset_table(model))
    small = modes_at(model, label, momenta, **options)
    (folded,) = modes_at(larger, label, momenta[1:2], **options)
    assert [m.energy for m in folded] == pytest.approx(sorted(table_of(small)[:, 0]), abs=1e-6)
    assert poles(*table_of([folded])[:, :2].T) == pytest.approx(
        poles(*table_of(small[1:2])[:, :2].T), abs=1e-6
    )
    assert folded[0].structure_factor == pytest.approx(small[1][0].structure_factor, abs=1e-8)


def test_a_commensurate_momentum_has_its_supercells_gap():
    """Frustration puts the lowest mode of the polarised chain at k = 2 pi / 3."""
    bonds = [{"shell": 1, "jz": 0.6, "jy": 0.1}, {"shell": 2, "jz": 0.3, "locale": False}]
    table = chain((0.5,), ([1, 0, 0],), bonds, field=[1.5, 0, 0])
    centre, third = modes_at(table, "LSUB6", [(0,), (2 * PI / 3,)])
    assert third[0].energy < centre[0].energy - 0.1
    gap = converged(enlarged(table, 3), "LSUB6", measure="gap").values["gap"]
    assert third[0].energy == pytest.approx(gap, abs=1e-8)


@pytest.mark.parametrize(
    ("table", "label", "boundary"),
    [
        (GENERAL["biquadratic"][0], "LSUB4", (PI / 2,)),
        (
            chain(
                (1,), in_xz_plane(80), [{"shell": 1, "j": 0.4, "biquadratic": 0.1}], d=0.5, field=[3, 0, 1]
            ),
            "LSUB3",
            (PI,),
        ),
        (preset_table("square-field"), "LSUB4", (PI / 2, PI / 2)),
    ],
)
def test_the_gap_of_a_doubled_cell_is_the_lowest_mode(table, label, boundary):
    modes = modes_at(table, label, [np.zeros(len(boundary)), boundary])
    gap = converged(stretched(table), label, measure="gap").values["gap"]
    assert min(step[0].energy for step in modes) == pytest.approx(gap, abs=1e-6)


def test_branches_that_are_images_at_another_momentum():
    """On this checkerboard a quarter turn exchanges the sublattices, and splits the two bands."""
    table = preset_table("square")
    diagonals = [{"sites": [1, 1], "cell": [1, 0], "j": -0.3}, {"sites": [2, 2], "cell": [0, 1], "j": -0.3}]
    table["bond"] += diagonals
    on, off = (table_of(modes_at(table, "LSUB4", [(1.0, 0.6)], symmetry=used)) for used in (True, False))
    assert len(branch_problems(plan.make_plan(make_job(table)).problem)) == 1
    assert on[1, 0] - on[0, 0] > 0.05
    assert on == pytest.approx(off, abs=1e-7)


def test_a_spiral_gives_the_laboratory_weights_of_its_magnetic_cell():
    k, pitch = np.array([0.9, 0.4]), np.array([4 * PI / 3, 0])
    table = preset_table("triangular-spiral") | {"parameters": {"kappa": 1.0}}
    table["state"] = {"axis": [0, 1, 0], "turn": ["4*pi/3", "2*pi/3"]}
    (own,), (below,), (above,) = modes_at(table, "LSUB3", [k, k - pitch, k + pitch])
    (cell,) = modes_at("triangular", "LSUB3", [k])
    along_axis = own.weight - own.weight_minus - own.weight_plus
    seen = sorted(
        [(own.energy, along_axis), (below.energy, below.weight_plus), (above.energy, above.weight_minus)]
    )
    assert table_of([cell])[:, :2] == pytest.approx(np.array(seen), abs=1e-8)


@pytest.mark.parametrize(
    ("model", "label", "field"),
    [
        ("square", "SUB2-12", {}),
        ("triangular-spiral", "SUB2-10", {}),
        ("triangular-umbrella", "SUB2-8", {"h": 2000}),
        ("kitaev-gamma", "SUB2-8", {"h": 1500}),
    ],
)
def test_large_spins_give_spin_wave_theory(model, label, field):
    job = make_job(model, label, spin=500, path=[(2.0, 0.7)], set=field)
    energies, weights = spin_wave_bands(job.model, {}, momentum_path(job).momenta)
    modes = [mode for mode in solve(job).points[0].modes if mode.band]
    assert [mode.energy for mode in modes] == pytest.approx(energies[0], rel=5e-3)
    assert [mode.weight for mode in modes] == pytest.approx(weights[0], rel=0.02, abs=1e-3 * weights.max())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "label", "options"),
    [
        ("honeycomb", "LSUB6", {}),
        ("j1j2-square", "LSUB4", {"set": "j2=0.6"}),
        ("square-ferrimagnet", "SUB5-5", {}),
        ("triangular", "LSUB4", {}),
        ("triangular-umbrella", "LSUB4", {}),
        ("kagome", "LSUB4", {}),
    ],
)
def test_symmetry_and_the_iterative_search_change_nothing(model, label, options, monkeypatch):
    momenta = [(0, 0), (0.9, 0.4), (1.1, 0.5), (PI, 0)]
    monkeypatch.setattr(bands, "DENSE_LIMIT", 30)
    found = table_of(modes_at(model, label, momenta, **options))
    monkeypatch.setattr(bands, "DENSE_LIMIT", 2000)
    dense = table_of(modes_at(model, label, momenta, symmetry=False, **options))
    assert found[:, 0] == pytest.approx(dense[:, 0], abs=1e-8)
    assert found == pytest.approx(dense, abs=2e-5)


@pytest.mark.parametrize("rounding", [bands._ROUNDING, 0.0], ids=["confirmed", "searched again"])
@pytest.mark.parametrize(
    ("model", "label", "unit"),
    [
        ("honeycomb", "LSUB6", 1.0),
        ("honeycomb", "LSUB6", 1e-45),
        ("triangular", "LSUB4", 1.0),
        pytest.param("triangular-umbrella", "LSUB4", 1.0, marks=pytest.mark.slow),
    ],
)
def test_a_search_in_single_precision_gives_the_same_modes(model, label, unit, rounding, monkeypatch):
    momenta, table = [(0.9, 0.4), (1.1, 0.5), (PI, 0)], preset_table(model)
    expected = table_of(modes_at(table, label, momenta))
    if unit != 1:  # which single precision cannot hold
        table["bond"][0]["j"] = unit
    searches, search = [], bands._search_both
    monkeypatch.setattr(bands, "_search_both", lambda *given: searches.append(given) or search(*given))
    for name, value in {"DENSE_LIMIT": 30, "_LARGE": 30, "_ROUNDING": rounding}.items():
        monkeypatch.setattr(bands, name, value)
    found = table_of(modes_at(table, label, momenta))
    precisions = {"single" if name.endswith("rough") else "double" for *_, name in searches}
    assert precisions == ({"double"} if unit != 1 else {"single"} if rounding else {"single", "double"})
    assert found[:, 0] / unit == pytest.approx(expected[:, 0], abs=1e-7)
    assert found[:, 1:] == pytest.approx(expected[:, 1:], abs=3e-4)


def test_the_cells_of_the_listed_sites_change_nothing():
    momenta, table = [(0.9, 0.4), (3.0, -1.0)], preset_table("triangular")
    moved = table_of(modes_at(shifted(table), "LSUB3", momenta))
    assert moved == pytest.approx(table_of(modes_at(table, "LSUB3", momenta)), abs=1e-9)


def test_a_bound_state_below_the_magnon_is_band_zero():
    """A strong easy axis binds two flips on one site."""
    table = chain((1,), (UP,), [{"shell": 1, "jx": -0.2, "jy": -0.1, "jz": -0.1}], d=-2.0, field=[0, 0, 0.2])
    ((bound, magnon),) = modes_at(table, "LSUB5", [(1.0,)])
    assert (bound.band, magnon.band) == (0, 1)
    assert bound.energy == pytest.approx(0.8, abs=0.05)
    assert magnon.energy == pytest.approx(2.4 - 0.3 * np.cos(1), abs=0.05)
    assert abs(bound.one_flip_share) < 1e-6
    assert magnon.one_flip_share > 0.9


_EASY_PLANE = [[3, 0, 0], [0, 0, 0], [0, 0, 0]]
_XYZ_FERROMAGNET = [{"shell": 1, "jx": -0.5, "jy": -0.2, "jz": -1.0}]


@pytest.mark.parametrize("limits", [{}, {"DENSE_LIMIT": 10}, {"DENSE_LIMIT": 10, "_LARGE": 10}], ids=str)
@pytest.mark.parametrize(
    ("table", "label", "listed"),
    [
        (chain((1,), (UP,), _XYZ_FERROMAGNET, d=-2.0), "LSUB5", {0, 1}),
        (chain((1, 1), (DOWN, UP), [{"shell": 1, "jx": 1.0, "jy": 0.7, "jz": 1.2}]), "SUB6-6", {1, 2}),
        (
            chain((1,), (UP,), [{"shell": 1, "j": -1.0}], anisotropy=_EASY_PLANE, field=[0, 0, 1]),
            "LSUB5",
            {1, 2},
        ),
        (chain((0.5,), (UP,), _XYZ_FERROMAGNET), "LSUB1", {1}),
    ],
    ids=["bound pair", "magnons alone", "longitudinal mode", "no pairs"],
)
def test_odd_and_even_flips_apart_give_the_modes_that_they_give_together(
    table, label, listed, limits, monkeypatch
):
    def solved():
        monkeypatch.setattr(plan, "_unfolds_gap", lambda cell: True)
        return converged(table, label, path="0; 1; pi", path_points=1, measure="spectrum,gap")

    with monkeypatch.context() as patch:
        patch.setattr(plan, "wave_branches", branch_problems)
        patch.setattr(bands, "DENSE_LIMIT", 2000)
        together = solved()
    for name, value in limits.items():
        monkeypatch.setattr(bands, name, value)
    apart = solved()
    assert {mode.band for mode in apart.modes} == listed
    assert apart.values["gap"] == pytest.approx(together.values["gap"], abs=1e-9)
    assert table_of([apart.modes]) == pytest.approx(table_of([together.modes]), abs=3e-4 if limits else 1e-9)


@pytest.mark.parametrize("field", [[0, 0, 0.3], [0, 0.001, 0.3]], ids=["parity", "no law"])
def test_a_longitudinal_mode_beside_a_magnon_is_listed(field, monkeypatch):
    table = chain(
        (1,), (UP,), [{"shell": 1, "j": -1.0}], anisotropy=np.diag([1.94, 0, 0]).tolist(), field=field
    )
    monkeypatch.setattr(bands, "DENSE_LIMIT", 2000)
    (dense,) = modes_at(table, "LSUB5", [(2.28,)])
    assert [mode.band for mode in dense] == [1, 2]
    assert abs(dense[1].energy - dense[0].energy) < 0.015
    monkeypatch.setattr(bands, "DENSE_LIMIT", 10)
    assert table_of(modes_at(table, "LSUB5", [(2.28,)])) == pytest.approx(table_of([dense]), abs=3e-4)


def test_complex_energies_are_flagged():
    point = converged("spin-half", "LSUB6", set="delta=-0.5", path="G", measure="gap")
    assert point.modes[0].imaginary
    assert point.modes[0].energy == pytest.approx(point.values["gap"], abs=1e-9)
    assert "a mode's energy is the real part of a complex eigenvalue at 1 of 1 momenta" in point.note

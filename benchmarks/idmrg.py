"""The ferrimagnetic chain by ccmtui and by TeNPy's iDMRG, as whole processes in turn.

pip install physics-tenpy && python -m benchmarks.idmrg

With the argument `limits`, it prints the iDMRG values that calibration_models.toml holds.
"""

import statistics
import sys
from collections.abc import Mapping, Sequence

EXACT_ENERGY, EXACT_M1 = -0.7270469474, 0.58497432  # iDMRG, unchanged from bond dimension 24 to 128
BOND_DIMENSION = 16
REPEATS = 7
MOST_SWEEPS = 100
CHAINS = {
    "ladder, j_rung = 2": ((0.5, 0.5), {(0, 1): 2, (0, 2): 1, (1, 2): 1}),
    "J1-J2 chain, j2 = 0.2": ((0.5, 0.5), {(0, 1): 1, (1, 1): 1, (0, 2): 0.2, (1, 2): 0.2}),
    "J1-J2 chain, j2 = 0.4": ((0.5, 0.5), {(0, 1): 1, (1, 1): 1, (0, 2): 0.4, (1, 2): 0.4}),
    "alternating chain": ((0.5, 0.5), {(0, 1): 1, (1, 1): 0.6}),
    "frustrated ferrimagnet": ((0.5, 1), {(0, 1): 1, (1, 1): 1, (0, 2): 0.15, (1, 2): 0.15}),
}


def idmrg(
    spins: Sequence[float], couplings: Mapping[tuple[int, int], float], bond_dimension: int
) -> tuple[float, float]:
    """E/N and the first site's M. `couplings` maps a site of the cell and a distance to their exchange."""
    from tenpy.algorithms.dmrg import TwoSiteDMRGEngine
    from tenpy.models.lattice import Lattice
    from tenpy.models.model import CouplingModel, MPOModel
    from tenpy.networks.mps import MPS
    from tenpy.networks.site import SpinSite, set_common_charges

    sites = [SpinSite(spin, conserve="Sz") for spin in spins]
    set_common_charges(sites)
    lattice = Lattice([1], sites, bc="periodic", bc_MPS="infinite")
    terms = CouplingModel(lattice)
    for (first, distance), j in couplings.items():
        cells, second = divmod(first + distance, len(sites))
        terms.add_coupling(j / 2, first, "Sp", second, "Sm", [cells], plus_hc=True)
        terms.add_coupling(j, first, "Sz", second, "Sz", [cells])
    state = MPS.from_product_state(lattice.mps_sites(), ["down", "up"], bc="infinite", unit_cell_width=1)
    options = {
        "trunc_params": {"chi_max": bond_dimension, "svd_min": 1e-10},
        "max_E_err": 1e-9,
        "max_sweeps": MOST_SWEEPS,
        "mixer": any(distance > 1 for _, distance in couplings),
    }
    energy, _ = TwoSiteDMRGEngine(state, MPOModel(lattice, terms.calc_H_MPO()), options).run()
    return energy, abs(state.expectation_value("Sz")[0]) / spins[0]


def print_limits() -> None:
    for name, (spins, couplings) in CHAINS.items():
        for bond_dimension in (32, 64):
            print(name, bond_dimension, *idmrg(spins, couplings, bond_dimension), flush=True)


def compare() -> None:
    from benchmarks.run import paper_job, print_header, print_row
    from benchmarks.timing import time_process, time_run

    ours, theirs = [], []
    for _ in range(REPEATS + 1):
        ours.append(time_run(paper_job()))
        theirs.append(time_process([sys.executable, "-m", "benchmarks.idmrg", "solve"], {}))
    values = ours[-1].points[-1].values
    rows = {
        "ccmtui, SUB2-2 to SUB10-10": (
            [timing.seconds for timing in ours],
            values["energy_per_site"],
            values["m1"],
        ),
        f"TeNPy iDMRG, chi = {BOND_DIMENSION}": (
            [run[0] for run in theirs],
            *map(float, theirs[-1][2].split()),
        ),
    }
    print_header("Method", "Whole process, s", "Error in E/N", "Error in M1")
    for name, (seconds, energy, m1) in rows.items():
        # The first run of each only warms the caches.
        errors = abs(energy - EXACT_ENERGY), abs(m1 - EXACT_M1)
        print_row(name, f"{statistics.median(seconds[1:]):.2f}", *(f"{error:.1e}" for error in errors))


if __name__ == "__main__":
    if sys.argv[1:] == ["solve"]:
        print(*idmrg((0.5, 1), {(0, 1): 1, (1, 1): 1}, BOND_DIMENSION))
    elif sys.argv[1:] == ["limits"]:
        print_limits()
    else:
        compare()

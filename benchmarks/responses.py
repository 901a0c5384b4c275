"""What checks, responses, optimised angles and complex amplitudes cost. Run as `python -m benchmarks.responses`."""

import time
from dataclasses import replace
from statistics import median

from benchmarks.timing import time_run
from ccmengine.checks.warnings import model_warnings
from ccmengine.inputs.job_files import job_from_table, load_job
from ccmengine.inputs.options import apply_options
from ccmengine.model.files.presets import preset_names
from ccmengine.model.hamiltonian.rotation import rotate
from ccmengine.model.model import Job

_OPTIMISED = (("square-field", 8), ("triangular-spiral", 7), ("triangular-field-v", 7))


def at_fixed_angles(job: Job, optimum: dict[str, float]) -> Job:
    model = replace(job.model, optimise=(), parameters={**job.model.parameters, **optimum})
    return Job(model, replace(job.settings, singles=False))


def chain(dm: float) -> Job:
    """A uniform Dzyaloshinskii-Moriya term along the state makes the XXZ chain complex, with the same clusters."""
    sites = [{"position": [n / 2], "spin": "1/2", "direction": [0, 0, (-1) ** n]} for n in range(2)]
    ends = (([1, 2], [0]), ([2, 1], [1]))
    # The transverse exchange keeps its size, so that both have the same solution up to phases.
    couplings = {"jx": (1 - dm**2) ** 0.5, "jy": (1 - dm**2) ** 0.5, "jz": 1, "dm": [0, 0, dm]}
    bonds = [{"sites": pair, "cell": cell, **couplings} for pair, cell in ends]
    table = {"lattice": {"vectors": [[2]]}, "site": sites, "bond": bonds}
    return apply_options(job_from_table(table), orders=16, symmetry=False)


def seconds_of_checks(name: str) -> float:
    """The time that a preset's warnings take. A row's doubts reuse their search."""
    job = load_job(name)
    rotate(job.model)  # the solver needs this anyway
    started = time.process_time()
    model_warnings(job)
    return time.process_time() - started


def main() -> None:
    checks = {name: seconds_of_checks(name) for name in preset_names()}
    slowest = max(checks, key=checks.__getitem__)
    print(
        f"Checks of a preset: {median(checks.values()):.3f} s, and at most {checks[slowest]:.3f} s ({slowest})"
    )

    job = apply_options(load_job("square"), orders="2..8", measure="stiffness,susceptibility")
    timing = time_run(job, repeats=3)
    print(f"Square LSUB2 to LSUB8 with stiffness and susceptibility: {timing.seconds:.1f} s")
    for point in timing.points:
        print(point.scheme, *(f"{point.values[name]:.8f}" for name in ("stiffness_x", "susceptibility")))

    print("\n| Case | N_F | Optimised, s | Fixed, s | Ratio | Ratio of passes |\n|---|---|---|---|---|---|")
    for name, order in _OPTIMISED:
        job = apply_options(load_job(name), orders=order, measure="none")
        free = time_run(job, repeats=3)
        (point,) = free.points
        held = time_run(at_fixed_angles(job, {x: point.values[x] for x in job.model.optimise}), repeats=3)
        ratios = f"{free.seconds / held.seconds:.1f} | {free.passes / held.passes:.1f}"
        print(
            f"| {name} {point.scheme} | {point.n_f:,} | {free.seconds:.1f} | {held.seconds:.1f} | {ratios} |"
        )

    time_run(apply_options(chain(0.6), orders=4))  # compiles the complex kernels
    real, twisted = (time_run(chain(dm), repeats=3) for dm in (0.0, 0.6))
    print(
        f"\nChain LSUB16 without symmetry, N_F = {real.points[0].n_f:,} and {twisted.points[0].n_f:,}: "
        f"{real.seconds:.1f} s real and {twisted.seconds:.1f} s complex; "
        f"ket and bra alone take {twisted.solving / real.solving:.1f} times as long."
    )


if __name__ == "__main__":
    main()

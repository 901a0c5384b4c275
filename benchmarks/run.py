"""Speed and memory of whole `ccmtui run` processes, as the tables of docs/performance.md.

    python -m benchmarks.run quick        about two minutes
    python -m benchmarks.run records      about half an hour; needs 12 GB of memory and 6 GB of disk

Every answer is checked, and a wrong one ends the benchmark.
"""

import argparse
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from benchmarks.timing import Timing, time_run
from ccmengine.jobs.estimates import estimate
from ccmengine.model.model import Job
from ccmengine.model.options import apply_options
from ccmengine.model.reading import load_job
from ccmengine.runs.resources import default_resources
from tests.support.known_values import CASES, Case

# Seconds and peak GB of a one-core C++ implementation of the plain moment-cumulant recursion, on the same machine.
BASELINE = {
    ("spin-half", "LSUB16"): (3.3, None),
    ("spin-half", "LSUB18"): (37, 0.7),
    ("spin-one", "SUB12-12"): (14, 0.4),
    ("square", "LSUB8"): (4.0, 0.2),
    ("honeycomb", "LSUB10"): (44, 0.9),
    ("triangular", "LSUB7"): (70, 1.5),
    ("ferrimagnet", "SUB16-16"): (151, 2.1),
    ("spin-half", "LSUB20"): (527, 4.7),
    ("spin-one", "SUB14-14"): (663, 5.7),
    ("square", "LSUB10"): (688, 7.4),
}
# No other calculation of these is known. Each must continue the trend of two lower orders.
BEYOND = [
    ("triangular", "LSUB8", ("LSUB5", "LSUB7"), ()),
    ("ferrimagnet", "SUB18-18", ("SUB12-12", "SUB16-16"), ()),
    ("spin-half", "LSUB22", ("LSUB18", "LSUB20"), ("--max-memory", "8G")),
]
_COLUMNS = (
    *(
        "Case",
        "N_F",
        "Terms",
        "Tape",
        "Enumerate, s",
        "Build, s",
        "Ket, s",
        "Bra, s",
        "Passes",
        "ns per term",
    ),
    *("Total, s", "Peak, GB", "Estimated s, GB", "Baseline s, GB", "Speed-up"),
)


def known(preset: str, scheme: str) -> Case:
    plain = (
        case for case in CASES if not case.spin and not case.parameters and "energy_per_site" in case.values
    )
    case = next(case for case in plain if (case.preset, case.scheme) == (preset, scheme))
    return replace(case, values={name: case.values[name] for name in ("energy_per_site", "m1")})


def checked(case: Case, *options: str, repeats: int = 1) -> Timing:
    timing = time_run(case.job(), *options, repeats=repeats)
    if wrong := case.mismatches(timing.points[-1]):
        sys.exit(f"{case.name} is wrong; (found, known): {wrong}")
    return timing


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*names: str) -> None:
    print()
    print_row(*names)
    print("|" + "---|" * len(names))


def print_case(case: Case, timing: Timing, max_memory: str | None = None) -> None:
    (cost,) = estimate(case.job(), default_resources(max_memory=max_memory))
    seconds, peak = BASELINE.get((case.preset, case.scheme), (None, None))
    print_row(
        *(case.name, f"{timing.points[-1].n_f:,}", f"{timing.terms:.1e}", timing.tape),
        *(f"{timing.phases[phase]:.1f}" for phase in ("enumerate", "build", "newton", "bra")),
        *(timing.passes, f"{1e9 * timing.solving / timing.passes / timing.terms:.1f}"),
        *(
            f"{timing.seconds:.1f}",
            f"{timing.peak_bytes / 1e9:.2f}",
            f"{cost.seconds:.1f}, {cost.memory / 1e9:.2f}",
        ),
        *((f"{seconds}, {peak or '-'}", f"{seconds / timing.seconds:.1f}") if seconds else ("-", "-")),
    )


def print_streaming_limit() -> None:
    threads = default_resources().threads
    arrays = [np.ones(2**26, np.int64) for _ in range(threads)]
    best = np.inf
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(7):
            started = time.perf_counter()
            list(pool.map(np.sum, arrays))
            best = min(best, time.perf_counter() - started)
    rate = sum(array.nbytes for array in arrays) / best
    print(
        f"\n{threads} threads stream {rate / 1e9:.0f} GB/s, which is {6e9 / rate:.2f} ns for a term of 6 bytes."
    )


def print_scaling(cases: list[Case], repeats: int) -> None:
    print_header("Case", "Build, 1 thread over 2", "Solve, 1 thread over 2", "Largest difference in a result")
    for case in cases:
        one, two = (checked(case, "--threads", count, repeats=repeats) for count in "12")
        first, second = one.points[-1].values, two.points[-1].values
        ratios = one.phases["build"] / two.phases["build"], one.solving / two.solving
        difference = max(abs(first[name] - second[name]) for name in first)
        print_row(case.name, *(f"{ratio:.2f}" for ratio in ratios), f"{difference:.0e}")


def print_sweeps(cases: list[Case]) -> None:
    print_header("Case", "Step in delta", "Cold solve, s", "Further point, s", "Ratio")
    for case in cases:
        cold = checked(case).points[-1].seconds
        for step in (0.1, 0.02):
            points = time_run(case.job(sweep=f"delta={1 + 10 * step}:1:{step}")).points
            if wrong := case.mismatches(points[-1]):
                sys.exit(f"the sweep of {case.name} is wrong; (found, known): {wrong}")
            further = np.mean([point.seconds for point in points[1:]])
            print_row(case.name, step, f"{cold:.2f}", f"{further:.2f}", f"{further / cold:.2f}")


def paper_job() -> Job:
    return apply_options(load_job("ferrimagnet"), orders="2..10")


def print_paper_job(*, cold_cache: bool) -> None:
    timing = time_run(paper_job(), repeats=1 if cold_cache else 7, cold_cache=cold_cache)
    if abs(timing.points[-1].values["energy_per_site"] + 0.72704696) > 1e-8:
        sys.exit("ferrimagnet SUB10-10 differs from the paper")
    cache, cost = (
        "an empty" if cold_cache else "a warm",
        f"{timing.seconds:.2f} s, {timing.peak_bytes / 1e9:.2f} GB",
    )
    print(f"\nFerrimagnet SUB2-2 to SUB10-10 with {cache} kernel cache: {cost}.")


def quick() -> None:
    print_paper_job(cold_cache=False)
    print_streaming_limit()
    print_header(*_COLUMNS)
    for preset, scheme in list(BASELINE)[:6]:
        print_case(case := known(preset, scheme), checked(case, repeats=3))
    print_sweeps([known("spin-half", "LSUB16"), known("honeycomb", "LSUB10")])


def records() -> None:
    print_paper_job(cold_cache=True)
    print_header(*_COLUMNS)
    for preset, scheme in list(BASELINE)[6:]:
        print_case(case := known(preset, scheme), checked(case))
    found = []
    for preset, scheme, lower, options in BEYOND:
        timing = checked(case := Case(preset, scheme, {}), *options)
        values = timing.points[-1].values
        for name in ("energy_per_site", "m1"):
            before, last = (known(preset, order).values[name] for order in lower)
            if not 0 < (values[name] - last) / (last - before) < 1:
                sys.exit(f"{case.name}: {name} = {values[name]} breaks the trend of {before}, {last}")
        print_case(case, timing, *options[1:])
        found.append((case.name, f"{values['energy_per_site']:.10f}", f"{values['m1']:.9f}"))
    print_header("Case", "E/N", "M1")
    for row in found:
        print_row(*row)
    print_scaling(
        [known("spin-half", "LSUB18"), known("ferrimagnet", "SUB16-16"), known("square", "LSUB10")], 3
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("set", choices=("quick", "records"))
    chosen = parser.parse_args().set
    checked(known("triangular", "LSUB7"))  # large enough to put every kernel in the cache
    {"quick": quick, "records": records}[chosen]()

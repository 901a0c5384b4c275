"""Whole runs that take a spectrum, beside their estimates.

    python -m benchmarks.spectrum [MODEL ORDER] [--threads N]

The path is the usual one, with 31 momenta on a lattice in the plane. The default is the square lattice at LSUB8.
"""

import argparse
import sys
from dataclasses import replace

from benchmarks.timing import time_run
from ccmengine.inputs.job_files import load_job
from ccmengine.inputs.options import apply_options
from ccmengine.jobs.estimates import estimate
from ccmengine.model.lattice.momenta import momentum_path
from ccmengine.node.resources import default_resources


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default="square")
    parser.add_argument("order", nargs="?", default="8")
    parser.add_argument("--threads", type=int, default=default_resources().threads)
    options = parser.parse_args()
    job = apply_options(load_job(options.model), orders=options.order, measure="spectrum")
    time_run(apply_options(job, orders=3, path="G"))  # so that the kernels are compiled
    timing, path = time_run(job, "--threads", str(options.threads)), momentum_path(job)
    (point,), (cost,) = timing.points, estimate(job, replace(default_resources(), threads=options.threads))
    if sum(mode.band > 0 for mode in point.modes) != len(path.momenta) * len(job.model.sites):
        sys.exit(f"modes are missing: {point.note}")
    print("| Case | Momenta | Threads | Total, s | Peak, GB | `estimate` s, GB |\n|---|---|---|---|---|---|")
    print(
        f"| {options.model} {point.scheme} | {len(path.momenta)} | {options.threads} | {timing.seconds:.0f} "
        f"| {timing.peak_bytes / 1e9:.2f} | {cost.seconds:.0f}, {cost.memory / 1e9:.2f} |"
    )
    for mode in point.modes:
        if mode.step in path.labels:
            print(
                f"{path.labels[mode.step]}: band {mode.band}, energy {mode.energy:.7f}, weight {mode.weight:.4f}"
            )


if __name__ == "__main__":
    main()

"""Made-up runs of two model states whose energies, at infinite order, are both -0.5 at j2 = 0.58."""

from dataclasses import replace

from ccmengine.analysis.results import RunData
from ccmengine.core.records import Point
from ccmengine.inputs.job_files import load_job
from ccmengine.inputs.options import apply_options


def neel(sweep, unit=1, orders="6..12"):
    return _run("j1j2-square", sweep, unit, orders, 0.2)


def stripe(sweep, unit=1, orders="6..12"):
    return _run("j1j2-square-stripe", sweep, unit, orders, -0.4)


def _run(preset, sweep, unit, orders, slope):
    job = apply_options(load_job(preset), orders=orders, sweep=f"j2={sweep}")
    bonds = (replace(bond, j=f"{unit} * {bond.j}") for bond in job.model.bonds)
    job = job if unit == 1 else replace(job, model=replace(job.model, bonds=tuple(bonds)))
    points = []
    for order in job.settings.orders:
        for j2 in job.settings.sweep.values():
            x = j2 - 0.58
            energy = unit * (-0.5 + slope * x * (1 + 0.1 * x) - 0.15 * x**2 + 0.1 / order**2)
            values = dict.fromkeys(("m", "m1", "m2"), 0.3 - 2 * slope * x + 0.5 / order)
            values["energy_per_site"] = energy
            points.append(
                Point(f"LSUB{order}", order, order**2, {"j2": j2}, "converged", values, 1e-13, 4, 0.25)
            )
    return RunData(job, tuple(points))

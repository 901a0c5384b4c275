"""Which quantities a job yields."""

from ccmengine.model.hamiltonian.rotation import rotate
from ccmengine.model.model import Job, Model
from ccmengine.settings import Measure


def quantity_columns(job: Job) -> tuple[str, ...]:
    """They depend on the job alone, so a run's columns stay the same as it grows."""
    model, measure, problem = job.model, job.settings.measure, rotate(job.model, symmetry=False)
    columns = ["energy_per_site", "m", *(f"m{number}" for number in range(1, len(model.sites) + 1))]
    conserved = problem.conserved == "sz"
    if conserved and sorted(problem.charges) == [-1, 1]:
        columns.append("lieb_mattis")
    if measure.gap:
        columns.append("gap")
        moment = sum(charge * spin for charge, spin in zip(problem.charges, model.two_s, strict=True))
        lopsided = moment or any(any(site.field) for site in model.sites)
        if conserved and lopsided and len(set(problem.charges)) == 2:
            columns += ["gap_minus", "gap_plus"]
    columns += [f"szsz_{shell}" for shell in range(1, measure.szsz + 1)]
    columns += [f"ss_{shell}" for shell in range(1, measure.ss + 1)]
    imaginary = ["imaginary_energy"] * (problem.is_complex and "imaginary_energy" not in model.parameters)
    return (*columns, *model.optimise, *measured_columns(model, measure), *imaginary)


def measured_columns(model: Model, measure: Measure) -> list[str]:
    """Those whose names a parameter may have too."""
    return [
        *(f"moment_{axis}" for axis in "xyz" if measure.moment),
        *(column for name in measure.derivatives for column in derivative_columns(name)),
        *(stiffness_columns(model).values() if measure.stiffness else ()),
        *["susceptibility"] * measure.susceptibility,
    ]


def derivative_columns(name: str) -> tuple[str, str]:
    return f"de_d{name}", f"d2e_d{name}2"


def stiffness_columns(model: Model) -> dict[int, str]:
    """By Cartesian axis, for each along which the lattice extends."""
    along = [axis for axis, entries in enumerate(zip(*model.vectors, strict=True)) if any(entries)]
    return {axis: f"stiffness_{'xyz'[axis]}" for axis in along}

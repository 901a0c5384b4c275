"""Which quantities a job yields."""

from ccmengine.model.model import Job
from ccmengine.model.rotation import rotate


def quantity_columns(job: Job) -> tuple[str, ...]:
    """They depend on the job alone, so a run's columns stay the same as it grows."""
    model, measure = job.model, job.settings.measure
    columns = ["energy_per_site", "m", *(f"m{number}" for number in range(1, len(model.sites) + 1))]
    if len(model.sites) == 2 or measure.gap:
        problem = rotate(model, symmetry=False)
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
    return (*columns, *(f"ss_{shell}" for shell in range(1, measure.ss + 1)))

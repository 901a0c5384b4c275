"""What must hold between a model and a job's settings before any work starts."""

from dataclasses import replace

import numpy as np

from ccmengine.measurements.measurements import (
    ENERGY,
    EXCITED,
    GAP,
    LIEB_MATTIS,
    MAGNETISATION,
    asked_for,
    measured_columns,
    quantity_of,
)
from ccmengine.model.expressions import Values
from ccmengine.model.files.validation import check_finite, check_units
from ccmengine.model.hamiltonian.couplings import SAMPLE_COUNT, interactions
from ccmengine.model.hamiltonian.rotation import parts_hold_at, unit_levels
from ccmengine.model.model import Job
from ccmengine.model.values import invalid, too_large

MAX_SWEEP_POINTS = 100_000
_CHECKED_POINTS = 200  # of a sweep with units; a scan has the square of a tenth of that


def check_job(job: Job) -> None:
    """Refuse a job whose model does not hold at all its points, or cannot have its measurements."""
    # Other spins than the file's may not suit its units and its operators.
    check_units(job.model)
    interactions(job.model)
    _check_spans(job)
    for levels in unit_levels(job.model):
        for values in job.points(_CHECKED_POINTS // 10 if job.settings.scan else _CHECKED_POINTS):
            levels.check_at(values, job.place(values))
    if job.model.has_state:
        for measurement, _ in asked_for(job.settings.measure):
            measurement.check(job)
    _check_optimised_names(job)


def check_poles(job: Job) -> None:
    """Refuse a point that only rounding keeps off a pole. A stored run is not asked, so that it still opens."""
    check_finite(job.model, _all_values(job), is_exact=True)


def _check_optimised_names(job: Job) -> None:
    """An optimised parameter is a result itself, so it must not pass for another. Any other may have any name."""
    taken = {ENERGY.name, LIEB_MATTIS.name, *measured_columns(job)}
    if job.model.units:
        taken.add(EXCITED.name)
    for name in job.model.optimise:
        if name in taken or quantity_of(name).name in (MAGNETISATION.name, GAP.word):
            raise invalid("state.optimise", f"{name} is the name of another result; rename the parameter")


def _check_spans(job: Job) -> None:
    model, sweep, scan = job.model, job.settings.sweep, job.settings.scan
    if scan and (not sweep or sweep.parameter == scan.parameter):
        problem = f"a scan of {scan.parameter} repeats a sweep of another parameter"
        raise invalid("scan", f"{problem}; give such a sweep too")
    if (count := job.settings.points_per_order) > MAX_SWEEP_POINTS:
        raise too_large("scan", f"{count} points are too many; the limit is {MAX_SWEEP_POINTS}")
    check_finite(model, _all_values(job))
    is_linear = all(text.removeprefix("-").isidentifier() for text in model.texts)
    for kind, span in zip(("sweep", "scan"), job.varied, strict=False):
        if (name := span.parameter) in model.optimise:
            raise invalid(kind, f"{name} is optimised; to vary it, take it out of optimise in [state]")
        along = Job(model, replace(job.settings, sweep=span, scan=None))
        if not is_linear and not parts_hold_at(model, along.points(SAMPLE_COUNT)):
            problem = f"H has another form on this {kind} than near {name} = {model.parameters[name]:g}"
            raise invalid(kind, f"{problem}; give {name} a value from the {kind} in [parameters]")


def _all_values(job: Job) -> Values:
    """The parameters, with an array over all points for each that varies."""
    grid = np.meshgrid(*(span.values() for span in job.varied))
    varied = {span.parameter: x.ravel() for span, x in zip(job.varied, grid, strict=True)}
    return {**job.model.parameters, **varied}

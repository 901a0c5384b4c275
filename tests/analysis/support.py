"""Results for tests: solved for real, or made from a formula whose limit is known."""

from dataclasses import replace
from functools import cache

from ccmengine.analysis.results import Results
from ccmengine.model.options import apply_options
from ccmengine.model.reading import load_job
from ccmengine.records import Point
from ccmengine.runs.memory_journal import MemoryJournal
from ccmengine.runs.resources import default_resources

HOSTILE_NAME = '=cmd("a,b");\t#1 [/x] \\end{table} $_%&^~{ é Δ ½ 磁\n\x1b[31m'


def solve(job):
    from ccmengine.runs.solving import calculate

    journal = MemoryJournal()
    calculate(job, default_resources(threads=1), journal)
    return Results(job, tuple(journal.points), tuple(journal.critical_points))


@cache
def solved(preset, **options):
    return solve(apply_options(load_job(preset), **options))


def made_up(formula, preset="spin-half", **options):
    """Results in which every quantity is formula(order, delta)."""
    job = apply_options(load_job(preset), **{"orders": "2..12"} | options)
    sweep = job.settings.sweep
    names = Results(job, ()).quantities
    points = []
    for order in job.settings.orders:
        for delta in sweep.values() if sweep else [job.model.parameters["delta"]]:
            values = dict.fromkeys(names, formula(order, delta))
            label = job.settings.truncation(order).label
            points.append(
                Point(label, order, order**2, {"delta": delta}, "converged", values, 1e-13, 4, 0.25)
            )
    return Results(job, tuple(points))


def inverse_square(order, delta):
    return 0.5 * delta - 0.6 + 1 / order**2


def altered(results, order, **changes):
    """The same results with these fields changed in every point of one order."""
    if changes.get("status", "converged") != "converged":
        changes = {"values": {}, "residual": None} | changes
    points = (replace(point, **changes) if point.order == order else point for point in results.points)
    return replace(results, points=tuple(points))


def renamed(results, name):
    return replace(results, job=replace(results.job, model=replace(results.job.model, name=name)))

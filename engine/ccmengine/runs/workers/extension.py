"""Adding orders, points or measurements to a run, without losing a row that it has."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ccmengine.core.errors import InputError
from ccmengine.core.settings import Settings, Spectrum, Sweep
from ccmengine.inputs import apply_options
from ccmengine.model import Job, momentum_path
from ccmengine.states import job_in_state, settings_for


def extended_job(job: Job, **options: Any) -> Job:
    """`job` with more orders, points or measurements, as options of `apply_options` ask for them."""
    return merged_job(job, apply_options(job, **options).settings)


def merged_job(job: Job, wanted: Settings) -> Job:
    old = job.settings
    measure = old.measure | wanted.measure
    orders = tuple(sorted({*old.orders, *wanted.orders}))
    sweep = _longer_sweep(job, old.sweep, wanted.sweep, "sweep")
    scan = _longer_sweep(job, old.scan, wanted.scan, "scan")
    spectrum = _same_path(job, wanted) if old.has_spectrum else wanted.spectrum
    settings = replace(old, orders=orders, sweep=sweep, scan=scan, measure=measure, spectrum=spectrum)
    if (sweep, scan) != (old.sweep, old.scan):
        apply_options(Job(job.model, settings))  # refuses a whole that has too many points
    if job.candidates and (sweep, scan) != (old.sweep, old.scan):
        raise InputError(
            "a phase diagram has its candidates for one range; another range needs a new run", key="sweep"
        )
    return Job(job.model, settings, tuple(_extended_candidate(each, settings) for each in job.candidates))


def _extended_candidate(candidate: Job, whole: Settings) -> Job:
    wanted = replace(whole, sweep=candidate.settings.sweep, scan=candidate.settings.scan)
    return job_in_state(merged_job(candidate, settings_for(candidate.model, wanted)), candidate.model)


def _same_path(job: Job, wanted: Settings) -> Spectrum:
    own, other = momentum_path(job), momentum_path(replace(job, settings=wanted))
    spectrum = job.settings.spectrum
    if spectrum.in_laboratory != wanted.spectrum.in_laboratory and job.model.spiral:
        raise InputError(
            "this run has its spectrum in the other frame; a change needs a new run", key="frame"
        )
    if own.momenta.shape != other.momenta.shape or not np.allclose(own.momenta, other.momenta, 1e-9, 1e-12):
        where = "for a powder" if spectrum.powder else f"along {' '.join(own.labels.values())}"
        raise InputError(
            f"this run takes its spectrum at {len(own.momenta)} momenta {where}; "
            "another path needs a new run",
            key="path",
        )
    return spectrum


def _longer_sweep(job: Job, old: Sweep | None, wanted: Sweep | None, kind: str) -> Sweep | None:
    if wanted is None or wanted == old:
        return old
    if old is None:
        value = job.model.parameters[wanted.parameter]
        old = Sweep(wanted.parameter, value, value, wanted.step)
    if old.parameter != wanted.parameter:
        message = f"this run {kind}s {old.parameter}; a {kind} of {wanted.parameter} needs a new run"
        raise InputError(message, key=kind)
    needed = {*old.values(), *wanted.values()}
    for candidate in _candidates(old, wanted, needed):
        steps = abs((candidate.stop - candidate.start) / candidate.step)
        if steps <= len(needed) and set(candidate.values()) == needed:
            return candidate
    left_out = min(needed - set(wanted.values()))
    raise InputError(
        f"the {kind} leaves out {old.parameter} = {left_out:g}, which this run has; "
        "give one that passes through every earlier value, or start a new run",
        key=kind,
    )


def _candidates(old: Sweep, wanted: Sweep, needed: set[float]) -> Iterable[Sweep]:
    """The new sweep itself, the old one, and the two joined end to end."""
    yield from (wanted, old)
    guide = wanted if old.start == old.stop else old
    ends = sorted((min(needed), max(needed)), reverse=guide.stop < guide.start)
    yield Sweep(old.parameter, ends[0], ends[1], wanted.step)

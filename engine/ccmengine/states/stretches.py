"""The job of a phase diagram: each candidate, on the part of the sweep and the scan where it may hold."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

from ccmengine.core.errors import InputError
from ccmengine.core.settings import Measure, Settings
from ccmengine.model.model import Job, Model
from ccmengine.model.values import invalid, too_large
from ccmengine.spinwaves.magnons import is_eigenstate
from ccmengine.spinwaves.minima import TIED
from ccmengine.states.candidates import Candidate, StateSearch, job_in_state, named_apart, without_state

MOST_CANDIDATES = 24
_SEARCHED = {1: (17,), 2: (9, 4)}  # points of the sweep and of the scan
# Fluctuations widen collinear phases and those of units, and narrow others. These shares of the sweep are added.
_WIDE_MARGIN, _NARROW_MARGIN = 0.25, 0.08
_JOINED = 3  # steps between searched points, across which two stretches of a state are one

_Place = tuple[int, ...]  # among the searched values of the sweep and the scan


def with_candidates(job: Job) -> Job:
    """The job of a phase diagram, with a job for each state that competes on it. One that has them keeps them."""
    if job.candidates:
        return job
    job = without_state(job)
    if not job.settings.sweep:
        raise invalid(
            "sweep", "a phase diagram needs one, as in --sweep j2=0:1:0.05; `states` looks at one point"
        )
    search, spans = StateSearch(job, only_symmetric=True), job.varied
    grid = [sorted(span.spread(most)) for span, most in zip(spans, _SEARCHED[len(spans)], strict=True)]
    places: dict[object, dict[_Place, Candidate]] = defaultdict(dict)
    for place in product(*(range(len(own)) for own in grid)):
        values = {span.parameter: own[n] for span, own, n in zip(spans, grid, place, strict=True)}
        for each in _favoured(*search.at({**job.model.parameters, **values})):
            places[each.identity][place] = each
    regions = [
        {place: own[place] for place in region} for own in places.values() for region in _regions(list(own))
    ]
    if len(regions) > MOST_CANDIDATES:
        problem = f"{len(regions)} states compete on it, and the limit is {MOST_CANDIDATES}"
        raise too_large("sweep", f"{problem}; choose a shorter range")
    regions.sort(key=lambda region: [sum(axis) / len(region) for axis in zip(*region, strict=True)])
    chosen = named_apart([region[_middle(list(region))] for region in regions])
    jobs = (_on_stretch(job, each, grid, list(region)) for each, region in zip(chosen, regions, strict=True))
    return replace(job, candidates=tuple(jobs))


def settings_for(model: Model, settings: Settings) -> Settings:
    """A phase diagram's settings, as they apply to one candidate.

    A unit holds several sites, so lower orders reach as far. Only its gap shows where such a phase ends.
    """
    if not model.units:
        return settings
    size = max(2, *(len(unit.sites) for unit in model.units))
    orders = tuple(range(2, max(settings.orders) // size + 2)) or (2,)
    gap = Measure(gap=not is_eigenstate(model, model.parameters))
    return replace(settings, orders=orders, measure=settings.measure | gap)


def _favoured(candidates: Sequence[Candidate], scale: float) -> Iterator[Candidate]:
    """The classical state that fluctuations choose, any that they may bring below it, and those with units."""
    classical = [each for each in candidates if not each.model.units]
    tied = [each for each in classical if each.energy < classical[0].energy + TIED * scale]
    best = min(tied, key=lambda each: (not each.is_collinear, round(each.rough / scale, 7)))
    yield best
    if (rival := min(classical, key=lambda each: round(each.rough / scale, 7))).is_collinear:
        yield rival
    yield from (each for each in candidates if each.model.units)


def _regions(places: list[_Place]) -> Iterator[list[_Place]]:
    """The places in groups that lie close together, as one state may hold on separate stretches."""
    while places:
        region = [places.pop(0)]
        for here in region:
            near = [x for x in places if max(abs(a - b) for a, b in zip(x, here, strict=True)) <= _JOINED]
            region += near
            places = [x for x in places if x not in near]
        yield region


def _middle(region: list[_Place]) -> _Place:
    return min(region, key=lambda x: sum((a - b) ** 2 for y in region for a, b in zip(x, y, strict=True)))


def _on_stretch(job: Job, candidate: Candidate, grid: list[list[float]], region: list[_Place]) -> Job:
    """The candidate's job on its region and a margin, which is narrowed if a unit's state is not defined on it."""
    model = candidate.model
    widest = _WIDE_MARGIN if candidate.is_collinear or model.units else _NARROW_MARGIN
    for margin, beyond in ((widest, 1), (0.0, 1), (0.0, 0)):
        spans = []
        for span, own, axis in zip(job.varied, grid, zip(*region, strict=True), strict=True):
            reach = margin * abs(span.stop - span.start) + 1e-9 * span.step
            low, high = own[max(min(axis) - beyond, 0)], own[min(max(axis) + beyond, len(own) - 1)]
            low, high = min(low, own[min(axis)] - reach), max(high, own[max(axis)] + reach)
            kept = [x for x in span.values() if low <= x <= high]
            spans.append(replace(span, start=kept[0], stop=kept[-1]))
        settings = replace(job.settings, sweep=spans[0], scan=spans[1] if spans[1:] else None)
        try:
            return job_in_state(Job(model, settings_for(model, settings)), model)
        except InputError as error:
            refusal = error
    raise InputError(f"the state {candidate.name}: {refusal}", key=refusal.key)

"""The choice among candidate model states: by classical energy, then by zero-point energy, then by a low order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf

from ccmengine.core.doubts import (
    barring,
)
from ccmengine.core.errors import InputError
from ccmengine.core.records import Point
from ccmengine.core.settings import Resources, Settings
from ccmengine.measurements import ENERGY
from ccmengine.model import Job, suggestion
from ccmengine.runs.store.journal import MemoryJournal
from ccmengine.runs.workers.solver_calls import calculate
from ccmengine.states import (
    TIED,
    Candidate,
    StateSearch,
    job_in_state,
    named_apart,
    search_point,
    without_state,
)

AUTOMATIC = "auto"
_LOW_ORDER = 4
_MOST_FLIPS = 4  # so that large spins stay cheap
_CLOSE = 0.01  # of the energy's scale
_SAME_ZERO_POINT = 1e-3  # of the energy's scale; the sum over the zone is no better than this


@dataclass(frozen=True)
class RankedState:
    """`point` is its low order, if that was solved."""

    candidate: Candidate
    point: Point | None = None

    @property
    def energy(self) -> float | None:
        point = self.point
        return point.values[ENERGY.name] if point and point.values and not barring(point.doubts) else None


def ranked_states(job: Job, resources: Resources, *, solve_all: bool = True) -> list[RankedState]:
    """The best first, with a note on how it was chosen. Those that cannot be the best are solved only on request."""
    job = without_state(job)
    found, scale = StateSearch(job).at(search_point(job))
    found = named_apart(found)
    tied = [x for x in found if not x.model.units and x.energy < found[0].energy + TIED * scale]
    waves = (
        {x: x.energy if x.zero_point is None else x.zero_point for x in tied} if tied[1:] else {tied[0]: 0.0}
    )
    left = [x for x in tied if waves[x] < min(waves.values()) + _SAME_ZERO_POINT * scale]
    rough = min(x.rough for x in left)
    rivals = [x for x in found if x not in tied and (x.model.units or x.rough < rough + _CLOSE * scale)]
    solved = found if solve_all else [*left, *rivals] if left[1:] or rivals else []
    states = {x: RankedState(x, _low_order(x, resources) if x in solved else None) for x in found}
    # Units that break the symmetry of H flatter at low orders, so they must win as a bare product.
    energies = {x: states[x].energy if x.keeps_symmetry else x.energy for x in (*left, *rivals)}
    # Low orders are no bounds, and chains seldom keep an order. So there, units take a close contest.
    lead = _CLOSE * scale * (job.model.dimension == 1)
    known = {
        x: energy - lead * bool(x.model.units and x.keeps_symmetry)
        for x, energy in energies.items()
        if energy is not None and solved
    }
    equal = [x for x in known if known[x] < min(known.values()) + TIED * scale] or left
    if len(equal) == 1 and left[1:] and equal[0] in left:
        # States that spin waves cannot tell apart may change places from one order to the next.
        later = {x: RankedState(x, _low_order(x, resources, 1 + x.is_collinear)).energy for x in left}
        equal = list({equal[0]: None, min(later, key=lambda x: later[x] or inf): None})
    best = min(equal, key=lambda x: (len(x.model.optimise), len(x.model.sites)))
    note = _note(best, tied, left, equal, states[best].point)
    first = replace(states.pop(best), candidate=replace(best, model=replace(best.model, state_note=note)))
    rest = sorted(
        states.values(),
        key=lambda x: (not x.candidate.keeps_symmetry, x.energy is None, round((x.energy or 0.0) / scale, 7)),
    )
    return [first, *rest]


def with_state(job: Job, resources: Resources, choice: object = None) -> Job:
    """A job that can be solved. `choice` is "auto", or a candidate's number or name; None keeps a state that it has."""
    if choice is None and (job.model.has_state or job.candidates):
        return job
    wanted = AUTOMATIC if choice is None else str(choice).strip()
    job = without_state(job)
    states = ranked_states(job, resources, solve_all=wanted.isdecimal())
    place = 0 if wanted.lower() == AUTOMATIC else place_among([x.candidate.name for x in states], wanted)
    return job_in_state(job, states[place].candidate.model)


def place_among(names: Sequence[str], wanted: str) -> int:
    """Of the state with this name, or this number from 1."""
    lowered = [name.casefold() for name in names]
    if wanted.casefold() in lowered:
        return lowered.index(wanted.casefold())
    if wanted in map(str, range(1, len(names) + 1)):
        return int(wanted) - 1
    raise InputError(
        f"there is no state {wanted!r} among the {len(names)}; {suggestion(wanted, names)}", key="state"
    )


def _low_order(candidate: Candidate, resources: Resources, more: int = 0) -> Point | None:
    model, journal = candidate.model, MemoryJournal()
    if not candidate.keeps_symmetry:
        return None
    order = (3 if len(model.units[0].sites) < 3 else 2) if model.units else _LOW_ORDER + more
    settings = Settings("sub", (order,), _MOST_FLIPS) if max(model.two_s) > 1 else Settings(orders=(order,))
    calculate(job_in_state(Job(model, settings), model), replace(resources, scheduler=None), journal)
    return journal.points[0]


def _note(
    best: Candidate, tied: list[Candidate], left: list[Candidate], equal: list[Candidate], point: Point | None
) -> str:
    def others(candidates: list[Candidate]) -> str:
        return ", ".join(each.name for each in candidates if each is not best)

    scheme = point.scheme if point else "a low order"
    if best not in tied:
        by = scheme if point else "its product state"
        return f"Classically {tied[0].name} is lowest, but {by} favours this state."
    if len(undecided := [each for each in equal if each in tied]) > 1:
        return (
            f"It ties classically with {others(undecided)}, and neither zero-point energy nor low orders can choose. "
            "The simplest was taken; compare them at higher orders."
        )
    if tied[1:]:
        by = "low orders" if left[1:] else "zero-point energy"
        return f"It ties classically with {others(tied)}. Fluctuations choose it, by {by}."
    return ""

"""The choice among candidate model states: by classical energy, then by zero-point energy, then by a low order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf

from ccmengine.core.doubts import barring
from ccmengine.core.errors import InputError
from ccmengine.core.events import MemoryJournal
from ccmengine.core.records import Point
from ccmengine.core.settings import Resources, Settings
from ccmengine.measurements.measurements import ENERGY
from ccmengine.model.model import Job
from ccmengine.model.values import suggestion
from ccmengine.runs.workers.solver_calls import calculate
from ccmengine.spinwaves.classical import TIED
from ccmengine.states.candidates import (
    Candidate,
    StateSearch,
    job_in_state,
    named_apart,
    search_point,
    without_state,
)

_AUTOMATIC = "auto"
_LOW_ORDER = 4
_MOST_FLIPS = 4  # so that large spins stay cheap
_CLOSE = 0.01  # of the energy's scale
_SAME_ZERO_POINT = 1e-3  # of the energy's scale; the sum over the zone is no better than this


@dataclass(frozen=True)
class RankedState:
    """A candidate, and the `point` of its low order if that was solved."""

    candidate: Candidate
    point: Point | None = None

    @property
    def energy(self) -> float | None:
        """The low order's energy per site, unless it is in doubt."""
        point = self.point
        return point.values[ENERGY.name] if point and point.values and not barring(point.doubts) else None


def ranked_states(job: Job, resources: Resources, *, solve_all: bool = True) -> list[RankedState]:
    """The candidates with the best first, which gets a note on how it was chosen.

    Without `solve_all`, a low order is solved only where it could change which is the best.
    """
    job = without_state(job)
    found, scale = StateSearch(job).at(search_point(job))
    found = named_apart(found)
    tied = [x for x in found if not x.model.units and x.energy < found[0].energy + TIED * scale]
    left = _lowest_in_spin_waves(tied, scale)
    rivals = _rivals([x for x in found if x not in tied], left, scale)
    contenders, states = [*left, *rivals], {x: RankedState(x) for x in found}
    if solve_all or len(contenders) > 1:
        states |= {x: _at_low_order(x, resources) for x in (found if solve_all else contenders)}
    equal = _lowest_at_low_order([states[x] for x in contenders], scale) or left
    if len(equal) == 1 and len(left) > 1 and equal[0] in left:
        # States that spin waves cannot tell apart may change places from one order to the next.
        equal = list(dict.fromkeys([*equal, _lowest_at_next_order(left, resources)]))
    best = min(equal, key=lambda x: (len(x.model.optimise), len(x.model.sites)))
    point = states.pop(best).point
    noted = replace(best, model=replace(best.model, state_note=_note(best, tied, left, equal, point)))
    return [RankedState(noted, point), *sorted(states.values(), key=lambda x: _rank(x, scale))]


def with_state(job: Job, resources: Resources, choice: object = None) -> Job:
    """A job that can be solved. `choice` is "auto", or a candidate's number or name; None keeps a state that it has."""
    if choice is None and (job.model.has_state or job.candidates):
        return job
    wanted = _AUTOMATIC if choice is None else str(choice).strip()
    job = without_state(job)
    states = ranked_states(job, resources, solve_all=wanted.isdecimal())
    place = 0 if wanted.lower() == _AUTOMATIC else place_among([x.candidate.name for x in states], wanted)
    return job_in_state(job, states[place].candidate.model)


def place_among(names: Sequence[str], wanted: str) -> int:
    """The index of the state with this name, or this number from 1."""
    lowered = [name.casefold() for name in names]
    if wanted.casefold() in lowered:
        return lowered.index(wanted.casefold())
    if wanted in map(str, range(1, len(names) + 1)):
        return int(wanted) - 1
    raise InputError(
        f"there is no state {wanted!r} among the {len(names)}; {suggestion(wanted, names)}", key="state"
    )


def _lowest_in_spin_waves(tied: list[Candidate], scale: float) -> list[Candidate]:
    """Those of the classical ground states that the zero-point energy leaves in the running."""
    if len(tied) == 1:
        return tied
    energies = {x: x.energy if x.zero_point is None else x.zero_point for x in tied}
    return [x for x in tied if energies[x] < min(energies.values()) + _SAME_ZERO_POINT * scale]


def _rivals(others: list[Candidate], left: list[Candidate], scale: float) -> list[Candidate]:
    """Those that are no classical ground states, but that fluctuations could bring below the ones `left`."""
    level = min(x.rough for x in left) + _CLOSE * scale
    return [x for x in others if x.model.units or x.rough < level]


def _lowest_at_low_order(states: list[RankedState], scale: float) -> list[Candidate]:
    """Those that share the lowest energy. Empty if none has a sound one."""
    energies = {}
    for state in states:
        own = state.candidate
        if not own.keeps_symmetry:  # such units flatter at low orders, so they must win as a bare product
            energies[own] = own.energy
        elif state.energy is not None:
            # Low orders are no bounds, and chains seldom keep an order. So there, units take a close contest.
            lead = _CLOSE * scale if own.model.units and own.model.dimension == 1 else 0.0
            energies[own] = state.energy - lead
    return [x for x in energies if energies[x] < min(energies.values()) + TIED * scale]


def _lowest_at_next_order(candidates: list[Candidate], resources: Resources) -> Candidate:
    """The lowest at the next order that adds clusters, which for a collinear state is the next even one."""
    return min(
        candidates, key=lambda x: _at_low_order(x, resources, 2 if x.is_collinear else 1).energy or inf
    )


def _rank(state: RankedState, scale: float) -> tuple[bool, bool, float]:
    return not state.candidate.keeps_symmetry, state.energy is None, round((state.energy or 0.0) / scale, 7)


def _at_low_order(candidate: Candidate, resources: Resources, more: int = 0) -> RankedState:
    """The candidate solved at a low order, or at so many `more`. Units that break the symmetry of H are not solved."""
    if not candidate.keeps_symmetry:
        return RankedState(candidate)
    model, journal, order = candidate.model, MemoryJournal(), _LOW_ORDER + more
    if model.units:
        order = 3 if len(model.units[0].sites) < 3 else 2
    settings = Settings("sub", (order,), _MOST_FLIPS) if max(model.two_s) > 1 else Settings(orders=(order,))
    calculate(job_in_state(Job(model, settings), model), replace(resources, scheduler=None), journal)
    return RankedState(candidate, journal.points[0])


def _note(
    best: Candidate, tied: list[Candidate], left: list[Candidate], equal: list[Candidate], point: Point | None
) -> str:
    """What chose the `best`, from those `tied` classically, `left` by spin waves and `equal` at low orders."""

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
    if len(tied) > 1:
        by = "low orders" if len(left) > 1 else "zero-point energy"
        return f"It ties classically with {others(tied)}. Fluctuations choose it, by {by}."
    return ""

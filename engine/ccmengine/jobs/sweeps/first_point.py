"""The first point of an order: the one requested point that is reached from the Ising limit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.jobs.points import PendingPoints, why_ended
from ccmengine.jobs.sweeps.lower_order import LowerOrder
from ccmengine.observables import OrderProbe
from ccmengine.solver import (
    Checkpoint,
    Ending,
    Equations,
    IsingRoute,
    Newton,
    Parameters,
    Track,
    Tracker,
    ising_direction,
    ising_route,
    packed,
    retained,
    weights_at,
)
from ccmengine.spinwaves import spin_waves


@dataclass(frozen=True)
class FirstPoint:
    values: Vector  # of all parameters
    point: Vector
    near_fold: bool
    doubt: str = ""
    bra: Vector | None = None  # packed, if it was solved on the way


@dataclass(frozen=True)
class _Destination:
    values: Vector


def find_first_point(
    points: PendingPoints, newton: Newton, checkpoint: Checkpoint, lower: LowerOrder | None
) -> FirstPoint | None:
    """Try the pending points, the most classical first, and record those that cannot be reached."""
    saved = checkpoint.get("firstpoint", FirstPoint)
    if saved and np.array_equal(saved.values, points.values(points.position_in(saved.values))):
        return saved
    equations, swept, candidates = newton.equations, points.swept, points.pending()
    direction = ising_direction(equations, points.parameters(candidates[0]), swept) if swept else 0
    if len(candidates) > 1:
        candidates.sort(key=(lambda p: -direction * p) if direction else _quantumness(points, equations))
    if points.is_found_state and not direction and len(candidates) > 1:
        # Its sweep reaches into other phases, where a solution may look classical and yet be on a wrong branch.
        candidates.sort(key=lambda position: _instability(equations, points.parameters(position)))
    for tried, position in enumerate(candidates, 1):
        parameters = points.parameters(position)
        is_fresh = tried == 1 and checkpoint.get("isingtrack", Track) is None
        if lower and is_fresh and (found := lower.solve(points, newton, position)):
            bra = packed(equations.family, found[1])
            return _kept(FirstPoint(points.values(position), found[0].point, False, bra=bra), checkpoint)
        route = ising_route(equations, parameters, swept)
        track, first = track_from_ising_limit(points, newton, route, parameters)
        if first is not None:
            return _kept(first, checkpoint)
        if track.ending == Ending.FOLD and route.name and swept in (None, route.name):
            points.record_fold(route.name, route.parameter_value(track.fold))
        # On the swept parameter's own route, the other points lie further still.
        hopeless = direction and (track.ending == Ending.FOLD or (track.ending and tried > 2))
        points.give_up(candidates if hopeless else [position], why_ended(route, track), newton.steps)
        checkpoint.put(tally=None)
        if hopeless:
            break
    return None


def _kept(first: FirstPoint, checkpoint: Checkpoint) -> FirstPoint:
    checkpoint.clear(but="tally")
    checkpoint.put(firstpoint=first)
    return first


def track_from_ising_limit(
    points: PendingPoints, newton: Newton, route: IsingRoute, parameters: Parameters
) -> tuple[Track, FirstPoint | None]:
    family, checkpoint = newton.equations.family, newton.checkpoint
    values = np.array(list(parameters.values()), float)
    tracker = Tracker(newton, route, 1, OrderProbe(newton, checkpoint))
    destination, track = checkpoint.get("destination", _Destination), checkpoint.get("isingtrack", Track)
    points.announce("newton", "tracking from the Ising limit")
    if not (destination and track and np.array_equal(destination.values, values)):
        track = tracker.start(packed(family, np.zeros(family.size)))
        checkpoint.put(destination=_Destination(values), isingtrack=track)
    track, root = tracker.reach(track, 1.0, 1.0, lambda state: checkpoint.put(isingtrack=state, newton=None))
    if root is None:
        return track, None
    doubt = " ".join(tracker.doubts(track, 1.0))
    return track, FirstPoint(values, root.point, tracker.is_near_fold(track, 1.0), doubt)


def _instability(equations: Equations, parameters: Parameters) -> float:
    """0 where the spin waves are stable."""
    waves = spin_waves(equations.family.problem, parameters)
    return round(max(-waves.softest()[0], 0.0) / (float(waves.sizes.max()) or 1.0), 4)


def _quantumness(points: PendingPoints, equations: Equations) -> Callable[[float], float]:
    """The size of the first-order amplitudes at a position, plus a penalty if a cluster costs no energy."""
    problem, norms = equations.family.problem, equations.family.norms[1:]
    identity = np.eye(len(problem.parts) + 2, dtype=complex if problem.is_complex else float)[:-2]
    sources = np.array([retained(equations.family, equations.sources(row))[1:] for row in identity])

    def quantumness(position: float) -> float:
        weights = weights_at(problem, points.parameters(position))
        energies, pull = equations.ising_energies(weights.real)[1:], np.abs(weights[:-2] @ sources)
        floor = 1e-3 * np.abs(energies).max(initial=0) or 1e-300
        penalty = float(np.maximum(floor - energies, 0).max(initial=0) / floor)
        return float(np.linalg.norm(pull * norms / np.maximum(energies, floor))) + penalty

    return quantumness

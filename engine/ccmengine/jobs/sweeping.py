"""Every requested point of one order, reached from the first along the swept parameter, so on one branch."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ccmengine.arrays import Vector
from ccmengine.jobs.first_point import find_first_point
from ccmengine.jobs.measuring import Measured
from ccmengine.jobs.points import KET_FAILED, PendingPoints
from ccmengine.observables import cluster_table
from ccmengine.solver import (
    TOLERANCE,
    Checkpoint,
    Ending,
    Equations,
    History,
    Newton,
    ParameterRoute,
    Root,
    Route,
    Track,
    Tracker,
    part_sizes,
    solve_bra,
)

# After a resume, recorded points that cost less than this in all are solved again. The next ones then start
# from the same guesses as in an unbroken run, and agree with it to the last digit.
_REPLAY_SECONDS = 2.0
_NEAR_FOLD = "close to a fold, where every value but the energy diverges"
_POINT_STATES = dict.fromkeys(("newton", "tally", "bra"))


@dataclass(frozen=True)
class SolvedKet:
    position: float
    root: Root
    near_fold: bool


class OrderSweep:
    """Ask for the bra of each ket, and record the point, before asking for the next ket."""

    def __init__(self, points: PendingPoints, equations: Equations) -> None:
        self._points, self._equations = points, equations
        self._checkpoint = Checkpoint(points.journal, equations.family)
        self._newton = Newton(equations, self._checkpoint, points.journal.report)
        self._tabulated = points.nearest_to_default()  # the point whose coefficients are kept
        self._history: History | None = None
        points.n_f = equations.family.n_f

    def kets(self) -> Iterator[SolvedKet]:
        """The ket at each point that has one. The other points are recorded, with the reason."""
        points, problem = self._points, self._equations.family.problem
        first = find_first_point(points, self._newton, self._checkpoint)
        if first is None:
            return
        position = points.position_in(first.values)
        route = ParameterRoute(problem, points.parameters(position), points.swept or "", part_sizes(problem))
        point = np.concatenate([[position], first.point[1:]])
        start = self._checkpoint.get("start", History)
        if start is None or points.is_pending(position):
            yield from self._if_solved(position, self._newton.solve(route, point, TOLERANCE), first.near_fold)
            start = self._history
            self._checkpoint.put(start=start, **_POINT_STATES)
        for heading in (-1, 1) if points.positions[0] > points.positions[-1] else (1, -1):
            yield from self._follow(route, point, start, heading)

    def bra(self, ket: SolvedKet) -> Vector | None:
        """None if it does not converge, and the point is then recorded as failed."""
        history, root = self._history, ket.root
        self._points.announce("bra")
        guess = history.bra(ket.position) if history else None
        bra = solve_bra(root, guess, self._checkpoint, self._newton.watch)
        if bra is None:
            measured = Measured(notes=["the bra equations did not converge"])
            self._points.record(ket.position, "failed", measured, self._newton.steps, root.residual)
        else:
            self._history = (
                history.with_solution(root.point, bra) if history else History(np.array([[root.point, bra]]))
            )
        return bra

    def record(self, ket: SolvedKet, bra: Vector, measured: Measured) -> None:
        points = self._points
        if ket.near_fold:
            measured.notes.append(_NEAR_FOLD)
        if ket.position == self._tabulated or not any(point.values for point in points.done.values()):
            table = cluster_table(self._equations, ket.root.at.ket, bra, points.parameters(ket.position))
            points.journal.record_clusters(table)
        points.record(ket.position, "converged", measured, self._newton.steps, ket.root.residual)

    def _follow(
        self, route: Route, first: Vector, start: History | None, heading: int
    ) -> Iterator[SolvedKet]:
        points, checkpoint = self._points, self._checkpoint
        ahead = sorted((p for p in points.positions if (p - first[0]) * heading > 0), reverse=heading < 0)
        pending = list(filter(points.is_pending, ahead))
        if not pending:
            return
        tracker, leg = Tracker(self._newton, route, heading), "up" if heading > 0 else "down"
        track, history = checkpoint.get(f"{leg}trail", Track), checkpoint.get(f"{leg}history", History)
        if track is None or (pending[0] - track.knots[0, 0, 0]) * heading < 0:
            track, history = tracker.start(first), None
        self._history = history = history or start
        resumed_at = max(track.knots[0, 0, 0] * heading, history.position * heading if history else -np.inf)
        replayed = [position for position in ahead if resumed_at < position * heading < pending[0] * heading]
        if sum(points.done[position].seconds for position in replayed) < _REPLAY_SECONDS:
            pending = replayed + pending

        def keep(state: Track) -> None:
            checkpoint.put(**{f"{leg}trail": state}, newton=None)

        for index, position in enumerate(pending):
            points.announce("newton", route.describe(position))
            guess = self._history.reliable_point(position) if self._history else None
            track, root = tracker.reach(track, position, ahead[-1], keep, guess)
            if not tracker.has_passed(track, position):
                if track.ending == Ending.FOLD and points.swept:
                    points.record_fold(points.swept, track.fold)
                points.give_up(pending[index:], route, track, self._newton.steps)
                checkpoint.put(**_POINT_STATES)
                return
            yield from self._if_solved(position, root, tracker.is_near_fold(track, position))
            checkpoint.put(**{f"{leg}history": self._history}, **_POINT_STATES)

    def _if_solved(self, position: float, root: Root | None, near_fold: bool) -> Iterator[SolvedKet]:
        if root is None:
            self._points.record(position, "failed", Measured(notes=[KET_FAILED]), self._newton.steps)
        else:
            yield SolvedKet(position, root, near_fold)

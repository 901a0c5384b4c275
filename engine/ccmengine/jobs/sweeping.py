"""Every requested point of one order, reached from the first along the swept parameter, so on one branch."""

from collections.abc import Iterator

import numpy as np

from ccmengine.arrays import Vector
from ccmengine.jobs.batching import Batches
from ccmengine.jobs.first_point import find_first_point
from ccmengine.jobs.lower_order import LowerOrder
from ccmengine.jobs.points import KET_FAILED, PendingPoints, why_ended
from ccmengine.jobs.solution import Measured, SolvedKet
from ccmengine.jobs.sweeper import POINT_STATES, Sweeper
from ccmengine.solver import (
    TOLERANCE,
    Ending,
    Equations,
    History,
    ParameterRoute,
    Root,
    Route,
    Track,
    Tracker,
    packed,
    solve_bra,
    unpacked,
)

# After a resume, recorded points that cost less than this in all are solved again. The next ones then start
# from the same guesses as in an unbroken run, and agree with it to the last digit.
_REPLAY_SECONDS = 2.0
_NEAR_FOLD = "close to a fold, where every value but the energy diverges"


class OrderSweep(Sweeper):
    def __init__(self, points: PendingPoints, equations: Equations, lower: LowerOrder | None = None) -> None:
        super().__init__(points, equations)
        self._lower = lower
        self._history: History | None = None
        self._known: Vector | None = None  # the current point and its bra, if a shortcut has solved them

    def kets(self) -> Iterator[SolvedKet]:
        points, problem = self._points, self._equations.family.problem
        first = find_first_point(points, self.newton, self._checkpoint, self._lower)
        if first is None:
            return
        position = points.position_in(first.values)
        route = ParameterRoute.along(problem, points.parameters(position), points.swept)
        point = np.concatenate([[position], first.point[1:]])
        start, doubts = self._checkpoint.get("start", History), first.doubt.split()
        if start is None or points.is_pending(position):
            self._known = None if first.bra is None else np.array([point, first.bra])
            yield from self._if_solved(
                position, self.newton.solve(route, point, TOLERANCE), first.near_fold, doubts
            )
            start = self._history
            self._checkpoint.put(start=start, **POINT_STATES)
        for heading, ahead in points.legs(position):
            yield from self._follow(route, point, start, heading, ahead, doubts)

    def bra(self, ket: SolvedKet) -> Vector | None:
        history, root, family = self._history, ket.root, self._equations.family
        if self._known is not None and np.array_equal(self._known[0], root.point):
            bra: Vector | None = unpacked(family, self._known[1])
        else:
            self._points.announce("bra")
            guess = unpacked(family, history.bra(ket.position)) if history else None
            bra = solve_bra(root, guess, self._checkpoint, self.newton.watch)
        if bra is None:
            measured = Measured(notes=["the bra equations did not converge"])
            self._points.record(ket.position, "failed", measured, self.newton.steps, root.residual)
        else:
            both = root.point, packed(family, bra)
            self._history = history.with_solution(*both) if history else History(np.array([both]))
        return bra

    def _follow(
        self,
        route: Route,
        first: Vector,
        start: History | None,
        heading: int,
        ahead: list[float],
        doubts: list[str],
    ) -> Iterator[SolvedKet]:
        points, checkpoint = self._points, self._checkpoint
        pending = list(filter(points.is_pending, ahead))
        if not pending:
            return
        tracker, leg = Tracker(self.newton, route, heading, self._order_at), "up" if heading > 0 else "down"
        track, history = checkpoint.get(f"{leg}track", Track), checkpoint.get(f"{leg}history", History)
        if track is None or (pending[0] - track.knots[0, 0, 0]) * heading < 0:
            track, history = tracker.start(first), None
        self._history = history = history or start
        resumed_at = max(track.knots[0, 0, 0] * heading, history.position * heading if history else -np.inf)
        replayed = [position for position in ahead if resumed_at < position * heading < pending[0] * heading]
        if sum(points.done[position].seconds for position in replayed) < _REPLAY_SECONDS:
            pending = replayed + pending

        def keep(state: Track) -> None:
            checkpoint.put(**{f"{leg}track": state}, newton=None)

        has_lanes = self._equations.lanes > 1
        batches = Batches(points, self.newton, route, tracker, first, leg) if has_lanes else None
        for index, position in enumerate(pending):
            points.announce("newton", route.describe(position))
            self._known = None
            if batches:
                track, self._known = batches.prepare(track, pending[index:], ahead[-1], self._history)
                checkpoint.put(**{f"{leg}track": track})
            if self._known is not None:
                guess: Vector | None = self._known[0]
            else:
                guess = self._history.reliable_point(position) if self._history else None
            track, root = tracker.reach(track, position, ahead[-1], keep, guess)
            if not tracker.has_passed(track, position):
                if track.ending == Ending.FOLD and points.swept:
                    points.record_fold(points.swept, track.fold)
                points.give_up(pending[index:], track.ending, why_ended(route, track), self.newton.steps)
                checkpoint.put(**POINT_STATES)
                break
            on_the_way = [*doubts, *tracker.doubts(track, position)]
            yield from self._if_solved(position, root, tracker.is_near_fold(track, position), on_the_way)
            checkpoint.put(**{f"{leg}history": self._history}, **POINT_STATES)
        if batches:
            batches.close()

    def _if_solved(
        self, position: float, root: Root | None, near_fold: bool, doubts: list[str]
    ) -> Iterator[SolvedKet]:
        if root is None:
            self._points.record(position, "failed", Measured(notes=[KET_FAILED]), self.newton.steps)
        else:
            yield SolvedKet(
                position, self._points.parameters(position), root, (_NEAR_FOLD,) * near_fold, tuple(doubts)
            )

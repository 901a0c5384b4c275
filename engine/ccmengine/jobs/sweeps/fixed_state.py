"""Following the solution of a fixed model state along the swept parameter, so that all points lie on one branch."""

from typing import Any

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.core.doubts import (
    Doubt,
    Doubts,
    Remark,
    stored_doubts,
)
from ccmengine.jobs.points import KET_FAILED, PendingPoints, SolvedKet, Unsolved, why_ended
from ccmengine.jobs.sweeps.batches import Batches
from ccmengine.jobs.sweeps.first_point import find_first_point
from ccmengine.jobs.sweeps.lower_order import LowerOrder
from ccmengine.jobs.sweeps.sweep import Follower
from ccmengine.solver import (
    TOLERANCE,
    Ending,
    Equations,
    History,
    ParameterRoute,
    Root,
    Track,
    Tracker,
    packed,
    solve_bra,
    unpacked,
)

# After a resume, recorded points that cost less than this in all are solved again. The next ones then start
# from the same guesses as in an unbroken run, and agree with it to the last digit.
_REPLAY_SECONDS = 2.0
_NEAR_FOLD = Remark("close to a fold, where every value but the energy diverges", Doubt.NEAR_FOLD)


class FixedState(Follower):
    def __init__(self, points: PendingPoints, equations: Equations, lower: LowerOrder | None = None) -> None:
        super().__init__(points, equations)
        self._lower, self._history_name = lower, "start"
        self._history: History | None = None

    def start(self) -> tuple[float, SolvedKet | Unsolved | None] | None:
        points = self._points
        if (first := find_first_point(points, self.newton, self.checkpoint, self._lower)) is None:
            return None
        position = points.position_in(first.values)
        self._route = ParameterRoute.along(
            self.equations.family.problem, points.parameters(position), points.swept
        )
        self._first, self._doubts = np.concatenate([[position], first.point[1:]]), stored_doubts(first.doubt)
        if self.checkpoint.get("start", History) and not points.is_pending(position):
            return position, None
        known = None if first.bra is None else np.array([self._first, first.bra])
        root = self.newton.solve(self._route, self._first, TOLERANCE)
        return position, self._with_bra(position, root, known, first.near_fold, ())

    def begin_leg(self, leg: str, heading: int, ahead: list[float], pending: list[float]) -> list[float]:
        points, checkpoint = self._points, self.checkpoint
        self._track_name, self._history_name, self._goal = f"{leg}track", f"{leg}history", ahead[-1]
        self._tracker = tracker = Tracker(self.newton, self._route, heading, self._order_at)
        track, history = checkpoint.get(self._track_name, Track), checkpoint.get(self._history_name, History)
        if track is None or (pending[0] - track.knots[0, 0, 0]) * heading < 0:
            track, history = tracker.start(self._first), None
        history = history or checkpoint.get("start", History)
        self._track, self._history = track, history
        has_lanes = self.equations.lanes > 1
        self._batches = (
            Batches(points, self.newton, self._route, tracker, self._first, leg) if has_lanes else None
        )
        resumed_at = max(track.knots[0, 0, 0] * heading, history.position * heading if history else -np.inf)
        replayed = [position for position in ahead if resumed_at < position * heading < pending[0] * heading]
        is_quick = sum(points.done[position].seconds for position in replayed) < _REPLAY_SECONDS
        return replayed + pending if is_quick else pending

    def reach(self, positions: list[float]) -> SolvedKet | Unsolved:
        points, tracker, position, known = self._points, self._tracker, positions[0], None
        points.announce("newton", self._route.describe(position))
        if self._batches:
            self._track, known = self._batches.prepare(self._track, positions, self._goal, self._history)
            self.checkpoint.put(**{self._track_name: self._track})
        guess = None if known is None else known[0]
        if guess is None and self._history:
            guess = self._history.reliable_point(position)

        def keep(state: Track) -> None:
            self.checkpoint.put(**{self._track_name: state}, newton=None)

        track, root = tracker.reach(self._track, position, self._goal, keep, guess)
        self._track = track
        if tracker.has_passed(track, position):
            is_near_fold = tracker.is_near_fold(track, position)
            return self._with_bra(position, root, known, is_near_fold, tracker.doubts(track, position))
        if track.ending == Ending.FOLD and points.swept:
            points.record_fold(points.swept, track.fold)
        return why_ended(self._route, track)

    def progress(self) -> dict[str, Any]:
        return {self._history_name: self._history}

    def end_leg(self) -> None:
        if self._batches:
            self._batches.close()

    def _with_bra(
        self, position: float, root: Root | None, known: Vector | None, is_near_fold: bool, doubts: Doubts
    ) -> SolvedKet | Unsolved:
        """`known` holds a point and its bra, if a shortcut has solved them."""
        if root is None:
            return Unsolved(KET_FAILED)
        history, family = self._history, self.equations.family
        if known is not None and np.array_equal(known[0], root.point):
            bra: Vector | None = unpacked(family, known[1])
        else:
            self._points.announce("bra")
            guess = unpacked(family, history.bra(position)) if history else None
            bra = solve_bra(root, guess, self.checkpoint, self.newton.watch)
        if bra is None:
            return Unsolved("the bra equations did not converge", residual=root.residual)
        both = root.point, packed(family, bra)
        self._history = history.with_solution(*both) if history else History(np.array([both]))
        values, notes = self._points.parameters(position), (_NEAR_FOLD,) * is_near_fold
        on_the_way = (Remark(doubt=doubt) for doubt in (*self._doubts, *doubts))
        return SolvedKet(position, values, root, bra, (*notes, *on_the_way))

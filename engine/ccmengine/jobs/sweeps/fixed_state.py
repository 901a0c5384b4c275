"""Following the solution of a fixed model state along the swept parameter, so that all points lie on one branch.

The tracker marks out the branch, and Newton's method lands on each point from a guess that the points before give.
On a long tape the track goes ahead by the same steps, and the coming points are solved in batches, which share their
passes. A batch only supplies guesses: each ket is still checked against the track and by Newton, and whatever a batch
misses is solved alone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count, takewhile

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.core.doubts import Doubt, Doubts, Remark, stored_doubts
from ccmengine.core.shortcuts import FEWEST_BATCHED, WINDOW_BATCHES
from ccmengine.jobs.points import KET_FAILED, PendingPoints, SolvedKet, Unsolved, why_ended
from ccmengine.jobs.sweeps.first_point import LowerOrder, find_first_point
from ccmengine.jobs.sweeps.legs import Continuation
from ccmengine.solver.anderson import Batch, Guess, KetAndBra
from ccmengine.solver.checkpoint import Checkpoint
from ccmengine.solver.equations import Equations
from ccmengine.solver.ket_and_bra import TOLERANCE, Root, solve_bra
from ccmengine.solver.routes import ParameterRoute
from ccmengine.solver.subspace import packed, unpacked
from ccmengine.solver.tracker import Ending, Track, Tracker

_NEAR_FOLD = Remark("close to a fold, where every value but the energy diverges", Doubt.NEAR_FOLD)

_SHORTEST_STEP = 0.05  # a track with shorter steps is closing in on a fold, which no point should wait for

_HISTORY_LENGTH = 8
_MOST_NODES = 14  # of a series through known solutions
_UNEVEN = 3  # with solutions on both sides, a term may exceed the one before by this factor and still help


@dataclass(frozen=True)
class _History:
    """The last few solutions along a sweep, from which the next is extrapolated or interpolated."""

    solutions: Vector  # [solution, point or bra, cluster], the latest last

    def with_solution(self, point: Vector, bra: Vector) -> "_History":
        kept = self.solutions[self.solutions[:, 0, 0] != point[0]][1 - _HISTORY_LENGTH :]
        return _History(np.concatenate([kept, [[point, bra]]]))

    def reliable_point(self, position: float) -> Vector | None:
        """A guess of the ket from the last solutions, or None unless it promises to beat the tracker's own cubic."""
        point, error = self._extrapolate(self.solutions[:, 0], position)
        point[0] = position
        return point if error < 1e-3 else None

    def bra(self, position: float) -> Vector:
        return self._extrapolate(self.solutions[:, 1], position)[0]

    def _extrapolate(self, vectors: Vector, position: float) -> tuple[Vector, float]:
        """Newton's series from the nearest solution outwards, cut at its smallest term, and its relative size."""
        nearest = np.argsort(np.abs(self.solutions[:, 0, 0] - position), kind="stable")[:_MOST_NODES]
        positions, differences = self.solutions[nearest, 0, 0], np.eye(len(vectors))[nearest]
        total, factor, error, changes = vectors[nearest[0]].copy(), 1.0, np.inf, vectors - vectors[nearest[0]]
        is_between = positions.min() < position < positions.max()
        for degree in range(1, len(positions)):
            differences = np.diff(differences, axis=0) / (positions[degree:] - positions[:-degree])[:, None]
            factor *= position - positions[degree - 1]
            term = factor * differences[0] @ changes
            size = np.abs(term[1:]).max(initial=0)
            if size >= error * (_UNEVEN if is_between else 1):
                break
            total += term
            error = size
        return total, float(error / (1 + np.abs(total[1:]).max(initial=0)))


class FixedState(Continuation):
    """Tracks the branch from point to point, and notes its folds and doubts."""

    def __init__(self, points: PendingPoints, equations: Equations, lower: LowerOrder | None = None) -> None:
        super().__init__(points, equations)
        self._lower, self._history_name = lower, "start"
        self._history: _History | None = None

    def start(self) -> tuple[float, SolvedKet | Unsolved | None] | None:
        points, problem = self._points, self.equations.family.problem
        if (first := find_first_point(points, self.newton, self._lower)) is None:
            return None
        position = points.position_in(first.values)
        self._route = ParameterRoute.along(problem, points.parameters(position), points.swept)
        self._first, self._doubts = np.concatenate([[position], first.point[1:]]), stored_doubts(first.doubt)
        if self.checkpoint.get("start", _History) and not points.is_pending(position):
            return position, None
        known = None if first.bra is None else np.array([self._first, first.bra])
        root = self.newton.solve(self._route, self._first, TOLERANCE)
        return position, self._with_bra(position, root, known, first.near_fold, ())

    def follow(self, leg: str, heading: int, positions: list[float]) -> Iterator[SolvedKet | Unsolved]:
        points, checkpoint, tracker = (
            self._points,
            self.checkpoint,
            Tracker(self.newton, self._route, heading),
        )
        track_name, self._history_name = f"{leg}track", f"{leg}history"
        track, history = checkpoint.get(track_name, Track), checkpoint.get(self._history_name, _History)
        if track is None or not tracker.begins_before(track, positions[0]):
            track, history = tracker.start(self._first), None
        self._history, batches = history or checkpoint.get("start", _History), None
        if self.equations.has_long_tape:
            batches = _Batches(points, self._route, tracker, self._first, leg)

        def keep(state: Track) -> None:
            checkpoint.put(**{track_name: state}, newton=None)

        for index, position in enumerate(positions):
            points.announce("newton", self._route.describe(position))
            known = None
            if batches:
                track, known = batches.prepare(track, positions[index:], self._history)
                checkpoint.put(**{track_name: track})
            guess = None if known is None else known[0]
            if guess is None and self._history:
                guess = self._history.reliable_point(position)
            track, root = tracker.reach(track, position, positions[-1], keep, guess)
            if not tracker.has_passed(track, position):
                if track.ending == Ending.FOLD and points.swept:
                    points.record_fold(points.swept, track.fold)
                yield why_ended(self._route, track)
                break
            is_near_fold = tracker.is_near_fold(track, position)
            yield self._with_bra(position, root, known, is_near_fold, tracker.doubts(track, position))
        if batches:
            batches.close()

    def _with_bra(
        self, position: float, root: Root | None, known: Vector | None, is_near_fold: bool, doubts: Doubts
    ) -> SolvedKet | Unsolved:
        """Complete a ket with its bra. `known` holds a point and its bra, if they were solved at once."""
        if root is None:
            return Unsolved(KET_FAILED)
        history, family = self._history, self.equations.family
        if known is not None and np.array_equal(known[0], root.point):
            bra: Vector | None = unpacked(family, known[1])
        else:
            self._points.announce("bra")
            guess = unpacked(family, history.bra(position)) if history else None
            bra = solve_bra(root, guess, self.newton.gmres)
        if bra is None:
            return Unsolved("the bra equations did not converge", residual=root.residual)
        both = root.point, packed(family, bra)
        self._history = history.with_solution(*both) if history else _History(np.array([both]))
        self.progress = {self._history_name: self._history}
        remarks = [Remark(doubt=doubt) for doubt in (*self._doubts, *doubts)]
        if is_near_fold:
            remarks.insert(0, _NEAR_FOLD)
        return SolvedKet(position, self._points.parameters(position), root, bra, tuple(remarks))


@dataclass(frozen=True)
class _Origin:
    point: Vector  # the first of the sweep for which batches were saved


class _Batches:
    """Solves ahead on one leg of a sweep, which begins at the point `first`."""

    def __init__(
        self,
        points: PendingPoints,
        route: ParameterRoute,
        tracker: Tracker,
        first: Vector,
        leg: str,
    ) -> None:
        self._points, self._route, self._tracker = points, route, tracker
        self._newton, self._equations = tracker.newton, tracker.newton.equations
        self._checkpoint = checkpoint = Checkpoint(points.journal, self._equations.family, f"ahead-{leg}")
        origin = checkpoint.get("origin", _Origin)
        if not (origin and np.array_equal(origin.point, first)):
            checkpoint.clear(but="origin")
            checkpoint.put(origin=_Origin(first))
        saved = (checkpoint.get(f"track{number}", Track) for number in count())
        self._saved_tracks = list(filter(None, takewhile(bool, saved)))
        guesses = checkpoint.get("guesses", _History)
        # By position, each as [point or bra, cluster]: where the iterations stand, and those that have converged.
        self._guesses = {both[0, 0]: both for both in guesses.solutions} if guesses else {}
        self._solved: dict[float, Vector] = {}
        self._roots: dict[float, Root] = {}  # of those, until they are asked for
        self._tracks: dict[float, Track] = {}  # as they stand on reaching each point of the window
        self._untried: list[float] = []
        self._given: Track | None = None  # if another comes back, the track has been redone

    def prepare(
        self, track: Track, positions: Sequence[float], history: _History | None
    ) -> tuple[Track, Vector | None]:
        """The track to go on with for the first of the positions, and its [point, bra] if they are solved."""
        position = positions[0]
        if position not in self._tracks or track is not self._given:
            self._track_ahead(track, positions[: WINDOW_BATCHES * self._equations.lanes], positions[-1])
        while position in self._untried and history:
            self._solve(self._next_batch(), history)
        self._untried = [other for other in self._untried if other != position]
        self._given = self._tracks[position]
        if root := self._roots.pop(position, None):
            self._newton.remember(root)
        return self._given, self._solved.get(position)

    def close(self) -> None:
        """Empty the checkpoint, which is large."""
        self._checkpoint.clear(but="origin")
        self._checkpoint.put()

    def _track_ahead(self, track: Track, window: Sequence[float], goal: float) -> None:
        """Track through a window of positions, and list those that a batch may try. A resume reuses saved steps."""
        tracker, kept = self._tracker, [track]
        self._tracks, self._untried = {}, []
        self._solved = {position: both for position, both in self._solved.items() if position in window}
        self._guesses = {position: both for position, both in self._guesses.items() if position in window}
        self._checkpoint.clear(but=("origin", "guesses"))
        for position in window:
            for saved in self._saved_tracks:
                is_ahead = saved.attempts > track.attempts and not tracker.has_passed(track, position)
                if is_ahead and tracker.begins_before(saved, position):
                    track = saved
            while not (track.ending or tracker.has_passed(track, position) or track.step < _SHORTEST_STEP):
                track = tracker.advance(track, goal)
                self._checkpoint.put(**{f"track{len(kept) - 1}": track})
            if track is not kept[-1]:
                self._checkpoint.put(**{f"track{len(kept) - 1}": track})
                kept.append(track)
            self._tracks[position] = track
            if not tracker.has_passed(track, position):
                break
            if not (position in self._solved or tracker.is_near_fold(track, position)):
                self._untried.append(position)
        self._saved_tracks = []

    def _next_batch(self) -> list[float]:
        """The positions to solve next. A window's first batch is spread over it, so that others are interpolated."""
        untried, lanes = self._untried, self._equations.lanes
        if min(len(untried), lanes) < FEWEST_BATCHED:
            return untried[:1]
        if self._solved or len(untried) <= lanes:
            return untried[:lanes]
        # A leg leads away from the classical side, so the solution changes fastest at the far end.
        steps = np.arange(lanes)
        from_the_end = steps + ((len(untried) - lanes) * (steps / (lanes - 0.5)) ** 2).astype(int)
        return [untried[-1 - back] for back in from_the_end[::-1]]

    def _solve(self, positions: list[float], history: _History) -> None:
        """Solve one batch, from guesses through the points that are known."""
        self._untried = [position for position in self._untried if position not in positions]
        known = _History(np.array([*({x[0, 0]: x for x in history.solutions} | self._solved).values()]))
        guesses = np.array([self._guess(position, known) for position in positions])
        roots = self._solve_batch(positions, guesses) if len(positions) > 1 else [self._solve_one(guesses[0])]
        for position, root in zip(positions, roots, strict=True):
            if root:
                self._solved[position], self._roots[position] = self._guesses[position], root
        if not any(roots):  # the rest would fare no better
            self._untried = []

    def _solve_batch(self, positions: list[float], guesses: Vector) -> list[Root | None]:
        self._points.announce("newton", f"{self._route.describe(positions[0])} and {len(positions) - 1} more")
        batch = Batch(self._newton, self._route, guesses)
        roots = batch.solve(lambda: self._save(batch.solutions()))
        self._save(batch.solutions())
        return roots

    def _solve_one(self, guess: Vector) -> Root | None:
        (point, bra), family = guess, self._equations.family
        start = Guess.from_bra(self._equations, self._route.values(point[0]), point, unpacked(family, bra))
        iteration = KetAndBra(self._newton, start)

        def keep() -> None:
            self._save(np.array([[iteration.now.root.point, packed(family, iteration.now.bra)]]))

        iteration.solve(keep)
        keep()
        return iteration.now.root if iteration.has_ket_and_bra else None

    def _save(self, solutions: Vector) -> None:
        self._guesses |= {both[0, 0]: both for both in solutions}
        self._checkpoint.put(guesses=_History(np.array(list(self._guesses.values()))))

    def _guess(self, position: float, known: _History) -> Vector:
        """Where an earlier attempt stood, or else from the solutions that are known, or else from the track."""
        if position in self._guesses and np.isfinite(self._guesses[position]).all():
            return self._guesses[position]
        if (point := known.reliable_point(position)) is None:
            point, _ = self._tracker.between_knots(self._tracks[position], position)
        return np.array([point, known.bra(position)])

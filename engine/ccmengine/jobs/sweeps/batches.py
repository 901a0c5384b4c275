"""Solving the coming points of a sweep in batches, which share their passes over the tape.

The track goes ahead first, by the same steps as it would take point by point. A batch only supplies guesses:
each ket is still checked against the track and by Newton, and whatever a batch misses is solved alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count, takewhile

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.core.events import InnerStep
from ccmengine.core.shortcuts import FEWEST_BATCHED, WINDOW_BATCHES
from ccmengine.jobs.points import PendingPoints
from ccmengine.solver import Batch, Checkpoint, History, Newton, Root, Route, SaveTimer, Track, Tracker

_SHORTEST_STEP = 0.05  # a track with shorter steps is closing in on a fold, which no point should wait for


@dataclass(frozen=True)
class _Origin:
    point: Vector


class Batches:
    """Solves ahead on one leg of a sweep, which begins at the point `first`."""

    def __init__(
        self,
        points: PendingPoints,
        newton: Newton,
        route: Route,
        tracker: Tracker,
        first: Vector,
        leg: str,
    ) -> None:
        self._points, self._newton, self._route, self._tracker = points, newton, route, tracker
        self._equations = equations = newton.equations
        self._checkpoint = checkpoint = Checkpoint(points.journal, equations.family, f"ahead-{leg}")
        origin = checkpoint.get("origin", _Origin)
        if not (origin and np.array_equal(origin.point, first)):
            checkpoint.clear(but="origin")
            checkpoint.put(origin=_Origin(first))
        saved = (checkpoint.get(f"track{number}", Track) for number in count())
        self._saved_tracks = list(takewhile(bool, saved))
        guesses = checkpoint.get("guesses", History)
        self._guesses = {both[0, 0]: both for both in guesses.solutions} if guesses else {}
        self._tracks: dict[float, Track] = {}  # as they stand on reaching each point of the window
        self._untried: list[float] = []
        self._solved: dict[float, Vector] = {}  # [point or bra, cluster]
        self._roots: dict[float, Root] = {}  # of those, until they are asked for
        self._given: Track | None = None

    def prepare(
        self, track: Track, positions: Sequence[float], goal: float, history: History | None
    ) -> tuple[Track, Vector | None]:
        """The track to go on with for the first of the positions, and its [point, bra] if they are solved."""
        position = positions[0]
        if position not in self._tracks or track is not self._given:
            self._track_ahead(track, positions[: WINDOW_BATCHES * self._equations.lanes], goal)
        while position in self._untried and history:
            if len(self._untried) < FEWEST_BATCHED and position not in self._guesses:
                break
            self._solve(self._next_batch(), history)
        self._untried = [other for other in self._untried if other != position]
        self._given = self._tracks[position]
        if root := self._roots.pop(position, None):
            self._newton.remember(root)
        return self._given, self._solved.get(position)

    def close(self) -> None:
        self._checkpoint.clear(but="origin")
        self._checkpoint.put()

    def _track_ahead(self, track: Track, window: Sequence[float], goal: float) -> None:
        tracker, kept = self._tracker, [track]
        self._tracks, self._untried = {}, []
        self._solved = {position: both for position, both in self._solved.items() if position in window}
        self._guesses = {position: both for position, both in self._guesses.items() if position in window}
        self._checkpoint.clear(but=("origin", "guesses"))
        for position in window:
            for saved in self._saved_tracks:
                if saved and saved.attempts > track.attempts and not tracker.has_passed(track, position):
                    track = saved if tracker.begins_before(saved, position) else track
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
        untried, lanes = self._untried, self._equations.lanes
        if self._solved or len(untried) <= lanes:
            return untried[:lanes]
        # A leg leads away from the classical side, so the solution changes fastest at the far end.
        steps = np.arange(lanes)
        from_the_end = steps + ((len(untried) - lanes) * (steps / (lanes - 0.5)) ** 2).astype(int)
        return [untried[-1 - back] for back in from_the_end[::-1]]

    def _solve(self, positions: list[float], history: History) -> None:
        points, timer = self._points, SaveTimer()
        self._untried = [position for position in self._untried if position not in positions]
        known = History(np.array([*({x[0, 0]: x for x in history.solutions} | self._solved).values()]))
        detail = f"{self._route.describe(positions[0])} and {len(positions) - 1} more"
        points.announce("newton", detail)
        batch = Batch(self._equations, self._route, np.array([self._guess(x, known) for x in positions]))

        def save() -> None:
            self._guesses |= dict(zip(positions, batch.solutions(), strict=True))
            self._checkpoint.put(guesses=History(np.array(list(self._guesses.values()))))

        def watch(iteration: int, residual: float) -> None:
            points.report(InnerStep(points.order, iteration, residual))
            if timer.is_due():
                save()

        converged, roots = batch.solve_kets(watch), list[Root | None]()
        if any(converged):
            points.announce("bra", detail)
            roots = batch.solve_bras(converged, watch)
        save()
        for position, root in zip(positions, roots, strict=False):
            if root:
                self._solved[position], self._roots[position] = self._guesses[position], root
        if not any(roots):  # the rest would fare no better
            self._untried = []

    def _guess(self, position: float, known: History) -> Vector:
        if position in self._guesses and np.isfinite(self._guesses[position]).all():
            return self._guesses[position]
        point = known.reliable_point(position)
        on_track = self._tracker.between_knots(self._tracks[position], position)[0]
        return np.array([on_track if point is None else point, known.bra(position)])

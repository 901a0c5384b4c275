"""Following a branch of solutions along a route by pseudo-arclength continuation, as far as its first fold.

The branch is marked out by knots: points with their unit tangents. The position changes monotonically from knot
to knot, so any point between two knots can be found from the cubic through them. A fold is where the tangent's
position component changes sign. Knots close in on it from the near side, and none is ever placed beyond.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from math import copysign

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from ccmengine.core.arrays import Vector
from ccmengine.core.doubts import Doubt, Doubts, least_order
from ccmengine.solver.jacobian import Bordered
from ccmengine.solver.ket_and_bra import TOLERANCE, Newton, Root
from ccmengine.solver.routes import Route
from ccmengine.solver.subspace import amplitude_metric, packed_norms

# Steps are lengths in the metric, in which 1 changes H or a large amplitude by about its own size.
_FIRST_STEP = 0.4
_LONGEST_STEP = 1.0
_DELICATE = 0.2  # with shorter steps, tangents are solved well enough to show a weakly coupled mode

# Knots only guide, so they are solved loosely: to these multiples of the step squared, the predictor's own error.
_KNOT_TOLERANCE = 5e-3
_TANGENT_TOLERANCE = 0.15
_STRICTER = 1e-5  # once loose knots have misled the track
_DELICATE_TANGENT = 1e-3  # the further factor on a delicate step's tangent
_BEST_TANGENT = 1e-10

# The miss grows as the step squared, so the next step is scaled to miss by this share of itself.
_AIMED_MISS, _GROWTH_LIMITS = 0.1, (0.6, 2.0)
_OVERSHOOT = 1.5  # aim past where the position would stop changing, so that the fold is bracketed

_CROSSING_STEP = 5e-4  # branches that come closer than this are taken to cross
_SHORTEST_STEP = 1e-9
_TICKS = 2**50  # into which a bisection divides a step
_MAX_ATTEMPTS = 2000
_MAX_AMPLITUDE = 1e7
_SHARPEN_AFTER = 3  # tries from one knot, after which the knot itself is suspected

# Landing on a requested position.
_LANDINGS = 3
_LANDING_STRETCH = 1.15  # a step may be this much longer to land, which saves a tiny last one
_LANDING_SPEED = 0.4  # the share of its speed that the position must keep; less means a fold is near
_RELANDING_SHARE = 0.2  # of the step that was too coarse for Newton to land from
_KNOT_MARGIN = 0.05  # how far the true point can be from a loosely solved knot
_CUBIC_MARGIN = 0.1  # and from the cubic between two, as a share of their distance

_FIRST_TANGENT, _SHARP_TANGENT = 1e-3, 1e-8  # the accuracy of tangents that no step decides

# A step is refused if it may have left the branch, and is tried again shorter by the factor beside the test.
_MAX_MISS, _MISS_TOLERANCES = 0.25, 30  # off the prediction: a share of the step, plus slack
_AFTER_MISS = 0.4
_MAX_TURN, _AFTER_TURN = 0.5, 0.5  # radians between tangents
_AFTER_HOP = 0.3

# Closing in on a fold, by the ratio of the position's speed after a step to that before.
_STALLED = 0.05
_UNDERSHOOT = 0.88  # then stop short of it, so that the next knot stays on the near side
_FURTHEST_TURN, _BLIND_TURN = 0.9, 0.57  # where in a step a fold is assumed: at most, and with no clue
_FOLD_WIDTH = 1e-7  # in the route's scale
_NEAR_FOLD = 0.005  # a distance in that scale
_FOLD_SLOWING = 0.7  # the fall in speed squared that shows a fold

# M takes a bra. To turn negative and come back, it needs amplitudes that change much faster than H does,
# so it is looked at only where the position's share of the tangent is small, or where it was low before.
_SUSPECT_SPEED, _SUSPECT_ORDER = 0.7, 0.3
_ROUGH_ORDER = 0.02  # the error of M, since the knot and its bra are rough


class Ending(IntEnum):
    """Why a track goes no further, unless it is still open."""

    OPEN = 0
    FOLD = 1
    LOST = 2
    DIVERGED = 3


@dataclass(frozen=True)
class Track:
    """The last one or two knots, as [knot, point or tangent, cluster], and how to go on from them."""

    knots: Vector
    orientation: int
    step: float = _FIRST_STEP
    attempts: int = 0
    refusals: int = 0  # since the last knot
    is_strict: bool = False  # loosely solved knots have misled it
    ending: int = Ending.OPEN
    fold: float = np.nan
    # Positions beyond which the branch has left its phase.
    crossed_at: float = np.nan  # another branch crosses it
    disordered_at: float = np.nan  # a knot's magnetisation is negative
    order: float = 1.0  # the magnetisation at the last knot that was examined

    @property
    def position(self) -> float:
        return float(self.knots[-1, 0, 0])


@dataclass(frozen=True)
class _Prediction:
    step: float
    point: Vector
    tangent: Vector
    lands: bool  # on the goal's position


class Tracker:
    """Advances tracks along one route, towards higher positions if `heading` is +1 and lower ones if it is -1.

    `fold_width` is how closely a fold is located.
    """

    def __init__(self, newton: Newton, route: Route, heading: int, fold_width: float = _FOLD_WIDTH) -> None:
        self.newton, self._route, self._heading, self._fold_width = newton, route, heading, fold_width
        self._norms = packed_norms(newton.equations.family)

    def doubts(self, track: Track, position: float) -> Doubts:
        """What happened on the way to a position that the track has passed."""
        marks = {Doubt.ORDER_LOST: track.disordered_at, Doubt.PAST_BIFURCATION: track.crossed_at}
        return tuple(doubt for doubt, mark in marks.items() if (position - mark) * self._heading >= 0)

    def start(self, point: Vector) -> Track:
        """A track that begins at a root."""
        forwards = np.zeros_like(point)
        forwards[0] = self._heading * self._route.scale(point[0])
        root = self.newton.examine(self._route, point)
        tangent, orientation = self._tangent(root, forwards, None, _FIRST_TANGENT)
        return Track(np.array([[point, forwards if tangent is None else tangent]]), orientation or 1)

    def has_passed(self, track: Track, position: float) -> bool:
        return (track.position - position) * self._heading >= 0

    def begins_before(self, track: Track, position: float) -> bool:
        return bool((position - track.knots[0, 0, 0]) * self._heading >= 0)

    def reach(
        self,
        track: Track,
        position: float,
        goal: float,
        keep: Callable[[Track], None],
        guess: Vector | None = None,
        tolerance: float = TOLERANCE,
    ) -> tuple[Track, Root | None]:
        """Advance towards `goal` until `position` is passed, and converge there."""
        for attempt in range(_LANDINGS):
            if attempt:
                track = self._retreat(track)
            while not track.ending and not self.has_passed(track, position):
                track = self.advance(track, goal)
                keep(track)
            if not self.has_passed(track, position):
                break
            on_track, margin = self.between_knots(track, position)
            for start in (guess, on_track):
                if start is not None and self.distance(on_track, start) < margin:
                    root = self.newton.solve(self._route, start, tolerance)
                    if root is not None and self.distance(on_track, root.point) < margin:
                        return track, root
        return track, None

    def advance(self, track: Track, goal: float) -> Track:
        """Try one step. It lands on the position `goal` if that is within reach."""
        if track.step < _SHORTEST_STEP or track.attempts > _MAX_ATTEMPTS:
            return replace(track, ending=Ending.LOST)
        if np.abs(self._norms * track.knots[-1, 0])[1:].max(initial=0) > _MAX_AMPLITUDE:
            return replace(track, ending=Ending.DIVERGED)
        track = replace(track, attempts=track.attempts + 1, refusals=track.refusals + 1)
        if track.refusals == _SHARPEN_AFTER:
            return self._sharpen(track)
        return self._correct(track, self._predict(track, goal))

    def _retreat(self, track: Track) -> Track:
        """Go back a knot, to take shorter steps. Those before were too coarse to lead Newton to the point."""
        last_step = self.distance(*track.knots[[0, -1], 0]) or track.step
        step, refusals = _RELANDING_SHARE * min(track.step, last_step), _SHARPEN_AFTER - 1
        return replace(
            track, knots=track.knots[:1], step=step, refusals=refusals, is_strict=True, ending=Ending.OPEN
        )

    def _predict(self, track: Track, goal: float) -> _Prediction:
        """The next knot, along the parabola that has the last two tangents."""
        point, tangent = track.knots[-1]
        bend = np.zeros_like(point)
        if len(track.knots) == 2:
            bend = (tangent - track.knots[0, 1]) / self.distance(point, track.knots[0, 0])
        step, lands = track.step, False
        reach = _first_root([point[0] - goal, tangent[0], bend[0] / 2], _LANDING_STRETCH * step)
        if reach is not None and (tangent[0] + reach * bend[0]) / tangent[0] > _LANDING_SPEED:
            step, lands = reach, True
        guess = point + step * tangent + step**2 / 2 * bend
        if lands:
            guess[0] = goal
        return _Prediction(step, guess, tangent + step * bend, lands)

    def _correct(self, track: Track, predicted: _Prediction) -> Track:
        """Solve for a knot near the prediction, and take it if it is surely on the branch."""
        (point, tangent), step = track.knots[-1], predicted.step
        metric = self._metric(point)
        tolerance, accuracy = _knot_tolerances(track, speed=abs(metric[0] * tangent[0]))
        normal = None if predicted.lands else metric**2 * tangent
        root = self.newton.solve(self._route, predicted.point, tolerance, normal)
        miss = np.inf if root is None else float(np.linalg.norm(metric * (root.point - predicted.point)))
        if root is None or miss > _MAX_MISS * step + _MISS_TOLERANCES * tolerance:
            return replace(track, step=_AFTER_MISS * step)
        new_tangent, orientation = self._tangent(root, tangent, predicted.tangent, accuracy)
        if new_tangent is None or _angle(metric * tangent, metric * new_tangent) > _MAX_TURN:
            return replace(track, step=_AFTER_TURN * step)
        if orientation == -track.orientation and step > _CROSSING_STEP:
            return replace(track, step=_AFTER_HOP * step)  # it has hopped to a branch that passes close by

        knots = np.array([track.knots[-1], [root.point, new_tangent]])
        slowing = new_tangent[0] / tangent[0]
        if slowing < _STALLED or (root.point[0] - point[0]) * self._heading <= 0:
            return self._approach_fold(track, knots, step, slowing)
        track = self._watch_phase(track, root, orientation, speed=abs(metric[0] * new_tangent[0]))
        next_step = _planned_step(step, miss, slowing, unspent=track.step if predicted.lands else 0.0)
        return replace(
            track, knots=knots, orientation=orientation or track.orientation, step=next_step, refusals=0
        )

    def _watch_phase(self, track: Track, root: Root, orientation: int, speed: float) -> Track:
        """Mark a new knot if it is the first past a bifurcation, or the first without order."""
        position = float(root.point[0])
        if orientation == -track.orientation and np.isnan(track.crossed_at):
            track = replace(track, crossed_at=position)
        is_suspect = speed < _SUSPECT_SPEED or track.order < _SUSPECT_ORDER
        if is_suspect and np.isnan(track.disordered_at):
            order = self.newton.order_at(root)
            is_lost = order + _ROUGH_ORDER < least_order(self.newton.equations.family.problem.dimension)
            track = replace(track, order=order, disordered_at=position if is_lost else np.nan)
        return track

    def between_knots(self, track: Track, position: float) -> tuple[Vector, float]:
        """The branch at a position that the track has passed, and how far the true point can be from it."""
        if len(track.knots) == 1 or position == track.position:
            return track.knots[-1, 0].copy(), _KNOT_MARGIN
        coefficients, length = self._cubic(track.knots)
        fraction = _first_root([coefficients[0, 0] - position, *coefficients[1:, 0]], 1.0)
        if fraction is None:
            fraction = float(abs(position - track.position) < abs(position - track.knots[0, 0, 0]))
        point = fraction ** np.arange(4) @ coefficients
        point[0] = position
        return point, _CUBIC_MARGIN * length + _FOLD_WIDTH

    def is_near_fold(self, track: Track, position: float) -> bool:
        """Whether a fold lies just ahead. Before one, the position's speed squared falls linearly to zero."""
        positions, slopes = track.knots[:, 0, 0], track.knots[:, 1, 0] ** 2
        if not slopes[-1] < _FOLD_SLOWING * slopes[0]:
            return False
        fold = positions[1] + (positions[1] - positions[0]) * slopes[1] / (slopes[0] - slopes[1])
        return bool(abs(fold - position) < _NEAR_FOLD * self._route.scale(position))

    def distance(self, point: Vector, other: Vector) -> float:
        """The length of a move from a point, in the metric of steps and margins."""
        return float(np.linalg.norm(self._metric(point) * (point - other)))

    def _sharpen(self, track: Track) -> Track:
        """Solve the last knot closely. When steps keep failing, its looseness may be the cause."""
        point, tangent = track.knots[-1]
        root = self.newton.solve(self._route, point, TOLERANCE, self._metric(point) ** 2 * tangent)
        sharper = None if root is None else self._tangent(root, tangent, tangent, _SHARP_TANGENT)[0]
        if root is None or sharper is None or sharper[0] * self._heading <= 0:
            return replace(track, knots=track.knots[:1], refusals=0) if len(track.knots) == 2 else track
        return replace(track, knots=np.array([*track.knots[:-1], [root.point, sharper]]))

    def _approach_fold(self, track: Track, knots: Vector, step: float, slowing: float) -> Track:
        """Locate the fold that the step to knots[1] came near or passed, or go nearer to it."""
        positions = self._cubic(knots)[0][:, 0]
        turn = _first_root(polyder(positions).tolist(), 1.0) if slowing < 0 else None
        if turn is not None:
            fold = float(polyval(turn, positions))
            if np.abs(knots[:, 0, 0] - fold).max() < self._fold_width * self._route.scale(fold):
                return replace(track, ending=Ending.FOLD, fold=fold)
        else:
            turn = min(1 / (1 - slowing), _FURTHEST_TURN) if slowing < _STALLED else _BLIND_TURN
        return replace(track, step=_UNDERSHOOT * turn * step)

    def _metric(self, point: Vector) -> Vector:
        metric = amplitude_metric(self.newton.equations.family, point)
        metric[0] = 1 / self._route.scale(point[0])
        return metric

    def _tangent(
        self, root: Root, previous: Vector, guess: Vector | None, accuracy: float
    ) -> tuple[Vector | None, int]:
        """The unit tangent on the side of `previous`, and the branch's orientation."""
        metric, rhs = self._metric(root.point), np.zeros_like(previous)
        rhs[0] = 1.0
        system = Bordered(root.jacobian, self._route, root.point[0], metric**2 * previous)
        tangent, solution = system.solve(self.newton.gmres, rhs, accuracy, guess)
        if not solution.residual <= accuracy:
            return None, 0
        return tangent / np.linalg.norm(metric * tangent), system.orientation(solution)

    def _cubic(self, knots: Vector) -> tuple[Vector, float]:
        """Hermite coefficients in the fraction of the way from the first knot to the second, and that length."""
        (start, start_tangent), (end, end_tangent) = knots
        chord = end - start
        length = float(np.linalg.norm(self._metric((start + end) / 2) * chord))
        first, last = length * start_tangent, length * end_tangent
        return np.array([start, first, 3 * chord - 2 * first - last, first + last - 2 * chord]), length


def _knot_tolerances(track: Track, speed: float) -> tuple[float, float]:
    """How closely to solve for a knot, and for its tangent.

    Short steps are taken where the branch is delicate, so they are also solved more closely. So are those
    that hardly move the position, whose sign of change must still be sure.
    """
    care = min(track.step, _FIRST_STEP, 2 * speed)
    looseness = care**2 * (_STRICTER if track.is_strict else 1)
    accuracy = _TANGENT_TOLERANCE * looseness * (_DELICATE_TANGENT if care < _DELICATE else 1)
    return max(_KNOT_TOLERANCE * looseness, TOLERANCE), max(accuracy, _BEST_TANGENT)


def _planned_step(step: float, miss: float, slowing: float, unspent: float) -> float:
    """The length of the next step. `unspent` is the step that was planned, if it was cut short to land."""
    growth = np.clip(np.sqrt(_AIMED_MISS * step / max(miss, 1e-300)), *_GROWTH_LIMITS)
    next_step = min(max(step * growth, unspent), _LONGEST_STEP)
    if slowing < 1:
        next_step = min(next_step, _OVERSHOOT * step * slowing / (1 - slowing) + unspent)
    return float(next_step)


def _first_root(coefficients: list[float], limit: float) -> float | None:
    """The first zero in (0, limit] of a polynomial that does not wiggle. Its constant term comes first."""

    def has_crossed(tick: int) -> bool:
        x = limit * tick / _TICKS
        return sum(a * x**power for power, a in enumerate(coefficients)) * copysign(1, coefficients[0]) <= 0

    if not (coefficients[0] and has_crossed(_TICKS)):
        return None
    return limit * bisect_left(range(_TICKS), True, key=has_crossed) / _TICKS


def _angle(first: Vector, second: Vector) -> float:
    cosine = first @ second / np.linalg.norm(first) / np.linalg.norm(second)
    return float(np.arccos(np.clip(cosine, -1, 1)))

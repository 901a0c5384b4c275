"""Showing that a root is the one joined to the Ising limit, by filling in knots between the two.

Each knot is guessed from both sides and needs no tangent, so this takes far fewer passes than a track. It can only
confirm a smooth branch. Folds and crossings are left to the tracker.
"""

from dataclasses import dataclass

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.solver.anderson import solve_ket
from ccmengine.solver.ket_and_bra import Newton
from ccmengine.solver.routes import IsingRoute
from ccmengine.solver.subspace import amplitude_metric

# The chords between knots, in the tracker's metric. Its own steps may be longer, and turn further.
_LONGEST_CHORD, _MOST_TURN = 0.3, 0.3
_LEAST_SPEED = 0.4  # the position's share of a chord; with less, a fold may be near
_MOST_KNOTS = 12
_KNOT_TOLERANCE = 1e-4
_NODES = 4  # the nearest knots, through which a guess is drawn


@dataclass(frozen=True)
class _Knots:
    points: Vector  # by ascending position


def is_joined(newton: Newton, route: IsingRoute, point: Vector, least_eigenvalue: float) -> bool:
    """Whether roots without a soft mode lie along a smooth curve from the route's start to this root at its end."""
    saved = newton.checkpoint.get("bridge", _Knots)
    knots = (
        saved.points if saved and np.array_equal(saved.points[-1], point) else np.array([0 * point, point])
    )
    while True:
        lengths, turns = _chords(newton, knots)
        if not (np.diff(knots[:, 0]) > _LEAST_SPEED * lengths).all():
            return False
        is_coarse = (lengths > _LONGEST_CHORD) | (np.maximum(turns[:-1], turns[1:]) > _MOST_TURN)
        if not is_coarse.any() or len(knots) == _MOST_KNOTS:
            return not is_coarse.any()
        after = 1 + int((lengths * is_coarse).argmax())
        guess = _interpolated(knots, knots[after - 1 : after + 1, 0].mean())
        if (knot := solve_ket(newton, route, guess, _KNOT_TOLERANCE, least_eigenvalue)) is None:
            return False
        knots = np.insert(knots, after, knot, axis=0)
        newton.checkpoint.put(bridge=_Knots(knots))


def _chords(newton: Newton, knots: Vector) -> tuple[Vector, Vector]:
    """The length of each chord, and the angle between those at each knot."""
    metrics = np.array([amplitude_metric(newton.equations.family, knot) for knot in knots[:-1]])
    metrics[:, 0] = 1.0
    chords = metrics * np.diff(knots, axis=0)
    lengths = np.linalg.norm(chords, axis=1)
    cosines = (chords[:-1] * chords[1:]).sum(axis=1) / lengths[:-1] / lengths[1:]
    return lengths, np.pad(np.arccos(np.clip(cosines, -1, 1)), 1)


def _interpolated(knots: Vector, position: float) -> Vector:
    nearest = knots[np.abs(knots[:, 0] - position).argsort()[:_NODES]]
    return np.linalg.inv(np.vander(nearest[:, 0] - position))[-1] @ nearest

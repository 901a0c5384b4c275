"""The state of a branch that is being followed, and how long and how careful its next step is."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ccmengine.arrays import Vector
from ccmengine.solver.newton import TOLERANCE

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


class Ending(IntEnum):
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


def knot_tolerances(track: Track, speed: float) -> tuple[float, float]:
    """For a knot and for its tangent.

    Short steps are taken where the branch is delicate, so they are also solved more closely. So are those
    that hardly move the position, whose sign of change must still be sure.
    """
    care = min(track.step, _FIRST_STEP, 2 * speed)
    looseness = care**2 * (_STRICTER if track.is_strict else 1)
    accuracy = _TANGENT_TOLERANCE * looseness * (_DELICATE_TANGENT if care < _DELICATE else 1)
    return max(_KNOT_TOLERANCE * looseness, TOLERANCE), max(accuracy, _BEST_TANGENT)


def planned_step(step: float, miss: float, slowing: float, unspent: float) -> float:
    """`unspent` is the step that was planned, if it was cut short to land."""
    growth = np.clip(np.sqrt(_AIMED_MISS * step / max(miss, 1e-300)), *_GROWTH_LIMITS)
    next_step = min(max(step * growth, unspent), _LONGEST_STEP)
    if slowing < 1:
        next_step = min(next_step, _OVERSHOOT * step * slowing / (1 - slowing) + unspent)
    return float(next_step)

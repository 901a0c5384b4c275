"""How long the rest of a run will take: the estimates made before it, corrected by its pace so far."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import isfinite
from statistics import fmean

from ccmengine.analysis import Results
from ccmengine.core.shortcuts import MOST_LANES, WINDOW_BATCHES

# A long tape gives up to 24 points at once, of which the first has all the time.
_RECENT_POINTS = WINDOW_BATCHES * MOST_LANES
# Added to both sides of the ratio of real to estimated time, since a short order is mostly overheads.
_STEADYING_SECONDS = 10.0


@dataclass(frozen=True)
class Tally:
    """What one order has recorded. `per_point` is the recent time of a point, once the first is behind it."""

    order: int
    done: int
    failed: int
    doubtful: int
    folded: bool
    seconds: float
    per_point: float | None


@dataclass(frozen=True)
class Forecast:
    """`left` has the seconds that each unfinished order still needs, or None where that is unknown.

    The order under way is `overdue` if it has used up its estimate and gives no other sign of its end.
    """

    spent: float
    left: Mapping[int, float | None]
    overdue: bool = False

    @property
    def known(self) -> float:
        return sum(seconds or 0.0 for seconds in self.left.values())

    @property
    def fraction(self) -> float | None:
        return None if None in self.left.values() else self.spent / (self.spent + self.known or 1.0)


def tally(results: Results) -> tuple[Tally, ...]:
    tallies = []
    for order in results.orders:
        points = [point for point in results.points if point.order == order]
        statuses = [point.status for point in points]
        # The first point's time includes building the equations and a solve from nothing.
        recent = [point.seconds for point in points if point.status == "converged"][1:][-_RECENT_POINTS:]
        seconds, per_point = sum(point.seconds for point in points), fmean(recent) if recent else None
        counts = len(points), statuses.count("failed"), sum(bool(point.doubt) for point in points)
        tallies.append(Tally(order, *counts, "terminated" in statuses, seconds, per_point))
    return tuple(tallies)


def forecast(
    tallies: Sequence[Tally], counts: Mapping[int, int], expected: Mapping[int, float], waited: float
) -> Forecast:
    """`counts` has the number of points in each order, and `waited` the time since the last of them was recorded."""
    left: dict[int, float | None] = {}
    pace, overdue = 1.0, False
    for own in tallies:
        estimate, points = expected.get(own.order), counts[own.order]
        estimate = estimate if estimate is not None and isfinite(estimate) else None
        running = waited if not left and own.done < points else 0.0
        rest: float | None = None
        if own.done >= points:
            rest = 0.0
        elif own.per_point is not None:
            # A slow point holds the end back. One slower than a whole group, as near a fold, leaves it unknown.
            if running <= _RECENT_POINTS * own.per_point + _STEADYING_SECONDS:
                rest = own.per_point * (points - own.done) - min(running, own.per_point)
            overdue |= rest is None
        elif estimate is not None:
            rest = pace * estimate - own.seconds - running
            if rest < 0:
                rest, overdue = None, True
        if own.done < points:
            left[own.order] = rest
        # An order cut short by a fold says little about the next, and one that is overdue sets a least pace.
        if estimate is not None and not own.folded and (own.done >= points or own.per_point or rest is None):
            pace = (own.seconds + running + (rest or 0.0) + _STEADYING_SECONDS) / (
                estimate + _STEADYING_SECONDS
            )
    return Forecast(sum(own.seconds for own in tallies) + waited, left, overdue)

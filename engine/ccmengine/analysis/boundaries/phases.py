"""Which candidate holds at each point of a phase diagram, and where one gives way to the next."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, takewhile

import numpy as np

from ccmengine.analysis.boundaries.energy_curves import Difference
from ccmengine.analysis.boundaries.state_ranges import StateRange
from ccmengine.analysis.boundaries.zero_crossings import zero_crossings
from ccmengine.analysis.extrapolation.fit import DEFAULT_FIT, Fit
from ccmengine.analysis.results import Results
from ccmengine.core.doubts import (
    Doubt,
    Doubts,
    Scope,
    within,
)
from ccmengine.measurements import ENERGY

NONE = "none"
CROSSING, LOSS, CLOSING = "energy crossing", "loss of order", "closing gap"
_EQUAL = 1e-7  # of the energy's scale


@dataclass(frozen=True)
class PhasePoint:
    """The state that holds at a point. Where it is "none", there are no numbers."""

    parameters: dict[str, float]
    state: str
    energy_per_site: float | None = None
    uncertainty: float | None = None
    m: float | None = None
    doubts: Doubts = ()  # its own, after those of the highest order's row

    @property
    def doubt(self) -> str:
        return " ".join(self.doubts)

    @property
    def is_doubtful(self) -> bool:
        """Whether the state itself is in doubt, and not just its numbers."""
        return bool(set(self.doubts) - {Doubt.NOT_EXTRAPOLATED})


@dataclass(frozen=True)
class PhaseBoundary:
    """`left` holds below `value` of the swept parameter, and `right` above. With a scan, that is at `scanned`."""

    left: str
    right: str
    value: float
    uncertainty: float
    kind: str
    scanned: float | None = None


def phase_diagram_of(
    results: Results, fit: Fit = DEFAULT_FIT
) -> tuple[list[PhasePoint], list[PhaseBoundary]]:
    if (key := (phase_diagram_of, fit)) not in results.derived:
        scan = results.job.settings.scan
        lines = [_Line(results, fit, value) for value in (scan.values() if scan else [None])]
        results.derived[key] = (
            [x for line in lines for x in line.points()],
            [x for y in lines for x in y.boundaries()],
        )
    return results.derived[key]


class _Line:
    """The sweep at one value of the scan."""

    def __init__(self, results: Results, fit: Fit, scanned: float | None) -> None:
        assert results.job.settings.sweep
        self._results, self._scanned, self._grid = (
            results,
            scanned,
            sorted(results.job.settings.sweep.values()),
        )
        own = (x if scanned is None else x.slices.get(scanned) for x in results.states)
        self._states = [StateRange(each, fit) for each in own if each is not None]
        self._differences: dict[tuple[StateRange, StateRange], Difference] = {}
        self._winners = {x: self._winner(x) for x in self._grid}

    def _difference(self, one: StateRange, other: StateRange) -> Difference:
        if (one, other) not in self._differences:
            self._differences[one, other] = Difference(one, other)
        return self._differences[one, other]

    def _excess(self, one: StateRange, other: StateRange, x: float) -> tuple[float, bool]:
        """The energy of one less that of the other, and whether its sign is sure."""
        if one.stretches and other.stretches:
            (gap,), (error,) = self._difference(one, other).at(np.array([x]))
            if abs(gap) > error:
                return float(gap), True
            if one.model.units or other.model.units:
                return float(np.nan_to_num(gap)) or self._at_top(one, other, x), False
        return self._at_top(one, other, x), False

    def _at_top(self, one: StateRange, other: StateRange, x: float) -> float:
        """At the highest order that both have. An order of units counts other things, so there each takes its own."""
        order = min(one.tops[x].order, other.tops[x].order)
        rows = [{row.order: row for row in own.results.groups[x] if row.values} for own in (one, other)]
        is_alike = not (one.model.units or other.model.units) and all(order in own for own in rows)
        first, second = (rows[0][order], rows[1][order]) if is_alike else (one.tops[x], other.tops[x])
        gap = first.values[ENERGY.name] - second.values[ENERGY.name]
        return gap if abs(gap) > _EQUAL * one.results.scale(ENERGY.name) else 0.0

    def _winner(self, x: float) -> tuple[StateRange | None, bool]:
        """The state that holds, and whether a rival is too close to tell from it."""
        present = sorted(
            (own for own in self._states if x in own.tops), key=lambda own: len(own.model.optimise)
        )
        distinct = [own for own in present if x not in own.closed_up] or present
        opened = [own for own in self._states if x in own.sound and x not in own.closed_up]
        holding = [
            own
            for own in distinct
            if own.holds(x) and not any(self._opens_from(other, own) for other in opened)
        ]
        if not holding:
            return None, False
        best = holding[0]
        for other in holding[1:]:
            best = other if self._excess(other, best, x)[0] < 0 else best
        rivals = {
            own: self._excess(own, best, x)
            for own in distinct
            if own is not best and not self._opens_from(best, own)
        }
        # A state that has lost its order still shows that a higher one is not the ground state.
        if any(own not in holding and is_sure and gap < 0 for own, (gap, is_sure) in rivals.items()):
            return None, False
        return best, any(own in holding and not is_sure for own, (_, is_sure) in rivals.items())

    def _opens_from(self, one: StateRange, other: StateRange) -> bool:
        """Whether `one` closes up into the other somewhere. Where it does not, its minimum lies below that state."""
        shared = (x for x in one.closed_up if x in other.tops and x in one.tops and not other.model.optimise)
        return any(not self._at_top(one, other, x) for x in shared)

    def points(self) -> Iterator[PhasePoint]:
        results = self._results
        for x, (state, is_close) in self._winners.items():
            place = {results.parameter or "": x} | (
                {results.scanned or "": self._scanned} if results.scanned else {}
            )
            parameters = {
                name: place.get(name, value) or 0.0 for name, value in results.job.model.parameters.items()
            }
            doubts = [Doubt.UNSOLVED] if self._is_unsolved(x) else []
            if is_close:
                doubts.append(Doubt.CLOSE_RIVAL)
            if state is None:
                yield PhasePoint(parameters, NONE, doubts=tuple(doubts))
                continue
            top, energy, m = state.tops[x], state.limits[ENERGY.name][x], state.limits["m"][x].value
            if energy.value is None or (m is None and not state.model.units):
                doubts.append(Doubt.NOT_EXTRAPOLATED)
            if state.has_only_quasi_order(x):
                doubts.append(Doubt.QUASI_ORDER)
            value = top.values[ENERGY.name] if energy.value is None else energy.value
            m = top.values["m"] if m is None else m
            of_row = within(Scope.ROW, top.doubts)
            yield PhasePoint(parameters, state.name, value, energy.uncertainty, m, (*of_row, *doubts))

    def _is_unsolved(self, x: float) -> bool:
        """A candidate that fails matters only where no other holds."""
        for own in self._states:
            sweep, rows = own.results.job.settings.sweep, own.results.groups.get(x, ())
            is_missing = not rows and sweep is not None and x in sweep.values()
            if is_missing or (rows and rows[-1].status == "failed" and self._winners[x][0] is None):
                return True
        return False

    def boundaries(self) -> Iterator[PhaseBoundary]:
        for low, high in pairwise(self._grid):
            left, right = self._winners[low][0], self._winners[high][0]
            names = [own.name if own else NONE for own in (left, right)]
            if names[0] != names[1] and all(
                any(own.results.groups.get(x) for own in self._states) for x in (low, high)
            ):
                yield PhaseBoundary(names[0], names[1], *self._placed(left, right, low, high), self._scanned)

    def _placed(
        self, left: StateRange | None, right: StateRange | None, low: float, high: float
    ) -> tuple[float, float, str]:
        """Between two states, it cannot lie beyond the points at which each is certain."""
        value, error, kind = self._between(left, right, low, high)
        if left and right and kind == LOSS:
            certain = [own.distance_to_certainty(value) or error for own in (left, right)]
            unsure = (abs(x - value) + high - low for x in self._close_around(low))
            error = min(error, max(high - low, *certain, *unsure))
        return value, error, kind

    def _between(
        self, left: StateRange | None, right: StateRange | None, low: float, high: float
    ) -> tuple[float, float, str]:
        sides = [
            (own, inside, outside) for own, inside, outside in ((left, low, high), (right, high, low)) if own
        ]
        for own, inside, outside in sides:
            if outside in own.closed_up and inside not in own.closed_up:
                return *own.closing(inside, outside), CLOSING
        found = list(self._crossings(left, right)) if left and right else []
        for own, _, _ in sides:
            zeros = [x for x in zero_crossings(own.results, own.fit) if x.quantity in ("m", "gap")]
            found += [(x.value, x.uncertainty, CLOSING if x.quantity == "gap" else LOSS) for x in zeros]
        if len(sides) == 1:
            found += [
                x
                for other in self._states
                if other is not sides[0][0]
                for x in self._crossings(sides[0][0], other)
            ]
        slack = 1e-6 * (high - low)
        for value, error, kind in found:
            if low - slack <= value <= high + slack:
                return value, error, kind
        # The points alone bracket it. So does any estimate whose uncertainty reaches them.
        middle, both = (low + high) / 2, left and right and high in left.tops and low in right.tops
        reach = [
            abs(value - middle) + error
            for value, error, _ in found
            if abs(value - middle) < error + high - low
        ]
        unsure = [abs(x - middle) + (high - low) / 2 for x in self._close_around(low)]
        unsure += [own.distance_to_certainty(middle) for own, _, _ in sides if not both]
        kind = CROSSING if both else CLOSING if all(own.model.units for own, _, _ in sides) else LOSS
        return middle, max([(high - low) / 2, *reach[:1], *unsure]), kind

    def _close_around(self, low: float) -> Iterator[float]:
        """The unbroken run of points on either side at which a rival is close."""
        at = self._grid.index(low)
        for side in (self._grid[at::-1], self._grid[at + 1 :]):
            yield from takewhile(lambda x: self._winners[x][1], side)

    def _crossings(self, one: StateRange, other: StateRange) -> Iterator[tuple[float, float, str]]:
        if one.stretches and other.stretches:
            yield from ((value, error, CROSSING) for value, error, _ in self._difference(one, other).zeros())

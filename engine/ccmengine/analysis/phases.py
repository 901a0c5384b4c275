"""Which candidate holds at each point of a phase diagram, and where one gives way to the next."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, takewhile
from math import hypot

import numpy as np

from ccmengine.analysis.boundaries import CLOSING, CROSSING, LOSS, Boundary, SweptState
from ccmengine.analysis.forms import DEFAULT_FIT, Fit
from ccmengine.analysis.limits import limits_along
from ccmengine.analysis.results import RunData
from ccmengine.analysis.traits import Array
from ccmengine.checks.model_character import character
from ccmengine.core.doubts import Doubt, Doubts, Scope, within
from ccmengine.core.problem import Site
from ccmengine.core.records import Point
from ccmengine.measurements.measurements import ENERGY
from ccmengine.model.hamiltonian.frames import spin_directions
from ccmengine.model.lattice.bonds import coupled_pairs
from ccmengine.model.lattice.geometry import HOME

NONE = "none"
_EQUAL = 1e-7  # of the energy's scale
_COLLINEAR = 5e-5  # 1 - |cos| of the widest angle, below which a state has closed up
_CLEARLY = 4  # uncertainties
_FAINT_ORDER = 0.5  # an M below this, which cannot be extrapolated, shows no order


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
    """Where the state `left`, below `value` of the swept parameter, gives way to `right`. `scanned` is the slice."""

    left: str
    right: str
    value: float
    uncertainty: float
    kind: str
    scanned: float | None = None


Diagram = tuple[list[PhasePoint], list[PhaseBoundary]]


def phase_diagram_of(results: RunData, fit: Fit = DEFAULT_FIT) -> Diagram:
    """The state at each point of the sweep and the scan, and the boundaries along the sweep."""
    return results.once(_diagram, fit)


def _diagram(results: RunData, fit: Fit) -> Diagram:
    lines = [_Line(results, fit, scanned) for scanned in results.sweeps]
    return [x for line in lines for x in line.points()], [x for line in lines for x in line.boundaries()]


class _Candidate(SweptState):
    """A candidate along a sweep. `highest` has its highest sound order at each point, and `tops` where it may hold."""

    def __init__(self, results: RunData, fit: Fit) -> None:
        super().__init__(results, fit)
        self.highest = {x: points[max(points)] for x, points in self.sound.items() if points}
        whole = [x for x, point in self.highest.items() if point is results.groups[x][-1]]
        # A minimum in the angles is sometimes lost at a lone point of one order, which ends no phase.
        self.tops = {
            x: point
            for x, point in self.highest.items()
            if x in whole or (self.model.optimise and whole and min(whole) < x < max(whole))
        }

    def _overlaps(self, point: Point) -> Array:
        """The cosine of the angle between the spins of each bond."""
        sites = [site for pair in coupled_pairs(self.model) for site in pair]
        spins = spin_directions(self.model, {**point.parameters, **point.values}, sites)
        return (spins[::2] * spins[1::2]).sum(axis=1)

    def _is_collinear(self, point: Point) -> bool:
        return bool(np.abs(self._overlaps(point)).min() > 1 - _COLLINEAR)

    @cached_property
    def closed_up(self) -> set[float]:
        """Where an optimised state has become a collinear one."""
        if not self.model.optimise or self._is_collinear(Point("", 0, 0, self.model.parameters, "converged")):
            return set()
        return {x for x, point in self.highest.items() if self._is_collinear(point)}

    def holds(self, x: float) -> bool:
        """Whether it still has its order, or its gap, at one of the `tops`."""
        if self.model.units:
            return Doubt.GAP_CLOSED not in self.tops[x].doubts
        if self.results.has_free_angle:
            return True
        m = limits_along(self.results, self.fit, "m")
        is_fitted_elsewhere = any(limit.value is not None for limit in m.values())
        is_faint = m[x].value is None and is_fitted_elsewhere and self.tops[x].values["m"] < _FAINT_ORDER
        return not (is_faint or m[x].limit.is_endless or self.has_ended(x))

    def phase_point(self, x: float, parameters: dict[str, float], doubts: list[Doubt]) -> PhasePoint:
        """Its numbers at a point where it holds, which has these doubts already."""
        top = self.tops[x]
        energy, m = (limits_along(self.results, self.fit, name)[x] for name in (ENERGY.name, "m"))
        if energy.value is None or (m.value is None and not self.model.units):
            doubts.append(Doubt.NOT_EXTRAPOLATED)
        if self._has_only_quasi_order(top):
            doubts.append(Doubt.QUASI_ORDER)
        value, order = (top.values[own.quantity] if own.value is None else own.value for own in (energy, m))
        all_doubts = (*within(Scope.ROW, top.doubts), *doubts)
        return PhasePoint(parameters, self.model.state_name, value, energy.uncertainty, order, all_doubts)

    def _has_only_quasi_order(self, top: Point) -> bool:
        """A chain keeps its order only along an axis that H prefers, or as a net moment that H conserves."""
        model, values = self.model, self.results.parameters_of(top) | self.results.optima_of(top)
        if model.dimension > 1 or model.units:
            return False
        spins = spin_directions(model, values, [Site(basis, HOME) for basis in model.lone_sites])
        has_moment = not (model.spiral or model.optimise) and np.abs(model.two_s @ spins).max() > 1e-6
        return character(model, values).breaks_continuous_symmetry and not has_moment

    def distance_to_certainty(self, place: float) -> float:
        """How far it is to a point at which its M, or the gap of its units, is clearly above zero. 0 with no fit."""
        name = "gap" if self.model.units else "m"
        limits = limits_along(self.results, self.fit, name) if name in self.results.quantities else {}
        fitted = {abs(x - place): (own.value, own.uncertainty or 0) for x, own in limits.items() if own.value}
        clear = [distance for distance, (value, error) in fitted.items() if value > _CLEARLY * error]
        return min(clear, default=max(fitted, default=0.0))

    def closing(self, inside: float, outside: float) -> Boundary:
        """Where its angles close up, between these two points at the highest order."""
        step, closed, places = outside - inside, self._overlaps(self.highest[outside]), {}
        for order in sorted({row.order for row in self.results.points})[-2:]:
            rows = [row for row in self.results.points if row.order == order and row.values]
            # The cosines of the angles move in a straight line near that point.
            opened = sorted(
                (x * np.sign(step), float(np.abs(self._overlaps(row) - closed).max()))
                for row in rows
                if ((x := self.results.position_of(row) or 0.0) - outside) / step < 2.5
                and not self._is_collinear(row)
            )
            if len(opened) > 1 and opened[-2][1] > opened[-1][1]:
                (a, wide), (b, narrow) = opened[-2:]
                places[order] = (b + min((b - a) * narrow / (wide - narrow), abs(step))) * np.sign(step)
        if len(places) < 2:
            return Boundary(inside + step / 2, abs(step), CLOSING)
        (low, before), (high, value) = places.items()
        drift = abs(value - before) * low / (high - low)  # what is left of one that goes as 1/m
        return Boundary(float(sorted((inside, value, outside))[1]), hypot(drift, step / 4), CLOSING)


class _Line:
    """The candidates along the sweep, at one value of the scan."""

    def __init__(self, results: RunData, fit: Fit, scanned: float | None) -> None:
        assert results.job.settings.sweep
        self._results, self._scanned = results, scanned
        self._grid = sorted(results.job.settings.sweep.values())
        sweeps = (state.sweeps for state in results.states)
        self._states = [_Candidate(own[scanned], fit) for own in sweeps if scanned in own]
        self._winners = {x: self._winner(x) for x in self._grid}

    def _winner(self, x: float) -> tuple[_Candidate | None, bool]:
        """The state that holds, and whether a rival is too close to tell from it."""
        present = [own for own in self._states if x in own.tops]
        present.sort(key=lambda own: len(own.model.optimise))
        distinct = [own for own in present if x not in own.closed_up] or present
        opened = [own for own in self._states if x in own.highest and x not in own.closed_up]
        holding = [own for own in distinct if own.holds(x) and not any(_opens_from(y, own) for y in opened)]
        if not holding:
            return None, False
        best = holding[0]
        for other in holding[1:]:
            best = other if _excess(other, best, x)[0] < 0 else best
        others = (own for own in distinct if own is not best and not _opens_from(best, own))
        rivals = {own: _excess(own, best, x) for own in others}
        # A state that has lost its order still shows that a higher one is not the ground state.
        if any(own not in holding and is_sure and gap < 0 for own, (gap, is_sure) in rivals.items()):
            return None, False
        return best, any(own in holding and not is_sure for own, (_, is_sure) in rivals.items())

    def points(self) -> Iterator[PhasePoint]:
        defaults = self._results.job.model.parameters
        for x, (state, is_close) in self._winners.items():
            place = {self._results.parameter: x, self._results.scanned: self._scanned or 0.0}
            parameters = {name: place.get(name, value) for name, value in defaults.items()}
            doubts = [Doubt.UNSOLVED] if self._is_unsolved(x) else []
            if is_close:
                doubts.append(Doubt.CLOSE_RIVAL)
            if state:
                yield state.phase_point(x, parameters, doubts)
            else:
                yield PhasePoint(parameters, NONE, doubts=tuple(doubts))

    def _is_unsolved(self, x: float) -> bool:
        """Whether a candidate has not been reached here, or has failed where no other holds."""
        for own in self._states:
            sweep, rows = own.results.job.settings.sweep, own.results.groups.get(x, ())
            is_missing = not rows and sweep is not None and x in sweep.values()
            if is_missing or (rows and rows[-1].status == "failed" and self._winners[x][0] is None):
                return True
        return False

    def boundaries(self) -> Iterator[PhaseBoundary]:
        for low, high in pairwise(self._grid):
            left, right = self._winners[low][0], self._winners[high][0]
            before, after = (own.model.state_name if own else NONE for own in (left, right))
            if before == after or not all(any(x in own.sound for own in self._states) for x in (low, high)):
                continue
            value, error, kind, _ = self._between(left, right, low, high)
            if left and right and kind == LOSS:  # it cannot lie beyond the points at which each is certain
                certain = [own.distance_to_certainty(value) or error for own in (left, right)]
                unsure = (abs(x - value) + high - low for x in self._close_around(low))
                error = min(error, max(high - low, *certain, *unsure))
            yield PhaseBoundary(before, after, value, error, kind, self._scanned)

    def _between(
        self, left: _Candidate | None, right: _Candidate | None, low: float, high: float
    ) -> Boundary:
        """The boundary between the states that hold at two neighbouring points."""
        for own, inside, outside in ((left, low, high), (right, high, low)):
            if own and outside in own.closed_up and inside not in own.closed_up:
                return own.closing(inside, outside)
        sides = [own for own in (left, right) if own]
        if left and right:
            found = [*left.crossings(right), *left.ends(), *right.ends()]
        else:
            rivals = (own for own in self._states if own not in sides)
            found = [*sides[0].ends(), *(x for rival in rivals for x in sides[0].crossings(rival))]
        step, middle = high - low, (low + high) / 2
        for boundary in found:
            if low - 1e-6 * step <= boundary.value <= high + 1e-6 * step:
                return boundary
        # The points alone bracket it. So does any estimate whose uncertainty reaches them.
        reach = [abs(x - middle) + error for x, error, *_ in found if abs(x - middle) < error + step]
        errors = [step / 2, *reach[:1], *(abs(x - middle) + step / 2 for x in self._close_around(low))]
        if left and right and high in left.tops and low in right.tops:
            return Boundary(middle, max(errors), CROSSING)
        errors += [own.distance_to_certainty(middle) for own in sides]
        return Boundary(middle, max(errors), CLOSING if all(own.model.units for own in sides) else LOSS)

    def _close_around(self, low: float) -> Iterator[float]:
        """The unbroken run of points on either side at which a rival is close."""
        at = self._grid.index(low)
        for side in (self._grid[at::-1], self._grid[at + 1 :]):
            yield from takewhile(lambda x: self._winners[x][1], side)


def _excess(one: _Candidate, other: _Candidate, x: float) -> tuple[float, bool]:
    """The energy of one less that of the other, and whether its sign is sure."""
    (gap,), (error,) = one.less(other).at(np.array([x]))
    if abs(gap) > error:
        return float(gap), True
    if (one.model.units or other.model.units) and abs(gap) > 0:
        return float(gap), False
    return _excess_at_top(one, other, x), False


def _excess_at_top(one: _Candidate, other: _Candidate, x: float) -> float:
    """The excess at the highest order of both. An order of units counts other things, so there each takes its own."""
    order = min(one.tops[x].order, other.tops[x].order)
    rows = [{row.order: row for row in own.results.groups[x] if row.values} for own in (one, other)]
    is_alike = not (one.model.units or other.model.units) and all(order in own for own in rows)
    first, second = (rows[0][order], rows[1][order]) if is_alike else (one.tops[x], other.tops[x])
    gap = first.values[ENERGY.name] - second.values[ENERGY.name]
    return gap if abs(gap) > _EQUAL * one.results.scale(ENERGY.name) else 0.0


def _opens_from(one: _Candidate, other: _Candidate) -> bool:
    """Whether `one` closes up into the other somewhere. Where it does not, its minimum lies below that state."""
    shared = (x for x in one.closed_up if x in other.tops and x in one.tops and not other.model.optimise)
    return any(not _excess_at_top(one, other, x) for x in shared)

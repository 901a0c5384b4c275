"""Where along a sweep one candidate of a phase diagram has a solution, keeps its order, and differs from others."""

from functools import cached_property
from math import hypot

import numpy as np

from ccmengine.analysis.boundaries.energy_curves import Energy
from ccmengine.analysis.extrapolation.fit import Fit
from ccmengine.analysis.extrapolation.limits import Extrapolation, extrapolate
from ccmengine.analysis.results import Results
from ccmengine.checks import character
from ccmengine.core.doubts import (
    Doubt,
    barring,
)
from ccmengine.core.problem import Site
from ccmengine.core.records import Point
from ccmengine.measurements import ENERGY
from ccmengine.model import HOME, Floats, coupled_pairs, spin_directions

_COLLINEAR = 5e-5  # 1 - |cos| of the widest angle, below which a state has closed up
_CLEARLY = 4  # uncertainties
_FAINT_ORDER = 0.5  # an M below this, which cannot be extrapolated, shows no order


class StateRange(Energy):
    """`sound` has the highest order that no doubt bars at each point, and `tops` those at which it may hold."""

    def __init__(self, results: Results, fit: Fit) -> None:
        super().__init__(results, fit)
        self.model, self.name = results.job.model, results.job.model.state_name
        self.limits: dict[str, dict[float, Extrapolation]] = {
            name: dict(zip(results.parameter_values, extrapolate(results, self.fit, [name]), strict=True))
            for name in (ENERGY.name, "m")
        }
        rows = ((x, row) for x in results.parameter_values for row in results.groups[x])
        self.sound = {x: row for x, row in rows if row.values and not barring(row.doubts)}
        whole = [x for x, row in self.sound.items() if row is results.groups[x][-1]]
        # A minimum in the angles is sometimes lost at a lone point of one order, which ends no phase.
        self.tops = {
            x: row
            for x, row in self.sound.items()
            if x in whole or (self.model.optimise and whole and min(whole) < x < max(whole))
        }

    def _overlaps(self, point: Point) -> Floats:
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
        return {x for x, row in self.sound.items() if self._is_collinear(row)}

    def holds(self, x: float) -> bool:
        top, m = self.tops[x], self.limits["m"][x]
        if self.model.units:
            return Doubt.GAP_CLOSED not in top.doubts
        if self.results.has_free_angle:
            return True
        is_fitted_elsewhere = any(own.value is not None for own in self.limits["m"].values())
        is_faint = m.value is None and is_fitted_elsewhere and top.values["m"] < _FAINT_ORDER
        return not (is_faint or m.limit.is_endless or self.has_lost_order(x))

    def has_only_quasi_order(self, x: float) -> bool:
        """A chain keeps its order only along an axis that H prefers, or as a net moment that H conserves."""
        model, values = self.model, {**self.tops[x].parameters, **self.tops[x].values}
        if model.dimension > 1 or model.units:
            return False
        values = {name: values[name] for name in model.parameters}
        spins = spin_directions(model, values, [Site(basis, HOME) for basis in model.lone_sites])
        has_moment = not (model.spiral or model.optimise) and np.abs(model.two_s @ spins).max() > 1e-6
        return character(model, values).breaks_continuous_symmetry and not has_moment

    def distance_to_certainty(self, place: float) -> float:
        """To the nearest point at which its M, or the gap of its units, is clearly above zero. 0 without any fit."""
        name = "gap" if self.model.units else "m"
        limits = extrapolate(self.results, self.fit, [name]) if name in self.results.quantities else ()
        fitted = {
            abs(x - place): own
            for x, own in zip(self.results.parameter_values, limits, strict=False)
            if own.value
        }
        clear = [x for x, own in fitted.items() if (own.value or 0) > _CLEARLY * (own.uncertainty or 0)]
        return min(clear, default=max(fitted, default=0.0))

    def closing(self, inside: float, outside: float) -> tuple[float, float]:
        """Where its angles close up, between these two points at the highest order, and the uncertainty."""
        step, closed, places = outside - inside, self._overlaps(self.sound[outside]), {}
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
            return inside + step / 2, abs(step)
        (low, before), (high, value) = places.items()
        drift = abs(value - before) * low / (high - low)  # what is left of one that goes as 1/m
        return float(sorted((inside, value, outside))[1]), hypot(drift, step / 4)

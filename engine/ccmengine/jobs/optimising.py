"""Every point of one order with the model state's parameters at the minimum, which is followed along the sweep."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ccmengine import doubts
from ccmengine.arrays import Vector
from ccmengine.jobs.first_point import track_from_ising_limit
from ccmengine.jobs.points import PendingPoints, why_ended
from ccmengine.jobs.solution import SolvedKet
from ccmengine.jobs.sweeper import POINT_STATES, Sweeper
from ccmengine.model import Model, classical_optimum
from ccmengine.observables import magnetisations
from ccmengine.solver import Ending, Equations, Minimiser, ParameterRoute, Solution, ising_route

# Steps along the sweep are halved to this share of the parameter's unit, to tell where a minimum ends.
_WIDTH = 2e-4
_JUMP = 0.25  # radians; a minimum that splits moves less than this over so short a step


@dataclass(frozen=True)
class _Saved:
    values: Vector
    point: Vector
    bra: Vector
    doubt: str


class OptimisedSweep(Sweeper):
    def __init__(self, points: PendingPoints, equations: Equations, model: Model) -> None:
        super().__init__(points, equations)
        self._model, self._problem = model, equations.family.problem
        self._minimiser = Minimiser(
            self.newton, self._checkpoint, model.optimise, model.parameters, self._order_at
        )
        self._latest: Solution | None = None

    def kets(self) -> Iterator[SolvedKet]:
        points, first = self._points, self._first_minimum()
        if first is None:
            return
        yield from self._solved(first)
        for heading, ahead in points.legs(self._position(first)):
            pending, leg = list(filter(points.is_pending, ahead)), "up" if heading > 0 else "down"
            here = self._restored(f"{leg}minimum") if pending else None
            if here is None or (pending[0] - self._position(here)) * heading < 0:
                here = first
            yield from self._follow(here, pending, f"{leg}minimum")

    def _follow(self, here: Solution | None, pending: list[float], name: str) -> Iterator[SolvedKet]:
        """Once the minimum has vanished with no other in reach, points are solved alone until one has a minimum."""
        points = self._points
        for index, position in enumerate(pending):
            found, notes = self._advance(here, position) if here else (None, [])
            if found and found.fault and not notes:
                points.give_up(pending[index:], found.ending, found.fault, self.newton.steps)
                self._checkpoint.put(**POINT_STATES)
                return
            here = self._alone(position, notes) if found is None or found.fault else found
            if here:
                self._save(name, here)
                yield from self._solved(here, notes)

    def bra(self, ket: SolvedKet) -> Vector | None:
        return self._latest.bra if self._latest else None

    def _first_minimum(self) -> Solution | None:
        """At the point nearest to the model's own parameters, for which the start values were meant."""
        points = self._points
        if first := self._restored("minimum"):
            return self._minimise(first) if points.is_pending(self._position(first)) else first
        for position in sorted(
            points.pending(), key=lambda position: abs(position - points.nearest_to_default())
        ):
            if first := self._alone(position, []):
                self._save("minimum", first)
                return first
        return None

    def _alone(self, position: float, notes: list[str]) -> Solution | None:
        """None if the point has no minimum, and it is then recorded with the reason."""
        outcome = self._from_ising_limit(position)
        if isinstance(outcome, Solution):
            return outcome
        self._points.give_up([position], outcome[0], "; ".join([*notes, outcome[1]]), self.newton.steps)
        self._checkpoint.put(**POINT_STATES, descent=None)
        return None

    def _from_ising_limit(self, position: float) -> Solution | tuple[int, str]:
        """From the start values, or from the classical minimum if that goes better. Else an ending and its reason."""
        given, outcomes = self._points.parameters(position), list[Solution | tuple[int, str]]()
        resumed = self._restored("descent")
        for values in (given, None):
            here = resumed if values and resumed and self._position(resumed) == position else None
            if here is None:
                values = values or classical_optimum(self._model, given)
                route = ising_route(self._equations, values, self._points.swept)
                track, first = track_from_ising_limit(self._points, self.newton, route, values)
                if first is None:
                    outcomes.append((track.ending, why_ended(route, track)))
                    continue
                root = self.newton.examine(ParameterRoute(self._problem, values, {}), first.point)
                here = Solution(values, root, doubts=tuple(first.doubt.split()))
            best = self._minimise(here, "descent")
            if not (best.fault or best.doubts):
                return best
            outcomes.append((best.ending, best.fault) if best.fault else best)
        return next((outcome for outcome in outcomes if isinstance(outcome, Solution)), outcomes[0])

    def _advance(self, here: Solution, position: float) -> tuple[Solution, list[str]]:
        """The minimum at a position, by steps short enough to see it vanish or end."""
        swept, notes, step = str(self._points.swept), list[str](), position - self._position(here)
        while (left := position - self._position(here)) != 0:
            step = left if abs(left) < 1.001 * abs(step) else step
            share = abs(step) / ParameterRoute.along(self._problem, here.values, swept).unit(
                self._position(here)
            )
            there, end = self._minimiser.move(here, {swept: step}), self._position(here) + step / 2
            if step == left and not there.fault:  # the sum may be off by rounding
                there = replace(there, values={**there.values, swept: position})
            # With the angles held, a long step may leave the phase though the minimum does not.
            is_suspect = there.doubts != here.doubts and share > _WIDTH
            there = there if there.fault or is_suspect else self._minimise(there, reach=_JUMP)
            if share > _WIDTH and (is_suspect or there.fault or there.has_strayed):
                step /= 2
                continue
            if there.has_strayed:
                notes.append(f"the minimum that the sweep follows vanishes at {swept} = {end:.3g}")
                there = self._minimise(replace(there, has_strayed=False))
            elif there.fault and there.ending == Ending.FOLD:
                self._points.record_fold(swept, end)
                there = replace(there, fault=f"from {swept} = {end:.4g} on, the minimum lies beyond a fold")
            if there.fault:
                return there, notes
            here, step = there, 2 * step
        return here, notes

    def _minimise(self, here: Solution, name: str | None = None, reach: float = np.inf) -> Solution:
        self._points.announce("newton", f"minimising over {', '.join(self._model.optimise)}")
        best = self._minimiser.minimise(
            here, lambda solution: self._save(name, solution) if name else None, reach
        )
        if best.bra is None or best.fault or best.has_strayed or doubts.ORDER_LOST in best.doubts:
            return best
        order = min(magnetisations(self._equations.family, best.root.at.ket, best.bra).values())
        is_lost = order < doubts.least_order(self._model.dimension)
        return replace(best, doubts=(*best.doubts, doubts.ORDER_LOST)) if is_lost else best

    def _solved(self, best: Solution, notes: list[str] | None = None) -> Iterator[SolvedKet]:
        self._latest, notes, words = best, notes or [], best.doubts
        if best.is_flat and self._problem.singles:
            words += (doubts.NO_MINIMUM,)
            notes.append("with one-flip clusters, E/N does not fix the optimised parameters")
        yield SolvedKet(self._position(best), best.values, best.root, tuple(notes), words)
        self._checkpoint.put(**POINT_STATES, descent=None)

    def _position(self, solution: Solution) -> float:
        return solution.values[self._points.swept] if self._points.swept else 0.0

    def _save(self, name: str, solution: Solution) -> None:
        assert solution.bra is not None
        values = np.array([solution.values[key] for key in self._model.parameters])
        self._checkpoint.put(
            **{name: _Saved(values, solution.root.point, solution.bra, " ".join(solution.doubts))}
        )

    def _restored(self, name: str) -> Solution | None:
        if (saved := self._checkpoint.get(name, _Saved)) is None:
            return None
        values = dict(zip(self._model.parameters, saved.values.tolist(), strict=True))
        root = self.newton.examine(ParameterRoute(self._problem, values, {}), saved.point)
        return Solution(values, root, saved.bra, doubts=tuple(saved.doubt.split()))

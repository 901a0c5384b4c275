"""Following a minimum of the energy in the model state's parameters along the swept parameter."""

from dataclasses import dataclass, replace

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.core.doubts import (
    Doubt,
    Remark,
    least_order,
    stored_doubts,
)
from ccmengine.jobs.points import PendingPoints, SolvedKet, Unsolved, why_ended
from ccmengine.jobs.sweeps.first_point import track_from_ising_limit
from ccmengine.jobs.sweeps.sweep import POINT_STATES, Follower
from ccmengine.model import Model
from ccmengine.observables import least_magnetisation
from ccmengine.solver import Ending, Equations, Minimiser, ParameterRoute, Solution, ising_route
from ccmengine.spinwaves import classical_optimum

# Steps along the sweep are halved to this share of the parameter's scale, to tell where a minimum ends.
_WIDTH = 2e-4
_MOST_STEPS = 400  # from one point to the next; only a pole of an expression takes so many
_JUMP = 0.25  # radians; a minimum that splits moves less than this over so short a step


@dataclass(frozen=True)
class _Saved:
    values: Vector
    point: Vector
    bra: Vector
    doubt: str


class OptimisedState(Follower):
    def __init__(self, points: PendingPoints, equations: Equations, model: Model) -> None:
        super().__init__(points, equations)
        self._model, self._problem = model, equations.family.problem
        self._minimiser = Minimiser(
            self.newton, self.checkpoint, model.optimise, model.parameters, self._order_at
        )
        self._here: Solution | None = None

    def start(self) -> tuple[float, SolvedKet | Unsolved | None] | None:
        """At the point nearest to the model's own parameters, for which the start values were meant."""
        points, default = self._points, self._points.nearest_to_default()
        if first := self._restored("minimum"):
            is_pending = points.is_pending(self._position(first))
            self._first = self._minimise(first) if is_pending else first
            return self._position(first), self._solved(self._first, []) if is_pending else None
        for position in sorted(points.pending(), key=lambda position: abs(position - default)):
            found = self._from_ising_limit(position)
            if isinstance(found, Solution):
                self._first = found
                self._save("minimum", found)
                return position, self._solved(found, [])
            points.give_up([position], found, self.newton.steps)
            self.checkpoint.put(**POINT_STATES)
        return None

    def begin_leg(self, leg: str, heading: int, ahead: list[float], pending: list[float]) -> list[float]:
        self._name = f"{leg}minimum"
        here = self._restored(self._name)
        self._here = (
            self._first if here is None or (pending[0] - self._position(here)) * heading < 0 else here
        )
        return pending

    def reach(self, positions: list[float]) -> SolvedKet | Unsolved:
        """Once the minimum has vanished with no other in reach, points are solved alone until one has a minimum."""
        moved, notes = self._advance(self._here, positions[0]) if self._here else (None, [])
        if moved and moved.fault and not notes:
            return Unsolved(moved.fault, moved.ending, ends_leg=True)
        found = moved if moved and not moved.fault else self._from_ising_limit(positions[0])
        if isinstance(found, Unsolved):
            self._here = None
            return Unsolved("; ".join([*notes, found.note]), found.ending)
        self._here = found
        self._save(self._name, found)
        return self._solved(found, notes)

    def _from_ising_limit(self, position: float) -> Solution | Unsolved:
        """From the start values, or from the classical minimum if that goes better."""
        given, outcomes = self._points.parameters(position), list[Solution | Unsolved]()
        resumed = self._restored("descent")
        for values in (given, None):
            here = resumed if values and resumed and self._position(resumed) == position else None
            if here is None:
                values = values or classical_optimum(self._model, given)
                route = ising_route(self.equations, values, self._points.swept)
                track, first = track_from_ising_limit(self._points, self.newton, route, values)
                if first is None:
                    outcomes.append(why_ended(route, track))
                    continue
                root = self.newton.examine(ParameterRoute(self._problem, values, {}), first.point)
                here = Solution(values, root, doubts=stored_doubts(first.doubt))
            best = self._minimise(here, "descent")
            if not (best.fault or best.doubts):
                return best
            outcomes.append(Unsolved(best.fault, best.ending) if best.fault else best)
        return next((outcome for outcome in outcomes if isinstance(outcome, Solution)), outcomes[0])

    def _advance(self, here: Solution, position: float) -> tuple[Solution, list[str]]:
        """The minimum at a position, by steps short enough to see it vanish or end."""
        swept, notes, step = str(self._points.swept), list[str](), position - self._position(here)
        for _ in range(_MOST_STEPS):
            if (left := position - self._position(here)) == 0:
                return here, notes
            if self._position(here) + step == self._position(here):
                break
            step = left if abs(left) < 1.001 * abs(step) else step
            share = abs(step) / ParameterRoute.along(self._problem, here.values, swept).scale(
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
        fault = f"the minimum could not be followed beyond {swept} = {self._position(here):.6g}"
        return replace(here, fault=fault, ending=Ending.LOST), notes

    def _minimise(self, here: Solution, name: str | None = None, reach: float = np.inf) -> Solution:
        self._points.announce("newton", f"minimising over {', '.join(self._model.optimise)}")
        best = self._minimiser.minimise(
            here, lambda solution: self._save(name, solution) if name else None, reach
        )
        if best.bra is None or best.fault or best.has_strayed or Doubt.ORDER_LOST in best.doubts:
            return best
        order = least_magnetisation(self.equations.family, best.root.at.ket, best.bra)
        is_lost = order < least_order(self._model.dimension)
        return replace(best, doubts=(*best.doubts, Doubt.ORDER_LOST)) if is_lost else best

    def _solved(self, best: Solution, notes: list[str]) -> SolvedKet:
        assert best.bra is not None
        remarks = [*map(Remark, notes), *(Remark(doubt=doubt) for doubt in best.doubts)]
        if best.is_flat and self._problem.singles:
            text = "with one-flip clusters, E/N does not fix the optimised parameters"
            remarks.append(Remark(text, Doubt.NO_MINIMUM))
        elif best.free:
            text = f"E/N does not fix {', '.join(best.free)} here, so the value means nothing"
            remarks.append(Remark(text, columns=best.free))
        if best.is_vague:
            remarks.append(
                Remark("the minimum is so flat that only the energy is accurate", Doubt.FLAT_MINIMUM)
            )
        return SolvedKet(
            self._position(best), best.values, best.root, best.bra, tuple(remarks), best.is_quartic
        )

    def _position(self, solution: Solution) -> float:
        return solution.values[self._points.swept] if self._points.swept else 0.0

    def _save(self, name: str, solution: Solution) -> None:
        assert solution.bra is not None
        values = np.array([solution.values[key] for key in self._model.parameters])
        self.checkpoint.put(
            **{name: _Saved(values, solution.root.point, solution.bra, " ".join(solution.doubts))}
        )

    def _restored(self, name: str) -> Solution | None:
        if (saved := self.checkpoint.get(name, _Saved)) is None:
            return None
        values = dict(zip(self._model.parameters, saved.values.tolist(), strict=True))
        root = self.newton.examine(ParameterRoute(self._problem, values, {}), saved.point)
        return Solution(values, root, saved.bra, doubts=stored_doubts(saved.doubt))

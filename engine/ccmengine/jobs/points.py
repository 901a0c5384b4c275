"""The requested points of one order, and what has been recorded for them."""

import time
from collections.abc import Collection
from dataclasses import dataclass, field
from math import isclose

import numpy as np

from ccmengine.clusters.family import Family
from ccmengine.core.arrays import Vector
from ccmengine.core.doubts import Remark, doubts_of, note_text
from ccmengine.core.events import Event, Journal, Message, Phase, PhaseName
from ccmengine.core.records import CriticalPoint, Mode, Point, Status
from ccmengine.model.model import Job
from ccmengine.solver.checkpoint import Checkpoint
from ccmengine.solver.ket_and_bra import Root
from ccmengine.solver.routes import Parameters, Route
from ccmengine.solver.tracker import Ending, Track

KET_FAILED = "the ket equations did not converge"
_ENDINGS = {
    Ending.OPEN: KET_FAILED,
    Ending.FOLD: "the solution ends at a fold at {}",
    Ending.LOST: "the tracking could not go on from {}",
    Ending.DIVERGED: "the amplitudes grow without bound near {}",
}


@dataclass(frozen=True)
class SolvedKet:
    """The ket and bra of one point. `values` are those of all parameters, with the optimised ones at their optimum."""

    position: float
    values: Parameters
    root: Root
    bra: Vector
    notes: tuple[Remark, ...] = ()  # about the way here
    is_at_transition: bool = False  # of the optimised parameters, whose minimum splits here


@dataclass(frozen=True)
class Unsolved:
    """Why a point has no solution. If it `ends_leg`, the points beyond it have none either."""

    note: str
    ending: int = Ending.LOST
    ends_leg: bool = False
    residual: float | None = None


@dataclass(frozen=True)
class Measured:
    """What is recorded for a point, which the measurements fill in."""

    values: dict[str, float] = field(default_factory=dict)
    notes: list[Remark] = field(default_factory=list)
    modes: list[Mode] = field(default_factory=list)


def why_ended(route: Route, track: Track) -> Unsolved:
    """Why a track did not reach its point, in the user's words."""
    where = route.describe(track.fold if track.ending == Ending.FOLD else track.position)
    return Unsolved(_ENDINGS[Ending(track.ending)].format(where), track.ending, ends_leg=True)


class PendingPoints:
    """The points of one sweep at one order, less those that it is `leaving` out. It records them in the journal.

    A point is named by its position, which is its value of the swept parameter, or 0 if there is no sweep.
    """

    def __init__(self, job: Job, order: int, journal: Journal, leaving: Collection[float] = ()) -> None:
        self.journal, self.order, self.n_f = journal, order, 0
        sweep = job.settings.sweep
        self.swept = sweep.parameter if sweep else None
        self.positions = [x for x in sweep.values() if x not in leaving] if sweep else [0.0]
        self.label, self._defaults = job.settings.truncation(order).label, job.model.parameters
        recorded = [result for result in journal.recorded() if result.order == order]
        self.done = {self.position_of(p.parameters): p for p in recorded if isinstance(p, Point)}
        self._folds = [result for result in recorded if isinstance(result, CriticalPoint)]
        self.is_found_state = bool(job.model.state_name) and not job.model.units
        self._wanted, self._clock = set(self.positions), time.monotonic()
        self._phase = Phase("enumerate", order)
        self._checkpoints: dict[str, Checkpoint] = {}

    def is_pending(self, position: float) -> bool:
        return position in self._wanted and position not in self.done

    def pending(self) -> list[float]:
        return [position for position in self.positions if position not in self.done]

    def legs(self, first: float) -> list[tuple[int, list[float]]]:
        """The positions on either side of the first, outwards, each with its heading."""
        headings = (-1, 1) if self.positions[0] > self.positions[-1] else (1, -1)
        return [
            (h, sorted((p for p in self.positions if (p - first) * h > 0), reverse=h < 0)) for h in headings
        ]

    def parameters(self, position: float) -> Parameters:
        return {**self._defaults, **({self.swept: position} if self.swept else {})}

    def values(self, position: float) -> Vector:
        """The parameters at a position as an array, for a checkpoint. `position_in` is the inverse."""
        return np.array(list(self.parameters(position).values()), float)

    def position_of(self, parameters: Parameters) -> float:
        return parameters[self.swept] if self.swept else 0.0

    def position_in(self, values: Vector) -> float:
        return self.position_of(dict(zip(self._defaults, values.tolist(), strict=True)))

    def nearest_to_default(self) -> float:
        default = self.position_of(self._defaults)
        return min(self.positions, key=lambda position: abs(position - default))

    def announce(self, phase: PhaseName, detail: str = "") -> None:
        self.report(Phase(phase, self.order, None, detail))

    def report(self, event: Event) -> None:
        if isinstance(event, Phase):
            self._phase = event
        self.journal.report(event)

    def checkpoint(self, family: Family, name: str) -> Checkpoint:
        """The checkpoint of a measurement, which stays in memory until `close`."""
        if name not in self._checkpoints:
            self._checkpoints[name] = Checkpoint(self.journal, family, name)
        return self._checkpoints[name]

    def close(self) -> None:
        self._checkpoints = {}

    def restart_clock(self) -> None:
        """Charge the next point with none of the time so far, which has gone to another sweep."""
        self._clock = time.monotonic()

    def repeat_phase(self) -> None:
        """Announce the phase again, after something has interrupted it."""
        self.journal.report(self._phase)

    def record(
        self, position: float, status: Status, measured: Measured, steps: int, residual: float | None = None
    ) -> None:
        """Record a pending point. Its time runs from the point before, so the first includes building the tape."""
        if not self.is_pending(position):
            return
        now = time.monotonic()
        self.done[position] = Point(
            scheme=self.label,
            order=self.order,
            n_f=self.n_f,
            parameters=self.parameters(position),
            status=status,
            values=measured.values,
            residual=residual,
            newton_steps=steps,
            seconds=now - self._clock,
            note=note_text(measured.notes),
            modes=tuple(measured.modes),
            doubts=doubts_of(measured.notes),
            unsound=tuple(column for remark in measured.notes for column in remark.columns),
        )
        self._clock = now
        self.journal.record(self.done[position])

    def record_fold(self, parameter: str, value: float) -> None:
        """Record a fold, unless an earlier attempt has."""
        if not any(
            fold.parameter == parameter and isclose(fold.value, value, rel_tol=1e-5) for fold in self._folds
        ):
            self._folds.append(CriticalPoint(self.label, self.order, parameter, value))
            self.journal.record(self._folds[-1])

    def give_up(self, positions: list[float], why: Unsolved, steps: int) -> None:
        """Record points that were not reached, with the reason."""
        status: Status = "terminated" if why.ending == Ending.FOLD else "failed"
        self.journal.report(
            Message(f"{self.label}: {why.note}", "info" if status == "terminated" else "warning")
        )
        for index, position in enumerate(filter(self.is_pending, positions)):
            self.record(
                position, status, Measured(notes=[Remark(why.note)]), 0 if index else steps, why.residual
            )

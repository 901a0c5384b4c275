"""events.jsonl, which holds the progress of a run, and the Activity that a watcher gathers from it and puts in words.

The log is thinned and cut back so that it stays small. It holds no result, so a damaged line is just skipped.
An offset counts every byte ever logged. After a cut the first line says how many are gone, so that offsets stay good.
"""

import json
import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, get_args

from ccmengine.core.events import Event, InnerStep, Message, NewtonStep, Phase, Workers
from ccmengine.core.settings import Settings
from ccmengine.runs.files import append, json_line, replacing

MAX_BYTES = 1 << 20
_KEPT_BYTES = 1 << 17  # of its end, and again of the messages before that
_CUT = b'{"kind":"Cut","offset":%20d}'
_KINDS = {kind.__name__: kind for kind in get_args(Event)}
_FIELD_TYPES: dict[str, Any] = {  # of those that are not text
    **dict.fromkeys(("order", "step", "iteration"), int),
    "residual": int | float,
    "fraction": int | float | None,
    "memory": dict,
}

_MILESTONES = ("compile", "enumerate", "build", "newton")  # the phases that enter the log, once per order
_LOG_LINES = 500
_INNER_STEPS = 2000
# A bar for a solve that gives no fraction counts the digits gained on the way to this residual.
_TYPICAL_TOLERANCE = 1e-11
# The work before and after the orders, which is worth a word only if it lasts.
WAITS = {
    "read": "reading the model",
    "check": "checking the model",
    "search": "searching for states",
    "rivals": "comparing states at low orders",
    "size": "estimating the cost",
    "limits": "fitting limits",
}
_STAGES = WAITS | {
    "compile": "Compiling the solver",
    "enumerate": "finding clusters",
    "build": "building equations",
    "newton": "solving the ground state",
    "bra": "finding the magnetisation",
    "measure": "measuring",
    "fit": "fitting couplings",
}


@dataclass(frozen=True)
class LoggedEvent:
    time: float  # seconds since the epoch
    event: Event


def supersedes(new: Event, old: Event) -> bool:
    """Whether a watcher can do without `old`, if `new` comes before it was written.

    That leaves every message, the latest of each phase and of the inner steps, and of each order the
    latest Newton solve in full.
    """
    match new, old:
        case Phase() as later, Phase() as earlier:
            return (later.name, later.order) == (earlier.name, earlier.order)
        case NewtonStep(order, step), NewtonStep() as before:
            return order == before.order and step <= before.step
        case (NewtonStep() | InnerStep(), InnerStep()) | (Workers(), Workers()):
            return True
    return False


def write_events(path: Path, events: list[LoggedEvent]) -> None:
    tables = ({"kind": type(x.event).__name__, "time": round(x.time, 4), **vars(x.event)} for x in events)
    append(path, b"\n".join([b"", *map(json_line, tables), b""]))  # a killed worker may have left a line open
    if path.stat().st_size > MAX_BYTES:
        data = path.read_bytes()
        end = data.find(b"\n", -_KEPT_BYTES)
        kept = b"".join(re.findall(rb'\n{"kind":"Message".*', data[:end]))[-_KEPT_BYTES:] + data[end:]
        with replacing(path, durable=False) as file:
            file.write(_CUT % (_bytes_cut(data) + len(data) - len(_CUT % 0) - len(kept)) + kept)


def read_events(path: Path, offset: int = 0) -> tuple[list[LoggedEvent], int]:
    """The events from `offset` on, and the next offset."""
    try:
        with path.open("rb") as file:
            cut = _bytes_cut(file.read(len(_CUT % 0)))
            start, data = cut + file.seek(max(offset - cut, 0)), file.read()
    except OSError:
        return [], offset
    events = []
    for line in data.split(b"\n")[:-1]:  # an unfinished line waits
        with suppress(ValueError, KeyError, TypeError, AttributeError):
            table = json.loads(line)
            kind, time = _KINDS[table.pop("kind")], float(table.pop("time"))
            if all(isinstance(value, _FIELD_TYPES.get(name, str)) for name, value in table.items()):
                events.append(LoggedEvent(time, kind(**table)))
    return events, start + data.rfind(b"\n") + 1


def _bytes_cut(log: bytes) -> int:
    found = re.match(rb'{"kind":"Cut","offset": *(\d+)}', log)
    return int(found[1]) if found else 0


@dataclass(frozen=True)
class Activity:
    """What a worker is doing. `steps` is the latest Newton solve, and `inner` the linear solve since its last step."""

    phase: Phase | None = None
    phase_began: tuple[float, float] = (0.0, 0.0)  # time and fraction when it was first seen
    seen: float = 0.0  # the time of the latest event
    steps: tuple[NewtonStep, ...] = ()
    solve_began: float = 0.0
    earlier_steps: tuple[NewtonStep, ...] = ()  # the last solve that took a step, before this one
    inner: tuple[InnerStep, ...] = ()
    inner_began: float = 0.0  # the time of its first step
    workers: Mapping[str, int] = field(default_factory=dict)
    log: tuple[LoggedEvent, ...] = ()
    milestones: frozenset[tuple[str, int]] = frozenset()
    stage: str = ""  # of a refinement

    def after(self, events: Iterable[LoggedEvent], since: float) -> "Activity":
        """The activity once these have happened. Those before `since` are of earlier attempts, and are only logged."""
        progress = self
        for logged in events:
            progress = progress._logging(logged)
            if logged.time >= since:
                progress = replace(progress._with(logged), seen=logged.time)
        return progress

    def _logging(self, logged: LoggedEvent) -> "Activity":
        event, passed = logged.event, self.milestones
        if isinstance(event, Phase) and event.name in _MILESTONES:
            passed |= {(event.name, 0 if event.name == "compile" else event.order)}
        if isinstance(event, Message) or passed != self.milestones:
            return replace(self, log=(*self.log[1 - _LOG_LINES :], logged), milestones=passed)
        return self

    def _with(self, logged: LoggedEvent) -> "Activity":
        event, time, old = logged.event, logged.time, self.phase
        match event:
            case Phase("fit", detail=stage):
                return replace(self, phase=replace(event, detail=""), stage=stage, inner=())
            case Phase(name, order, fraction):
                if old and (old.name, old.order) == (name, order) and (fraction or 0) >= (old.fraction or 0):
                    return replace(self, phase=event)
                return replace(self, phase=event, phase_began=(time, fraction or 0), inner=())
            case NewtonStep(order, step):
                if self.steps and self.steps[-1].order == order and self.steps[-1].step < step:
                    return replace(self, steps=(*self.steps, event), inner=())
                earlier = self.steps if len(self.steps) > 1 else self.earlier_steps
                return replace(self, steps=(event,), earlier_steps=earlier, solve_began=time, inner=())
            case InnerStep(_, iteration):
                if self.inner and self.inner[-1].iteration < iteration:
                    return replace(self, inner=(*self.inner[-_INNER_STEPS:], event))
                return replace(self, inner=(event,), inner_began=time)
            case Workers(memory):
                return replace(self, workers=memory)
        return self

    def _steps_in(self, phase: Phase) -> tuple[NewtonStep, ...]:
        """The Newton steps of this phase, and none that are left from another phase or order."""
        is_own = phase.name == "newton" and self.steps and self.steps[0].order == phase.order
        return self.steps if is_own else ()

    def details(self) -> list[str]:
        """Where the work stands within its phase, in a few short texts."""
        if (phase := self.phase) is None:
            return []
        steps = self._steps_in(phase)[-1:]
        texts = [steps[0].where, f"step {steps[0].step}"] if steps else [phase.detail]
        texts += [f"iteration {inner.iteration}" for inner in self.inner[-1:]]
        texts += [f"residual {latest.residual:.1e}" for latest in self.inner[-1:] or steps]
        return list(filter(None, (self.stage, *texts)))

    def completion(self) -> tuple[float | None, float | None]:
        """The fraction of the phase that is done and the seconds left in it; None where unknown."""
        phase = self.phase
        if phase is None:
            return None, None
        if phase.fraction is not None and math.isfinite(phase.fraction):
            began, first = self.phase_began
            return _completion(phase.fraction, first, self.seen - began)
        steps = self._steps_in(phase)
        # An iteration that includes the bra begins far above the ket's own residual.
        if steps and not (self.inner and self.inner[0].residual > steps[0].residual):
            first, solve_began = steps[0].residual, self.solve_began
        elif phase.name in ("newton", "bra") and self.inner:
            first, solve_began = self.inner[0].residual, self.inner_began
        else:
            return None, None
        last = (self.inner or self.steps)[-1].residual
        if not (_TYPICAL_TOLERANCE < first < math.inf and 0 < last < math.inf):
            return None, None
        gained = (math.log(first) - math.log(last)) / (math.log(first) - math.log(_TYPICAL_TOLERANCE))
        return _completion(gained, 0.0, self.seen - solve_began)


def _completion(fraction: float, first: float, seconds: float) -> tuple[float, float | None]:
    fraction = min(1.0, max(0.0, fraction))
    measurable = fraction > first and seconds >= 0.5
    return fraction, seconds * (1 - fraction) / (fraction - first) if measurable else None


def stage_text(phase: Phase, settings: Settings) -> str:
    """What the solver is doing, and for which of the orders."""
    stage, orders = _STAGES.get(phase.name, phase.name), settings.orders
    if phase.name in ("compile", "fit") or not phase.order:
        return stage
    count = f"({orders.index(phase.order) + 1}/{len(orders)}) " if phase.order in orders else ""
    return f"{settings.truncation(phase.order).label} {count}{stage}"


def clock_text(seconds: float) -> str:
    minutes, rest = divmod(max(int(seconds), 0), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"

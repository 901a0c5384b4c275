"""events.jsonl: progress for whoever watches, thinned and cut back so that it stays small.

An offset counts every byte ever logged. When old lines are cut, the file's first line says by how
much, so a reader's offset stays good.
"""

import json
import os
import re
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from ccmengine.core.events import Event, InnerStep, Message, NewtonStep, Phase, Workers
from ccmengine.runs.store.files import append, json_line, replacing

MAX_BYTES = 1 << 20
_KEPT_MESSAGE_BYTES = 1 << 17
_KEPT_TAIL_BYTES = 1 << 17
_HEADER = b'{"kind":"Cut","offset":%20d}\n'
_HEADER_PATTERN = re.compile(rb'\{"kind":"Cut","offset": *(\d+)\}\n')
_KINDS = {kind.__name__: kind for kind in get_args(Event)}
_FIELD_TYPES: dict[str, Any] = {
    **dict.fromkeys(("name", "detail", "where", "text", "level"), str),
    **dict.fromkeys(("order", "step", "iteration"), int),
    "residual": int | float,
    "fraction": int | float | None,
    "memory": dict,
}
DAMAGED = Message("A damaged line of events.jsonl was skipped; results are not affected.", "warning")


@dataclass(frozen=True)
class LoggedEvent:
    time: float  # seconds since the epoch
    event: Event


class EventBuffer:
    """Events since the last flush, less those that a watcher would never have time to see.

    It keeps every message, the latest of each phase and of the inner steps, and of each order the
    latest Newton solve in full.
    """

    def __init__(self) -> None:
        self._pending: dict[Hashable, LoggedEvent] = {}

    def add(self, logged: LoggedEvent) -> None:
        event = logged.event
        key: Hashable = object()
        if isinstance(event, Phase):
            key = (event.name, event.order)
        elif isinstance(event, InnerStep | Workers):
            key = type(event).__name__
        elif isinstance(event, NewtonStep):
            key = (NewtonStep, event.order, event.step)
            self._pending.pop(InnerStep.__name__, None)
            if event.step == 0:
                self._drop_solve(event.order)
        self._pending.pop(key, None)
        self._pending[key] = logged

    def take(self) -> list[LoggedEvent]:
        pending, self._pending = self._pending, {}
        return list(pending.values())

    def _drop_solve(self, order: int) -> None:
        self._pending = {
            key: logged
            for key, logged in self._pending.items()
            if not (isinstance(logged.event, NewtonStep) and logged.event.order == order)
        }


def write_events(path: Path, events: list[LoggedEvent]) -> None:
    append(path, b"".join(map(_encode, events)))
    if path.stat().st_size > MAX_BYTES:
        _cut_back(path)


def drop_torn_line(path: Path) -> bool:
    """Remove a line that a killed worker left open, lest it spoil the next. True if there was one."""
    data = path.read_bytes()
    whole = data.rfind(b"\n") + 1
    if whole < len(data):
        os.truncate(path, whole)
    return whole < len(data)


def read_events(path: Path, offset: int = 0, *, to_the_end: bool = False) -> tuple[list[LoggedEvent], int]:
    """The events from `offset` on, and the next offset. An unfinished line waits, unless `to_the_end`."""
    try:
        with path.open("rb") as file:
            cut, header_bytes = _header(file.readline(200))
            start = file.seek(max(offset - cut, header_bytes))
            *lines, unfinished = (data := file.read()).split(b"\n")
    except OSError:
        return [], offset
    events: list[LoggedEvent] = []
    for line in filter(None, [*lines, unfinished] if to_the_end else lines):
        events.append(_decode(line) or LoggedEvent(events[-1].time if events else 0.0, DAMAGED))
    return events, cut + start + data.rfind(b"\n") + 1


def _header(data: bytes) -> tuple[int, int]:
    match = _HEADER_PATTERN.match(data)
    return (int(match[1]), match.end()) if match else (0, 0)


def _cut_back(path: Path) -> None:
    data = path.read_bytes()
    tail_start = data.find(b"\n", len(data) - _KEPT_TAIL_BYTES) + 1
    lines = data[:tail_start].splitlines(keepends=True)
    messages = b"".join(line for line in lines if line.startswith(b'{"kind":"Message"'))
    if len(messages) > _KEPT_MESSAGE_BYTES:
        messages = messages[-_KEPT_MESSAGE_BYTES:].partition(b"\n")[2]
    cut = _header(data)[0] + tail_start - len(messages) - len(_HEADER % 0)
    with replacing(path, durable=False) as file:
        file.write(_HEADER % cut + messages + data[tail_start:])


def _encode(logged: LoggedEvent) -> bytes:
    event = logged.event
    content = {"memory": dict(event.memory)} if isinstance(event, Workers) else vars(event)
    return json_line({"kind": type(event).__name__, "time": round(logged.time, 4), **content}) + b"\n"


def _decode(line: bytes) -> LoggedEvent | None:
    try:
        table = json.loads(line)
        kind, time = _KINDS[table.pop("kind")], float(table.pop("time"))
        if all(isinstance(value, _FIELD_TYPES[name]) for name, value in table.items()):
            return LoggedEvent(time, kind(**table))
    except (ValueError, KeyError, TypeError, AttributeError):
        pass
    return None

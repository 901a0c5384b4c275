"""A journal that needs no directory."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccmengine.events import Event, Message, Report
from ccmengine.records import ClusterTable, CriticalPoint, Point


class MemoryJournal:
    """Keeps results, checkpoints and messages in memory. `listener` sees every event."""

    def __init__(self, listener: Report | None = None) -> None:
        self.points: list[Point] = []
        self.critical_points: list[CriticalPoint] = []
        self.clusters: dict[int, ClusterTable] = {}
        self.messages: list[Message] = []
        self.checkpoints: dict[str, Mapping[str, NDArray[Any]]] = {}
        self._listener = listener

    def report(self, event: Event) -> None:
        if isinstance(event, Message):
            self.messages.append(event)
        if self._listener:
            self._listener(event)

    def record(self, result: Point | CriticalPoint) -> None:
        if isinstance(result, Point):
            self.points.append(result)
        else:
            self.critical_points.append(result)

    def recorded(self) -> Sequence[Point | CriticalPoint]:
        return (*self.points, *self.critical_points)

    def record_clusters(self, table: ClusterTable) -> None:
        self.clusters[table.order] = table

    def save(self, name: str, arrays: Mapping[str, NDArray[Any]]) -> None:
        self.checkpoints[name] = _copies(arrays)

    def load(self, name: str) -> Mapping[str, NDArray[Any]] | None:
        return _copies(self.checkpoints[name]) if name in self.checkpoints else None


def _copies(arrays: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    return {name: np.array(array) for name, array in arrays.items()}

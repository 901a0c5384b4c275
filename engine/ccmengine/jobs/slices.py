"""A scan: the sweep of one order, repeated at each value of a second parameter on the same tapes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ccmengine.core.arrays import Vector
from ccmengine.core.events import Event, Journal, Message, NewtonStep
from ccmengine.core.records import ClusterTable, CriticalPoint, Point
from ccmengine.jobs.points import PendingPoints
from ccmengine.model import Job


def pending_sweeps(job: Job, order: int, journal: Journal) -> list[PendingPoints]:
    """The sweeps of one order that have work left: one for each value of the scan, or just one."""
    scan = job.settings.scan
    if scan is None:
        sweeps = [PendingPoints(job, order, journal)]
    else:
        own, recorded = job.model.parameters[scan.parameter], journal.recorded()
        nearest = min(scan.values(), key=lambda value: abs(value - own))
        sweeps = [
            PendingPoints(
                each, order, _SliceJournal(journal, recorded, scan.parameter, value, value == nearest)
            )
            for each, value in zip(job.slices(), scan.values(), strict=True)
        ]
    return [points for points in sweeps if points.pending()]


class _SliceJournal:
    """The journal as a run at one value of the scanned parameter would see it."""

    def __init__(
        self,
        journal: Journal,
        recorded: Sequence[Point | CriticalPoint],
        name: str,
        value: float,
        is_tabulated: bool,
    ) -> None:
        self._journal, self._value, self._is_tabulated = journal, value, is_tabulated
        self._place = f"{name} = {value:g}"
        self._recorded = [
            x for x in recorded if (x.parameters[name] if isinstance(x, Point) else x.scanned) == value
        ]

    def report(self, event: Event) -> None:
        if isinstance(event, NewtonStep):
            event = replace(event, where=", ".join(filter(None, (self._place, event.where))))
        elif isinstance(event, Message):
            event = replace(event, text=f"{event.text} ({self._place})")
        self._journal.report(event)

    def record(self, result: Point | CriticalPoint) -> None:
        self._recorded.append(result if isinstance(result, Point) else replace(result, scanned=self._value))
        self._journal.record(self._recorded[-1])

    def recorded(self) -> Sequence[Point | CriticalPoint]:
        return self._recorded

    def record_clusters(self, table: ClusterTable) -> None:
        if self._is_tabulated:
            self._journal.record_clusters(table)

    def save(self, name: str, arrays: Mapping[str, Vector]) -> None:
        self._journal.save(f"{name}-at-{self._value!r}", arrays)

    def load(self, name: str) -> Mapping[str, Vector] | None:
        return self._journal.load(f"{name}-at-{self._value!r}")

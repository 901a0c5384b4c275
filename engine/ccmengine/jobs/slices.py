"""The sweeps of one order, which share its tapes.

A scan has one at each value of its parameter. A point where H has no derivative in the swept parameter cannot be
tracked to, so it is solved alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.core.events import Event, Journal, Message, NewtonStep
from ccmengine.core.records import ClusterTable, CriticalPoint, Point
from ccmengine.jobs.points import PendingPoints
from ccmengine.model import Job, is_at_edge


def pending_sweeps(job: Job, order: int, journal: Journal) -> list[PendingPoints]:
    """Those that have work left."""
    scan, journals = job.settings.scan, [journal]
    if scan:
        own, recorded = job.model.parameters[scan.parameter], journal.recorded()
        nearest = min(scan.values(), key=lambda value: abs(value - own))
        journals = [_SliceJournal(journal, recorded, scan.parameter, x, x == nearest) for x in scan.values()]
    sweeps = []
    for each, own_journal in zip(job.slices(), journals, strict=True):
        sweep, edges = each.settings.sweep, _edges(each)
        sweeps.append(PendingPoints(each, order, own_journal, leaving=edges))
        for value in edges:
            assert sweep
            (alone,) = Job(
                each.model, replace(each.settings, sweep=None, scan=replace(sweep, start=value, stop=value))
            ).slices()
            sweeps.append(
                PendingPoints(
                    alone,
                    order,
                    _EdgeJournal(own_journal, own_journal.recorded(), sweep.parameter, value, False),
                )
            )
    return [points for points in sweeps if points.pending()]


def candidate_journals(job: Job, journal: Journal) -> list[Journal]:
    """One for each of the job's parts."""
    names = (each.model.state_name for each in job.candidates)
    return [_CandidateJournal(journal, number, name) for number, name in enumerate(names)] or [journal]


def _edges(job: Job) -> list[float]:
    if (sweep := job.settings.sweep) is None:
        return []
    positions = np.array(sweep.values())
    values, found = {**job.model.parameters, sweep.parameter: positions}, np.zeros(len(positions), bool)
    for text in job.model.texts:
        found |= is_at_edge(text, sweep.parameter, values)
    return positions[found].tolist()


def _placed(event: Event, place: str) -> Event:
    if isinstance(event, NewtonStep):
        return replace(event, where=", ".join(filter(None, (place, event.where))))
    return replace(event, text=f"{event.text} ({place})") if isinstance(event, Message) else event


class _CandidateJournal:
    """The journal of a phase diagram as a run of one candidate would see it. It keeps no tables of clusters."""

    def __init__(self, journal: Journal, number: int, name: str) -> None:
        self._journal, self._number, self._name = journal, number, name

    def report(self, event: Event) -> None:
        self._journal.report(_placed(event, self._name))

    def record(self, result: Point | CriticalPoint) -> None:
        self._journal.record(replace(result, candidate=self._number))

    def recorded(self) -> Sequence[Point | CriticalPoint]:
        return [result for result in self._journal.recorded() if result.candidate == self._number]

    def record_clusters(self, table: ClusterTable) -> None:
        pass

    def save(self, name: str, arrays: Mapping[str, Vector]) -> None:
        self._journal.save(f"state-{self._number}-{name}", arrays)

    def load(self, name: str) -> Mapping[str, Vector] | None:
        return self._journal.load(f"state-{self._number}-{name}")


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
        self._journal.report(_placed(event, self._place))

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


class _EdgeJournal(_SliceJournal):
    """The journal of a point that is solved alone. A fold on the way there is none of the sweep's."""

    def record(self, result: Point | CriticalPoint) -> None:
        if isinstance(result, Point):
            super().record(result)

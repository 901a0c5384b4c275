"""The sweeps of one order, which share its tapes, and the part of the run's journal that each of them sees.

A scan has one at each value of its parameter. A point where H has no derivative in the swept parameter cannot be
tracked to, so it is solved alone.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ccmengine.core.events import Arrays, Event, Journal, Message, NewtonStep
from ccmengine.core.records import ClusterTable, CriticalPoint, Point
from ccmengine.jobs.points import PendingPoints
from ccmengine.model.expressions import is_at_edge
from ccmengine.model.model import Job


def sweeps_of(job: Job, order: int, journal: Journal) -> list[PendingPoints]:
    """Every sweep of one model state, finished or not, always in the same order."""
    scan, journals = job.settings.scan, [journal]
    if scan:
        own, recorded = job.model.parameters[scan.parameter], journal.recorded()
        nearest = min(scan.values(), key=lambda value: abs(value - own))
        journals = [_SliceJournal(journal, recorded, scan.parameter, x, x == nearest) for x in scan.values()]
    sweeps = []
    for each, own_journal in zip(job.slices(), journals, strict=True):
        edges = _edges(each)
        sweeps.append(PendingPoints(each, order, own_journal, leaving=edges))
        sweeps += [_point_alone(each, order, own_journal, value) for value in edges]
    return sweeps


def candidate_journals(job: Job, journal: Journal) -> list[Journal]:
    """The journal of each model state: a phase diagram has several, and any other job one."""
    if not job.candidates:
        return [journal]
    return [_CandidateJournal(journal, n, each.model.state_name) for n, each in enumerate(job.candidates)]


def _edges(job: Job) -> list[float]:
    """The values of the sweep at which H has no derivative."""
    if (sweep := job.settings.sweep) is None:
        return []
    positions = np.array(sweep.values())
    values, found = {**job.model.parameters, sweep.parameter: positions}, np.zeros(len(positions), bool)
    for text in job.model.texts:
        found |= is_at_edge(text, sweep.parameter, values)
    return positions[found].tolist()


def _point_alone(job: Job, order: int, journal: Journal, value: float) -> PendingPoints:
    sweep = job.settings.sweep
    assert sweep
    settings = replace(job.settings, sweep=None, scan=replace(sweep, start=value, stop=value))
    (alone,) = Job(job.model, settings).slices()
    own = _EdgeJournal(journal, journal.recorded(), sweep.parameter, value, is_tabulated=False)
    return PendingPoints(alone, order, own)


def _placed(event: Event, place: str) -> Event:
    """The event, saying which slice or candidate it is about."""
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

    def save(self, name: str, arrays: Arrays) -> None:
        self._journal.save(f"state-{self._number}-{name}", arrays)

    def load(self, name: str) -> Arrays | None:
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

    def save(self, name: str, arrays: Arrays) -> None:
        self._journal.save(f"{name}-at-{self._value!r}", arrays)

    def load(self, name: str) -> Arrays | None:
        return self._journal.load(f"{name}-at-{self._value!r}")


class _EdgeJournal(_SliceJournal):
    """The journal of a point that is solved alone. A fold on the way there is none of the sweep's."""

    def record(self, result: Point | CriticalPoint) -> None:
        if isinstance(result, Point):
            super().record(result)

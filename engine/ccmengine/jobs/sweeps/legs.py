"""The way through the points of one order: a first point, then a leg outwards from it on either side."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

from ccmengine.core.records import ClusterTable
from ccmengine.jobs.points import Measured, PendingPoints, SolvedKet, Unsolved
from ccmengine.observables.ground_state import cluster_table
from ccmengine.solver.checkpoint import Checkpoint
from ccmengine.solver.equations import Equations
from ccmengine.solver.ket_and_bra import Newton

# Entries of the checkpoint that belong to the work on one point.
POINT_STATES = dict.fromkeys(("newton", "tally", "inner", "descent"))


class Continuation(ABC):
    """Carries one solution from point to point, and keeps in the checkpoint what it needs to go on."""

    def __init__(self, points: PendingPoints, equations: Equations) -> None:
        self._points, self.equations = points, equations
        self.checkpoint = Checkpoint(points.journal, equations.family)
        self.newton = Newton(equations, self.checkpoint, points.journal.report)
        self.progress: dict[str, Any] = {}  # for the checkpoint, once the last point is recorded

    @abstractmethod
    def start(self) -> tuple[float, SolvedKet | Unsolved | None] | None:
        """The first position that can be reached and, if that is still needed, what is found there.

        Points that were tried in vain are recorded.
        """

    @abstractmethod
    def follow(self, leg: str, heading: int, positions: list[float]) -> Iterator[SolvedKet | Unsolved]:
        """What is found at each position of a leg in turn, until something ends the leg."""


def solve_sweep(
    points: PendingPoints,
    continuation: Continuation,
    measure: Callable[[SolvedKet, Newton, PendingPoints], Measured],
    in_file_terms: Callable[[ClusterTable], ClusterTable],
) -> None:
    """Record every pending point, with its measurements or with the reason for having none."""
    newton, tabulated = continuation.newton, points.nearest_to_default()
    points.n_f = continuation.equations.family.n_f

    def record(found: SolvedKet | Unsolved, positions: list[float]) -> None:
        if isinstance(found, Unsolved):
            points.give_up(positions if found.ends_leg else positions[:1], found, newton.steps)
        elif points.is_pending(found.position):
            measured = measure(found, newton, points)
            if found.position == tabulated or not any(point.values for point in points.done.values()):
                table = cluster_table(continuation.equations, found.root.at.ket, found.bra, found.values)
                points.journal.record_clusters(in_file_terms(table))
            points.record(found.position, "converged", measured, newton.steps, found.root.residual)
        continuation.checkpoint.put(**continuation.progress, **POINT_STATES)

    if (started := continuation.start()) is None:
        return
    first, found = started
    if found:
        record(found, [first])
    for heading, positions in points.legs(first):
        for index, found in enumerate(
            continuation.follow("up" if heading > 0 else "down", heading, positions)
        ):
            record(found, positions[index:])

"""What every way through the points of one order has in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from ccmengine.arrays import Vector
from ccmengine.jobs.points import PendingPoints
from ccmengine.jobs.primitive_cell import PrimitiveCell
from ccmengine.jobs.solution import Measured, SolvedKet
from ccmengine.observables import OrderProbe, cluster_table
from ccmengine.solver import Checkpoint, Equations, Newton

# Entries of the checkpoint that are cleared once a point is recorded.
POINT_STATES = dict.fromkeys(("newton", "tally", "bra"))


class Sweeper(ABC):
    """Ask for the bra of each ket, and record the point, before asking for the next ket."""

    def __init__(self, points: PendingPoints, equations: Equations) -> None:
        self._points, self._equations = points, equations
        self._checkpoint = Checkpoint(points.journal, equations.family)
        self.newton = Newton(equations, self._checkpoint, points.journal.report)
        self._order_at = OrderProbe(self.newton, self._checkpoint)
        self._tabulated = points.nearest_to_default()  # the point whose coefficients are kept
        points.n_f = equations.family.n_f

    @abstractmethod
    def kets(self) -> Iterator[SolvedKet]:
        """The ket at each point that has one. The other points are recorded, with the reason."""

    @abstractmethod
    def bra(self, ket: SolvedKet) -> Vector | None:
        """None if it does not converge, and the point is then recorded as failed."""

    def record(self, ket: SolvedKet, bra: Vector, measured: Measured, cell: PrimitiveCell | None) -> None:
        points = self._points
        if ket.position == self._tabulated or not any(point.values for point in points.done.values()):
            table = cluster_table(self._equations, ket.root.at.ket, bra, ket.values)
            points.journal.record_clusters(cell.in_file_cell(table) if cell else table)
        points.record(ket.position, "converged", measured, self.newton.steps, ket.root.residual)

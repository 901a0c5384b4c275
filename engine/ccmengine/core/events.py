"""Progress of a calculation, and the journal through which it reaches the outside."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from numpy.typing import NDArray

from ccmengine.core.records import ClusterTable, CriticalPoint, Point

PhaseName = Literal["compile", "enumerate", "build", "newton", "bra", "measure"]


@dataclass(frozen=True)
class Phase:
    """Work on `order` is in this phase, `fraction` of it done (None: unknown)."""

    name: PhaseName
    order: int
    fraction: float | None = None
    detail: str = ""


@dataclass(frozen=True)
class NewtonStep:
    """The residual before step `step` of one solve; step 0 opens a solve. `where` reads like "delta = 1.5"."""

    order: int
    step: int
    residual: float
    where: str


@dataclass(frozen=True)
class InnerStep:
    """One iteration of the linear solver inside a Newton step or a bra solve."""

    order: int
    iteration: int
    residual: float


@dataclass(frozen=True)
class Workers:
    """Resident bytes of each Dask worker, by name."""

    memory: Mapping[str, int]


@dataclass(frozen=True)
class Message:
    """A `detail` is about the solver's own work, and is shown only in a verbose log."""

    text: str
    level: Literal["detail", "info", "warning", "error"] = "info"


Event = Phase | NewtonStep | InnerStep | Workers | Message
Report = Callable[[Event], None]


class Journal(Protocol):
    """Where a calculation puts what it finds, and finds what an earlier attempt left."""

    def report(self, event: Event) -> None:
        """Note progress. May come thousands of times a second, and may be thinned."""

    def record(self, result: Point | CriticalPoint) -> None:
        """Keep a result for good."""

    def recorded(self) -> Sequence[Point | CriticalPoint]:
        """Every result kept so far, by this attempt or earlier ones."""

    def record_clusters(self, table: ClusterTable) -> None:
        """Keep the coefficients of one order, replacing earlier ones."""

    def save(self, name: str, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Replace the checkpoint `name`, atomically."""

    def load(self, name: str) -> Mapping[str, NDArray[Any]] | None:
        """The checkpoint `name`, or None if it is missing or damaged."""

"""What to compute for a model, and with which resources."""

from dataclasses import dataclass, field
from decimal import Decimal
from math import prod
from pathlib import Path
from typing import Literal

Scheme = Literal["lsub", "sub"]
Symmetry = bool | Literal["lattice"]  # "lattice" leaves out the operations that give a flip a sign or a phase


@dataclass(frozen=True)
class Truncation:
    """Clusters within `order` contiguous sites, with at most `flips` flips (None: no limit)."""

    order: int
    flips: int | None = None

    @property
    def label(self) -> str:
        return f"LSUB{self.order}" if self.flips is None else f"SUB{self.flips}-{self.order}"


@dataclass(frozen=True)
class Sweep:
    """Values of one parameter from `start` to `stop`, both included. The sign of `step` is ignored."""

    parameter: str
    start: float
    stop: float
    step: float

    def values(self) -> tuple[float, ...]:
        # Decimal arithmetic keeps 0.1 steps on the values that the user typed.
        start, stop, step = (Decimal(repr(float(x))) for x in (self.start, self.stop, abs(self.step)))
        whole_steps = int(abs(stop - start) / step - Decimal("1e-9"))
        signed = step if stop > start else -step
        inner = [float(start + i * signed) + 0.0 for i in range(whole_steps + 1)] if start != stop else []
        return (*inner, float(stop))


@dataclass(frozen=True)
class Measure:
    """Quantities beyond energy and magnetisation. `szsz` and `ss` count neighbour shells."""

    gap: bool = False
    szsz: int = 0
    ss: int = 0
    moment: bool = False
    stiffness: bool = False
    susceptibility: bool = False
    spectrum: bool = False
    derivatives: tuple[str, ...] = ()  # in these parameters

    def __or__(self, other: "Measure") -> "Measure":
        """All that either asks for."""
        sizes = {
            name: max(own, vars(other)[name]) for name, own in vars(self).items() if name != "derivatives"
        }
        return Measure(**sizes, derivatives=tuple(dict.fromkeys((*self.derivatives, *other.derivatives))))


@dataclass(frozen=True)
class Spectrum:
    """The corners of a path of Cartesian momenta, and the steps on each leg. Either may be left to its default."""

    path: tuple[tuple[float, float, float], ...] = ()
    points: int | None = None


@dataclass(frozen=True)
class Settings:
    """The truncations and parameter points of a run. `orders` is ascending."""

    scheme: Scheme = "lsub"
    orders: tuple[int, ...] = (2, 4, 6)
    flips: int | None = None
    sweep: Sweep | None = None
    measure: Measure = field(default_factory=Measure)
    symmetry: Symmetry = True
    scan: Sweep | None = None  # the sweep is repeated at each of its values
    singles: bool | None = None  # see Job.keeps_singles
    spectrum: Spectrum = field(default_factory=Spectrum)

    @property
    def points_per_order(self) -> int:
        return prod(len(each.values()) for each in (self.sweep, self.scan) if each)

    def truncation(self, order: int) -> Truncation:
        return Truncation(order, None if self.scheme == "lsub" else self.flips or order)


@dataclass(frozen=True)
class Resources:
    """Limits of one attempt at a run. They never change its results."""

    threads: int
    max_memory: int  # bytes
    scheduler: str | None = None
    scratch: Path | None = None  # where tape that exceeds max_memory goes; None: the temporary directory

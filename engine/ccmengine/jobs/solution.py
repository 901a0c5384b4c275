"""A solved point on its way to being recorded."""

from dataclasses import dataclass, field

from ccmengine.records import Mode
from ccmengine.solver import Parameters, Root


@dataclass(frozen=True)
class SolvedKet:
    """`values` are those of all parameters, with the optimised ones at their optimum."""

    position: float
    values: Parameters
    root: Root
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()  # from the way here


@dataclass(frozen=True)
class Measured:
    values: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    modes: list[Mode] = field(default_factory=list)

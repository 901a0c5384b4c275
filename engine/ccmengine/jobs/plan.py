"""Which families of clusters, and which operators on them, a job needs at each order."""

from dataclasses import dataclass
from functools import cached_property
from math import inf

from ccmengine.clusters import Family, make_family
from ccmengine.model import Job, correlation_operators, quantity_columns, rotate
from ccmengine.observables import excited_problems
from ccmengine.problem import Operator, Problem
from ccmengine.solver import pinned_parts
from ccmengine.tape import bonds_of

HAMILTONIAN = "hamiltonian"


@dataclass(frozen=True)
class Sector:
    """One family, and the operators that get a tape on it, each as its parts, under its column's name."""

    problem: Problem
    excited: bool
    operators: dict[str, tuple[Operator, ...]]


@dataclass(frozen=True)
class Plan:
    """The ground state's sector comes first."""

    job: Job
    sectors: tuple[Sector, ...]

    @property
    def problem(self) -> Problem:
        return self.sectors[0].problem

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return quantity_columns(self.job)

    @cached_property
    def point_count(self) -> int:
        sweep = self.job.settings.sweep
        return len(sweep.values()) if sweep else 1

    def families(self, order: int, limit: float = inf) -> list[Family]:
        truncation = self.job.settings.truncation(order)
        return [
            make_family(
                sector.problem,
                truncation,
                bonds_of([part for parts in sector.operators.values() for part in parts]),
                excited=sector.excited,
                limit=limit,
            )
            for sector in self.sectors
        ]


def make_plan(job: Job) -> Plan:
    problem, measure = rotate(job.model, symmetry=job.settings.symmetry), job.settings.measure
    parts = pinned_parts(problem)
    correlations = correlation_operators(job.model, measure) if measure.szsz or measure.ss else {}
    ground = Sector(
        problem, False, {HAMILTONIAN: parts, **{name: (terms,) for name, terms in correlations.items()}}
    )
    branches = excited_problems(problem) if measure.gap else {}
    return Plan(job, (ground, *(Sector(branch, True, {name: parts}) for name, branch in branches.items())))

"""Which families of clusters, and which operators on them, a job needs at each order."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

import numpy as np

from ccmengine.checks.model_character import is_singlet
from ccmengine.clusters.bloch import lane_widths
from ccmengine.clusters.family import Family, make_family
from ccmengine.core.arrays import Vector
from ccmengine.core.problem import Operator, Problem
from ccmengine.core.records import ClusterTable
from ccmengine.core.settings import Settings
from ccmengine.core.shortcuts import FEWEST_BATCHED, MOST_LANES
from ccmengine.jobs.primitive_cell import PrimitiveCell, file_cell, primitive_cell
from ccmengine.kernels.threads import ThreadPool
from ccmengine.measurements.domains import spectrum_probes
from ccmengine.measurements.measurements import (
    GAP,
    GAP_TWO,
    Response,
    asked_for,
    measured_operators,
    quantity_columns,
)
from ccmengine.measurements.operators import MeasuredOperator
from ccmengine.model.hamiltonian.rotation import rotate
from ccmengine.model.hamiltonian.units import on_file_sites
from ccmengine.model.model import Job, Model, once_per_model
from ccmengine.observables.excitations.bands import search_precision
from ccmengine.observables.excitations.branches import (
    WaveClasses,
    at_zero_momentum,
    branch_problems,
    distinct_branches,
    pair_problem,
    wave_branches,
)
from ccmengine.observables.excitations.lowest import TYPICAL_SEARCHES
from ccmengine.solver.routes import pinned_parts
from ccmengine.solver.subspace import tied
from ccmengine.spinwaves.flip_pairs import pair_may_undercut_gap
from ccmengine.tape.operators import bonds_of

HAMILTONIAN = "hamiltonian"
_SCREENED_POINTS = 9  # of a sweep, and of a scan
# The factor by which the clusters of a gap in the file's cell may outnumber the ground state's.
_MOST_SYMMETRY_LOST = 16


@dataclass(frozen=True)
class Sector:
    """One family, and the operators that get a tape on it, each as its parts, under its column's name."""

    cell: PrimitiveCell
    problem: Problem
    excited: bool
    operators: dict[str, tuple[Operator, ...]]
    passes: int = 1  # that measuring one point takes, over each tape but that of the ground state's H


@dataclass(frozen=True)
class Plan:
    """What a job needs at every order. The ground state's sector comes first; the others have less symmetry."""

    job: Job
    sectors: tuple[Sector, ...]
    operators: dict[str, MeasuredOperator]
    responses: dict[str, Response]

    @property
    def cell(self) -> PrimitiveCell:
        return self.sectors[0].cell

    @property
    def problem(self) -> Problem:
        return self.sectors[0].problem

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return quantity_columns(self.job)

    @cached_property
    def point_count(self) -> int:
        sweep = self.job.settings.sweep
        return sweep.count if sweep else 1

    @cached_property
    def gap_branches(self) -> dict[str, Problem]:
        """The branches whose gap needs Bloch waves: it lies anywhere in the zone, or the file's cell is large."""
        if GAP.word not in self.job.settings.measure:
            return {}
        if self.job.model.units:
            return distinct_branches(self.problem, is_singlet(self.job.model))
        return wave_branches(self.problem) if _unfolds_gap(self.cell) else {}

    @cached_property
    def waves(self) -> dict[str, Problem]:
        """The branches that need Bloch waves."""
        return wave_branches(self.problem) if self.job.settings.has_spectrum else self.gap_branches

    def cell_of(self, operator: str) -> PrimitiveCell:
        return next(sector.cell for sector in self.sectors if operator in sector.operators)

    def momentum_count(self, branch: str) -> int:
        """About how many momenta one point needs in one of the `waves`."""
        if branch not in self.gap_branches:
            return self._distinct_momenta
        for_gap = (
            TYPICAL_SEARCHES[self.problem.dimension] if self.job.model.units else len(self.zeros(branch))
        )
        return self._distinct_momenta + for_gap

    def zeros(self, branch: str) -> Vector:
        """The distinct waves that zero momentum of the file's cell unfolds into."""
        phases = self.cell.unfolded_phases(np.zeros((1, 3)))
        return phases[WaveClasses(self.waves[branch], phases).firsts]

    @cached_property
    def _distinct_momenta(self) -> int:
        if not self.job.settings.has_spectrum:
            return 0
        phases = self.cell.unfolded_phases(spectrum_probes(self.job, {})[1].phases)
        return len(WaveClasses(self.problem, phases).members)

    def search_lanes(self, clusters: float) -> tuple[int, int]:
        """The `lane_widths` of a search among this many clusters. A gap alone is sought in double precision."""
        precision = search_precision(clusters) if self.job.settings.has_spectrum else np.dtype(float)
        return lane_widths(precision, clusters)

    @property
    def lanes(self) -> int:
        """How many points of a sweep can share a pass."""
        if self.point_count <= FEWEST_BATCHED or self.job.model.optimise or not self.problem.singles:
            return 1
        return MOST_LANES // 2 if self.problem.is_complex else MOST_LANES

    def in_file_terms(self, table: ClusterTable) -> ClusterTable:
        """A table of clusters on the sites and the cell of the model file."""
        table = replace(table, sites=self.cell.file_sites(table.sites))
        return on_file_sites(self.job.model, table) if self.job.model.units else table

    def families(self, order: int, limit: float = inf, pool: ThreadPool | None = None) -> list[Family]:
        """One family for each sector. Listing more than `limit` clusters raises an error."""
        return [self.family(sector, order, limit, pool) for sector in self.sectors]

    def family(
        self, sector: Sector, order: int, limit: float = inf, pool: ThreadPool | None = None
    ) -> Family:
        truncation = self.job.settings.truncation(order)
        bonds = bonds_of([part for parts in sector.operators.values() for part in parts])
        return tied(
            make_family(sector.problem, truncation, bonds, excited=sector.excited, limit=limit, pool=pool),
            pool,
        )


def make_plan(job: Job) -> Plan:
    """The plan of a job. Its estimate and its run share one."""
    return replace(_plan(job.model, job.settings), job=job)


@once_per_model
def _plan(model: Model, settings: Settings) -> Plan:
    job = Job(model, settings)
    symmetry, measure = job.settings.symmetry, job.settings.measure
    problem = replace(rotate(job.model, symmetry=symmetry), singles=job.keeps_singles)
    cell, operators = primitive_cell(job.model, problem), measured_operators(job.model, measure, problem)
    taped = {name: tuple(map(cell.operator, each.parts)) for name, each in operators.items() if each.parts}
    sectors = [Sector(cell, cell.problem, False, {HAMILTONIAN: pinned_parts(cell.problem), **taped})]
    if GAP.word in measure and not job.model.units:
        sectors += _gap_sectors(job, cell)
    perturbed = {}
    for measurement, _ in asked_for(measure):
        for response in measurement.responses(job):
            stated = replace(rotate(response.model, symmetry=symmetry), singles=response.singles)
            own = primitive_cell(response.model, stated)
            parts = {response.columns[0]: pinned_parts(own.problem)}
            sectors.append(Sector(own, own.problem, False, parts, measurement.passes))
            perturbed[response.columns[0]] = response
    return Plan(job, tuple(sectors), operators, perturbed)


def _unfolds_gap(cell: PrimitiveCell) -> bool:
    """Whether zero momentum of the file's cell is solved sooner as Bloch waves of the primitive one."""
    in_place = at_zero_momentum(cell.stated).symmetry
    return cell.copies > 1 and len(cell.stated.symmetry) >= _MOST_SYMMETRY_LOST * len(in_place)


def _gap_sectors(job: Job, cell: PrimitiveCell) -> Iterator[Sector]:
    """Each branch at zero momentum, and pairs of flips where a rough look finds a low one, as their family is large."""
    problem, parts, whole = cell.stated, pinned_parts(cell.stated), file_cell(cell.stated)
    for name, branch in () if _unfolds_gap(cell) else branch_problems(problem).items():
        yield Sector(whole, at_zero_momentum(branch), True, {name: parts}, GAP.passes)
    has_pairs = problem.conserved == "sz" and GAP_TWO.name not in job.model.optimise
    if has_pairs and any(pair_may_undercut_gap(job.model, values) for values in job.points(_SCREENED_POINTS)):
        yield Sector(whole, pair_problem(problem), False, {GAP_TWO.name: parts}, GAP.passes)

"""The excitations of one order: the gap, which is the lowest at zero momentum, and the spectrum along a path."""

import threading
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass
from itertools import count
from typing import cast

import numpy as np

from ccmengine.clusters import BlochFamily, Family, count_splits, make_bloch_family, positions_in
from ccmengine.core import doubts
from ccmengine.core.arrays import Indices, Vector
from ccmengine.core.events import Phase
from ccmengine.core.flags import Flag, Remark
from ccmengine.core.records import Mode, is_clearly_complex
from ccmengine.jobs.plan import HAMILTONIAN, Plan
from ccmengine.jobs.points import Measured, PendingPoints, SolvedKet
from ccmengine.kernels import ThreadPool
from ccmengine.model import (
    GAP_TWO,
    cell_phases,
    entry_positions,
    momentum_at,
    momentum_path,
    softer_momentum,
    spin_components,
)
from ccmengine.observables import (
    BlochEquations,
    Level,
    Levels,
    Linearisation,
    SpinOperators,
    SymmetricMatrix,
    levels_at,
    lowest_energy,
    lowest_in_zone,
    pair_clusters,
    point_key,
    search_bytes,
)
from ccmengine.solver import Checkpoint, Equations, Evaluation
from ccmengine.tape import BlochTape, TapeMaker, bloch_memory, block_count, bonds_of, tabulate

_NEGATIVE = Remark("the gap is negative: at this order another state lies lower", Flag.GAP_NEGATIVE)
_STEP_FIELD = 6  # in a saved row
_FEWEST_SHARED = 1500  # varying clusters; a smaller search is mostly Python, which threads cannot share
_BATCH = 200  # momenta in one checkpoint
_EIGENVALUE_ERROR = 1e-7  # of the energy of a cluster, for the sign and the imaginary part of an eigenvalue


@dataclass(frozen=True)
class _Walked:
    """A batch of momenta. A row of `modes` holds the fields of a Mode after its momentum."""

    key: Vector
    modes: Vector
    is_complete: Vector
    steps: Indices | None = None  # their places on the path; by default the first of the batch


class _Walk:
    """The momenta of one point that are done. They are saved in batches, so that a long path is not rewritten."""

    def __init__(self, points: PendingPoints, ground: Family, key: Vector, length: int) -> None:
        self._key, self._lock = key, threading.Lock()
        self._checkpoints = {
            first: Checkpoint(points.journal, ground, f"modes{first}") for first in range(0, length, _BATCH)
        }
        self.modes: defaultdict[int, list[Sequence[float]]] = defaultdict(list)
        self.is_complete: dict[int, bool] = {}
        for first, checkpoint in self._checkpoints.items():
            if (saved := checkpoint.get("walked", _Walked)) and np.array_equal(saved.key, key):
                steps = count(first) if saved.steps is None else saved.steps.tolist()
                self.is_complete.update(zip(steps, saved.is_complete.tolist(), strict=False))
                for row in saved.modes.tolist():
                    self.modes[int(row[_STEP_FIELD])].append(row)

    def add(self, step: int, modes: list[Sequence[float]], is_complete: bool) -> None:
        with self._lock:
            self.modes[step], self.is_complete[step], first = modes, is_complete, step - step % _BATCH
            steps = [each for each in range(first, first + _BATCH) if each in self.is_complete]
            rows, done = [row for x in steps for row in self.modes[x]], [self.is_complete[x] for x in steps]
            walked = _Walked(self._key, np.array(rows, float), np.array(done), np.array(steps))
            self._checkpoints[first].put(walked=walked)


class Gaps:
    """The lowest state of each branch at zero momentum, and that of a pair of flips if the plan has their family."""

    def __init__(self, plan: Plan, equations: Mapping[str, Equations]) -> None:
        self._plan, ground = plan, equations[HAMILTONIAN].family
        self._branches = [name for sector in plan.sectors if sector.excited for name in sector.operators]
        self.equations = {
            name: equations[name] for name in (*self._branches, GAP_TWO.name) if name in equations
        }
        self._in_ground = {name: positions_in(ground, own.family) for name, own in self.equations.items()}

    def measure(self, ket: SolvedKet, measured: Measured, points: PendingPoints) -> None:
        gaps, rounding = {}, _EIGENVALUE_ERROR * abs(ket.root.at.contacts).max()
        for name in self._branches:
            if (lowest := self._lowest(name, ket.root.at, points)) is None:
                measured.notes.append(Remark(f"no eigenvalue was found for the {name}", Flag.GAP_INCOMPLETE))
                continue
            gaps[name] = lowest.real
            _note_complex(measured, name, lowest, rounding)
        if len(gaps) == len(self._branches):
            gaps["gap"] = min(gaps.values())
            if gaps["gap"] < -rounding:
                _note_negative(self._plan, measured, _NEGATIVE)
            if (phases := softer_momentum(self._plan.problem, ket.values)) is not None:
                text = (
                    "the gap is the lowest at zero momentum, but spin-wave theory finds a lower mode at "
                    f"{momentum_at(self._plan.job.model, phases)}: give that to --path to reach it"
                )
                measured.notes.append(Remark(text, Flag.GAP_ELSEWHERE))
            pair = self._lowest(GAP_TWO.name, ket.root.at, points) if GAP_TWO.name in self.equations else None
            if pair is not None and pair.real < gaps["gap"] - rounding:
                self._note_pair(pair, rounding, measured)
        if self._branches == ["gap"] and gaps:
            gaps["gap_minus"] = gaps["gap_plus"] = gaps["gap"]
        measured.values.update({name: gaps[name] for name in self._plan.columns if name in gaps})

    def _note_pair(self, energy: complex, rounding: float, measured: Measured) -> None:
        measured.values[GAP_TWO.name] = energy.real
        remark = Remark("gap changes Sz by one, and a state that changes it by two lies lower, at gap_two")
        if energy.real < -rounding:
            _note_negative(self._plan, measured, remark)
        else:
            measured.notes.append(remark)
        if abs(energy.imag) > rounding and is_clearly_complex(energy):
            measured.notes.append(
                Remark("gap_two is the real part of a complex eigenvalue", columns=(GAP_TWO.name,))
            )

    def _lowest(self, name: str, at: Evaluation, points: PendingPoints) -> complex | None:
        passes, places, family = count(1), self._in_ground[name], self.equations[name].family
        matrix = SymmetricMatrix(
            self.equations[name],
            family.is_excited
            if name in self._branches
            else pair_clusters(family, self._plan.problem.charges),
            np.where(places, at.ket.t[places], 0.0),
            at.weights,
            self._plan.problem.singles,
            lambda: points.announce("measure", f"{name}, pass {next(passes)}"),
        )
        return lowest_energy(matrix, matrix.diagonal, points.checkpoint(family, name), point_key(at.weights))


def _note_complex(measured: Measured, name: str, energy: complex, rounding: float) -> None:
    if abs(energy.imag) > rounding and is_clearly_complex(energy):
        text = f"the {name} is the real part of a complex eigenvalue, {energy:.6g}".replace("j", "i")
        measured.notes.append(Remark(text, Flag.GAP_COMPLEX))


def _note_negative(plan: Plan, measured: Measured, remark: Remark) -> None:
    measured.notes.append(remark)
    if (
        plan.problem.conserved == "sz" or not plan.job.model.lone_sites
    ):  # or else a Goldstone mode may only have been overshot
        measured.doubts.append(doubts.NEGATIVE_GAP)


class Spectra:
    """What needs Bloch waves: the modes along the path, and the gap of a state with units.

    Make it before the tapes' memory is shared out, and `build` it after their tapes.
    """

    def __init__(self, plan: Plan, ground: Family, pool: ThreadPool, points: PendingPoints) -> None:
        self._plan, self._points, self._path = plan, points, momentum_path(plan.job)
        self._parts = plan.sectors[0].operators[HAMILTONIAN]
        points.announce("enumerate", "spectrum")
        self.families = [
            make_bloch_family(problem, ground, bonds_of(self._parts), search_bytes(problem), pool)
            for problem in plan.waves.values()
        ]
        # The columns of the contacts are then the ground state's.
        self._tables = [tabulate(plan.problem, f.grid, self._parts, f.most_flips) for f in self.families]
        positions = entry_positions(plan.job.model)
        self._branches = [
            BlochEquations(family, tables, positions, pool)
            for family, tables in zip(self.families, self._tables, strict=True)
        ]
        self._operators = (
            SpinOperators(ground, self.families, pool) if plan.job.settings.has_spectrum else None
        )
        self._tapes: list[BlochTape] = []
        self._pool, self._searches_at_once = pool, 1

    def build(self, tapes: TapeMaker) -> None:
        def progress(fraction: float) -> None:
            self._points.report(Phase("build", self._points.order, fraction, "spectrum"))

        for family, tables in zip(self.families, self._tables, strict=True):
            blocks = block_count(family, tables, _splits_of_cores(family), tapes.pool.size)
            self._tapes.append(cast(BlochTape, tapes.tape(family, tables, blocks, progress)))
            family.forget_catalogue()
        varying = max(len(family.varying) for family in self.families)
        if varying >= _FEWEST_SHARED:
            size = sum(bloch_memory(0, len(each.varying), each.search_bytes, 1) for each in self.families)
            self._searches_at_once = tapes.searches_at_once(size)

    def measure(self, ground: Equations, ket: SolvedKet, measured: Measured, points: PendingPoints) -> None:
        """The checkpoints are those of the sweep that `points` belongs to."""
        branches = [
            Linearisation(*each, ground, ket.root.at)
            for each in zip(self._branches, self._tapes, strict=True)
        ]
        if self._plan.gap_branches:
            self._gap(branches, points.checkpoint(ground.family, "gap"), measured)
        if self._operators:
            self._modes(self._operators, branches, ground, ket, measured, points)

    def _gap(self, branches: list[Linearisation], checkpoint: Checkpoint, measured: Measured) -> None:
        passes, found = count(1), list[tuple[complex, Vector]]()
        for name, about in zip(self._plan.waves, branches, strict=True):
            if name in self._plan.gap_branches:
                lowest = lowest_in_zone(
                    about,
                    checkpoint,
                    f"search{len(found)}",
                    lambda: self._points.announce("measure", f"gap, pass {next(passes)}"),
                )
                if lowest is None:
                    measured.notes.append(Remark("no eigenvalue was found for the gap", Flag.GAP_INCOMPLETE))
                    return
                found.append(lowest)
        energy, phases = min(found, key=lambda lowest: lowest[0].real)
        measured.values["gap"] = energy.real
        measured.notes.append(Remark(f"the gap lies at {momentum_at(self._plan.job.model, phases)}"))
        rounding = _EIGENVALUE_ERROR * max(branch.diagonal.max() for branch in branches)
        _note_complex(measured, "gap", energy, rounding)
        if energy.real < -rounding:
            _note_negative(self._plan, measured, _NEGATIVE)

    def _modes(
        self,
        operators: SpinOperators,
        branches: list[Linearisation],
        ground: Equations,
        ket: SolvedKet,
        measured: Measured,
        points: PendingPoints,
    ) -> None:
        model, at, momenta = self._plan.job.model, ket.root.at, self._path.momenta
        asked = [value for name, value in ket.values.items() if name not in model.optimise]
        phases, key = cell_phases(model, momenta), np.array([*asked, zlib.crc32(momenta.tobytes())])
        walk = _Walk(points, ground.family, key, len(momenta))
        self._points.announce("measure", "spectrum")
        operators.prepare(ground, at.ket, ket.bra)
        rounding = _EIGENVALUE_ERROR * max(branch.diagonal.max() for branch in branches)

        def on_pass() -> None:
            done = len(walk.is_complete)
            detail = f"spectrum, momentum {done + 1} of {len(momenta)}"
            self._points.report(Phase("measure", self._points.order, done / len(momenta), detail))

        def walk_along(steps: list[int], searches: Checkpoint) -> Iterator[None]:
            for step in steps:
                wave = phases[step], spin_components(model, ket.values, momenta[step])
                levels = levels_at(self._plan.problem, branches, operators, wave, searches, on_pass)
                modes = [self._mode(step, level, levels, rounding) for level in levels.found]
                walk.add(step, [astuple(mode)[1:] for mode in modes], levels.is_complete)
                yield

        # Each search starts from the one before, so a thread takes a stretch of the path.
        left = [step for step in range(len(momenta)) if step not in walk.is_complete]
        stretches = np.array_split(left, max(min(self._searches_at_once, len(left)), 1))
        self._pool.side_by_side(
            [
                walk_along(steps.tolist(), points.checkpoint(ground.family, f"spectrum{n or ''}"))
                for n, steps in enumerate(stretches)
            ]
        )
        for step, (x, y, z) in enumerate(momenta.tolist()):
            for band, energy, weight, share, imaginary, static, _, *rest in walk.modes[step]:
                measured.modes.append(
                    Mode((x, y, z), int(band), energy, weight, share, imaginary, static, step, *rest)
                )
        self._remark(measured, {step for step, done in walk.is_complete.items() if not done}, rounding)

    def _mode(self, step: int, level: Level, levels: Levels, rounding: float) -> Mode:
        _, minus, plus = level.weights if self._plan.job.model.spiral else (0.0, 0.0, 0.0)
        return Mode(
            momentum=tuple(self._path.momenta[step]),
            band=level.band,
            energy=level.energy.real,
            weight=level.weights.sum(),
            one_flip_share=level.share,
            imaginary=level.energy.imag if abs(level.energy.imag) > rounding else 0.0,
            structure_factor=levels.static,
            step=step,
            weight_minus=minus,
            weight_plus=plus,
        )

    def _remark(self, measured: Measured, incomplete: set[int], rounding: float) -> None:
        def at_momenta(text: str, steps: set[int]) -> Remark:
            return Remark(f"{text} at {len(steps)} of {len(self._path.momenta)} momenta")

        if incomplete:
            measured.notes.append(at_momenta("some modes did not converge and are left out", incomplete))
        if steps := {
            mode.step for mode in measured.modes if is_clearly_complex(complex(mode.energy, mode.imaginary))
        }:
            measured.notes.append(
                at_momenta("a mode's energy is the real part of a complex eigenvalue", steps)
            )
        if steps := {mode.step for mode in measured.modes if mode.energy < -rounding}:
            _note_negative(self._plan, measured, at_momenta("a mode's energy is negative", steps))


def _splits_of_cores(family: BlochFamily) -> int:
    return int(count_splits(family)[family.core_weights != 0].sum())

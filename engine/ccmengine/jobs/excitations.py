"""The excitations of one order: the gap, which is the lowest at zero momentum, and the spectrum along a path."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass
from itertools import count
from typing import cast

import numpy as np

from ccmengine.clusters import BlochFamily, Family, count_splits, make_bloch_family, positions_in
from ccmengine.core import doubts
from ccmengine.core.arrays import Vector
from ccmengine.core.events import Phase
from ccmengine.core.flags import Flag, Remark
from ccmengine.core.records import Mode
from ccmengine.jobs.plan import HAMILTONIAN, Plan
from ccmengine.jobs.points import Measured, PendingPoints, SolvedKet
from ccmengine.kernels import ThreadPool
from ccmengine.model import cell_phases, momentum_path, softer_momentum, spin_components
from ccmengine.observables import (
    BlochEquations,
    Level,
    Levels,
    Linearisation,
    SpinOperators,
    SymmetricMatrix,
    branch_problems,
    levels_at,
    lowest_energy,
    point_key,
    search_bytes,
)
from ccmengine.solver import Checkpoint, Equations, Evaluation
from ccmengine.tape import BlochTape, TapeMaker, block_count, bonds_of, tabulate

_EIGENVALUE_ERROR = 1e-7  # of the energy of a cluster, for the sign and the imaginary part of an eigenvalue


@dataclass(frozen=True)
class _Walked:
    """The momenta that are done. A row of `modes` holds the fields of a Mode after its momentum."""

    key: Vector
    modes: Vector
    is_complete: Vector


class Gaps:
    """The lowest state of each branch, on the families of the plan's excited sectors."""

    def __init__(self, plan: Plan, equations: Mapping[str, Equations], points: PendingPoints) -> None:
        self._plan, self._points, ground = plan, points, equations[HAMILTONIAN].family
        self.branches = {name: equations[name] for x in plan.sectors if x.excited for name in x.operators}
        self._in_ground = {name: positions_in(ground, own.family) for name, own in self.branches.items()}
        self._checkpoints = {
            name: Checkpoint(points.journal, own.family, name) for name, own in self.branches.items()
        }

    def measure(self, ket: SolvedKet, measured: Measured) -> None:
        gaps, rounding = {}, _EIGENVALUE_ERROR * abs(ket.root.at.contacts).max()
        for name in self.branches:
            if (lowest := self._lowest(name, ket.root.at)) is None:
                measured.notes.append(Remark(f"no eigenvalue was found for the {name}", Flag.GAP_INCOMPLETE))
                continue
            gaps[name] = lowest.real
            if abs(lowest.imag) > rounding:
                text = f"the {name} is the real part of a complex eigenvalue, {lowest:.6g}".replace("j", "i")
                measured.notes.append(Remark(text, Flag.GAP_COMPLEX))
        if len(gaps) == len(self.branches):
            gaps["gap"] = min(gaps.values())
            if gaps["gap"] < -rounding:
                remark = Remark(
                    "the gap is negative: at this order another state lies lower", Flag.GAP_NEGATIVE
                )
                _note_negative(self._plan, measured, remark)
            if momentum := softer_momentum(self._plan.problem, ket.values):
                text = (
                    "the gap is the lowest at zero momentum, but spin-wave theory finds a lower mode at "
                    f"k = ({', '.join(map(str, momentum))}): use --measure spectrum to reach it"
                )
                measured.notes.append(Remark(text, Flag.GAP_ELSEWHERE))
        if list(self.branches) == ["gap"] and gaps:
            gaps["gap_minus"] = gaps["gap_plus"] = gaps["gap"]
        measured.values.update({name: gaps[name] for name in self._plan.columns if name in gaps})

    def _lowest(self, name: str, at: Evaluation) -> complex | None:
        passes, places = count(1), self._in_ground[name]
        matrix = SymmetricMatrix(
            self.branches[name],
            np.where(places, at.ket.t[places], 0.0),
            at.weights,
            self._plan.problem.singles,
            lambda: self._points.announce("measure", f"{name}, pass {next(passes)}"),
        )
        return lowest_energy(matrix, matrix.diagonal, self._checkpoints[name], point_key(at.weights))


def _note_negative(plan: Plan, measured: Measured, remark: Remark) -> None:
    measured.notes.append(remark)
    if plan.problem.conserved == "sz":  # or else a Goldstone mode may only have been overshot
        measured.doubts.append(doubts.NEGATIVE_GAP)


class Spectra:
    """The modes along the path. Make it before the tapes' memory is shared out, and `build` it after their tapes."""

    def __init__(self, plan: Plan, ground: Family, pool: ThreadPool, points: PendingPoints) -> None:
        self._plan, self._points, self._path = plan, points, momentum_path(plan.job)
        self._parts = plan.sectors[0].operators[HAMILTONIAN]
        points.announce("enumerate", "spectrum")
        self.families = [
            make_bloch_family(problem, ground, bonds_of(self._parts), search_bytes(problem), pool)
            for problem in branch_problems(plan.problem).values()
        ]
        # The columns of the contacts are then the ground state's.
        self._tables = [tabulate(plan.problem, f.grid, self._parts, f.most_flips) for f in self.families]
        positions = np.array([(*site.position, 0, 0)[:3] for site in plan.job.model.sites])
        self._branches = [
            BlochEquations(family, tables, positions, pool)
            for family, tables in zip(self.families, self._tables, strict=True)
        ]
        self._operators, self._tapes = SpinOperators(ground, self.families, pool), list[BlochTape]()
        self._checkpoint = Checkpoint(points.journal, ground, "spectrum")

    def build(self, tapes: TapeMaker) -> None:
        def progress(fraction: float) -> None:
            self._points.report(Phase("build", self._points.order, fraction, "spectrum"))

        for family, tables in zip(self.families, self._tables, strict=True):
            blocks = block_count(family, tables, _splits_of_cores(family))
            self._tapes.append(cast(BlochTape, tapes.tape(family, tables, blocks, progress)))
            family.forget_catalogue()

    def measure(self, ground: Equations, ket: SolvedKet, measured: Measured) -> None:
        model, at, momenta = self._plan.job.model, ket.root.at, self._path.momenta
        asked = [value for name, value in ket.values.items() if name not in model.optimise]
        phases, key = cell_phases(model, momenta), np.concatenate([asked, momenta.ravel()])
        walked = self._checkpoint.get("walked", _Walked)
        if not walked or not np.array_equal(walked.key, key):
            walked = _Walked(key, np.zeros((0, len(Mode.__dataclass_fields__) - 1)), np.zeros(0, bool))
        self._points.announce("measure", "spectrum")
        self._operators.prepare(ground, at.ket, ket.bra)
        branches = [
            Linearisation(*each, ground, at) for each in zip(self._branches, self._tapes, strict=True)
        ]
        rounding = _EIGENVALUE_ERROR * max(branch.diagonal.max() for branch in branches)
        for step in range(len(walked.is_complete), len(momenta)):

            def on_pass(step: int = step) -> None:
                detail = f"spectrum, momentum {step + 1} of {len(momenta)}"
                self._points.report(Phase("measure", self._points.order, step / len(momenta), detail))

            wave = phases[step], spin_components(model, ket.values, momenta[step])
            levels = levels_at(self._plan.problem, branches, self._operators, wave, self._checkpoint, on_pass)
            rows = [astuple(self._mode(step, level, levels, rounding))[1:] for level in levels.found]
            walked = _Walked(
                key, np.vstack([walked.modes, *rows]), np.append(walked.is_complete, levels.is_complete)
            )
            self._checkpoint.put(walked=walked)
        for band, *values, step, minus, plus in walked.modes.tolist():
            x, y, z = momenta[int(step)].tolist()
            energy, weight, share, imaginary, static = values
            measured.modes.append(
                Mode((x, y, z), int(band), energy, weight, share, imaginary, static, int(step), minus, plus)
            )
        self._remark(measured, set(np.flatnonzero(~walked.is_complete)), rounding)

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
        if steps := {mode.step for mode in measured.modes if mode.imaginary}:
            measured.notes.append(
                at_momenta("a mode's energy is the real part of a complex eigenvalue", steps)
            )
        if steps := {mode.step for mode in measured.modes if mode.energy < -rounding}:
            _note_negative(self._plan, measured, at_momenta("a mode's energy is negative", steps))


def _splits_of_cores(family: BlochFamily) -> int:
    return int(count_splits(family)[family.core_weights != 0].sum())

"""The spectrum of one order: its families and tapes, and the walk along the path at each point."""

from dataclasses import astuple, dataclass
from typing import cast

import numpy as np

from ccmengine import doubts
from ccmengine.arrays import Vector
from ccmengine.clusters import BlochFamily, Family, count_splits, make_bloch_family
from ccmengine.events import Phase
from ccmengine.jobs.plan import HAMILTONIAN, Plan
from ccmengine.jobs.points import PendingPoints
from ccmengine.jobs.solution import Measured, SolvedKet
from ccmengine.kernels import ThreadPool
from ccmengine.model import cell_phases, momentum_path, spin_components
from ccmengine.observables import (
    BlochEquations,
    Level,
    Levels,
    Linearisation,
    SpinOperators,
    branch_problems,
    levels_at,
    search_bytes,
)
from ccmengine.records import Mode
from ccmengine.solver import Checkpoint, Equations
from ccmengine.tape import BlochTape, TapeMaker, block_count, bonds_of, tabulate

_ROUNDING = 1e-7  # of the energy of a cluster, for the sign and the imaginary part of an eigenvalue


@dataclass(frozen=True)
class _Walked:
    """The momenta that are done. A row of `modes` holds the fields of a Mode after its momentum."""

    key: Vector
    modes: Vector
    is_complete: Vector


class Spectra:
    """Make it before the tapes' memory is shared out, and `build` it after the ground state's tapes."""

    def __init__(self, plan: Plan, ground: Family, pool: ThreadPool, points: PendingPoints) -> None:
        self._plan, self._points, self._path = plan, points, momentum_path(plan.job)
        self._parts = plan.sectors[0].operators[HAMILTONIAN]
        points.announce("enumerate", "spectrum")
        self.families = [
            make_bloch_family(problem, ground, bonds_of(self._parts), search_bytes(problem), pool)
            for problem in branch_problems(plan.problem)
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
            count = block_count(family, tables, _splits_of_cores(family))
            self._tapes.append(cast(BlochTape, tapes.tape(family, tables, count, progress)))
            family.forget_catalogue()

    def measure(self, ground: Equations, ket: SolvedKet, bra: Vector, measured: Measured) -> None:
        model, at, momenta = self._plan.job.model, ket.root.at, self._path.momenta
        asked = [value for name, value in ket.values.items() if name not in model.optimise]
        phases, key = cell_phases(model, momenta), np.concatenate([asked, momenta.ravel()])
        walked = self._checkpoint.get("walked", _Walked)
        if not walked or not np.array_equal(walked.key, key):
            walked = _Walked(key, np.zeros((0, len(Mode.__dataclass_fields__) - 1)), np.zeros(0, bool))
        self._points.announce("measure", "spectrum")
        self._operators.prepare(ground, at.ket, bra)
        branches = [
            Linearisation(*each, ground, at) for each in zip(self._branches, self._tapes, strict=True)
        ]
        rounding = _ROUNDING * max(branch.diagonal.max() for branch in branches)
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
        negative = {mode.step for mode in measured.modes if mode.energy < -rounding}
        remarks = {
            "some modes did not converge and are left out": incomplete,
            "a mode's energy is the real part of a complex eigenvalue": {
                m.step for m in measured.modes if m.imaginary
            },
            "a mode's energy is negative": negative,
        }
        measured.notes.extend(
            f"{text} at {len(steps)} of {len(self._path.momenta)} momenta"
            for text, steps in remarks.items()
            if steps
        )
        if (
            negative and self._plan.problem.conserved == "sz"
        ):  # else a Goldstone mode may only have been overshot
            measured.doubts.append(doubts.NEGATIVE_GAP)


def _splits_of_cores(family: BlochFamily) -> int:
    return int(count_splits(family)[family.core_weights != 0].sum())

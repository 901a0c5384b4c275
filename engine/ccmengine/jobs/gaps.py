"""The gap of one order: the lowest excitation at zero momentum, or with units anywhere in the zone."""

from collections.abc import Callable, Mapping
from itertools import count, product

import numpy as np

from ccmengine.core.arrays import Indices, Vector
from ccmengine.core.doubts import Doubt, Remark
from ccmengine.core.records import is_clearly_complex
from ccmengine.jobs.excitations import EIGENVALUE_ERROR, Waves, note_negative, rounding_of
from ccmengine.jobs.plan import HAMILTONIAN, Plan
from ccmengine.jobs.points import Measured, PendingPoints, SolvedKet
from ccmengine.measurements.measurements import GAP_TWO
from ccmengine.model.lattice.momenta import momentum_at
from ccmengine.observables.excitations.branches import EVEN, pair_clusters
from ccmengine.observables.excitations.davidson import point_key
from ccmengine.observables.excitations.jacobian import BlochMatrix, SymmetricMatrix
from ccmengine.observables.excitations.lowest import harmonic_valleys, lowest_energy, lowest_in_zone
from ccmengine.solver.equations import Equations, Evaluation
from ccmengine.spinwaves.magnons import softer_momentum
from ccmengine.spinwaves.zone import wrapped

_NEGATIVE = Remark("the gap is negative: at this order another state lies lower", Doubt.GAP_NEGATIVE)


class Gaps:
    """The lowest state of each branch at zero momentum, and that of a pair of flips if the plan has their family."""

    def __init__(self, plan: Plan, equations: Mapping[str, Equations], sharing: int) -> None:
        self._plan, self._ground, self._sharing = plan, equations[HAMILTONIAN].family, sharing
        self._branches = [name for sector in plan.sectors if sector.excited for name in sector.operators]
        self._branches += (name for name in plan.gap_branches if name != EVEN)
        self.equations, self._in_ground = dict[str, Equations](), dict[str, Indices]()
        for name in (name for name in (*self._branches, GAP_TWO.name) if name in equations):
            self.equations[name] = own = equations[name]
            self._in_ground[name] = plan.cell.positions_in(
                self._ground, own.family, plan.cell_of(name), own.series.pool
            )

    def measure(self, ket: SolvedKet, waves: Waves, measured: Measured, points: PendingPoints) -> None:
        if not self._branches:
            return
        if self._plan.job.model.units:
            self._in_zone(ket, waves, measured, points)
        else:
            self._at_zero(ket, waves, measured, points)

    def _in_zone(self, ket: SolvedKet, waves: Waves, measured: Measured, points: PendingPoints) -> None:
        found, harmonic = list[tuple[complex, Vector]](), harmonic_valleys(self._plan.problem, ket.values)
        checkpoints = [points.checkpoint(self._ground, f"gap{n or ''}") for n in range(self._sharing)]
        on_pass, rounding = _counting(points, "gap"), rounding_of(waves.values())
        for name, branch in self._plan.gap_branches.items():
            to_beat = min((energy.real for energy, _ in found), default=np.inf)
            lowest = lowest_in_zone(
                branch, waves[name], harmonic, checkpoints, f"search{len(found)}", on_pass, to_beat
            )
            if lowest is None:
                measured.notes.append(Remark("no eigenvalue was found for the gap", Doubt.GAP_INCOMPLETE))
                return
            found.append(lowest)
        energy, phases = min(found, key=lambda lowest: lowest[0].real)
        measured.values["gap"], size = energy.real, len(phases)
        phases = wrapped(self._plan.cell.file_vectors[:size, :size] @ phases)
        measured.notes.append(Remark(f"the gap lies at {momentum_at(self._plan.job.model, phases)}"))
        _note_complex(measured, "gap", energy, rounding)
        if energy.real < -rounding:
            note_negative(self._plan, measured, _NEGATIVE)

    def _at_zero(self, ket: SolvedKet, waves: Waves, measured: Measured, points: PendingPoints) -> None:
        gaps, rounding = {}, EIGENVALUE_ERROR * abs(ket.root.at.contacts).max()
        for name in self._branches:
            if name in self.equations:
                lowest = self._lowest(name, ket.root.at, points)
            else:
                lowest = self._lowest_unfolded(name, waves, points)
            if lowest is None:
                measured.notes.append(Remark(f"no eigenvalue was found for the {name}", Doubt.GAP_INCOMPLETE))
                continue
            gaps[name] = lowest.real
            _note_complex(measured, name, lowest, rounding)
        if len(gaps) == len(self._branches):
            gaps["gap"] = min(gaps.values())
            if gaps["gap"] < -rounding:
                note_negative(self._plan, measured, _NEGATIVE)
            self._note_softer_mode(ket, measured)
            pair = self._lowest(GAP_TWO.name, ket.root.at, points) if GAP_TWO.name in self.equations else None
            if pair is not None and pair.real < gaps["gap"] - rounding:
                self._note_pair(pair, rounding, measured)
        if self._branches == ["gap"] and gaps:
            gaps["gap_minus"] = gaps["gap_plus"] = gaps["gap"]
        measured.values.update({name: gaps[name] for name in self._plan.columns if name in gaps})

    def _note_softer_mode(self, ket: SolvedKet, measured: Measured) -> None:
        if (phases := softer_momentum(self._plan.cell.stated, ket.values)) is None:
            return
        text = (
            "the gap is the lowest at zero momentum, but spin-wave theory finds a lower mode at "
            f"{momentum_at(self._plan.job.model, phases)}: give that to --path to reach it"
        )
        if self._plan.job.settings.spectrum.cell:
            text += ", with --path-units cartesian"
        measured.notes.append(Remark(text, Doubt.GAP_ELSEWHERE))

    def _note_pair(self, energy: complex, rounding: float, measured: Measured) -> None:
        measured.values[GAP_TWO.name] = energy.real
        remark = Remark("gap changes Sz by one, and a state that changes it by two lies lower, at gap_two")
        if energy.real < -rounding:
            note_negative(self._plan, measured, remark)
        else:
            measured.notes.append(remark)
        if abs(energy.imag) > rounding and is_clearly_complex(energy):
            measured.notes.append(
                Remark("gap_two is the real part of a complex eigenvalue", columns=(GAP_TWO.name,))
            )

    def _lowest(self, name: str, at: Evaluation, points: PendingPoints) -> complex | None:
        places, family = self._in_ground[name], self.equations[name].family
        charges = self._plan.cell.stated.charges
        matrix = SymmetricMatrix(
            self.equations[name],
            family.is_excited if name in self._branches else pair_clusters(family, charges),
            np.where(places, at.ket.t[places], 0.0),
            at.weights,
            self._plan.problem.singles,
            _counting(points, name),
        )
        return lowest_energy(matrix, matrix.diagonal, points.checkpoint(family, name), point_key(at.weights))

    def _lowest_unfolded(self, name: str, waves: Waves, points: PendingPoints) -> complex | None:
        on_pass, lowest = _counting(points, name), complex(np.inf)
        branches = (waves[own] for own in (name, EVEN) if own in waves)
        for number, (about, phases) in enumerate(product(branches, self._plan.zeros(name))):
            matrix = BlochMatrix(about, phases, on_pass)
            checkpoint = points.checkpoint(self._ground, f"{name}{number}")
            if (found := lowest_energy(matrix, about.diagonal, checkpoint, matrix.key, lowest)) is None:
                return None
            lowest = found
        return lowest


def _counting(points: PendingPoints, name: str) -> Callable[[], None]:
    """What announces each pass of a search."""
    passes = count(1)
    return lambda: points.announce("measure", f"{name}, iteration {next(passes)}")


def _note_complex(measured: Measured, name: str, energy: complex, rounding: float) -> None:
    if abs(energy.imag) > rounding and is_clearly_complex(energy):
        text = f"the {name} is the real part of a complex eigenvalue, {energy:.6g}".replace("j", "i")
        measured.notes.append(Remark(text, Doubt.GAP_COMPLEX))

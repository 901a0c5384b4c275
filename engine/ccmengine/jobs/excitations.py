"""The Bloch waves of one order, and the spectrum along a path."""

import threading
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from math import ceil
from operator import itemgetter
from typing import cast

import numpy as np

from ccmengine.clusters.bloch import make_bloch_family, with_inversion_alone
from ccmengine.clusters.family import Family
from ccmengine.clusters.series import count_splits
from ccmengine.core.arrays import Indices, Vector
from ccmengine.core.doubts import Doubt, Remark
from ccmengine.core.events import Phase
from ccmengine.core.records import COMPONENTS, Mode, is_clearly_complex
from ccmengine.jobs.plan import HAMILTONIAN, Plan
from ccmengine.jobs.points import Measured, PendingPoints, SolvedKet
from ccmengine.kernels.threads import ThreadPool
from ccmengine.measurements.domains import spectrum_probes
from ccmengine.measurements.scattering import seen_by
from ccmengine.model.hamiltonian.units import entry_positions
from ccmengine.model.lattice.momenta import momentum_path
from ccmengine.observables.excitations.bands import (
    DEGENERATE,
    Kind,
    degenerate_groups,
    least_weight,
    levels_at,
    search_bytes,
)
from ccmengine.observables.excitations.branches import EVEN, WaveClasses
from ccmengine.observables.excitations.davidson import Task
from ccmengine.observables.excitations.jacobian import BlochEquations, Linearisation
from ccmengine.observables.excitations.shared_passes import in_shared_passes
from ccmengine.observables.excitations.structure_factors import SpinOperators
from ccmengine.solver.checkpoint import Checkpoint, SaveTimer
from ccmengine.solver.equations import Equations, Evaluation
from ccmengine.solver.routes import Parameters
from ccmengine.tape.bloch import BlochTape
from ccmengine.tape.blocks import block_count
from ccmengine.tape.maker import TapeMaker, bloch_memory
from ccmengine.tape.operators import bonds_of, tabulate

_FEWEST_SHARED = 1500  # varying clusters; a smaller search is mostly Python, which threads cannot share
_MOST_SHARING = 8  # searches in a pass; with more, too many lack a neighbour to start from
# With fewer copies of clusters, turning vectors costs more than the shorter tape saves.
_FEWEST_SYMMETRIC = 2000
EIGENVALUE_ERROR = 1e-7  # of the energy of a cluster, for the sign and the imaginary part of an eigenvalue

_NO_WEIGHT, _NO_COMPONENT = 1e-14, 1e-12  # what rounding leaves of those that symmetry hides
_WEIGHTS = ("weight", "weight_minus", "weight_plus", *COMPONENTS, "intensity")
# A row is what one probe sees of one level. Each probe also has a row for its static structure factor, as `weight`.
_COLUMNS = ("wave", "step", "kind", "energy", "imaginary", "one_flip_share", *_WEIGHTS)
_WAVE, _STEP, _KIND, _ENERGY, _IMAGINARY, _SHARE, _WEIGHT = range(7)
_STATIC, _STATIC_OF_INCOMPLETE = -1, -2  # in place of a kind

Waves = Mapping[str, Linearisation]  # by the names of the plan's


def rounding_of(branches: Iterable[Linearisation]) -> float:
    """The energy within which their eigenvalues cannot be told apart."""
    return EIGENVALUE_ERROR * max(branch.diagonal.max() for branch in branches)


def note_negative(plan: Plan, measured: Measured, remark: Remark) -> None:
    measured.notes.append(remark)
    # Otherwise a Goldstone mode may only have been overshot.
    if plan.problem.conserved == "sz" or not plan.job.model.lone_sites:
        measured.notes.append(Remark(doubt=Doubt.NEGATIVE_GAP))


class Spectra:
    """The equations of Bloch waves, and the modes along the path.

    Make it before the tapes' memory is shared out, and `build` it after their tapes.
    """

    def __init__(self, plan: Plan, ground: Family, pool: ThreadPool, points: PendingPoints) -> None:
        self._plan, self._points = plan, points
        self._parts = plan.sectors[0].operators[HAMILTONIAN]
        points.announce("enumerate", "spectrum")
        is_small, bonds = ground.copies.sum() < _FEWEST_SYMMETRIC, bonds_of(self._parts)
        self._waves = {name: each for name, each in plan.waves.items() if name != EVEN or ground.n_f}
        self.families = [
            make_bloch_family(
                with_inversion_alone(problem) if is_small else problem,
                ground,
                bonds,
                search_bytes(problem),
                pool,
            )
            for problem in self._waves.values()
        ]
        # The columns of the contacts are then the ground state's.
        self._tables = [tabulate(plan.problem, f.grid, self._parts, f.most_flips) for f in self.families]
        positions = entry_positions(plan.job.model)[plan.cell.originals] @ plan.cell.file_vectors
        self._branches = [
            BlochEquations(family, tables, positions, pool)
            for family, tables in zip(self.families, self._tables, strict=True)
        ]
        has_spectrum = plan.job.settings.has_spectrum
        self._operators = SpinOperators(ground, self.families, pool, is_small) if has_spectrum else None
        self._tapes: list[BlochTape] = []
        self._pool = pool
        self._teams = 1  # that work side by side
        self.sharing = 1  # the searches of a team

    def build(self, tapes: TapeMaker) -> None:
        def progress(fraction: float) -> None:
            self._points.report(Phase("build", self._points.order, fraction, "spectrum"))

        for family, tables in zip(self.families, self._tables, strict=True):
            splits = int(count_splits(family, tapes.pool)[family.core_weights != 0].sum())
            blocks = block_count(family, tables, splits, tapes.pool.size)
            self._tapes.append(cast(BlochTape, tapes.tape(family, tables, blocks, progress)))
            family.forget_catalogue()
        varying = max(len(family.varying) for family in self.families)
        size = sum(bloch_memory(0, len(each.varying), each.search_bytes, 1) for each in self.families)
        room = tapes.searches_that_fit(size)
        teams = min(tapes.passes_at_once(), room) if varying >= _FEWEST_SHARED else 1
        lanes = min(len(x.family.operations) * max(len(x.singles), 1) for x in self._branches)
        wanted = ceil(self._plan.search_lanes(varying)[1] / lanes)
        self._teams, self.sharing = teams, min(wanted, _MOST_SHARING, room // teams)

    def linearised(self, ground: Equations, at: Evaluation) -> Waves:
        named = zip(self._waves, self._branches, self._tapes, strict=True)
        return {name: Linearisation(equations, tape, ground, at) for name, equations, tape in named}

    def measure(
        self, ground: Equations, ket: SolvedKet, waves: Waves, measured: Measured, points: PendingPoints
    ) -> None:
        """Add one point's modes. The checkpoints are those of the sweep that `points` belongs to."""
        if self._operators:
            self._points.announce("measure", "spectrum")
            self._operators.prepare(ground, ket.root.at.ket, ket.bra)
            search = _PathSearch(self._plan, ket.values, list(waves.values()), self._operators)
            search.add_modes(
                measured, search.rows(points, ground.family, self._pool, self._teams, self.sharing)
            )


@dataclass(frozen=True)
class _Saved:
    """The rows of the waves that are solved, and which point and path they belong to."""

    key: Vector
    rows: Vector


class _PathSearch:
    """Solves each distinct spin wave of a path once, and gives every momentum its modes.

    The `operators` are prepared for the point.
    """

    def __init__(
        self,
        plan: Plan,
        values: Parameters,
        branches: Sequence[Linearisation],
        operators: SpinOperators,
    ) -> None:
        self._plan, self._branches, self._operators = plan, branches, operators
        self._rounding = rounding_of(branches)
        self._momenta, self._probes = spectrum_probes(plan.job, values)
        self._phases = plan.cell.unfolded_phases(self._probes.phases)
        self._classes = WaveClasses(plan.problem, self._phases)
        self._resolution = DEGENERATE * max(branch.flip_cost for branch in branches)
        asked = [value for name, value in values.items() if name not in plan.job.model.optimise]
        members = self._classes.members
        digest = zlib.crc32(self._momenta.tobytes() + np.concatenate(members).tobytes())
        self._key = np.array([*asked, digest, len(members)])

    def rows(
        self, points: PendingPoints, ground: Family, pool: ThreadPool, teams: int, sharing: int
    ) -> Vector:
        """The rows of the whole path, by step. Those in the checkpoint are not solved again."""
        checkpoint, timer, lock = points.checkpoint(ground, "states"), SaveTimer(), threading.Lock()
        saved, total, passes = checkpoint.get("done", _Saved), len(self._classes.members), count(1)
        done = [
            saved.rows if saved and np.array_equal(saved.key, self._key) else np.zeros((0, len(_COLUMNS)))
        ]
        copies = self._classes.firsts % self._plan.cell.copies
        in_order = np.argsort(copies, kind="stable")  # the waves of one copy are neighbours in the zone
        earlier = set(done[0][:, _WAVE].tolist())

        def on_pass() -> None:
            solved = len(earlier) + len(done) - 1
            detail = f"spectrum, momentum {solved + 1} of {total}, pass {next(passes)}"
            points.report(Phase("measure", points.order, solved / total, detail))

        def walk(waves: Indices, searches: Checkpoint) -> Task[None]:
            for wave in (wave for wave in waves.tolist() if wave not in earlier):
                done.append((yield from self._solve(wave, searches, on_pass)))
                with lock:
                    if timer.is_due():
                        checkpoint.put(done=_Saved(self._key, np.concatenate(done.copy())))

        # Each search starts from the one before, so the path is cut into stretches. A team's share their passes.
        stretches = enumerate(np.array_split(in_order, min(teams * sharing, total)))
        walks = [walk(own, points.checkpoint(ground, f"spectrum{n or ''}")) for n, own in stretches]
        pool.side_by_side([in_shared_passes(walks[n::teams]) for n in range(min(teams, total))])
        rows = np.concatenate(done)
        return rows[np.lexsort([rows[:, _WAVE], rows[:, _STEP]])]

    def add_modes(self, measured: Measured, rows: Vector) -> None:
        """Add the modes that the rows make, with a remark on those that are missing, complex or negative."""
        by_step = enumerate(np.split(rows, np.flatnonzero(np.diff(rows[:, _STEP])) + 1))
        modes = [mode for step, own in by_step for mode in self._at_step(step, own)]
        count = len(momentum_path(self._plan.job).momenta)
        measured.modes.extend(mode for mode in modes if mode.step < count)
        measured.map_modes.extend(replace(x, step=x.step - count) for x in modes if x.step >= count)

        def remark(text: str, steps: set[int]) -> Remark:
            return Remark(f"{text} at {len({step % count for step in steps})} of {count} momenta")

        if steps := set(rows[rows[:, _KIND] == _STATIC_OF_INCOMPLETE, _STEP]):
            measured.notes.append(remark("some modes did not converge and are left out", steps))
        if steps := {x.step for x in measured.modes if is_clearly_complex(complex(x.energy, x.imaginary))}:
            measured.notes.append(remark("a mode's energy is the real part of a complex eigenvalue", steps))
        if steps := {mode.step for mode in measured.modes if mode.energy < -self._rounding}:
            note_negative(self._plan, measured, remark("a mode's energy is negative", steps))

    def _solve(self, wave: int, searches: Checkpoint, on_pass: Callable[[], None]) -> Task[Vector]:
        """The rows of every probe that shares this wave."""
        members, cell = self._classes.members[wave], self._plan.cell
        probes, phases = members // cell.copies, self._phases[members]
        components = cell.unfolded_components(phases, self._probes.components(probes))
        waves = zip(members.tolist(), phases, components, strict=True)
        wanted = np.array([self._classes.at_first(*each) for each in waves])
        # However many probes share the wave, they span no more than the spins of one cell. What is dim stays so.
        mixes, sizes, basis = np.linalg.svd(
            wanted.reshape(-1, np.prod(wanted.shape[3:])), full_matrices=False
        )
        rank = max(np.count_nonzero(sizes > _NO_COMPONENT), 1)
        mixes = (mixes * np.maximum(sizes, 1))[:, :rank].reshape(*wanted.shape[:3], rank)
        basis = (np.minimum(sizes, 1)[:, None] * basis)[:rank].reshape(rank, *wanted.shape[3:])
        levels, static, is_complete = yield from levels_at(
            self._plan.problem, self._branches, self._operators, (phases[0], basis), searches, on_pass
        )

        products = np.concatenate([levels.weights, static[None]])
        tensors, intensities = seen_by(mixes.conj() @ products[:, None, None] @ mixes.swapaxes(-1, -2))
        traces, whole = np.einsum("lpcaa->lpc", tensors), tensors.sum(axis=2)
        rows = np.zeros((len(products), len(members), len(_COLUMNS)))
        rows[..., _WAVE], rows[..., _STEP] = wave, self._probes.steps[probes]
        heads = levels.kinds, levels.energies.real, levels.energies.imag, levels.shares
        rows[:-1, :, _KIND:_WEIGHT] = np.transpose(heads)[:, None]
        rows[-1, :, _KIND] = _STATIC if is_complete else _STATIC_OF_INCOMPLETE
        sides = [traces[..., n] if traces.shape[2] > 1 else 0 * intensities for n in (1, 2)]
        rows[..., _WEIGHT:] = np.stack(
            [traces.sum(axis=2), *sides, *(whole[..., a, b] for a, b in COMPONENTS.values()), intensities], -1
        )
        return rows.reshape(-1, len(_COLUMNS))

    def _at_step(self, step: int, rows: Vector) -> Iterator[Mode]:
        (x, y, z), static = self._momenta[step].tolist(), float(rows[rows[:, _KIND] < 0, _WEIGHT].sum())
        for band, row in sorted(self._bands(rows[rows[:, _KIND] >= 0]), key=itemgetter(0)):
            row[_WEIGHT:][np.abs(row[_WEIGHT:]) < _NO_WEIGHT] = 0.0
            fields = dict(zip(_COLUMNS[_ENERGY:], row[_ENERGY:].tolist(), strict=True))
            fields["imaginary"] = fields["imaginary"] if abs(fields["imaginary"]) > self._rounding else 0.0
            yield Mode(momentum=(x, y, z), band=band, structure_factor=static, step=step, **fields)

    def _bands(self, states: Vector) -> Iterator[tuple[int, Vector]]:
        """Number the states of all the waves of a momentum together. Degenerate ones share their weight.

        A state below all magnons is band 0, and those of several flips follow the last magnon.
        """
        is_magnon = states[:, _KIND] == Kind.MAGNON
        magnons, further = count(1), count(1 + int(is_magnon.sum()))
        groups = degenerate_groups(states[:, _ENERGY] + 1j * states[:, _IMAGINARY], self._resolution)
        for group in groups:
            members, whole = group[is_magnon[group]], states[group].sum(axis=0)
            is_bright = whole[_WEIGHT] >= least_weight(self._plan.problem)
            if len(members):
                bands = [next(magnons) for _ in members]
            elif group is groups[0]:
                members, bands = group, [0]
            elif is_bright and (states[group, _KIND] == Kind.FURTHER).any():
                members, bands = group, [next(further)]
            else:
                continue
            if not np.isnan(whole[_SHARE]):  # else one did not converge, and only keeps its number
                row = np.r_[
                    whole[:_SHARE] / len(group), states[members, _SHARE].mean(), whole[_WEIGHT:] / len(bands)
                ]
                yield from ((band, row) for band in bands)

"""The modes of one solved point at every momentum of its spectrum."""

import threading
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ccmengine.clusters.family import Family
from ccmengine.core.arrays import Indices, Vector
from ccmengine.core.events import Phase
from ccmengine.core.records import COMPONENTS, Mode
from ccmengine.jobs.plan import Plan
from ccmengine.jobs.points import PendingPoints
from ccmengine.kernels.threads import ThreadPool
from ccmengine.measurements.scattering import probes_along, seen_by
from ccmengine.model.lattice.momenta import momentum_path
from ccmengine.observables.excitations.bands import levels_at
from ccmengine.observables.excitations.branches import wave_classes
from ccmengine.observables.excitations.jacobian import Linearisation
from ccmengine.observables.excitations.structure_factors import SpinOperators
from ccmengine.solver.checkpoint import Checkpoint
from ccmengine.solver.routes import Parameters

_BATCH = 50  # waves in one checkpoint
_NO_WEIGHT = 1e-14  # what rounding leaves of a mode that symmetry hides
_WEIGHTS = ("weight", "weight_minus", "weight_plus", *COMPONENTS, "intensity")
# A row is what one probe sees of one level. Each probe also has a row for its static structure factor, as `weight`.
_COLUMNS = ("wave", "step", "band", "energy", "imaginary", "one_flip_share", *_WEIGHTS)
_WAVE, _STEP, _BAND, _ENERGY, _IMAGINARY, _SHARE, _WEIGHT = range(7)
_STATIC, _STATIC_OF_INCOMPLETE = -1, -2  # in place of a band


@dataclass(frozen=True)
class _Saved:
    key: Vector
    rows: Vector


class _Done:
    """The rows of each wave that is solved. They are saved in batches, so that a long path is not rewritten."""

    def __init__(self, points: PendingPoints, ground: Family, key: Vector, count: int) -> None:
        self._key, self._lock = key, threading.Lock()
        self._checkpoints = [Checkpoint(points.journal, ground, f"waves{n}") for n in range(0, count, _BATCH)]
        self.rows: dict[int, Vector] = {}
        for checkpoint in self._checkpoints:
            if (saved := checkpoint.get("done", _Saved)) and np.array_equal(saved.key, key):
                waves = saved.rows[:, _WAVE].astype(int)
                self.rows |= {wave: saved.rows[waves == wave] for wave in set(waves.tolist())}

    def add(self, wave: int, rows: Vector) -> None:
        with self._lock:
            self.rows[wave] = rows
            batch = [own for other, own in self.rows.items() if other // _BATCH == wave // _BATCH]
            self._checkpoints[wave // _BATCH].put(done=_Saved(self._key, np.concatenate(batch)))


class PathSearch:
    """Solves each distinct spin wave of a path once, and gives every momentum its modes.

    The `operators` are prepared for the point. Energies within `rounding` cannot be told apart.
    """

    def __init__(
        self,
        plan: Plan,
        values: Parameters,
        branches: Sequence[Linearisation],
        operators: SpinOperators,
        rounding: float,
    ) -> None:
        self._plan, self._branches, self._operators, self._rounding = plan, branches, operators, rounding
        model, in_laboratory = plan.job.model, plan.job.settings.spectrum.in_laboratory
        self._momenta = momentum_path(plan.job).momenta
        self._probes = probes_along(model, values, self._momenta, in_laboratory)
        self._classes, self.length = wave_classes(plan.problem, self._probes.phases), len(self._momenta)
        asked = [value for name, value in values.items() if name not in model.optimise]
        grouping = np.concatenate(self._classes.members).tobytes()
        self._key = np.array(
            [*asked, zlib.crc32(self._momenta.tobytes() + grouping), len(self._classes.members)]
        )

    def modes(
        self, points: PendingPoints, ground: Family, pool: ThreadPool, at_once: int
    ) -> tuple[list[Mode], set[int]]:
        """The modes of the whole path, and the steps at which some are missing."""
        count = len(self._classes.members)
        done = _Done(points, ground, self._key, count)

        def on_pass() -> None:
            detail = f"spectrum, momentum {len(done.rows) + 1} of {count}"
            points.report(Phase("measure", points.order, len(done.rows) / count, detail))

        def walk(waves: Indices, searches: Checkpoint) -> Iterator[None]:
            for wave in waves.tolist():
                done.add(wave, self._solve(wave, searches, on_pass))
                yield

        # Each search starts from the one before, so a thread takes a stretch of the path.
        left = [wave for wave in range(count) if wave not in done.rows]
        stretches = enumerate(np.array_split(left, max(min(at_once, len(left)), 1)))
        pool.side_by_side(
            [walk(own, points.checkpoint(ground, f"spectrum{n or ''}")) for n, own in stretches]
        )
        rows = np.concatenate([done.rows[wave] for wave in range(count)])
        rows = rows[np.argsort(rows[:, _STEP], kind="stable")]
        by_step = np.split(rows, np.flatnonzero(np.diff(rows[:, _STEP])) + 1)
        incomplete = rows[rows[:, _BAND] == _STATIC_OF_INCOMPLETE, _STEP].astype(int)
        modes = [mode for step, own in enumerate(by_step) for mode in self._at_step(step, own)]
        return modes, set(incomplete.tolist())

    def _solve(self, wave: int, searches: Checkpoint, on_pass: Callable[[], None]) -> Vector:
        """The rows of every probe that shares this wave."""
        probes, members = self._probes, self._classes.members[wave].tolist()
        wanted = np.array(
            [self._classes.at_first(n, probes.phases[n], probes.components(n)) for n in members]
        )
        # However many probes share the wave, they span no more than the spins of one cell.
        flat = wanted.reshape(*wanted.shape[:3], -1)
        _, sizes, basis = np.linalg.svd(flat.reshape(-1, flat.shape[-1]), full_matrices=False)
        basis = basis[sizes > 1e-13 * sizes[0]]
        spin_wave = probes.phases[members[0]], basis.reshape(-1, *wanted.shape[3:])
        levels = levels_at(self._plan.problem, self._branches, self._operators, spin_wave, searches, on_pass)

        heads = [(x.band, x.energy.real, x.energy.imag, x.share) for x in levels.found]
        heads.append((_STATIC if levels.is_complete else _STATIC_OF_INCOMPLETE, 0.0, 0.0, 0.0))
        mixes, products = flat @ basis.conj().T, np.array([*(x.weights for x in levels.found), levels.static])
        tensors, intensities = seen_by(mixes.conj() @ products[:, None, None] @ mixes.swapaxes(-1, -2))
        traces, whole = np.einsum("lpcaa->lpc", tensors), tensors.sum(axis=2)
        rows = np.zeros((len(heads), len(members), len(_COLUMNS)))
        rows[..., _WAVE], rows[..., _STEP] = wave, probes.steps[members]
        rows[..., _BAND:_WEIGHT] = np.array(heads)[:, None]
        sides = [traces[..., n] if traces.shape[2] > 1 else 0 * intensities for n in (1, 2)]
        weights = np.stack(
            [traces.sum(axis=2), *sides, *(whole[..., a, b] for a, b in COMPONENTS.values()), intensities], -1
        )
        rows[..., _WEIGHT:] = np.where(np.abs(weights) < _NO_WEIGHT, 0.0, weights)
        return rows.reshape(-1, len(_COLUMNS))

    def _at_step(self, step: int, rows: Vector) -> Iterator[Mode]:
        statics, rows = rows[rows[:, _BAND] < 0], rows[rows[:, _BAND] >= 0]
        if len(statics) > 1:  # a band's number is then its place among all, which a missing one would shift
            rows = self._merged(rows) if (statics[:, _BAND] == _STATIC).all() else rows[:0]
        (x, y, z), static = self._momenta[step].tolist(), float(statics[:, _WEIGHT].sum())
        for row in rows.tolist():
            fields = dict(zip(_COLUMNS[_ENERGY:], row[_ENERGY:], strict=True))
            fields["imaginary"] = fields["imaginary"] if abs(fields["imaginary"]) > self._rounding else 0.0
            yield Mode(momentum=(x, y, z), band=int(row[_BAND]), structure_factor=static, step=step, **fields)

    def _merged(self, rows: Vector) -> Vector:
        """The branches of a spiral as one list, in which degenerate bands share their weight."""
        rows = rows[np.lexsort([-rows[:, _BAND], rows[:, _ENERGY]])]
        is_magnon = rows[:, _BAND] > 0
        lowest, rows = rows[:1][~is_magnon[:1]], rows[is_magnon]
        rows[:, _BAND] = np.arange(1, len(rows) + 1)
        for group in np.split(rows, np.flatnonzero(np.diff(rows[:, _ENERGY]) > self._rounding / 100) + 1):
            group[:, _WEIGHT:] = group[:, _WEIGHT:].mean(axis=0)
        return np.concatenate([lowest, rows])

"""The candidate model states at one point, each as a model, with the energies that can be had without solving."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from ccmengine.checks import check_job, check_model, group_products
from ccmengine.core.errors import InputError
from ccmengine.core.settings import Measure
from ccmengine.model.expressions import names_in
from ccmengine.model.hamiltonian.general_values import general_points
from ccmengine.model.hamiltonian.locales import with_locale_chosen
from ccmengine.model.hamiltonian.rotation import rotate
from ccmengine.model.lattice.momenta import with_path_chosen
from ccmengine.model.model import Job, Model
from ccmengine.model.values import invalid, too_large
from ccmengine.spinwaves import SpinWaves, classical_energy, spin_waves
from ccmengine.states.free_angles import MOST_ANGLES, as_model, oriented
from ccmengine.states.minima import MOST_SITES, NEAR, TIED, Minimum, classical_minima
from ccmengine.states.names import axis_text, state_name
from ccmengine.states.unit_states import other_partitions, symmetric_partitions, with_units

_MOST_CLASSICAL = 8
_MOST_TWINS = {1: 3, 2: 2, 3: 2}  # states of one name, by their rank
_NUDGE = 0.02  # of the way to the middle of a sweep


@dataclass(frozen=True, eq=False)
class Candidate:
    """Energies are per site. `energy` is that of the product state, and `rough` adds an estimate of fluctuations.

    Two candidates at different points are one state if they have the same `identity`.
    """

    model: Model
    energy: float
    rough: float
    identity: tuple[object, ...]
    remark: str = ""  # that tells it from others of its name
    is_collinear: bool = False
    keeps_symmetry: bool = True  # if it has units

    @property
    def name(self) -> str:
        return self.model.state_name

    @cached_property
    def waves(self) -> SpinWaves:
        return spin_waves(rotate(self.model, symmetry=False), self.model.parameters)

    @cached_property
    def is_stable(self) -> bool:
        return bool(self.waves.softest()[0] > -1e-5 * self.waves.sizes.max())

    @cached_property
    def zero_point(self) -> float | None:
        """The energy of linear spin-wave theory, where that exists."""
        return (
            None if self.model.units or not self.is_stable else self.energy + self.waves.zero_point_energy()
        )


def without_state(job: Job) -> Job:
    model = job.model
    if not model.has_state:
        return replace(job, candidates=())
    in_h = {name for _, entry in model.keyed_couplings() for name in names_in(entry)}
    for span in (span for span in job.varied if span.parameter not in in_h):
        raise invalid(
            "sweep", f"{span.parameter} belongs to the file's model state, so no other state has it"
        )
    bare = replace(
        model,
        parameters={name: x for name, x in model.parameters.items() if name in in_h},
        sites=tuple(replace(site, direction=(0.0, 0.0, -1.0)) for site in model.sites),
        spiral=None,
        optimise=(),
        units=(),
        has_state=False,
        state_name="",
        state_note="",
    )
    return with_locale_chosen(Job(bare, replace(job.settings, singles=None)))


def job_in_state(job: Job, model: Model) -> Job:
    """The settings of `job` on a candidate's model. Raises InputError if they do not suit it."""
    found = Job(model, job.settings)
    check_model(model)
    check_job(found)
    return with_path_chosen(with_locale_chosen(found))


def search_point(job: Job) -> dict[str, float]:
    """The model's own values, or the start of a sweep that leaves them out."""
    own = dict(job.model.parameters)
    outside = (x for x in job.varied if not min(x.start, x.stop) <= own[x.parameter] <= max(x.start, x.stop))
    return own | {span.parameter: span.start for span in outside}


class StateSearch:
    """For one job without a model state, at any of its points. It can leave out units that break symmetry."""

    def __init__(self, job: Job, *, only_symmetric: bool = False) -> None:
        self._job, self._model = job, job.model
        if (count := len(job.model.sites)) > MOST_SITES:
            problem = (
                f"a model state is sought only in cells of up to {MOST_SITES} sites, and this has {count}"
            )
            raise too_large("site", f"{problem}; use the primitive cell, or give every site a direction")
        names, points = [span.parameter for span in job.varied], general_points(job.model)
        # A state is given the symmetry that holds on the whole sweep.
        self._samples = [classical_energy(job.model, {name: x[name] for name in names}) for x in points[:3]]
        self._partitions, self._only_symmetric = (
            symmetric_partitions(job.model, self._samples),
            only_symmetric,
        )
        general = classical_energy(job.model, points[0])
        self._prefers_xy = len(general.free_axes) == 1 and not general.fields.any()

    def at(self, values: Mapping[str, float]) -> tuple[list[Candidate], float]:
        """The classical ones with the lowest first, then those with units; and the scale of the energy."""
        model, energy = self._model, classical_energy(self._model, values)
        if len(energy.free_axes) > len(self._samples[0].free_axes) or not energy.scale:
            # This point has more symmetry than the sweep, whose next points would not share its states.
            values = dict(values)
            for x in self._job.varied:
                values[x.parameter] += _NUDGE * ((0.45 * x.start + 0.55 * x.stop) - values[x.parameter])
            energy = classical_energy(model, values)
        if not (minima := classical_minima(model, values)):
            raise invalid(
                "bond", "H does not depend on the directions of the spins here, so no state is favoured"
            )
        model = replace(model, parameters={**model.parameters, **values})
        classical = list(islice(self._classical(model, minima, energy.scale), _MOST_CLASSICAL))
        return [*classical, *self._with_units(model, classical[0].energy, energy.scale)], energy.scale

    def _classical(self, model: Model, minima: list[Minimum], scale: float) -> Iterator[Candidate]:
        lowest, found = minima[0].energy, []
        near = [x for x in minima if x.energy < lowest + (NEAR if x.rank == 1 else TIED) * scale]
        for state in near[: 3 * _MOST_CLASSICAL]:
            state = oriented(state, self._samples, self._prefers_xy)
            found.append((state, *as_model(model, state, self._samples)))
        # A spiral that fits a cell is kept as a spiral only if its pitch can change.
        for spiral, own, _ in [each for each in found if each[0].is_spiral]:
            alike = [x for x in found if np.abs(x[0].signature - spiral.signature).max() < 1e-5]
            is_free = any(isinstance(x, str) for x in (own.spiral.turn if own.spiral else ()))
            if is_free or len(alike) > 1:
                found = [x for x in found if x not in alike or (x[0] is spiral) == is_free]
        # Of a family of equal states, the members without symmetry are never the best.
        least = min(free for state, _, free in found if state.energy < lowest + TIED * scale)
        seen, flattest = dict[str, list[int]](), dict[float, int]()
        for state, own, free in (x for x in found if x[2] <= max(least, min(least + 1, MOST_ANGLES))):
            name, spins = state_name(model, state), np.array(own.two_s) / 2
            rough = state.energy_in(state.landscape.with_fluctuations(spins, 1.0))
            twins = seen.setdefault(name, [])
            # Where fluctuations do not tell states apart, the plainest few are enough.
            is_plainest = flattest.setdefault(round(rough / scale, 7), state.rank) >= state.rank
            if (
                not is_plainest
                or len(twins) >= _MOST_TWINS[state.rank]
                or (state.rank > 1 and len(spins) in twins)
            ):
                continue
            twins.append(len(spins))
            sample = self._samples[0].enlarged(state.cell).with_fluctuations(spins, 1.0)
            identity = name, len(own.sites), free, None if free else round(state.energy_in(sample), 6)
            remark = axis_text(state) if len(self._samples[0].free_axes) < 3 else ""
            yield Candidate(
                replace(own, state_name=name), state.energy, rough, identity, remark, state.rank == 1
            )

    def _with_units(self, model: Model, lowest: float, scale: float) -> Iterator[Candidate]:
        """Units that break the symmetry of H count only if their product lies clearly below all before it."""
        others = (
            () if self._only_symmetric else other_partitions(self._model, model.parameters, self._partitions)
        )
        for partition in (*self._partitions, *others):
            keeps_symmetry = partition in self._partitions
            energy = group_products(self._model).isolated(partition, model.parameters)
            if energy < lowest + NEAR * scale * (1 if keeps_symmetry else -1):
                own = with_units(model, partition)
                try:
                    check_model(own)
                    check_job(Job(own, replace(self._job.settings, sweep=None, scan=None, measure=Measure())))
                except InputError:  # its lowest state is degenerate, or it has too many levels
                    continue
                lowest = min(lowest, energy)
                yield Candidate(own, energy, energy, (partition,), keeps_symmetry=keeps_symmetry)


def named_apart(candidates: list[Candidate]) -> list[Candidate]:
    """With words added to a name that different states share."""
    names = {each.identity: each.name for each in candidates}
    firsts = {each.identity: each for each in reversed(candidates)}
    ways: list[Callable[[Candidate], str]] = [
        lambda x: x.remark,
        lambda x: f"({len(x.model.sites)} sites)",
        lambda x: f"({list(names).index(x.identity) + 1})",
    ]
    for way in ways:
        counts = Counter(names.values())
        words = {key: way(firsts[key]) for key, name in names.items() if counts[name] > 1}
        telling = [
            key for key in words if any(names[x] == names[key] and words[x] != words[key] for x in words)
        ]
        names |= {key: f"{names[key]} {words[key]}".strip() for key in telling}
    return [
        x if x.name == names[x.identity] else replace(x, model=replace(x.model, state_name=names[x.identity]))
        for x in candidates
    ]

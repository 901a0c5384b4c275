"""The candidate model states, each as a model: at one point, and on their stretches of a phase diagram."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, product

import numpy as np

from ccmengine.checks.errors import check_job
from ccmengine.core.errors import InputError
from ccmengine.core.problem import Site
from ccmengine.core.settings import Measure, Settings
from ccmengine.model.expressions import names_in
from ccmengine.model.files.validation import check_model
from ccmengine.model.hamiltonian.couplings import couplings_at, general_points
from ccmengine.model.hamiltonian.locales import with_locale_chosen
from ccmengine.model.hamiltonian.rotation import rotate
from ccmengine.model.hamiltonian.symmetry import as_operation, site_image
from ccmengine.model.lattice.bonds import connected_pieces
from ccmengine.model.lattice.geometry import HOME, Pair, as_pair
from ccmengine.model.lattice.space_group import lattice_operations
from ccmengine.model.lattice.supercells import Supercell, in_supercell
from ccmengine.model.model import Job, Model, Unit
from ccmengine.model.values import invalid, too_large
from ccmengine.spinwaves.classical import (
    MOST_SITES,
    NEAR,
    TIED,
    ClassicalEnergy,
    Minimum,
    classical_energy,
    classical_minima,
)
from ccmengine.spinwaves.group_products import Partition, group_products, partitions
from ccmengine.spinwaves.magnons import is_eigenstate, spin_waves
from ccmengine.states.classical_states import MOST_ANGLES, as_model, axis_text, oriented, state_name

_MOST_CLASSICAL = 8
_MOST_TWINS = {1: 3, 2: 2, 3: 2}  # states of one name, by their rank
_NUDGE = 0.02  # of the way to the middle of a sweep
_LARGEST_UNIT = 4  # sites
_UNIT_NAMES = {1: "single ions", 2: "dimers", 3: "trimers", 4: "plaquettes"}
MOST_CANDIDATES = 24
_SEARCHED = {1: (17,), 2: (9, 4)}  # points of the sweep and of the scan
# Fluctuations widen collinear phases and those of units, and narrow others. These shares of the sweep are added.
_WIDE_MARGIN, _NARROW_MARGIN = 0.25, 0.08
_JOINED = 3  # steps between searched points, across which two stretches of a state are one

_Place = tuple[int, ...]  # among the searched values of the sweep and the scan


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model state that may be the best at one point.

    `energy` is that of the product state per site, and `rough` adds an estimate of fluctuations.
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
    def zero_point(self) -> float | None:
        """The energy of linear spin-wave theory. None for units, and where the waves are unstable."""
        if self.model.units:
            return None
        waves = spin_waves(rotate(self.model, symmetry=False), self.model.parameters)
        return self.energy + waves.zero_point_energy() if waves.softest()[0] > -1e-5 * waves.scale else None


def without_state(job: Job) -> Job:
    """The job with its H alone: no model state, and none of that state's parameters."""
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
    return with_locale_chosen(found)


def search_point(job: Job) -> dict[str, float]:
    """Where a single state is sought: at the model's own values, or at the start of a sweep that leaves them out."""
    own = dict(job.model.parameters)
    outside = (x for x in job.varied if not min(x.start, x.stop) <= own[x.parameter] <= max(x.start, x.stop))
    return own | {span.parameter: span.start for span in outside}


class StateSearch:
    """Lists the candidates at any point of a job without a model state. It can leave out units that break symmetry."""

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
        self._partitions = _symmetric_partitions(job.model, self._samples)
        self._only_symmetric = only_symmetric
        general = classical_energy(job.model, points[0])
        self._prefers_xy = len(general.free_axes) == 1 and not general.fields.any()

    def at(self, values: Mapping[str, float]) -> tuple[list[Candidate], float]:
        """The classical candidates with the lowest first, then those with units; and the scale of the energy."""
        model, energy = self._model, classical_energy(self._model, values)
        if len(energy.free_axes) > len(self._samples[0].free_axes) or not energy.scale:
            # This point has more symmetry than the sweep, whose next points would not share its states.
            values = dict(values)
            for x in self._job.varied:
                values[x.parameter] += _NUDGE * ((0.45 * x.start + 0.55 * x.stop) - values[x.parameter])
            energy = classical_energy(model, values)
        if not (minima := classical_minima(model, energy)):
            raise invalid(
                "bond", "H does not depend on the directions of the spins here, so no state is favoured"
            )
        model = replace(model, parameters={**model.parameters, **values})
        classical = list(islice(self._classical(model, minima, energy.scale), _MOST_CLASSICAL))
        return [*classical, *self._of_units(model, classical[0].energy, energy.scale)], energy.scale

    def _distinct_models(
        self, model: Model, minima: list[Minimum], scale: float
    ) -> list[tuple[Minimum, Model, int]]:
        """The minima that fluctuations could favour, each with its model and its number of free angles."""
        lowest, found = minima[0].energy, []
        near = [x for x in minima if x.energy < lowest + (NEAR if x.rank == 1 else TIED) * scale]
        for state in near[: 3 * _MOST_CLASSICAL]:
            state = oriented(state, self._samples, self._prefers_xy)
            found.append((state, *as_model(model, state, self._samples)))
        # A spiral that fits a cell is kept as a spiral only if its pitch can change.
        for spiral, own, _ in [each for each in found if each[0].is_spiral]:
            alike = [state for state, _, _ in found if state.resembles(spiral)]
            if own.spiral and any(isinstance(x, str) for x in own.spiral.turn):
                found = [x for x in found if x[0] is spiral or x[0] not in alike]
            elif len(alike) > 1:
                found = [x for x in found if x[0] is not spiral]
        # Of a family of equal states, the members without symmetry are never the best.
        least = min(free for state, _, free in found if state.energy < lowest + TIED * scale)
        return [x for x in found if x[2] <= max(least, min(least + 1, MOST_ANGLES))]

    def _classical(self, model: Model, minima: list[Minimum], scale: float) -> Iterator[Candidate]:
        seen, flattest = dict[str, list[int]](), dict[float, int]()
        for state, own, free in self._distinct_models(model, minima, scale):
            name, spins = state_name(model, state), np.array(own.two_s) / 2
            rough = state.energy_in(state.landscape.with_fluctuations(spins, 1.0))
            twins = seen.setdefault(name, [])
            # Where fluctuations do not tell states apart, the plainest few are enough.
            is_plainest = flattest.setdefault(round(rough / scale, 7), state.rank) >= state.rank
            is_repeated = len(twins) >= _MOST_TWINS[state.rank] or (state.rank > 1 and len(spins) in twins)
            if is_repeated or not is_plainest:
                continue
            twins.append(len(spins))
            sample = self._samples[0].enlarged(state.cell).with_fluctuations(spins, 1.0)
            identity = name, len(own.sites), free, None if free else round(state.energy_in(sample), 6)
            remark = axis_text(state) if len(self._samples[0].free_axes) < 3 else ""
            yield Candidate(
                replace(own, state_name=name), state.energy, rough, identity, remark, state.rank == 1
            )

    def _of_units(self, model: Model, lowest: float, scale: float) -> Iterator[Candidate]:
        """The candidates with units. Those that break the symmetry of H must lie clearly below all before them."""
        for partition in self._partitions + self._other_partitions(model.parameters):
            keeps_symmetry = partition in self._partitions
            energy = group_products(self._model).isolated(partition, model.parameters)
            if energy < lowest + (NEAR if keeps_symmetry else -NEAR) * scale:
                own = _with_units(model, partition)
                try:
                    check_model(own)
                    check_job(Job(own, replace(self._job.settings, sweep=None, scan=None, measure=Measure())))
                except InputError:  # its lowest state is degenerate, or it has too many levels
                    continue
                lowest = min(lowest, energy)
                yield Candidate(own, energy, energy, (partition,), keeps_symmetry=keeps_symmetry)

    def _other_partitions(self, values: Mapping[str, float]) -> list[Partition]:
        """Units that may break the symmetry of H: one partition for each size that the symmetric ones lack."""
        by_size = {each.largest: each for each in self._partitions}
        for each in () if self._only_symmetric else partitions(self._model, values):
            if min(map(len, each.groups)) > 1 and each.largest <= _LARGEST_UNIT:
                by_size.setdefault(each.largest, each)
        return [each for each in by_size.values() if each not in self._partitions]


def named_apart(candidates: list[Candidate]) -> list[Candidate]:
    """The candidates, with words added to a name that different states share."""
    names = {each.identity: each.name for each in candidates}
    firsts = {each.identity: each for each in reversed(candidates)}
    ways: list[Callable[[Candidate], str]] = [
        lambda x: x.remark,
        lambda x: f"({len(x.model.sites)} {'site' if len(x.model.sites) == 1 else 'sites'})",
        lambda x: f"({list(names).index(x.identity) + 1})",
    ]
    for way in ways:
        counts = Counter(names.values())
        words = {key: way(firsts[key]) for key, name in names.items() if counts[name] > 1}
        telling = [
            key for key in words if any(names[x] == names[key] and words[x] != words[key] for x in words)
        ]
        names |= {key: f"{names[key]} {words[key]}".strip() for key in telling}
    return [replace(x, model=replace(x.model, state_name=names[x.identity])) for x in candidates]


def _symmetric_partitions(model: Model, samples: Sequence[ClassicalEnergy]) -> list[Partition]:
    """Single ions, and the pieces that one kind of bond forms. They keep the symmetry of H in all its `samples`."""
    count, found = len(model.sites), []
    if all(np.ptp(np.linalg.eigvalsh(x)) > 1e-9 * samples[0].scale for x in samples[0].anisotropy):
        found.append(Partition((1, 1, 1), tuple((Site(basis, HOME),) for basis in range(count))))
    for orbit in _orbits(model, samples):
        pieces = connected_pieces(orbit)
        groups = tuple(
            piece.sites for piece in pieces if not piece.span and len(piece.sites) <= _LARGEST_UNIT
        )
        if sum(map(len, groups)) == count:
            found.append(Partition((1, 1, 1), groups))
    return list(dict.fromkeys(found))


def _with_units(model: Model, partition: Partition) -> Model:
    cell = Supercell.repeating(partition.repeats[: model.dimension])
    units = (Unit(tuple(cell.site(site, len(model.sites)) for site in group)) for group in partition.groups)
    larger = in_supercell(model, cell)
    return replace(larger, units=tuple(units), has_state=True, state_name=_UNIT_NAMES[partition.largest])


def _orbits(model: Model, samples: Sequence[ClassicalEnergy]) -> Iterator[list[Pair]]:
    """The sets of pairs that the lattice's operations exchange and that are equally strong."""
    operations, orbits = list(map(as_operation, lattice_operations(model))), defaultdict(list)
    strengths = np.transpose([each.strengths / (each.scale or 1.0) for each in samples]).round(8)
    for pair, own in zip(couplings_at(model, {}).pairs, strengths.tolist(), strict=True):
        images = [as_pair(*(site_image(each, site) for site in pair)) for each in operations]
        if any(own):
            orbits[min([pair, *images]), tuple(own)].append(pair)
    return iter(orbits.values())


def with_candidates(job: Job) -> Job:
    """The job of a phase diagram, with a job for each state that competes on it. One that has them keeps them."""
    if job.candidates:
        return job
    job = without_state(job)
    if not job.settings.sweep:
        raise invalid(
            "sweep", "a phase diagram needs one, as in --sweep j2=0:1:0.05; `states` looks at one point"
        )
    search, spans = StateSearch(job, only_symmetric=True), job.varied
    grid = [sorted(span.spread(most)) for span, most in zip(spans, _SEARCHED[len(spans)], strict=True)]
    places: dict[object, dict[_Place, Candidate]] = defaultdict(dict)
    for place in product(*(range(len(own)) for own in grid)):
        values = {span.parameter: own[n] for span, own, n in zip(spans, grid, place, strict=True)}
        for each in _favoured(*search.at({**job.model.parameters, **values})):
            places[each.identity][place] = each
    regions = [
        {place: own[place] for place in region} for own in places.values() for region in _regions(list(own))
    ]
    if len(regions) > MOST_CANDIDATES:
        problem = f"{len(regions)} states compete on it, and the limit is {MOST_CANDIDATES}"
        raise too_large("sweep", f"{problem}; choose a shorter range")
    regions.sort(key=lambda region: [sum(axis) / len(region) for axis in zip(*region, strict=True)])
    chosen = named_apart([region[_middle(list(region))] for region in regions])
    jobs = (_on_stretch(job, each, grid, list(region)) for each, region in zip(chosen, regions, strict=True))
    return replace(job, candidates=tuple(jobs))


def settings_for(model: Model, settings: Settings) -> Settings:
    """A phase diagram's settings, as they apply to one candidate.

    A unit holds several sites, so lower orders reach as far. Only its gap shows where such a phase ends.
    """
    if not model.units:
        return settings
    size = max(2, *(len(unit.sites) for unit in model.units))
    orders = tuple(range(2, max(settings.orders) // size + 2)) or (2,)
    gap = Measure(gap=not is_eigenstate(model, model.parameters))
    return replace(settings, orders=orders, measure=settings.measure | gap)


def _favoured(candidates: Sequence[Candidate], scale: float) -> Iterator[Candidate]:
    """The classical state that fluctuations choose, any that they may bring below it, and those with units."""
    classical = [each for each in candidates if not each.model.units]
    tied = [each for each in classical if each.energy < classical[0].energy + TIED * scale]
    best = min(tied, key=lambda each: (not each.is_collinear, round(each.rough / scale, 7)))
    yield best
    if (rival := min(classical, key=lambda each: round(each.rough / scale, 7))).is_collinear:
        yield rival
    yield from (each for each in candidates if each.model.units)


def _regions(places: list[_Place]) -> Iterator[list[_Place]]:
    """The places in groups that lie close together, as one state may hold on separate stretches."""
    while places:
        region = [places.pop(0)]
        for here in region:
            near = [x for x in places if max(abs(a - b) for a, b in zip(x, here, strict=True)) <= _JOINED]
            region += near
            places = [x for x in places if x not in near]
        yield region


def _middle(region: list[_Place]) -> _Place:
    return min(region, key=lambda x: sum((a - b) ** 2 for y in region for a, b in zip(x, y, strict=True)))


def _on_stretch(job: Job, candidate: Candidate, grid: list[list[float]], region: list[_Place]) -> Job:
    """The candidate's job on its region and a margin, which is narrowed if a unit's state is not defined on it."""
    model = candidate.model
    widest = _WIDE_MARGIN if candidate.is_collinear or model.units else _NARROW_MARGIN
    for margin, beyond in ((widest, 1), (0.0, 1), (0.0, 0)):
        spans = []
        for span, own, axis in zip(job.varied, grid, zip(*region, strict=True), strict=True):
            reach = margin * abs(span.stop - span.start) + 1e-9 * span.step
            low, high = own[max(min(axis) - beyond, 0)], own[min(max(axis) + beyond, len(own) - 1)]
            low, high = min(low, own[min(axis)] - reach), max(high, own[max(axis)] + reach)
            kept = [x for x in span.values() if low <= x <= high]
            spans.append(replace(span, start=kept[0], stop=kept[-1]))
        settings = replace(job.settings, sweep=spans[0], scan=spans[1] if spans[1:] else None)
        try:
            return job_in_state(Job(model, settings_for(model, settings)), model)
        except InputError as error:
            refusal = error
    raise InputError(f"the state {candidate.name}: {refusal}", key=refusal.key)

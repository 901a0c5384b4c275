"""A run's results so far: the input of every table, fit, plot and export."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import isclose, isfinite
from typing import Any

from ccmengine.analysis.extrapolation.forms import VANISHING
from ccmengine.analysis.scales import Scales
from ccmengine.analysis.traits import SweepTraits, traits_of
from ccmengine.checks import has_free_angle, model_warnings
from ccmengine.core.records import CriticalPoint, Point
from ccmengine.measurements import (
    EXCITED,
    GAP_TWO,
    MAGNETONS,
    MOMENT,
    is_magnetisation,
    measure_notes,
    quantity_columns,
    quantity_of,
)
from ccmengine.model import Job, Model, MomentumPath, momentum_path

_FREE_ANGLE = (
    "M is the spin along the model state, whose angle is arbitrary here because one-flip clusters can turn the "
    "spins. It is no order parameter, and no transition is read from it."
)


@dataclass(frozen=True)
class Results:
    """`points` may be in any order and incomplete. `run_info` holds plain values for an export's [run].

    Whatever looks along the sweep, or at one point, is asked of one of the `slices`.
    """

    job: Job
    points: tuple[Point, ...]
    critical_points: tuple[CriticalPoint, ...] = ()
    run_info: Mapping[str, Any] = field(default_factory=dict)

    @property
    def parameter(self) -> str | None:
        """The name of the swept parameter."""
        sweep = self.job.settings.sweep
        return sweep.parameter if sweep else None

    @property
    def scanned(self) -> str | None:
        """The name of the scanned parameter."""
        scan = self.job.settings.scan
        return scan.parameter if scan else None

    @cached_property
    def slices(self) -> Mapping[float, "Results"]:
        """The results at each value of the scan, in its order, each like a run that has none."""
        scan = self.job.settings.scan
        if scan is None:
            return {}
        points: dict[float, list[Point]] = {value: [] for value in scan.values()}
        for point in self.points:
            points.get(point.parameters[scan.parameter], []).append(point)
        return {
            value: Results(
                replace(job, candidates=self.job.candidates),
                tuple(own),
                tuple(x for x in self.critical_points if x.scanned == value),
                self.run_info,
            )
            for job, (value, own) in zip(self.job.slices(), points.items(), strict=True)
        }

    @cached_property
    def states(self) -> tuple["Results", ...]:
        """Of a phase diagram: the results of each candidate, like a run of its own. The whole cannot be fitted."""
        return tuple(
            Results(
                job,
                tuple(point for point in self.points if point.candidate == number),
                tuple(fold for fold in self.critical_points if fold.candidate == number),
                self.run_info,
            )
            for number, job in enumerate(self.job.candidates)
        )

    def slice_at(self, scanned: float | None = None) -> "Results":
        """The slice nearest to `scanned`; by default, the solved one nearest to the model's own value."""
        if self.scanned is None:
            return self
        values = list(self.slices)
        if scanned is None:
            values = [x for x in values if any(point.values for point in self.slices[x].points)] or values
        target = self.job.model.parameters[self.scanned] if scanned is None else scanned
        return self.slices[min(values, key=lambda value: abs(value - target))]

    @cached_property
    def orders(self) -> tuple[int, ...]:
        return tuple(sorted({*self.job.point_counts, *(point.order for point in self.points)}))

    @cached_property
    def groups(self) -> Mapping[float | None, tuple[Point, ...]]:
        """The points by ascending order, under each swept value (None without a sweep) in sweep order."""
        assert self.scanned is None and not self.job.candidates, "slices and states must not be mixed"
        groups: dict[float | None, list[Point]] = {}
        for point in sorted(self.points, key=self._place):
            groups.setdefault(self.position_of(point), []).append(point)
        return {key: tuple(sorted(points, key=lambda point: point.order)) for key, points in groups.items()}

    @property
    def parameter_values(self) -> tuple[float, ...]:
        """The values of the swept parameter that have a point so far, in sweep order."""
        return tuple(position for position in self.groups if position is not None)

    @cached_property
    def quantities(self) -> tuple[str, ...]:
        """The columns that hold physics. A value that the job does not foresee is kept, at the end."""
        foreseen = quantity_columns(self.job)
        return (*foreseen, *sorted({name for point in self.points for name in point.values} - set(foreseen)))

    @cached_property
    def telling_quantities(self) -> tuple[str, ...]:
        """The quantities worth showing. Equivalent sites share a column; two sublattices need no mean."""
        model = self.job.model
        distinct: dict[str, int] = {}
        for number, spin in enumerate(model.two_s, 1):
            if not any(spin == own and self._agree(f"m{number}", name) for name, own in distinct.items()):
                distinct[f"m{number}"] = spin
        shown = {1: {"m"}, 2: set(distinct)}.get(len(distinct), {"m", *distinct})
        hidden = {name for name in self.quantities if is_magnetisation(name)} - shown
        hidden |= set(filter(self._vanishes, shown)) if model.units else set()
        # Components that symmetry forbids, unless nothing would be left of the moment.
        for kind in (MOMENT.quantities[0], MAGNETONS):
            moments = {name for name in self.quantities if quantity_of(name) is kind}
            vanishing = set(filter(self._vanishes, moments))
            hidden |= vanishing if vanishing != moments or kind is MAGNETONS else set()
        if "imaginary_energy" in self.quantities and self._vanishes("imaginary_energy"):
            hidden.add("imaginary_energy")
        if not lieb_mattis_moment(model):
            hidden.add("lieb_mattis")
        return tuple(name for name in self.quantities if name not in hidden)

    @cached_property
    def derived(self) -> dict[Any, Any]:
        """Extrapolations and zero crossings, which their functions keep here so that each is made once."""
        return {}

    @cached_property
    def traits(self) -> SweepTraits:
        return traits_of(self.job)

    @cached_property
    def path(self) -> MomentumPath:
        return momentum_path(self.job)

    @property
    def turns_with_spins(self) -> bool:
        """Whether the momenta are those of a spiral's own frame."""
        return bool(self.job.model.spiral) and not self.job.settings.spectrum.in_laboratory

    @cached_property
    def has_free_angle(self) -> bool:
        return has_free_angle(self.job)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        return tuple(model_warnings(self.job))

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What the measured quantities mean for this model."""
        return (*measure_notes(self.job), *([_FREE_ANGLE] if self.has_free_angle else []))

    @cached_property
    def _scales(self) -> Scales:
        return Scales(self.job)

    def scale(self, name: str) -> float:
        """The natural size of a quantity, or else of a parameter, in the units of the model file."""
        is_parameter = name in self.job.model.parameters and name not in self.quantities
        return self._scales.parameter(name) if is_parameter else self._scales.quantity(name)

    @property
    def columns(self) -> tuple[str, ...]:
        model = self.job.model
        # Scripts may count columns, so one that only some runs have comes after the released ones.
        last = [name for name in self.quantities if name == GAP_TWO.name and name not in model.optimise]
        measured = (self.free_key(name) for name in self.quantities if name not in (*model.optimise, *last))
        head = ("model", "scheme", "order", "n_f", *model.parameters, "status")
        return (
            *head,
            *measured,
            "residual",
            "newton_steps",
            "seconds",
            "note",
            *map(self.free_key, ("doubt", *last)),
        )

    def free_key(self, name: str) -> str:
        """A parameter keeps its name as a key, so a column of the same name gains an underscore."""
        return self.free_key(name + "_") if name in self.job.model.parameters else name

    def label(self, order: int) -> str:
        return self.job.settings.truncation(order).label

    def parameters_of(self, point: Point) -> dict[str, float]:
        defaults = self.job.model.parameters
        return {name: float(point.parameters.get(name, value)) for name, value in defaults.items()}

    def given_parameters(self, point: Point | None = None) -> dict[str, float]:
        """Those that are not optimised, at a point or as the model has them."""
        model = self.job.model
        values = self.parameters_of(point) if point else model.parameters
        return {name: value for name, value in values.items() if name not in model.optimise}

    def order_of(self, point: Point) -> float:
        """M, or for a state with units what stands in for it: 1 in the model state, and 0 with half of them excited."""
        return 1 - 2 * point.values[EXCITED.name] if self.job.model.units else point.values["m"]

    def position_of(self, point: Point) -> float | None:
        """The point's value of the swept parameter."""
        return None if self.parameter is None else float(point.parameters[self.parameter])

    def points_at(self, at: float | None = None) -> tuple[Point, ...]:
        """The points nearest to `at`; by default, the model's own value if solved, else the last solved."""
        if self.parameter is None or not self.points:
            return self.groups.get(None, ())
        if at is None:
            solved = [x for x in self.parameter_values if any(point.values for point in self.groups[x])]
            own = self.job.model.parameters[self.parameter]
            at = own if own in solved else (solved or self.parameter_values)[-1]
        target = at
        return self.groups[min(self.parameter_values, key=lambda position: abs(position - target))]

    @property
    def ordered_points(self) -> list[Point]:
        """By order, then along the scan, then along the sweep."""
        return sorted(self.points, key=lambda point: (point.order, self._place(point)))

    def rows(self) -> list[dict[str, str | int | float]]:
        """One dict for each of the `ordered_points`. A value that does not exist is absent."""
        optimised, columns = self.job.model.optimise, self.columns
        keys = {name: name if name in optimised else self.free_key(name) for name in self.quantities}
        rows = []
        for point in self.ordered_points:
            numbers = {key: point.values.get(name) for name, key in keys.items()} | {
                "residual": point.residual
            }
            remarks = {"note": point.note, self.free_key("doubt"): point.doubt}
            row: dict[str, str | int | float] = {
                "model": self.job.model.name,
                "scheme": point.scheme,
                "order": int(point.order),
                "n_f": int(point.n_f),
                **self.given_parameters(point),
                "status": point.status,
                **{key: float(x) for key, x in numbers.items() if x is not None and isfinite(x)},
                "newton_steps": int(point.newton_steps),
                "seconds": float(point.seconds),
                **{key: text for key, text in remarks.items() if text},
            }
            rows.append({key: row[key] for key in columns if key in row})
        return rows

    def _vanishes(self, name: str) -> bool:
        least = VANISHING * self.scale(name)
        return all(abs(point.values.get(name, 0.0)) < least for point in self.points)

    def _agree(self, first: str, second: str) -> bool:
        pairs = ((point.values.get(first, 0.0), point.values.get(second, 0.0)) for point in self.points)
        return all(isclose(*pair, rel_tol=1e-6, abs_tol=1e-7) for pair in pairs)

    def _place(self, point: Point) -> list[float]:
        spans = filter(None, (self.job.settings.scan, self.job.settings.sweep))
        return [point.parameters[span.parameter] * (1 if span.stop >= span.start else -1) for span in spans]


def lieb_mattis_moment(model: Model) -> float:
    """abs(s1 - s2), which the lieb_mattis column should equal."""
    return (max(model.two_s) - min(model.two_s)) / 2

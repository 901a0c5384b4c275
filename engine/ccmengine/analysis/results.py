"""A run's results so far: the input of every table, fit, plot and export."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from math import isclose, isfinite
from typing import Any

from ccmengine.analysis.columns import is_magnetisation, lieb_mattis_moment
from ccmengine.model import Job, quantity_columns
from ccmengine.records import CriticalPoint, Point
from ccmengine.runs import Run


@dataclass(frozen=True)
class Results:
    """`points` may be in any order and incomplete. `run_info` holds plain values for an export's [run]."""

    job: Job
    points: tuple[Point, ...]
    critical_points: tuple[CriticalPoint, ...] = ()
    run_info: Mapping[str, Any] = field(default_factory=dict)

    @property
    def parameter(self) -> str | None:
        """The name of the swept parameter."""
        sweep = self.job.settings.sweep
        return sweep.parameter if sweep else None

    @cached_property
    def orders(self) -> tuple[int, ...]:
        return tuple(sorted({*self.job.settings.orders, *(point.order for point in self.points)}))

    @cached_property
    def groups(self) -> Mapping[float | None, tuple[Point, ...]]:
        """The points by ascending order, under each swept value (None without a sweep) in sweep order."""
        groups: dict[float | None, list[Point]] = {}
        for point in sorted(self.points, key=self._sweep_position):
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
        if not lieb_mattis_moment(model):
            hidden.add("lieb_mattis")
        return tuple(name for name in self.quantities if name not in hidden)

    @cached_property
    def fitted(self) -> dict[Any, dict[str, Any]]:
        """Extrapolations by fit and quantity, which `extrapolate` keeps here so that each is made once."""
        return {}

    @property
    def columns(self) -> tuple[str, ...]:
        head = ("model", "scheme", "order", "n_f", *self.job.model.parameters, "status")
        return (*head, *self.quantities, "residual", "newton_steps", "seconds", "note")

    def label(self, order: int) -> str:
        return self.job.settings.truncation(order).label

    def parameters_of(self, point: Point) -> dict[str, float]:
        defaults = self.job.model.parameters
        return {name: float(point.parameters.get(name, value)) for name, value in defaults.items()}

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

    def rows(self) -> list[dict[str, str | int | float]]:
        """One dict per point, by order and then along the sweep. A value that does not exist is absent."""
        rows = []
        for point in sorted(self.points, key=lambda point: (point.order, self._sweep_position(point))):
            numbers = {name: point.values.get(name) for name in self.quantities} | {
                "residual": point.residual
            }
            row: dict[str, str | int | float] = {
                "model": self.job.model.name,
                "scheme": point.scheme,
                "order": int(point.order),
                "n_f": int(point.n_f),
                **self.parameters_of(point),
                "status": point.status,
                **{name: float(x) for name, x in numbers.items() if x is not None and isfinite(x)},
                "newton_steps": int(point.newton_steps),
                "seconds": float(point.seconds),
            }
            rows.append(row | {"note": point.note} if point.note else row)
        return rows

    def _agree(self, first: str, second: str) -> bool:
        pairs = ((point.values.get(first, 0.0), point.values.get(second, 0.0)) for point in self.points)
        return all(isclose(*pair, rel_tol=1e-6, abs_tol=1e-7) for pair in pairs)

    def _sweep_position(self, point: Point) -> float:
        sweep = self.job.settings.sweep
        if sweep is None:
            return 0.0
        return point.parameters[sweep.parameter] * (1 if sweep.stop >= sweep.start else -1)


def results_of(run: Run) -> Results:
    # The state is read first, so that a run shown as finished has all its rows.
    run_info, job = run.info(), run.job()
    return Results(job, *run.records(job.settings.sweep), run_info)

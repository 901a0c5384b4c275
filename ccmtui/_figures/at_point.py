"""Figures of one parameter point: a quantity against 1/m, and correlations against distance."""

from collections.abc import Sequence
from math import nan

import numpy as np

from ccmengine.analysis import Extrapolation, Fit, Results, extrapolate, references_at
from ccmengine.measurements import Quantity, quantity_of
from ccmengine.model import neighbour_shells
from ccmengine.writers import fit_notes, point_note
from ccmtui._figures.figure import Figure
from ccmtui._figures.series import Sample, curves, limit_sample, raw_sample, scheme_name, title, y_labels

_FIT_SAMPLES = 200


def against_order(results: Results, quantities: Sequence[str], fit: Fit, at: float | None) -> Figure:
    points = results.points_at(at)
    y_label, y_math = y_labels(quantities)
    if not points:
        return Figure(title(results), "1/m", y_label, ())
    limits = extrapolate(results, fit, quantities, at=results.position_of(points[0]))
    drawn = []
    for label, fitted in (("Fitted", True), ("Not fitted", False)):
        branches = [
            [
                raw_sample(1 / point.order, point, limit.quantity)
                for point in points
                if (limit.value is None or point.order in limit.orders) == fitted
            ]
            for limit in limits
        ]
        drawn += curves(scheme_name(results) if fitted else label, branches, joined=False)
    drawn += curves(f"Fit ({limits[0].form})", map(_fitted_branch, limits), "fit")
    drawn += curves("Extrapolated", [[limit_sample(0.0, limit) for limit in limits]], "limit", joined=False)
    for reference in references_at(results.job.model, results.parameters_of(points[0]))[:1]:
        known = [Sample(0.0, reference.values.get(name, nan)) for name in quantities]
        drawn += curves(reference.method, [known], "exact", joined=False)
    notes = (*fit_notes(results, limits), *(f"{p.scheme}: {point_note(p)}" for p in points if point_note(p)))
    return Figure(title(results, points[0]), "1/m", y_label, tuple(drawn), notes, x_math="1/m", y_math=y_math)


def against_distance(results: Results, kind: Quantity, fit: Fit, at: float | None) -> Figure:
    assert kind.by_distance
    points = results.points_at(at)
    y_label, y_math = kind.by_distance
    if not points:
        return Figure(title(results), "distance", y_label, ())
    names = [name for name in results.quantities if quantity_of(name) is kind]
    shells = neighbour_shells(results.job.model, len(names))
    columns = {name: shell.distance for name, shell in zip(names, shells, strict=True)}
    drawn = []
    for point in points:
        drawn += curves(point.scheme, [[raw_sample(r, point, name) for name, r in columns.items()]])
    limits = extrapolate(results, fit, columns, at=results.position_of(points[0]))
    samples = [limit_sample(columns[limit.quantity], limit) for limit in limits]
    drawn += curves("Extrapolated", [samples], "limit", joined=False)
    whole = all(abs(r - round(r)) < 1e-9 * r for r in columns.values()) and len(shells) > 1
    heading = title(results, points[0])
    return Figure(heading, "distance", y_label, tuple(drawn), whole_x=whole, x_math="r", y_math=y_math)


def _fitted_branch(limit: Extrapolation) -> list[Sample]:
    """The fitted function from 1/m = 0 to the lowest order that it was fitted to."""
    if limit.value is None:
        return []
    x = np.linspace(0, 1, _FIT_SAMPLES)[1:] ** 2 / limit.orders[0]
    path = zip(x.tolist(), limit.limit.curve(1 / x).tolist(), strict=True)
    return [Sample(0.0, limit.value, unscaled=True), *(Sample(*spot, unscaled=True) for spot in path)]

"""Several model states of one Hamiltonian: which has the lower energy, by how much, and where they cross."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, count, pairwise, product
from string import ascii_uppercase

import numpy as np

from ccmengine.analysis.boundaries.energy_curves import Difference, Energy
from ccmengine.analysis.extrapolation.fit import DEFAULT_FIT, Fit
from ccmengine.analysis.numbers import with_uncertainty
from ccmengine.analysis.results import Results
from ccmengine.core.doubts import (
    barring,
)
from ccmengine.core.text import printable
from ccmengine.model import Floats, same_hamiltonian


@dataclass(frozen=True)
class EnergyCrossing:
    """`lower` has the lower energy below `value`, and `upper` above it.

    `uncertainty` reaches to where the difference exceeds its own uncertainty and the error of interpolating
    between the points.
    """

    lower: str
    upper: str
    parameter: str
    value: float
    uncertainty: float
    energy: float
    scanned: float | None = None


@dataclass(frozen=True)
class EnergyDifference:
    """E/N of the run `first` less that of `second`, at one order, or extrapolated if `order` is None.

    `at` is the value of the swept parameter. Only an extrapolation has an `uncertainty`.
    """

    first: str
    second: str
    order: int | None
    value: float
    uncertainty: float | None = None
    at: float | None = None
    scanned: float | None = None


@dataclass(frozen=True)
class Comparison:
    """`findings` are sentences: any warnings, then each crossing, or why there is none."""

    crossings: tuple[EnergyCrossing, ...]
    findings: tuple[str, ...]
    warnings: tuple[str, ...] = ()  # the first of the findings, which name runs that could not be compared
    differences: tuple[EnergyDifference, ...] = ()


class _Run(Energy):
    """A run's energy, with the `key` that records use for it and the `name` that sentences use."""

    def __init__(self, key: str, results: Results, fit: Fit) -> None:
        super().__init__(results, fit)
        self.key, self.name = key, _name(key, results)

    def ending(self, side: int) -> str:
        """Where it ends on the left (0) or the right (1), and why."""
        end, sweep = self.span[side], self.results.job.settings.sweep
        assert sweep
        beyond = sorted(
            (x for x in self.results.parameter_values if (x > end if side else x < end)), reverse=not side
        )
        points = self.results.groups[beyond[0]] if beyond else ()
        if end == sorted((sweep.start, sweep.stop))[side]:
            why = "end of its sweep"
        elif folded := [point.scheme for point in points if point.status == "terminated"]:
            why = f"{folded[-1]} folds"
        elif doubted := [point.doubt for point in points if barring(point.doubts)]:
            why = doubted[-1]
        else:
            why = "no fit beyond"
        return f"{self.name} at {sweep.parameter} = {end:.6g} ({why})"


def lettered(runs: Sequence[Results]) -> dict[str, Results]:
    letters = ("".join(word) for length in count(1) for word in product(ascii_uppercase, repeat=length))
    return dict(zip(letters, runs, strict=False))


def compare_runs(runs: Mapping[str, Results], fit: Fit = DEFAULT_FIT) -> Comparison:
    """Compare named runs, at each slice of the first. Only those with its Hamiltonian there take part."""
    (leader, first), *rest = runs.items()
    crossings: list[EnergyCrossing] = []
    differences: list[EnergyDifference] = []
    findings: list[str] = []
    unlike = dict(rest)
    slices: Sequence[tuple[float | None, Results]] = [*first.slices.items()] or [(None, first)]
    for value, own in slices:
        alike = {leader: own}
        for key, run in rest:
            other = run.slice_at(own.job.model.parameters.get(run.scanned or "", value))
            if same_hamiltonian(own.job, other.job):
                alike[key] = other
                unlike.pop(key, None)
        found = _compare_slices(alike, fit)
        crossings += [replace(crossing, scanned=value) for crossing in found.crossings]
        differences += [replace(difference, scanned=value) for difference in found.differences]
        place = "" if value is None else f"At {first.scanned} = {value:.6g}: "
        findings += [place + text for text in found.findings]
    warnings = [
        f"Warning: {_name(key, run)} has another Hamiltonian than {_name(leader, first)}, "
        "so their energies are not compared."
        for key, run in unlike.items()
    ]
    return Comparison(tuple(crossings), (*warnings, *findings), tuple(warnings), tuple(differences))


def _name(key: str, results: Results) -> str:
    name = printable(results.job.model.name)
    return name if name == key else f"{name} ({key})"


def _compare_slices(alike: Mapping[str, Results], fit: Fit) -> Comparison:
    parameter = next(iter(alike.values())).parameter
    swept = parameter is not None
    runs = [_Run(key, run, fit) for key, run in alike.items() if (run.parameter is not None) == swept]
    if len(runs) < 2:
        return Comparison((), ())
    findings = [f"{own.name} has no extrapolated energy to compare." for own in runs if not own.stretches]
    fitted = sorted((own for own in runs if own.stretches), key=lambda own: sum(own.span))
    neighbours = [set(pair) for pair in pairwise(fitted)]
    crossings: list[EnergyCrossing] = []
    differences: list[EnergyDifference] = []
    for one, other in combinations(runs, 2):
        if _same_state(one.results, other.results):
            continue
        difference = Difference(one, other)
        records = list(_records(one, other, difference))
        differences += records
        if parameter is None:
            findings += _point_findings(one, other, records)
        elif one.stretches and other.stretches:
            found = _crossings(one, other, difference, parameter)
            for crossing in found:
                # A crossing above a third state is no transition.
                if not any(_lies_below(third, crossing) for third in fitted if third not in (one, other)):
                    crossings.append(crossing)
                    findings.append(_crossing_text(crossing, one, other))
            if not found and {one, other} in neighbours:
                findings.append(_apart_text(one, other, difference))
    return Comparison(tuple(crossings), tuple(findings), differences=tuple(differences))


def _same_state(first: Results, second: Results) -> bool:
    """Two truncations of one model state estimate one energy, so their crossing would mean nothing."""
    one, other = first.job.model, second.job.model
    return one == replace(
        other, name=one.name, description=one.description, parameters=one.parameters
    ) and all(
        other.parameters.get(name) == value
        for name, value in one.parameters.items()
        if name not in (first.parameter, *one.optimise)
    )


def _records(one: _Run, other: _Run, difference: Difference) -> Iterator[EnergyDifference]:
    by_order = {order: difference.at_order(order) for order in difference.orders}
    limits, errors = difference.at(difference.nodes)
    for row, x in enumerate(difference.nodes.tolist()):
        at = x if one.results.parameter else None
        for order, values in by_order.items():
            if not np.isnan(values[row]):
                yield EnergyDifference(one.key, other.key, order, float(values[row]), at=at)
        if not np.isnan(limits[row]):
            yield EnergyDifference(one.key, other.key, None, float(limits[row]), float(errors[row]), at)


def _lies_below(third: _Run, crossing: EnergyCrossing) -> bool:
    energy, error = third.at(np.array([crossing.value]))
    return bool(energy[0] + error[0] < crossing.energy)


def _crossings(one: _Run, other: _Run, difference: Difference, parameter: str) -> list[EnergyCrossing]:
    crossings = []
    for value, reach, rises in difference.zeros():
        keys = (one.key, other.key) if rises else (other.key, one.key)
        energy, _ = min((own.at(np.array([value])) for own in (one, other)), key=lambda found: found[1][0])
        crossings.append(EnergyCrossing(*keys, parameter, value, reach, float(energy[0])))
    return crossings


def _crossing_text(crossing: EnergyCrossing, one: _Run, other: _Run) -> str:
    lower, upper = (one, other) if crossing.lower == one.key else (other, one)
    place = f"{crossing.parameter} = {with_uncertainty(crossing.value, crossing.uncertainty)}"
    text = f"The extrapolated energies cross at {place}: {lower.name} is lower before it, {upper.name} after."
    if lost := [own.name for own in (one, other) if own.has_lost_order(crossing.value)]:
        text += f" The order of {' and '.join(lost)} is lost before that, so another phase may lie between."
    return text


def _apart_text(one: _Run, other: _Run, difference: Difference) -> str:
    x, gap, error = difference.sampled()
    left, right = sorted((one, other), key=lambda own: sum(own.span))
    known = ~np.isnan(gap)
    if not known.any():
        return f"The extrapolated energies end before they meet: {left.ending(1)}, {right.ending(0)}."
    x, gap, close = x[known], gap[known], np.abs(gap[known]) <= error[known]
    if len(set(np.sign(gap[~close]))) > 1:
        return f"{left.name} and {right.name} change places where one of them has no extrapolated energy."
    first_to_end = (
        max(left, right, key=lambda own: own.span[0]),
        min(left, right, key=lambda own: own.span[1]),
    )
    lower = one if gap[~close].sum() < 0 else other

    def extent(chosen: Floats) -> str:
        ends = " to ".join(dict.fromkeys(f"{end:.3g}" for end in chosen[[0, -1]]))
        return f"{one.results.parameter} = {ends}"

    if close.any():
        ends = ", ".join(first_to_end[side].ending(side) for side in (1, 0))
        text = f"The extrapolated energies are too close to tell apart at {extent(x[close])}, with no clear crossing."
        if not close.all():
            text += f" Wherever they differ, within {extent(x[~close])}, {lower.name} has the lower one."
        return f"{text} They end: {ends}."
    # The side on which only the higher one goes on, or else the one towards which they draw together.
    sides = [side for side in (0, 1) if first_to_end[side] is lower and left.span[side] != right.span[side]]
    side = sides[0] if len(sides) == 1 else int(abs(gap[-1]) < abs(gap[0]))
    end = first_to_end[side].ending(side)
    text = f"The extrapolated energies end before they meet: {end}. {lower.name} is lower until then"
    return text + (", but has lost its order." if lower.has_lost_order(x[-side]) else ".")


def _point_findings(one: _Run, other: _Run, records: Sequence[EnergyDifference]) -> list[str]:
    """The difference at each order, and then what its limit shows."""
    orders = {one.results.label(own.order): own.value for own in records if own.order is not None}
    findings = []
    if orders:
        listed = ", ".join(f"{label} {value:+.3g}" for label, value in orders.items())
        findings.append(f"E/N of {one.name} less that of {other.name}: {listed}.")
    if not records or records[-1].uncertainty is None:
        return findings
    value, error = records[-1].value, records[-1].uncertainty
    lower, upper = (one, other) if value < 0 else (other, one)
    size = with_uncertainty(abs(value), error)
    if abs(value) > 2 * error:
        return [*findings, f"At infinite order {lower.name} lies below {upper.name}, by {size}."]
    if abs(value) > error:
        text = f"At infinite order {lower.name} probably lies below {upper.name}, by {size}."
    else:
        text = (
            f"At infinite order the difference is {with_uncertainty(value, error)}, too small to choose by."
        )
    labels, signs = list(orders), np.sign(list(orders.values()))
    first = max(np.flatnonzero(signs != signs[-1:]) + 1, default=0)
    if len(labels) - first > 1 and abs(orders[labels[-1]]) > 1e-6 * one.results.scale("energy_per_site"):
        leading = one if signs[-1] < 0 else other
        text += f" {leading.name} is lower at every order from {labels[first]} to {labels[-1]}."
    return [*findings, text]

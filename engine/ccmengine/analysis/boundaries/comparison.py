"""Several model states of one Hamiltonian: where their extrapolated energies cross, or that they do not."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, count, groupby, pairwise, product
from math import hypot
from string import ascii_uppercase

import numpy as np

from ccmengine.analysis.extrapolation.fit import DEFAULT_FIT, Fit
from ccmengine.analysis.extrapolation.limits import extrapolate
from ccmengine.analysis.numbers import with_uncertainty
from ccmengine.analysis.results import Results
from ccmengine.model import Floats, quantity_of, same_hamiltonian

_ENERGY = "energy_per_site"
_SAMPLES = 2001  # across the overlap of two sweeps
_EQUAL = 1e-9  # relative; energies that differ by less are equal, whatever their uncertainties


@dataclass(frozen=True)
class EnergyCrossing:
    """`lower` has the lower energy below `value`, and `upper` above it.

    `uncertainty` reaches to where the energies differ by more than their own uncertainties and the error of
    interpolating between the points.
    """

    lower: str
    upper: str
    parameter: str
    value: float
    uncertainty: float
    energy: float
    scanned: float | None = None


@dataclass(frozen=True)
class Comparison:
    """`findings` are sentences: any warnings, then each crossing, or why there is none."""

    crossings: tuple[EnergyCrossing, ...]
    findings: tuple[str, ...]
    warnings: tuple[str, ...] = ()  # the first of the findings, which name runs that could not be compared


class _Energy:
    """A run's extrapolated energy, in the unbroken stretches of its sweep that have one."""

    def __init__(self, name: str, results: Results, fit: Fit) -> None:
        self.name, self.results, self._fit = name, results, fit_for(results, fit)
        rows = []
        limits = extrapolate(results, self._fit, [_ENERGY])
        for (position, points), limit in zip(results.groups.items(), limits, strict=True):
            doubted = any(point.doubt for point in points if point.order in limit.orders)
            value = np.nan if doubted or limit.value is None else limit.value
            rows.append((position or 0.0, value, limit.uncertainty or 0.0))
        runs = groupby(sorted(rows), key=lambda row: bool(np.isnan(row[1])))
        self.stretches = [np.array(list(stretch)).T for missing, stretch in runs if not missing]

    @property
    def span(self) -> tuple[float, float]:
        return float(self.stretches[0][0, 0]), float(self.stretches[-1][0, -1])

    def at(self, positions: Floats) -> tuple[Floats, Floats]:
        """The energy and its uncertainty, which are NaN outside the stretches."""
        energy, error = np.full((2, len(positions)), np.nan)
        for x, y, bars in self.stretches:
            inside = (positions >= x[0]) & (positions <= x[-1])
            energy[inside], roughness = _interpolated(x, y, positions[inside])
            error[inside] = np.interp(positions[inside], x, bars) + roughness
        return energy, error

    def has_lost_order(self, position: float) -> bool:
        """Whether M extrapolates to zero or less anywhere between its largest value and this position."""
        if self.results.has_free_angle:
            return False
        limits = extrapolate(self.results, self._fit, ["m"])
        known = {
            x: own.value
            for x, own in zip(self.results.parameter_values, limits, strict=True)
            if own.value is not None
        }
        low, high = sorted((position, max(known, key=known.__getitem__, default=position)))
        return any(value <= 0 for x, value in known.items() if low <= x <= high)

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
        elif doubted := [point.doubt for point in points if point.doubt]:
            why = doubted[-1]
        else:
            why = "no fit beyond"
        return f"{self.name} at {sweep.parameter} = {end:.6g} ({why})"


def fit_for(results: Results, fit: Fit) -> Fit:
    """The fit, less any orders and forms that this run has no use for."""
    known = {"", *(key for name in results.quantities for key in (name.lower(), quantity_of(name).name))}
    form = ",".join(f"{name}={form}".removeprefix("=") for name, form in fit.forms.items() if name in known)
    own = fit if fit.forms.keys() <= known else replace(fit, form=form)
    return own if set(fit.orders or ()) <= set(results.orders) else replace(own, orders=None)


def lettered(runs: Sequence[Results]) -> dict[str, Results]:
    letters = ("".join(word) for length in count(1) for word in product(ascii_uppercase, repeat=length))
    return dict(zip(letters, runs, strict=False))


def compare_runs(runs: Mapping[str, Results], fit: Fit = DEFAULT_FIT) -> Comparison:
    """Compare named runs, at each slice of the first. Only those with its Hamiltonian there take part."""
    (leader, first), *rest = runs.items()
    crossings: list[EnergyCrossing] = []
    findings: list[str] = []
    unlike = dict(rest)
    slices: Sequence[tuple[float | None, Results]] = [*first.slices.items()] or [(None, first)]
    for value, own in slices:
        alike = {leader: own}
        for name, run in rest:
            other = run.slice_at(own.job.model.parameters.get(run.scanned or "", value))
            if same_hamiltonian(own.job, other.job):
                alike[name] = other
                unlike.pop(name, None)
        found = _compare_slices(alike, fit)
        crossings += [replace(crossing, scanned=value) for crossing in found.crossings]
        place = "" if value is None else f"At {first.scanned} = {value:.6g}: "
        findings += [place + text for text in found.findings]
    warnings = [
        f"Warning: {name} has another Hamiltonian than {leader}, so their energies are not compared."
        for name in unlike
    ]
    return Comparison(tuple(crossings), (*warnings, *findings), tuple(warnings))


def _compare_slices(alike: Mapping[str, Results], fit: Fit) -> Comparison:
    parameter = next(iter(alike.values())).parameter
    swept = parameter is not None
    energies = [
        _Energy(name, run, fit) for name, run in alike.items() if (run.parameter is not None) == swept
    ]
    if len(energies) < 2:
        return Comparison((), ())
    findings = [f"{own.name} has no extrapolated energy to compare." for own in energies if not own.stretches]
    energies = sorted((own for own in energies if own.stretches), key=lambda own: sum(own.span))
    crossings: list[EnergyCrossing] = []
    neighbours = set(pairwise(energies))
    for one, other in combinations(energies, 2):
        if _same_state(one.results, other.results):
            continue
        found = _crossings(one, other, parameter) if parameter else []
        for crossing in found:
            # A crossing above a third state is no transition.
            if not any(_lies_below(third, crossing) for third in energies if third not in (one, other)):
                crossings.append(crossing)
                findings.append(_crossing_text(crossing, one, other))
        if not found and (one, other) in neighbours:
            findings.append(_apart_text(one, other) if swept else _difference_text(one, other))
    return Comparison(tuple(crossings), tuple(findings))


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


def _lies_below(third: _Energy, crossing: EnergyCrossing) -> bool:
    energy, error = third.at(np.array([crossing.value]))
    return bool(energy[0] + error[0] < crossing.energy)


def _interpolated(x: Floats, y: Floats, positions: Floats) -> tuple[Floats, Floats]:
    """A cubic that takes its slopes from the neighbouring points, and its distance from the straight line."""
    straight = np.interp(positions, x, y)
    if len(x) < 3:  # the curvature is unknown, so the curve may be anywhere between its two values
        return straight, np.minimum(np.abs(straight - y[0]), np.abs(straight - y[-1]))
    slopes = np.gradient(y, x, edge_order=2)
    left = np.clip(np.searchsorted(x, positions) - 1, 0, len(x) - 2)
    width, rise = np.diff(x)[left], np.diff(y)[left]
    t = (positions - x[left]) / width
    bend = t * (1 - t) * ((1 - t) * (slopes[left] * width - rise) - t * (slopes[left + 1] * width - rise))
    return straight + bend, np.abs(bend)


def _difference(one: _Energy, other: _Energy) -> tuple[Floats, Floats, Floats]:
    """Positions across the overlap, the first energy less the second, and the uncertainty of that."""
    low, high = max(one.span[0], other.span[0]), min(one.span[1], other.span[1])
    x = np.linspace(low, high, _SAMPLES if low < high else int(low == high))
    (first, first_error), (second, second_error) = one.at(x), other.at(x)
    return x, first - second, np.hypot(first_error, second_error) + _EQUAL * np.abs(first)


def _crossings(one: _Energy, other: _Energy, parameter: str) -> list[EnergyCrossing]:
    """The energies must differ by more than their errors on both sides: fits often swerve as a branch ends."""
    x, gap, error = _difference(one, other)
    crossings = []
    for start, stop in pairwise(np.flatnonzero(np.abs(gap) > error).tolist()):
        between = slice(start, stop + 1)
        if (gap[start] < 0) != (gap[stop] < 0) and not np.isnan(gap[between]).any():
            value, reach = _zero(x[between], gap[between], error[between])
            names = (one.name, other.name) if gap[start] < 0 else (other.name, one.name)
            energy = float(one.at(np.array([value]))[0][0])
            crossings.append(EnergyCrossing(*names, parameter, value, reach, energy))
    return crossings


def _zero(x: Floats, gap: Floats, error: Floats) -> tuple[float, float]:
    """The middle one of the zeros of `gap`, and how far from it the true zero could lie."""
    changes = np.flatnonzero((gap[:-1] < 0) != (gap[1:] < 0))
    i = changes[len(changes) // 2]
    value = x[i] + (x[i + 1] - x[i]) * gap[i] / (gap[i] - gap[i + 1])
    by_slope = error[i] * (x[-1] - x[0]) / abs(gap[-1] - gap[0])
    return float(value), float(max(by_slope, value - x[1], x[-2] - value))


def _crossing_text(crossing: EnergyCrossing, one: _Energy, other: _Energy) -> str:
    place = f"{crossing.parameter} = {with_uncertainty(crossing.value, crossing.uncertainty)}"
    text = f"The extrapolated energies cross at {place}, from {crossing.lower} to {crossing.upper}."
    if lost := [own.name for own in (one, other) if own.has_lost_order(crossing.value)]:
        text += f" The order of {' and '.join(lost)} is lost before that, so another phase may lie between."
    return text


def _apart_text(left: _Energy, right: _Energy) -> str:
    x, gap, error = _difference(left, right)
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
    if close.any():
        span = " to ".join(dict.fromkeys(f"{end:.3g}" for end in x[close][[0, -1]]))
        shared = f"{left.results.parameter} = {span}"
        ends = ", ".join(first_to_end[side].ending(side) for side in (1, 0))
        text = f"The extrapolated energies come within their errors at {shared}, with no clear crossing."
        lower = left if gap[~close].sum() < 0 else right
        return f"{text} {f'Otherwise {lower.name} is lower. ' * (not close.all())}They end: {ends}."
    lower = left if gap[0] < 0 else right
    # The side on which only the higher one goes on, or else the one towards which they draw together.
    sides = [side for side in (0, 1) if first_to_end[side] is lower and left.span[side] != right.span[side]]
    side = sides[0] if len(sides) == 1 else int(abs(gap[-1]) < abs(gap[0]))
    end = first_to_end[side].ending(side)
    text = f"The extrapolated energies end before they meet: {end}. {lower.name} is lower until then"
    return text + (", but has lost its order." if lower.has_lost_order(x[-side]) else ".")


def _difference_text(one: _Energy, other: _Energy) -> str:
    lower, upper = sorted((one, other), key=lambda own: own.stretches[0][1, 0])
    (_, low, low_error), (_, high, high_error) = (own.stretches[0][:, 0].tolist() for own in (lower, upper))
    error = hypot(low_error, high_error) + _EQUAL * abs(low)
    if high - low <= error:
        return f"The extrapolated energies of {one.name} and {other.name} agree within their errors."
    gap = with_uncertainty(high - low, error)
    return f"The extrapolated energy of {lower.name} is below that of {upper.name} by {gap}."

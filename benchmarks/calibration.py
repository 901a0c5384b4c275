"""How often the `auto` extrapolation's error bar holds the truth, on models that its constants have not seen.

    python -m benchmarks.calibration [--cases]    # leave each model out in turn: a few minutes
    python -m benchmarks.calibration --tune       # the constants, fitted to all the models

With --responses or --units, either is for the second derivatives or the states with units, and their own constants.

An estimate is one quantity of one case, from the orders up to some m. A model's estimates share one vote.
"""

import argparse
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, dataclass, fields, replace
from statistics import median

import numpy as np
from scipy.optimize import minimize

from benchmarks.calibration_series import Case, solved_cases
from ccmengine.analysis.auto import TUNED, Constants, Evidence, Kind, in_sites, posterior, weigh, within_range
from ccmengine.analysis.forms import Fit
from ccmengine.analysis.limits import extrapolate, kind_of
from ccmengine.analysis.results import RunData
from ccmengine.analysis.traits import Array
from ccmengine.core.text import with_uncertainty
from ccmengine.measurements.measurements import symbol

GROUPS = ("response", "unit")  # besides the main one; the names of their constants begin so
# Tuning starts from the untuned constants, and is held near them by this width of each logarithm.
LEEWAY = 0.7
MOST_ITERATIONS = 12
UNTUNED = Constants(
    chain_order_power=0.35,
    flat_band=0.5,
    power_width=0.1,
    order_power_width=0.2,
    shift=1.3,
    planar_shift=2.5,
    frustrated_shift=1.0,
    gap_shift=0.8,
    shift_width=0.4,
    rate=0.6,
    hidden_gap=0.2,
    planar_hidden_gap=0.03,
    disordered_hidden_gap=3.0,
    scatter=0.03,
    frustrated_scatter=0.1,
    overshoot=0.4,
    disordered_overshoot=15.0,
    bar=1.4,
    chain_bar=1.3,
    response_power_width=0.3,
    response_bar=1.0,
    response_lag=0.5,
    unit_hidden_gap=10.0,
    unit_scatter=0.2,
    unit_overshoot=2.0,
    unit_bar=1.5,
    unit_reach=0.7,
)
TAIL_FREEDOM = 5  # of the Student's t by which errors are scored
SCALE = 0.45  # of that t, in bars: over 99% of truths are then within two, as a model has many estimates


@dataclass(frozen=True)
class Estimate:
    case: Case
    quantity: str
    orders: tuple[int, ...]
    values: Array
    kind: Kind
    is_last: bool

    @property
    def group(self) -> str:
        if self.kind.has_units:
            return "unit"
        return "response" if self.kind.role == "response" else ""

    @property
    def truth(self) -> tuple[float, float]:
        return self.case.known[self.quantity]


@dataclass(frozen=True)
class Outcome:
    estimate: Estimate
    value: float
    bar: float

    @property
    def error(self) -> float:
        return abs(self.value - self.estimate.truth[0])

    @property
    def covered(self) -> bool:
        return self.error <= 2 * self.bar + self.estimate.truth[1]

    def __str__(self) -> str:
        return with_uncertainty(self.value, self.bar, 1.0)


def estimates(*, only_held_out: bool = False) -> Iterator[Estimate]:
    """Every extrapolation that `auto` gives as a case's orders are added one by one."""
    for case, points in solved_cases():
        by_order = {point.order: point for point in points}
        for quantity in case.known if case.held_out or not only_held_out else ():
            series = {}
            for count in range(3, len(points) + 1):
                results = RunData(case.job, tuple(points[:count]))
                [limit] = extrapolate(results, Fit(), [quantity])
                if limit.value is not None and limit.limit.convergence != "converged":
                    values = np.array([by_order[m].values[quantity] for m in limit.orders])
                    m = [results.order_parameter(by_order[order]) for order in limit.orders]
                    series[limit.orders] = values, kind_of(results, quantity, None, limit.orders, m)
            for place, (orders, (values, kind)) in enumerate(series.items(), 1):
                yield Estimate(case, quantity, orders, values, kind, place == len(series))


class Trial:
    """Some estimates, with the part of their fits that no constant changes."""

    def __init__(self, members: Sequence[Estimate]) -> None:
        self.members = members
        parts = [
            astuple(weigh(in_sites(member.orders, member.kind), member.values[None])) for member in members
        ]
        self.evidence = Evidence(*map(np.concatenate, zip(*parts, strict=True)))
        self.last, self.before = np.array([member.values[:-3:-1] for member in members]).T
        self.truth, self.truth_error = np.array([member.truth for member in members]).T
        self.votes = np.array(votes(members))
        self.kinds = [member.kind for member in members]

    def outcomes(self, constants: Constants) -> list[Outcome]:
        _, remainder, bar = posterior(self.evidence, self.kinds, constants)
        value, bar = within_range(self.last + remainder, bar, self.last, self.last - self.before, self.kinds)
        return [Outcome(*row) for row in zip(self.members, value.tolist(), bar.tolist(), strict=True)]

    def loss(self, constants: Constants) -> float:
        """Minus the log likelihood of the truths, which a loose bar raises as a miss does."""
        value, bar = np.array([(outcome.value, outcome.bar) for outcome in self.outcomes(constants)]).T
        width = np.hypot(SCALE * bar, self.truth_error)
        misfit = np.log1p(((value - self.truth) / width) ** 2 / TAIL_FREEDOM)
        return float(self.votes @ (np.log(width) + (TAIL_FREEDOM + 1) / 2 * misfit))

    def tuned(self) -> Constants:
        """The constants that suit these estimates best. Only their group's own are moved from the shipped ones."""
        prefixes = {x.name: x.name.partition("_")[0] for x in fields(Constants)}
        names = [name for name, x in prefixes.items() if (x if x in GROUPS else "") == self.members[0].group]
        start = np.array([getattr(UNTUNED, name) for name in names])

        def constants(logs: Array) -> Constants:
            return replace(TUNED, **dict(zip(names, start * np.exp(logs), strict=True)))

        def cost(logs: Array) -> float:
            return self.loss(constants(logs)) + 0.5 * float(logs @ logs) / LEEWAY**2

        options = {"maxiter": MOST_ITERATIONS, "eps": 1e-2, "ftol": 1e-3}
        return constants(minimize(cost, 0 * start, method="L-BFGS-B", options=options).x)


def votes(members: Sequence[Estimate]) -> list[float]:
    counts = Counter(member.case.model for member in members)
    return [1 / counts[member.case.model] for member in members]


def left_out(members: Sequence[Estimate]) -> Iterator[Outcome]:
    """Each model's outcomes, under constants that were tuned from the start on the other models alone."""
    for model in dict.fromkeys(member.case.model for member in members):
        constants = Trial([member for member in members if member.case.model != model]).tuned()
        yield from Trial([member for member in members if member.case.model == model]).outcomes(constants)


def grouped(outcomes: Sequence[Outcome], key: Callable[[Estimate], str]) -> dict[str, list[Outcome]]:
    groups = defaultdict(list)
    for outcome in outcomes:
        groups[key(outcome.estimate)].append(outcome)
    return groups


def summary(outcomes: Sequence[Outcome]) -> Iterator[str]:
    yield "| Quantity | Models | With no miss at the highest order | Within 2 bars, all orders | Bar / error |"
    yield "|---|---|---|---|---|"
    groups = grouped(outcomes, lambda estimate: symbol(estimate.quantity).rstrip("1")) | {"All": outcomes}
    for name, group in groups.items():
        models = grouped(group, lambda estimate: estimate.case.model).values()
        sound = sum(all(x.covered for x in own if x.estimate.is_last) for own in models)
        share = np.mean([np.mean([x.covered for x in own]) for own in models])
        loose = median(
            median(x.bar / max(x.error, x.estimate.truth[1], 1e-12) for x in own) for own in models
        )
        yield f"| {name} | {len(models)} | {sound} | {share:.0%} | {loose:.1f} |"


def by_model(outcomes: Sequence[Outcome]) -> Iterator[str]:
    yield "| Model | Within 2 bars | Its first case at the highest order, and the truth |"
    yield "|---|---|---|"
    for name, own in grouped(outcomes, lambda estimate: estimate.case.model).items():
        shown = [x for x in own if x.estimate.is_last and x.estimate.case is own[0].estimate.case]
        texts = (f"{symbol(x.estimate.quantity)} {x}, {x.estimate.truth[0]:.8g}" for x in shown)
        order = shown[0].estimate.orders[-1]
        yield f"| {name} | {sum(x.covered for x in own)} of {len(own)} | m = {order}: {'; '.join(texts)} |"


def listing(outcomes: Sequence[Outcome]) -> Iterator[str]:
    yield "| Case | Quantity | Highest m | Extrapolated | Truth | Error / bar |"
    yield "|---|---|---|---|---|---|"
    for outcome in outcomes:
        estimate = outcome.estimate
        head = f"{estimate.case.title} | {symbol(estimate.quantity)} | {estimate.orders[-1]}"
        yield f"| {head} | {outcome} | {estimate.truth[0]:.10g} | {outcome.error / outcome.bar:.1f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", action="store_true", help="list every estimate, and not only the misses")
    parser.add_argument("--tune", action="store_true", help="print the constants that suit all the models")
    parser.add_argument("--shipped", action="store_true", help="use the product's constants for every model")
    for group in GROUPS:
        parser.add_argument(f"--{group}s", dest="group", action="store_const", const=group, default="")
    arguments = parser.parse_args()
    everything = [x for x in estimates() if x.group == arguments.group]
    members = [member for member in everything if not member.case.held_out]
    if arguments.tune:
        constants = Trial(members).tuned()
        print(
            *(f"{field.name}={getattr(constants, field.name):.3g}," for field in fields(constants)), sep="\n"
        )
        return
    outcomes = Trial(members).outcomes(TUNED) if arguments.shipped else list(left_out(members))
    fresh = Trial([member for member in everything if member.case.held_out]).outcomes(TUNED)
    for group in (outcomes, fresh):
        listed = [outcome for outcome in group if arguments.cases or not outcome.covered]
        print(*map("\n".join, (summary(group), by_model(group), listing(listed))), sep="\n\n", end="\n\n")


if __name__ == "__main__":
    main()

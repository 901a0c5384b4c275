"""How often the `auto` extrapolation's error bar holds the truth.

    python benchmarks/calibration.py [--cache FILE] [--cases]

A case is one quantity of one model at one parameter value, extrapolated from the orders up to some m.
"""

import argparse
import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median

from ccmengine.analysis.columns import symbol
from ccmengine.analysis.extrapolation import Extrapolation, Fit, extrapolate
from ccmengine.analysis.known_results import Reference, references
from ccmengine.analysis.results import Results
from ccmengine.model.model import Job
from ccmengine.model.options import apply_options
from ccmengine.model.reading import load_job
from ccmengine.records import Point


@dataclass(frozen=True)
class Family:
    """A model, with the parameter values that `auto` was tuned on and those that were kept from it."""

    name: str
    preset: str
    scheme: str
    orders: str
    parameter: str
    tuned: tuple[float, ...] = ()
    held_out: tuple[float, ...] = ()
    measure: str = "none"
    direction: tuple[float, float, float] | None = None

    def job(self, value: float) -> Job:
        options = {"scheme": self.scheme, "orders": self.orders, "measure": self.measure, "sweep": "none"}
        job = apply_options(load_job(self.preset), set={self.parameter: value}, **options)
        if self.direction:
            sites = tuple(replace(site, direction=self.direction) for site in job.model.sites)
            job = replace(job, model=replace(job.model, sites=sites))
        return job


FAMILIES = (
    Family(
        "XXZ chain",
        "spin-half",
        "lsub",
        "2..14",
        "delta",
        (1, 1.1, 1.3, 1.5, 2, 3),
        (1.05, 1.2, 1.4, 1.75, 2.5, 4),
        "gap",
    ),
    Family("XXZ chain, odd m", "spin-half", "lsub", "3..13", "delta", (), (1, 1.5, 2)),
    Family("Ising chain", "transverse-ising", "lsub", "2..12", "h", (0.5, 0.6, 1), (0.55, 0.75, 1.5), "gap"),
    Family(
        "Ising chain, ordered",
        "transverse-ising",
        "lsub",
        "2..10",
        "h",
        (),
        (0.2, 0.3, 0.4, 0.45),
        direction=(0, 0, 1),
    ),
    Family("spin-1 chain, SUB", "spin-one", "sub", "2..12", "delta", (1,), (2,)),
    Family("spin-1 chain, LSUB", "spin-one", "lsub", "2..10", "delta", (), (1, 2)),
    Family("ferrimagnet", "ferrimagnet", "sub", "2..12", "delta", (1,)),
    Family("square", "square", "lsub", "2..8", "delta", (1,)),
    Family("honeycomb", "honeycomb", "lsub", "2..10", "delta", (), (1,)),
    Family("cubic", "cubic", "lsub", "2..6", "delta", (), (1,)),
)


@dataclass(frozen=True)
class Case:
    family: str
    place: str
    held_out: bool
    top: int
    limit: Extrapolation
    truth: float
    truth_error: float

    @property
    def error(self) -> float:
        return abs((self.limit.value or 0.0) - self.truth)

    @property
    def answered(self) -> bool:
        return self.limit.value is not None

    @property
    def covered(self) -> bool:
        return self.answered and self.error <= 2 * (self.limit.uncertainty or 0.0) + self.truth_error

    @property
    def looseness(self) -> float:
        """The uncertainty over the real error, as far as the truth is known."""
        return (self.limit.uncertainty or 0.0) / max(self.error, self.truth_error)


def solve(job: Job) -> Sequence[Point]:
    from ccmengine.runs.memory_journal import MemoryJournal
    from ccmengine.runs.resources import default_resources
    from ccmengine.runs.solving import calculate

    journal = MemoryJournal()
    calculate(job, default_resources(), journal)
    return journal.points


def cases(families: Iterable[Family], form: str = "auto", cache: Path | None = None) -> Iterator[Case]:
    stored = json.loads(cache.read_text()) if cache and cache.exists() else {}
    for family in families:
        for value in (*family.tuned, *family.held_out):
            job, place = family.job(value), f"{family.parameter} = {value:g}"
            key = f"{family.name}, {place}, {family.orders}"
            if key not in stored:
                stored[key] = [vars(point) for point in solve(job)]
                if cache:
                    cache.write_text(json.dumps(stored))
            points = sorted((Point(**fields) for fields in stored[key]), key=lambda point: point.order)
            reference = references(job.model, job.model.parameters)[0]
            for count in range(3, len(points) + 1):
                results = Results(job, tuple(points[:count]))
                known = [name for name in results.telling_quantities if name in reference.values]
                for limit in extrapolate(results, Fit(form), known):
                    truth = reference.values[limit.quantity], _precision(reference, limit.quantity)
                    yield Case(
                        family.name, place, value in family.held_out, points[count - 1].order, limit, *truth
                    )


def _precision(reference: Reference, quantity: str) -> float:
    """One unit of a published value's last digit."""
    if reference.exact or reference.values[quantity] == 0:
        return 1e-12
    return 10.0 ** -len(reference.printed[quantity].partition(".")[2])


def summary(heading: str, found: Sequence[Case], group: Callable[[Case], str]) -> Iterator[str]:
    groups = defaultdict(list)
    for case in found:
        groups[group(case)].append(case)
    yield f"| {heading} | Cases | With a number | Truth within 2 bars | Median bar / error |"
    yield "|---|---|---|---|---|"
    for name, members in groups.items():
        answered = [case for case in members if case.answered]
        covered = sum(case.covered for case in answered)
        share = f"{covered} ({covered / len(answered):.0%})" if answered else "-"
        looseness = f"{median(case.looseness for case in answered):.2g}" if answered else "-"
        yield f"| {name} | {len(members)} | {len(answered)} | {share} | {looseness} |"
    yield ""


def listing(found: Iterable[Case]) -> Iterator[str]:
    yield "| Model | At | Quantity | Highest m | Extrapolated | Bar | Truth | Error / bar | Held out |"
    yield "|---|---|---|---|---|---|---|---|---|"
    for case in found:
        value, bar = case.limit.value, case.limit.uncertainty
        numbers = (
            f"{value:.8f} | {bar:.1e} | {case.truth:.8f} | {case.error / bar:.1f}" if bar else "none | | |"
        )
        head = f"{case.family} | {case.place} | {symbol(case.limit.quantity)} | {case.top}"
        yield f"| {head} | {numbers} | {'yes' if case.held_out else 'no'} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cache", type=Path, help="keep the solved series in this JSON file, and reuse them")
    parser.add_argument("--cases", action="store_true", help="list every case, and not only the misses")
    parser.add_argument("--fit", default="auto", help="the form to calibrate")
    arguments = parser.parse_args()
    found = list(cases(FAMILIES, arguments.fit, arguments.cache))
    lines = [
        *summary("Set", found, lambda case: "held out" if case.held_out else "tuned on"),
        *summary("Model", found, lambda case: case.family),
        *summary("Quantity", found, lambda case: symbol(case.limit.quantity).rstrip("12")),
        *listing(case for case in found if arguments.cases or (case.answered and not case.covered)),
    ]
    print("\n".join(lines))


if __name__ == "__main__":
    main()

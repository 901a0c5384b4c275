"""The figures of several runs as one. The runs are called A, B, C and so on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from math import isnan

from ccmengine.analysis import EnergyCrossing, Results
from ccmtui._figures.figure import Curve, Figure
from ccmtui._figures.series import scheme_name, title

# The first of these that tells the runs apart names them.
_NAMINGS: tuple[Callable[[Results], str], ...] = (
    lambda run: run.job.model.name,
    scheme_name,
    lambda run: title(run).removeprefix(f"{run.job.model.name}, "),
    lambda run: str(run.run_info.get("id", run.job.model.name)),
)


def overlay(figures: Mapping[str, Figure], runs: Mapping[str, Results]) -> Figure:
    """`figures` and `runs` are keyed by letter. Known results that runs have in common are drawn once."""
    naming = next((way for way in _NAMINGS if len(set(map(way, runs.values()))) == len(runs)), _NAMINGS[-1])
    curves: list[Curve] = []
    for letter, figure in figures.items():
        for curve in figure.curves:
            if curve.role != "exact" or _points(curve) not in [
                _points(c) for c in curves if c.role == "exact"
            ]:
                curves.append(replace(curve, label=f"{letter} {curve.label}", run=letter))
    return replace(
        next(iter(figures.values())),
        title="; ".join(dict.fromkeys(figure.title for figure in figures.values())),
        curves=tuple(curves),
        notes=tuple(f"{letter}: {note}" for letter, figure in figures.items() for note in figure.notes),
        minor=frozenset(f"{letter} {label}" for letter, figure in figures.items() for label in figure.minor),
        runs={letter: naming(runs[letter]) for letter in figures},
    )


def with_crossings(figure: Figure, crossings: Sequence[EnergyCrossing]) -> Figure:
    if not crossings:
        return figure
    x, y = zip(*((crossing.value, crossing.energy) for crossing in crossings), strict=True)
    return replace(figure, curves=(*figure.curves, Curve("Crossing", x, y, "crossing", joined=False)))


def _points(curve: Curve) -> list[tuple[float, float]]:
    return [(x, y) for x, y in zip(curve.x, curve.y, strict=True) if not isnan(y)]

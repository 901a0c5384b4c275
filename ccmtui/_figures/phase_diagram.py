"""Phase diagrams: the states that hold where, or the folds and zero crossings of one state's scan."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from math import dist
from statistics import fmean

from ccmengine.analysis.forms import Fit
from ccmengine.analysis.phases import NONE, phase_diagram_of
from ccmengine.analysis.results import RunData
from ccmengine.core.text import with_uncertainty
from ccmengine.measurements.measurements import parameter_math
from ccmengine.writers.report import shown_zeros, unbounded_notes
from ccmtui._figures.figure import Annotation, Curve, Figure
from ccmtui._figures.series import Sample, curves, title

PHASE_DIAGRAM = "phase-diagram"


def phase_diagram(results: RunData, fit: Fit) -> Figure:
    """The folds and zero crossings of one model state, in the plane of the scan and the sweep."""
    swept, drawn = results.parameter, []
    for order in results.orders:
        folds = [fold for fold in results.critical_points if (fold.order, fold.parameter) == (order, swept)]
        samples = [Sample(fold.scanned or 0.0, fold.value) for fold in folds]
        drawn += curves(f"{results.label(order)} fold", _boundaries(results, samples, order))
    zeros, names = shown_zeros(results, fit), []
    for label, own in zeros.items():
        samples = [Sample(zero.scanned or 0.0, zero.value, zero.uncertainty) for zero in own]
        drawn += curves(label, _boundaries(results, samples, results.orders[-1]), "limit")
        names.append(Annotation(*samples[len(samples) // 3][:2], label.removesuffix(" = 0")))
    notes, annotations = tuple(unbounded_notes(results, fit)), tuple(names) if len(names) > 1 else ()
    return replace(_plane(results), curves=tuple(drawn), notes=notes, annotations=annotations)


def labelled_phases(results: RunData, fit: Fit) -> Figure:
    """The state that holds at each point: as its M along a sweep, or as a mark in the plane of a scan."""
    points, boundaries = phase_diagram_of(results, fit)
    swept, scanned = str(results.parameter), results.scanned
    points = [x for x in points if x.state != NONE or not x.doubt]
    drawn, names = list[Curve](), list[Annotation]()
    for state in dict.fromkeys(point.state for point in points):
        own = [x for x in points if x.state == state]
        places = [
            (x.parameters[scanned], x.parameters[swept]) if scanned else (x.parameters[swept], x.m or 0.0)
            for x in own
        ]
        samples = [Sample(*place, doubtful=x.is_doubtful) for place, x in zip(places, own, strict=True)]
        drawn += curves(state, [samples], joined=False)
        names.append(Annotation(*min(places, key=lambda a: sum(dist(a, b) for b in places)), state))
    figure = Figure(
        title(results), swept, "M", (), x_math=parameter_math(swept), y_math="M", has_regions=True
    )
    if scanned:
        marks = [Sample(x.scanned or 0.0, x.value, x.uncertainty) for x in boundaries]
        drawn += curves("Boundary", [marks], "limit", joined=False)
        figure = replace(_plane(results), has_regions=True)
    else:  # the names stand above the marks, in turn at two heights so that neighbours do not collide
        names.sort(key=lambda name: name.x)
        names = [replace(name, y=1.22 - 0.1 * (n % 2)) for n, name in enumerate(names)]
        drawn += curves("Boundary", [[Sample(x.value, 0.0), Sample(x.value, 1.3)] for x in boundaries], "fit")
        texts = [f"{x.left} to {x.right} at {with_uncertainty(x.value, x.uncertainty)}" for x in boundaries]
        figure = replace(figure, findings=("; ".join(texts) + ".",) if texts else ())
    return replace(figure, curves=tuple(drawn), annotations=tuple(names))


def _plane(results: RunData) -> Figure:
    """Empty axes, with the scanned parameter across and the swept one upwards."""
    x, y = str(results.scanned), str(results.parameter)
    return Figure(
        title(results), x, y, (), x_math=parameter_math(x), y_math=parameter_math(y), error_bars=True
    )


def _boundaries(results: RunData, samples: Iterable[Sample], order: int) -> list[list[Sample]]:
    """Lines through the ends of a phase. It may end on both sides, so only ends that lie alike are joined."""
    placed = []
    for sample in samples:
        own = results.slices[sample.x]
        sound = [p for p in own.points if p.order == order and p.values and not p.doubt]
        middle = fmean(own.position_of(point) or 0.0 for point in sound) if sound else sample.y
        placed.append((abs(sample.y - middle), sample.y > middle, sample))
    lines: dict[tuple[bool, int], dict[float, Sample]] = {}
    nearer = Counter[tuple[float, bool]]()
    for _, side, sample in sorted(placed):
        lines.setdefault((side, nearer[sample.x, side]), {})[sample.x] = sample
        nearer[sample.x, side] += 1
    return [[line.get(x, Sample(x)) for x in sorted(results.slices)] for _, line in sorted(lines.items())]

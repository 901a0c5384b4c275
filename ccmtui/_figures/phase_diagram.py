"""The folds and zero crossings of a scan, in the plane of its two parameters."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from statistics import fmean

from ccmengine.analysis import Fit, Results, compare_runs, telling_zeros, unbounded_notes
from ccmengine.model import parameter_math
from ccmtui._figures.figure import Annotation, Curve, Figure
from ccmtui._figures.series import Sample, curves, title

PHASE_DIAGRAM = "phase-diagram"


def phase_diagram(results: Results, fit: Fit) -> Figure:
    swept, scanned = str(results.parameter), str(results.scanned)
    drawn = []
    for order in results.orders:
        folds = [fold for fold in results.critical_points if (fold.order, fold.parameter) == (order, swept)]
        samples = [Sample(fold.scanned or 0.0, fold.value) for fold in folds]
        drawn += curves(f"{results.label(order)} fold", _boundaries(results, samples, order))
    zeros, names = telling_zeros(results, fit), []
    for label, own in zeros.items():
        samples = [Sample(zero.scanned or 0.0, zero.value, zero.uncertainty) for zero in own]
        drawn += curves(label, _boundaries(results, samples, results.orders[-1]), "limit")
        names.append(Annotation(*samples[len(samples) // 3][:2], label.removesuffix(" = 0")))
    return Figure(
        title(results),
        scanned,
        swept,
        tuple(drawn),
        tuple(unbounded_notes(results, fit)),
        tuple(names) if len(names) > 1 else (),
        x_math=parameter_math(scanned),
        y_math=parameter_math(swept),
        error_bars=True,
    )


def with_energy_crossings(figure: Figure, runs: Mapping[str, Results], fit: Fit) -> Figure:
    """Where the extrapolated energies of the runs cross, at each value of the scan that they share."""
    comparison = compare_runs(runs, fit)
    samples = [Sample(found.scanned or 0.0, found.value, found.uncertainty) for found in comparison.crossings]
    drawn: tuple[Curve, ...] = ()
    if samples:
        x, y, errors, *_ = zip(*samples, strict=True)
        drawn = (Curve("Crossing", x, y, "crossing", joined=False, errors=errors),)
    return replace(figure, curves=(*figure.curves, *drawn), findings=comparison.warnings)


def _boundaries(results: Results, samples: Iterable[Sample], order: int) -> list[list[Sample]]:
    """A phase may end on both sides, so a line joins only the ends that lie alike about its solved points."""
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

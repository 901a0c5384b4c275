"""The place of each result in a run."""

from collections.abc import Iterable
from dataclasses import replace

from ccmengine.model import Job
from ccmengine.records import CriticalPoint, Point
from ccmengine.settings import Sweep


def in_order(
    results: Iterable[Point | CriticalPoint], job: Job
) -> tuple[tuple[Point, ...], tuple[CriticalPoint, ...]]:
    """Points and critical points, each by order, then along the scan, then along the sweep."""
    results, settings = list(results), job.settings
    across, along = _heading(settings.scan), _heading(settings.sweep)
    spans = [span for span in (settings.scan, settings.sweep) if span]
    points = [result for result in results if isinstance(result, Point)]
    folds = [placed(result, job) for result in results if isinstance(result, CriticalPoint)]
    points.sort(
        key=lambda p: (p.order, *(_heading(span) * p.parameters.get(span.parameter, 0) for span in spans))
    )
    folds.sort(key=lambda fold: (fold.order, across * (fold.scanned or 0.0), along * fold.value))
    return tuple(points), tuple(folds)


def placed(fold: CriticalPoint, job: Job) -> CriticalPoint:
    """A fold that was found before the run had a scan lies at the model's own value of that parameter."""
    scan = job.settings.scan
    return (
        replace(fold, scanned=job.model.parameters[scan.parameter]) if scan and fold.scanned is None else fold
    )


def _heading(span: Sweep | None) -> int:
    return -1 if span and span.stop < span.start else 1

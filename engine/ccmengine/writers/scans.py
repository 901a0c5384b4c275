"""The phase boundaries of a scan as a table: a row for each value, with its folds and zero crossings."""

from ccmengine.analysis import (
    DEFAULT_FIT,
    FREE_ANGLE,
    INVERSE,
    Fit,
    Results,
    ZeroCrossing,
    extrapolate,
    fixed,
    fold_limits,
    with_uncertainty,
    zero_crossings,
)
from ccmengine.measurements import symbol
from ccmengine.writers.point_table import MISSING, Row, Table, limit_text

_MOST_ORDERS = 4


def telling_zeros(results: Results, fit: Fit) -> dict[str, list[ZeroCrossing]]:
    """By a heading such as "M = 0". Equivalent sites share one."""
    zeros: dict[str, list[ZeroCrossing]] = {}
    for zero in zero_crossings(results, fit):
        if zero.quantity.removeprefix(INVERSE) in results.telling_quantities:
            zeros.setdefault(f"{symbol(zero.quantity)} = 0", []).append(zero)
    return zeros


def unbounded_notes(results: Results, fit: Fit) -> list[str]:
    """Why a slice has no zero crossing, so that a lack of evidence is not taken for order."""
    places: dict[str, list[str]] = {}
    bounded = {zero.scanned for zero in zero_crossings(results, fit)}
    for value, own in results.slices.items():
        if value not in bounded:
            places.setdefault(_why_unbounded(own, fit), []).append(f"{value:g}")
    return [f"No zero crossing at {results.scanned} = {', '.join(at)}: {why}." for why, at in places.items()]


def _why_unbounded(results: Results, fit: Fit) -> str:
    settings, limits = results.job.settings, extrapolate(results, fit, ["m"])
    if len(results.points) < len(settings.orders) * settings.points_per_order:
        return "the sweep is not finished"
    if results.has_free_angle:
        return FREE_ANGLE
    if results.job.model.units:
        return "the gap is not seen to close" if "gap" in results.quantities else "the gap was not measured"
    values = [limit.value for limit in limits if limit.value is not None]
    if not values:
        return f"M is not extrapolated, as {limits[0].reason}"
    return f"the extrapolated M is {'above' if max(values) > 0 else 'not above'} zero wherever it exists"


def scan_table(results: Results, fit: Fit = DEFAULT_FIT) -> Table:
    swept, zeros = str(results.parameter), telling_zeros(results, fit)
    scale = results.scale(swept)
    folds = [fold for fold in results.critical_points if fold.parameter == swept]
    orders = sorted({fold.order for fold in folds})[-_MOST_ORDERS:]
    limits = {
        value: [x for x in fold_limits(own, fit) if x.quantity == f"{swept}_c" and x.value is not None]
        for value, own in results.slices.items()
    }
    fitted = ["Extrapolated fold"] * any(limits.values())
    rows = []
    for value, own in results.slices.items():
        found = [
            [fixed(x.value, 5, scale) for x in folds if (x.order, x.scanned) == (m, value)] for m in orders
        ]
        found += [[limit_text(limit, scale) for limit in limits[value]] for _ in fitted]
        found += [
            [with_uncertainty(zero.value, zero.uncertainty, scale) for zero in alike if zero.scanned == value]
            for alike in zeros.values()
        ]
        sound = sum(point.status == "converged" and not point.doubt for point in own.points)
        cells = (", ".join(texts) or MISSING for texts in found)
        rows.append(Row("order", (f"{value:.10g}", f"{sound}/{len(own.points)}", *cells)))
    header = (str(results.scanned), "Sound", *(f"{results.label(m)} fold" for m in orders), *fitted, *zeros)
    notes = ["Sound counts the rows that converged and are not doubted."]
    if zeros:
        notes.append("Zeros are those of the extrapolation; their errors include the choice of fit.")
    notes += unbounded_notes(results, fit)
    return Table(f"Boundaries in {swept}, at each {results.scanned}", header, tuple(rows), tuple(notes))

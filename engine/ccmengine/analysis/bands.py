"""The modes of a spectrum: their doubts, and the limit of each band at each momentum."""

from collections.abc import Sequence
from dataclasses import replace

from ccmengine.analysis.forms import DEFAULT_FIT, Fit
from ccmengine.analysis.limits import Extrapolation, limits_of, noted
from ccmengine.analysis.results import MODE_ENERGY, RunData
from ccmengine.analysis.traits import Array
from ccmengine.core.doubts import Doubt, Doubts, Remark, Scope, barring, within
from ccmengine.core.records import Mode, Point, is_clearly_complex
from ccmengine.measurements.measurements import Role
from ccmengine.measurements.scattering import spin_wave_bands

_MAGNON_SHARE = 0.5
_NEGATIVE = -1e-5  # the accuracy of a weight
# On the square lattice and the ferrimagnet, the next order moves a band's limit by more than `auto`'s usual bar.
_AUTO_BAR = 2.0
_GOLDSTONE = 1e-3  # of the energy scale; the root of a rounding error is far larger than the error


def band_limits(results: RunData, fit: Fit = DEFAULT_FIT) -> tuple[Extrapolation, ...]:
    """The limit of the energy at each parameter point, momentum and band, in that order."""
    groups = ((sweep, points) for sweep in results.sweeps.values() for points in sweep.groups.values())
    return tuple(entry for sweep, points in groups for entry in band_limits_at(sweep, fit, points))


def band_limits_at(results: RunData, fit: Fit, points: Sequence[Point]) -> tuple[Extrapolation, ...]:
    """The limit of each mode that the highest order with a spectrum has. `points` are the orders at one point."""
    fit.check(results.quantities, results.orders)
    if results.job.settings.spectrum.powder or not any(point.modes for point in points):
        return ()
    return results.once(_limits, fit, results.position_of(points[0]))


def _limits(results: RunData, fit: Fit, position: float | None) -> tuple[Extrapolation, ...]:
    points = results.groups[position]
    top = next(point for point in reversed(points) if point.modes)
    found = {(point.order, mode.step, mode.band): mode for point in points for mode in point.modes}
    groups = [[_as_row(p, found.get((p.order, mode.step, mode.band))) for p in points] for mode in top.modes]
    # Where spin waves cost nothing, a truncation leaves a gap that closes as 1/m. Elsewhere no law is known.
    is_free = spin_waves_at(results, top, results.path.momenta) < _GOLDSTONE * results.scale(MODE_ENERGY)
    roles: list[Role] = [
        "gap" if results.job.model.units or is_free[mode.step, max(mode.band - 1, 0)] else "other"
        for mode in top.modes
    ]
    entries = []
    for mode, entry in zip(top.modes, limits_of(results, fit, MODE_ENERGY, groups, roles), strict=True):
        placed = replace(entry, momentum=mode.momentum, step=mode.step, band=mode.band)
        fitted = [own for m in entry.orders if (own := found.get((m, mode.step, mode.band)))]
        entries.append(_qualified(placed, fitted))
    return tuple(entries)


def _as_row(point: Point, mode: Mode | None) -> Point:
    """The point with this mode's energy as a quantity, so that it is chosen and fitted like any other."""
    if mode is None:
        return point
    bars = barring(point.doubts)
    if not bars and Doubt.COMPLEX in mode_doubts(mode):
        bars = (Doubt.COMPLEX_ENERGY,)
    doubts = (*bars, *within(Scope.VALUE, point.doubts))
    return replace(point, values={**point.values, MODE_ENERGY: mode.energy}, doubts=doubts)


def _qualified(entry: Extrapolation, fitted: Sequence[Mode]) -> Extrapolation:
    """The limit with the wider uncertainty of a band, and with the doubts of the modes that were fitted."""
    if entry.uncertainty is None:
        return entry
    imaginary = max(abs(mode.imaginary) for mode in fitted)
    uncertainty = entry.uncertainty * (_AUTO_BAR if entry.form == "auto" else 1.0) + imaginary
    remarks = [Remark("the error includes a small imaginary part")] if imaginary else []
    if any(Doubt.MANY_FLIP in mode_doubts(mode) for mode in fitted):
        remarks.append(Remark(f"doubtful, as the mode is {Doubt.MANY_FLIP} at some order", Doubt.DOUBTFUL))
    return noted(replace(entry, limit=replace(entry.limit, uncertainty=uncertainty)), *remarks)


def mode_doubts(mode: Mode) -> Doubts:
    is_magnon = mode.band > 0 and mode.one_flip_share >= _MAGNON_SHARE
    raised = {
        Doubt.MANY_FLIP: not is_magnon,
        Doubt.COMPLEX: is_clearly_complex(complex(mode.energy, mode.imaginary)),
        Doubt.NEGATIVE_WEIGHT: min(mode.weight, mode.weight_minus, mode.weight_plus) < _NEGATIVE,
    }
    return tuple(doubt for doubt, applies in raised.items() if applies)


def spin_waves_at(results: RunData, point: Point, momenta: Array) -> Array:
    """The energies of linear spin-wave theory as [momentum, band]; NaN where the model state is unstable."""
    values = {**results.job.model.parameters, **results.given_parameters(point)}
    return spin_wave_bands(results.job.model, values, momenta, results.job.settings.spectrum.in_laboratory)[0]

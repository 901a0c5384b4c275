"""Figures of a spectrum: the bands, their weights and the structure factor along the path, and the map."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ccmengine.analysis.bands import LIMIT, band_limits_at, best_spectrum, mode_doubts, spin_waves_at
from ccmengine.analysis.forms import Fit
from ccmengine.analysis.limits import Extrapolation
from ccmengine.analysis.results import RunData
from ccmengine.core.records import Point
from ccmengine.writers.spectra import (
    band_notes,
    flag_notes,
    intensity_map,
    mapped_point,
    momentum_notes,
    momentum_text,
)
from ccmtui._figures.figure import Curve, Figure, Image
from ccmtui._figures.series import Sample, curves, limit_sample, point_notes, title, unit_math, with_unit

# By name: the field of a mode that is drawn, the axis label, and that in TeX.
_ORDINATES = {
    "spectrum": ("energy", "energy", r"\omega"),
    "spectrum:weight": ("weight", "weight", ""),
    "spectrum:intensity": ("intensity", "intensity", ""),
    "structure_factor": ("structure_factor", "S(k)", r"S(\mathbf{k})"),
    "intensity": ("energy", "energy", r"\omega"),
}
INTENSITY_MAP = "intensity"
SPECTRUM_PLOTS = {
    "spectrum": "Bands against k",
    "spectrum:weight": "Weights against k",
    "structure_factor": "S(k) against k",
    INTENSITY_MAP: "Map of intensity",
    "spectrum:intensity": "Intensities against k",
}
_WAVE_SAMPLES = 240


def spectrum_plots(results: RunData) -> list[str]:
    """The names of the plots of the spectrum that are worth offering, the default first."""
    if not results.job.settings.has_spectrum:
        return []
    if results.job.settings.spectrum.powder:
        return [INTENSITY_MAP]
    is_old = any(mode.intensity is None for point in results.points for mode in point.modes[:1])
    names = [name for name in SPECTRUM_PLOTS if not (is_old and INTENSITY_MAP in name)]
    if results.turns_with_spins:
        return [name for name in names if name != INTENSITY_MAP]
    return sorted(names, key=lambda name: name != INTENSITY_MAP) if results.job.model.is_material else names


def spectrum_figure(results: RunData, name: str, fit: Fit, at: float | None, width: object) -> Figure:
    """One of the SPECTRUM_PLOTS. `width` is the resolution of the map."""
    field, y_label, y_math = _ORDINATES[name]
    points = results.points_at(at)
    figure = Figure(title(results, points[0] if points else None), "k", y_label, (), y_math=y_math)
    if name == INTENSITY_MAP:
        figure = _with_map(figure, results, fit, at, width)
    else:
        figure = _with_orders(figure, results, fit, at, field)
    figure = _with_momenta(figure, results)
    return with_unit(figure, results.job.model.energy_unit) if field == "energy" else figure


def _with_orders(figure: Figure, results: RunData, fit: Fit, at: float | None, field: str) -> Figure:
    """The limit, and a curve for each order. Energies also have spin-wave theory and the weights."""
    points = results.points_at(at)
    solved = [point for point in points if point.modes]
    drawn = [curve for point in solved for curve in curves(point.scheme, _branches(results, point, field))]
    notes = point_notes(points)
    if (best := best_spectrum(results, fit, at)) and field != "structure_factor":
        limits = band_limits_at(results, fit, points)
        drawn = _limit_curves(results, limits, field) + drawn
        if field == "energy":
            drawn += _spin_waves(results, best) + _weights(results, best)
        notes = [*flag_notes(solved), *notes, *band_notes(limits)]
        figure = replace(figure, minor=frozenset(point.scheme for point in solved[:-1]))
    return replace(figure, curves=tuple(drawn), notes=tuple(notes))


def _limit_curves(results: RunData, limits: Sequence[Extrapolation], field: str) -> list[Curve]:
    distances, samples = results.path.distances.tolist(), {}
    for entry in limits:
        sample = limit_sample(distances[entry.step or 0], entry)
        if field != "energy":
            value, error = getattr(entry, field), getattr(entry, f"{field}_uncertainty")
            sample = Sample(sample.x) if value is None else sample._replace(y=value, error=error)
        samples[entry.band or 0, entry.step or 0] = sample
    return curves(LIMIT, _by_band(samples, distances), "limit")


def _with_map(figure: Figure, results: RunData, fit: Fit, at: float | None, width: object) -> Figure:
    """The intensity of the limit, or of one order. Along a path, it lies behind their bands and spin-wave theory."""
    if not results.turns_with_spins and not any(point.modes for point in results.points_at(at)):
        return figure
    found, point, model = (
        intensity_map(results, fit, at, width),
        mapped_point(results, fit, at),
        results.job.model,
    )
    limits = band_limits_at(results, fit, results.points_at(at))
    # The brightest few momenta are cut down, since the intensity of a Goldstone mode grows without bound.
    full = float(np.quantile(np.nan_to_num(found.intensity).max(axis=1), 0.85)) or 1.0
    image = Image(f"{point.scheme} intensity", found.distances, found.energies, found.intensity, full)
    notes = (
        *point_notes([point]),
        *(band_notes(limits) if point.scheme == LIMIT else _soft_mode_notes(results, point, found.width)),
        f"Gaussian of full width {found.width:.3g} {model.energy_unit}".strip() + ".",
        *flag_notes([point]),
    )
    if point.doubt:
        figure = replace(figure, title=f"{figure.title}, doubtful")
    if not results.job.settings.spectrum.powder:
        drawn = *curves(point.scheme, _branches(results, point, "energy")), *_spin_waves(results, point)
        figure = replace(figure, curves=drawn, minor=frozenset([point.scheme]))
    return replace(figure, notes=notes, image=image)


def _with_momenta(figure: Figure, results: RunData) -> Figure:
    """The x axis: the path with its corners, or the length of a powder's momentum."""
    spectrum, unit = results.job.settings.spectrum, "1/Å" if results.job.model.has_ions else "rad/length"
    if spectrum.powder:
        return replace(figure, x_label=f"|Q|, {unit}")
    distances, unit = results.path.distances.tolist(), "r.l.u." if spectrum.cell else unit
    return replace(
        figure,
        x_label=f"k, {unit}",
        notes=(*figure.notes, *momentum_notes(results)),
        x_math=rf"\mathbf{{k}}\ ({unit_math(unit)})",
        x_ticks=tuple((distances[step], _in_greek(label)) for step, label in results.path.labels.items()),
        x_names={x: _in_greek(momentum_text(results, step)) for step, x in enumerate(distances)},
    )


def _soft_mode_notes(results: RunData, point: Point, width: float) -> list[str]:
    """Warns of a false gap. The map of one order has no error bar, and its largest error is in its lowest mode."""
    lowest = min(point.modes, key=lambda mode: mode.energy)
    wave = spin_waves_at(results, point, np.array([lowest.momentum]))[0, 0]
    both = f"{lowest.energy:.3g} here, {wave if wave > width / 100 else 0:.3g} in spin-wave theory"
    return [f"Truncation raises a soft mode: {both}."] if lowest.energy - wave > width else []


def _in_greek(label: str) -> str:
    return "Γ" if label == "G" else label.replace("pi", "π").replace(", ", ",")


def _branches(results: RunData, point: Point, field: str) -> list[list[Sample]]:
    is_static, distances = field == "structure_factor", results.path.distances.tolist()
    samples = {
        (1 if is_static else mode.band, mode.step): Sample(
            distances[mode.step],
            np.nan if getattr(mode, field) is None else getattr(mode, field),
            doubtful=bool(point.doubt or (mode_doubts(mode) and not is_static)),
        )
        for mode in point.modes
    }
    return _by_band(samples, distances)


def _by_band(samples: dict[tuple[int, int], Sample], distances: Sequence[float]) -> list[list[Sample]]:
    """A branch for each band, from samples by band and step. Its line breaks where it has none."""
    bands = sorted({band for band, _ in samples})
    return [[samples.get((band, step), Sample(x)) for step, x in enumerate(distances)] for band in bands]


def _spin_waves(results: RunData, point: Point) -> list[Curve]:
    path = results.path
    between = np.linspace(0, path.distances[-1], _WAVE_SAMPLES)
    apart = np.abs(between[:, None] - path.distances).min(axis=1) > 1e-9 * path.distances[-1]
    x = np.unique(np.r_[path.distances, between[apart]])
    momenta = np.transpose([np.interp(x, path.distances, along) for along in path.momenta.T])
    bands = spin_waves_at(results, point, momenta).T.tolist()
    return curves("Spin waves", [list(map(Sample, x.tolist(), band)) for band in bands], "exact")


def _weights(results: RunData, point: Point) -> list[Curve]:
    """Marks of the weights on the bands. Degenerate modes share a mark."""
    places: dict[tuple[float, float], float] = {}
    for mode in (mode for mode in point.modes if np.isfinite(mode.weight)):
        place = float(results.path.distances[mode.step]), float(f"{mode.energy:.6g}")
        places[place] = places.get(place, 0.0) + mode.weight
    x, y = zip(*places, strict=True) if places else ((), ())
    return [Curve("Weight", x, y, "weight", joined=False, weights=tuple(places.values()))]

"""A spectrum along its path: the bands, their weights, and the static structure factor."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ccmengine.analysis import Extrapolation, Fit, Results, band_limits_at, mode_doubts, spin_waves_at
from ccmengine.core.records import Point
from ccmengine.writers import (
    band_notes,
    flag_notes,
    intensity_map,
    mapped_point,
    momentum_notes,
    momentum_text,
    point_note,
)
from ccmtui._figures.figure import Curve, Figure, Image
from ccmtui._figures.series import Sample, curves, limit_sample, title, unit_math

# By name: the field of a mode that is drawn, the axis label, and that in TeX.
_ORDINATES = {
    "spectrum": ("energy", "energy", r"\omega"),
    "spectrum:weight": ("weight", "weight", ""),
    "spectrum:intensity": ("intensity", "intensity", ""),
    "structure_factor": ("structure_factor", "S(k)", r"S(\mathbf{k})"),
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


def spectrum_plots(results: Results) -> list[str]:
    """The names of those worth offering, the default first."""
    if not results.job.settings.has_spectrum:
        return []
    if results.job.settings.spectrum.powder:
        return [INTENSITY_MAP]
    is_old = any(mode.intensity is None for point in results.points for mode in point.modes[:1])
    names = [name for name in SPECTRUM_PLOTS if not (is_old and INTENSITY_MAP in name)]
    if results.turns_with_spins:
        return [name for name in names if name != INTENSITY_MAP]
    return sorted(names, key=lambda name: name != INTENSITY_MAP) if results.job.model.is_material else names


def map_of_intensity(results: Results, at: float | None, width: object) -> Figure:
    if not results.turns_with_spins and not any(point.modes for point in results.points_at(at)):
        return Figure(title(results), "k", "energy", ())
    found, point, model = intensity_map(results, at, width), mapped_point(results, at), results.job.model
    # The brightest few momenta are cut down, since the intensity of a Goldstone mode grows without bound.
    full = float(np.quantile(np.nan_to_num(found.intensity).max(axis=1), 0.85)) or 1.0
    image = Image(f"{point.scheme} intensity", found.distances, found.energies, found.intensity, full)
    notes = [
        *_soft_mode_notes(results, point, found.width),
        f"Gaussian of full width {found.width:.3g} {model.energy_unit}".strip() + ".",
        *flag_notes([point]),
    ]
    notes = [f"{point.scheme}: {point_note(point)}"] * bool(point_note(point)) + notes
    heading = title(results, point) + ", doubtful" * bool(point.doubt)
    if results.job.settings.spectrum.powder:
        label = f"|Q|, {_inverse_length(results)}"
        return Figure(heading, label, "energy", (), tuple(notes), y_math=r"\omega", image=image)
    bands = curves(point.scheme, _branches(results, point, "energy"))
    drawn = (*bands, *_spin_waves(results, point))
    figure = _along_path(results, heading, ("energy", r"\omega"), drawn, notes)
    return replace(figure, image=image, minor=frozenset([point.scheme]))


def _soft_mode_notes(results: Results, point: Point, width: float) -> list[str]:
    """A map shows one order with no error bar, and that order's largest error is in its lowest mode."""
    lowest = min(point.modes, key=lambda mode: mode.energy)
    wave = spin_waves_at(results, point, np.array([lowest.momentum]))[0, 0]
    both = f"{lowest.energy:.3g} here, {wave * (wave > width / 100):.3g} in spin-wave theory"
    return [f"Truncation raises a soft mode: {both}."] if lowest.energy - wave > width else []


def against_momentum(results: Results, name: str, fit: Fit, at: float | None) -> Figure:
    field, y_label, y_math = _ORDINATES[name]
    everything = results.points_at(at)
    points = [point for point in everything if point.modes]
    drawn = [curve for p in points for curve in curves(p.scheme, _branches(results, p, field))]
    notes = flag_notes(points) if field != "structure_factor" else []
    notes += [f"{point.scheme}: {point_note(point)}" for point in everything if point_note(point)]
    if points and field == "energy":
        limits = band_limits_at(results, fit, everything)
        drawn += curves("Extrapolated", _limit_branches(results, limits), "limit")
        drawn += _spin_waves(results, points[-1]) + _weights(results, points[-1])
        notes += band_notes(limits)
    heading = title(results, everything[0] if everything else None)
    figure = _along_path(results, heading, (y_label, y_math), drawn, notes)
    return replace(figure, minor=frozenset(point.scheme for point in points[:-1] if field == "energy"))


def _inverse_length(results: Results) -> str:
    return "1/Å" if results.job.model.has_ions else "rad/length"


def _along_path(
    results: Results, heading: str, ordinate: tuple[str, str], drawn: Sequence[Curve], notes: Sequence[str]
) -> Figure:
    path, distances = results.path, results.path.distances.tolist()
    unit = "r.l.u." if results.job.settings.spectrum.cell else _inverse_length(results)
    return Figure(
        heading,
        f"k, {unit}",
        ordinate[0],
        tuple(drawn),
        (*notes, *momentum_notes(results)),
        x_math=rf"\mathbf{{k}}\ ({unit_math(unit)})",
        y_math=ordinate[1],
        x_ticks=tuple((distances[step], _in_greek(label)) for step, label in path.labels.items()),
        x_names={x: _in_greek(momentum_text(results, step)) for step, x in enumerate(distances)},
    )


def _in_greek(label: str) -> str:
    return "Γ" if label == "G" else label.replace("pi", "π").replace(", ", ",")


def _branches(results: Results, point: Point, field: str) -> list[list[Sample]]:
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


def _limit_branches(results: Results, limits: Iterable[Extrapolation]) -> list[list[Sample]]:
    distances = results.path.distances.tolist()
    samples = {}
    for limit in limits:
        samples[limit.band or 0, limit.step or 0] = limit_sample(distances[limit.step or 0], limit)
    return _by_band(samples, distances)


def _by_band(samples: dict[tuple[int, int], Sample], distances: Sequence[float]) -> list[list[Sample]]:
    """From samples by band and step. A band's line breaks where it has none."""
    bands = sorted({band for band, _ in samples})
    return [[samples.get((band, step), Sample(x)) for step, x in enumerate(distances)] for band in bands]


def _spin_waves(results: Results, point: Point) -> list[Curve]:
    path = results.path
    between = np.linspace(0, path.distances[-1], _WAVE_SAMPLES)
    apart = np.abs(between[:, None] - path.distances).min(axis=1) > 1e-9 * path.distances[-1]
    x = np.unique(np.r_[path.distances, between[apart]])
    momenta = np.transpose([np.interp(x, path.distances, along) for along in path.momenta.T])
    bands = spin_waves_at(results, point, momenta).T.tolist()
    return curves("Spin waves", [list(map(Sample, x.tolist(), band)) for band in bands], "exact")


def _weights(results: Results, point: Point) -> list[Curve]:
    """On the bands of one order. Degenerate modes share a mark."""
    places: dict[tuple[float, float], float] = {}
    for mode in point.modes:
        place = float(results.path.distances[mode.step]), float(f"{mode.energy:.6g}")
        places[place] = places.get(place, 0.0) + mode.weight
    x, y = zip(*places, strict=True)
    return [Curve("Weight", x, y, "weight", joined=False, weights=tuple(places.values()))]

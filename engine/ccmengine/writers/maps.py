"""The intensity over momentum and energy, broadened as an instrument would broaden it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccmengine.analysis import MODE_ENERGY, Array, Results
from ccmengine.core.errors import InputError
from ccmengine.core.records import Mode, Point
from ccmengine.model import SHELLS, read_number

_COLUMNS, _ROWS = 240, 160
_USUAL_WIDTH = 0.04  # of the highest energy
_FULL_WIDTH = np.sqrt(8 * np.log(2))  # of a Gaussian at half its height, in standard deviations


@dataclass(frozen=True, eq=False)
class IntensityMap:
    """`intensity[i, j]` is per site and unit of energy, at `distances[i]` and `energies[j]`.

    A distance runs along the path, or for a powder is the length of the momentum. Each mode of the order `scheme`
    is a Gaussian in energy with the full `width` at half its height.
    """

    scheme: str
    width: float
    distances: Array
    energies: Array
    intensity: Array


def mapped_point(results: Results, at: float | None) -> Point:
    """The highest order that has a spectrum."""
    points = [point for point in results.points_at(at) if point.modes]
    if results.turns_with_spins:
        advice = "run it with --frame laboratory"
        raise InputError(
            f"a map needs the laboratory's momenta, and this spiral has its own; {advice}", key="plot"
        )
    if not points:
        cure = (
            "none is solved at this point" if results.job.settings.has_spectrum else "add --measure spectrum"
        )
        raise InputError(f"a map needs a spectrum; {cure}", key="plot")
    if points[-1].modes[0].intensity is None:
        raise InputError(
            "an earlier version stored this spectrum, without intensities; run it again", key="plot"
        )
    return points[-1]


def intensity_map(results: Results, at: float | None = None, width: object = None) -> IntensityMap:
    point, spectrum = mapped_point(results, at), results.job.settings.spectrum
    lowest, highest = (pick(mode.energy for mode in point.modes) for pick in (min, max))
    highest = max(highest, 1e-3 * results.scale(MODE_ENERGY))
    full = _USUAL_WIDTH * highest if width is None else read_number(width, "width")
    if not highest / 1000 <= full <= 100 * highest:
        raise InputError(
            f"the width must lie between {highest / 1000:.2g} and {100 * highest:.2g}", key="width"
        )
    low, high = min(lowest - 2 * full, 0.0) if lowest < 0 else 0.0, highest + 2 * full
    energies = np.linspace(low, high, max(_ROWS, int(3 * (high - low) / full)))

    def broadened(centres: Array, strengths: Array) -> Array:
        deviation = full / _FULL_WIDTH
        shapes = (
            np.exp(-0.5 * ((energies - centres[:, None]) / deviation) ** 2) / deviation / np.sqrt(2 * np.pi)
        )
        return np.nan_to_num(strengths[:, None] * shapes)

    places = results.path.distances
    bands = _by_band(point.modes, len(places))
    if spectrum.powder:
        step = spectrum.powder / (spectrum.points or SHELLS)
        distances = np.linspace(step, spectrum.powder, _COLUMNS // 2)
        solved = np.isfinite(bands[:, 0]).any(axis=0)
        shares = solved * np.exp(-2 * ((distances[:, None] - places) / step) ** 2)
        totals = shares.sum(axis=1, keepdims=True)
        values = shares / np.where(totals > 0, totals, np.nan) @ sum(broadened(*band) for band in bands)
    else:
        distances = np.linspace(0, places[-1], _COLUMNS if places[-1] else 1)
        values = np.sum(
            [broadened(*(np.interp(distances, places, x) for x in band)) for band in bands], axis=0
        )
    return IntensityMap(point.scheme, full, distances, energies, values)


def _by_band(modes: Sequence[Mode], steps: int) -> Array:
    """[band, energy or intensity, step]; NaN where a band has no mode."""
    bands = np.full((1 + max(mode.band for mode in modes), 2, steps), np.nan)
    for mode in modes:
        bands[mode.band, :, mode.step] = mode.energy, mode.intensity
    return bands


def map_records(results: Results, at: float | None, width: object) -> Iterator[dict[str, Any]]:
    found = intensity_map(results, at, width)
    head = {"scheme": found.scheme, **results.given_parameters(mapped_point(results, at))}
    keys = [results.free_key(name) for name in ("distance", "energy", "intensity", "width")]
    for distance, column in zip(found.distances.tolist(), found.intensity.tolist(), strict=True):
        for energy, value in zip(found.energies.tolist(), column, strict=True):
            yield head | dict(zip(keys, (distance, energy, value, found.width), strict=True))

"""A spectrum as it is shown: a table of the corners of its path, its notes, and the map of its intensity."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby, product

import numpy as np

from ccmengine.analysis.bands import LIMIT, band_limits_at, best_spectrum, mode_doubts
from ccmengine.analysis.forms import DEFAULT_FIT, FORMULAS, Fit
from ccmengine.analysis.limits import Extrapolation, Uncorrected
from ccmengine.analysis.maps import Mapped, mapped_spectrum
from ccmengine.analysis.results import MODE_ENERGY, RunData
from ccmengine.core.arrays import Array
from ccmengine.core.doubts import Doubt, Scope, within
from ccmengine.core.errors import InputError
from ccmengine.core.problem import Site
from ccmengine.core.records import Mode, Point
from ccmengine.core.text import fixed, with_uncertainty
from ccmengine.measurements.domains import domain_turns
from ccmengine.model.hamiltonian.frames import spin_directions, turns
from ccmengine.model.lattice.geometry import HOME, cartesian_momenta, home_positions
from ccmengine.model.lattice.momenta import corners_text, file_cell, rlu_text
from ccmengine.model.values import read_number
from ccmengine.writers.table import MISSING, Row, Table, limit_text, marked

_MOST_ORDERS = 3
_DECIMALS = 5
_LEAST_SHOWN = 1e-4  # error of a weight, which sets its last digit
_FAINT = 0.2  # of the median structure factor; where there is less, the share of it does not matter
_TURNING = "Momenta are those of the frame that turns with the spins."
_COLUMNS, _ROWS = 240, 160  # of a map
_USUAL_WIDTH = 0.04  # of the highest energy
_FULL_WIDTH = np.sqrt(8 * np.log(2))  # of a Gaussian at half its height, in standard deviations


def spectrum_table(results: RunData, fit: Fit = DEFAULT_FIT, at: float | None = None) -> Table | None:
    """A row for each band at each corner, at one point. Degenerate bands share one and add their weights."""
    points = results.points_at(at)
    shown = [point for point in points if point.modes][-_MOST_ORDERS:]
    if not shown:
        return None
    best, limits = best_spectrum(results, fit, at) or shown[-1], band_limits_at(results, fit, points)
    if not results.path.labels:
        return _range_table(results, [best, *shown] if best.scheme == LIMIT else shown, limits)
    path, scale = results.path, results.scale(MODE_ENERGY)
    corners = {label: step for step, label in reversed(path.labels.items())}
    limits = tuple(entry for entry in limits if entry.step in corners.values())
    strengths = ["weight", "intensity"] if results.job.model.is_material else ["weight"]
    waves = [] if results.job.model.units else ["LSWT"]

    def energies(entry: Extrapolation) -> tuple[int, tuple[str, ...]]:
        wave = MISSING if entry.spin_wave_energy is None else fixed(entry.spin_wave_energy, 4, scale)
        orders = (_energy_text(point, entry.modes.get(point.order), scale) for point in shown)
        return entry.step or 0, (limit_text(entry, scale), *orders, *(wave for _ in waves))

    rows = []
    for (step, cells), own in groupby(limits, energies):
        alike = list(own)
        bands = "-".join(dict.fromkeys(str(entry.band) for entry in (alike[0], alike[-1])))
        totals = (_strength_text(alike, name, shown[-1].order) for name in strengths)
        rows.append(Row((path.labels[step], bands, *cells, *totals)))
    lowest = min(best.modes, key=lambda mode: mode.energy)
    notes = [
        *(f"{name} is linear spin-wave theory." for name in waves),
        f"Weights are those of {'the limit' if best.scheme == LIMIT else shown[-1].scheme}. The lowest energy on the "
        f"path is {fixed(lowest.energy, _DECIMALS, scale)}, at k = {momentum_text(results, lowest.step)}.",
        *_notes(results, shown, limits),
    ]
    title = "Spectrum"
    if len(path.momenta) > len(path.labels):
        title += f" at the corners of a path of {len(path.momenta)} momenta"
    header = ("k", "Band", LIMIT, *(point.scheme for point in shown), *waves, *map(str.capitalize, strengths))
    return Table(header, rows, title, notes)


def _strength_text(entries: Sequence[Extrapolation], name: str, top: int) -> str:
    """The weight or intensity of degenerate modes together: that of the limit, or without one of the `top` order."""
    own = [getattr(entry.modes[top], name) for entry in entries]
    if None in own or entries[0].value is None:
        return MISSING if None in own else fixed(sum(own), 4)
    values, errors = ([getattr(entry, key) for entry in entries] for key in (name, f"{name}_uncertainty"))
    if None in values:
        return "diverges" if entries[0].limit.convergence in ("exact", "harmonic") else MISSING
    return with_uncertainty(sum(values), max(sum(errors), _LEAST_SHOWN))


def _energy_text(point: Point, mode: Mode | None, scale: float) -> str:
    return marked(fixed(mode.energy, _DECIMALS, scale), point.doubt or mode_doubts(mode)) if mode else MISSING


def _range_table(results: RunData, points: Sequence[Point], limits: Sequence[Extrapolation]) -> Table:
    """The table of a powder or a plane, which have too many momenta to list."""
    scale, count, rows = results.scale(MODE_ENERGY), len(results.path.momenta), []
    for point in points:
        energies = [mode.energy for mode in point.modes]
        mean = float(np.nansum([mode.intensity or 0.0 for mode in point.modes])) / count
        ends = (marked(fixed(x, _DECIMALS, scale), point.doubt) for x in (min(energies), max(energies)))
        rows.append(Row((point.scheme, *ends, fixed(mean, 4))))
    reach = results.job.settings.spectrum.powder
    title = f"Powder up to {reach:g} radians per unit length" if reach else f"Plane of {count} momenta"
    advice = "`ccmtui plot` draws the map." if reach else "`ccmtui plot --energy E` draws a slice."
    notes = *_notes(results, [x for x in points if x.scheme != LIMIT], limits), advice
    return Table(("", "Lowest energy", "Highest", "Mean intensity"), rows, title, notes)


def _notes(results: RunData, orders: Sequence[Point], limits: Sequence[Extrapolation]) -> list[str]:
    """What the listed modes leave out of the structure factor and the domains, their doubts, and their limits."""
    point = orders[-1]
    weights, totals = np.zeros((2, len(results.path.momenta)))
    for mode in point.modes:
        weights[mode.step] += mode.weight
        totals[mode.step] = mode.structure_factor
    notes, is_bright = [], totals > _FAINT * np.median(totals)
    if is_bright.any():
        shares = weights[is_bright] / totals[is_bright]
        span = " to ".join(dict.fromkeys(f"{x:.0%}" for x in (shares.min(), shares.max())))
        notes.append(f"At {point.scheme} the listed modes hold {span} of the structure factor.")
    if domain := domain_text(results, point):
        notes.append(f"The modes are those of {domain}. Maps average over all.")
    return [*notes, *flag_notes(orders), *momentum_notes(results), *band_notes(limits)]


def domain_text(results: RunData, point: Point) -> str:
    """Which of the crystal's domains the model state is, by its Bragg peak and its spins. Empty if it has no other."""
    model, values = results.job.model, {**point.parameters, **results.optima_of(point)}
    if (count := len(domain_turns(results.job, point.parameters))) == 1:
        return ""
    if not model.lone_sites:
        return f"1 domain of {count}: that with the units of the model state"
    spins = spin_directions(model, values, [Site(basis, HOME) for basis in model.lone_sites])
    waves = 2 * np.pi * np.array(list(product(range(-2, 3), repeat=model.dimension))) + turns(model, values)
    momenta = cartesian_momenta(model, waves)
    peaks = np.exp(1j * momenta @ home_positions(model)[list(model.lone_sites)].T) @ spins
    ranks = [-momenta.sum(axis=1), np.linalg.norm(momenta, axis=1), -np.linalg.norm(peaks, axis=1)]
    best = np.lexsort(np.round(ranks, 3))[0]
    along = ", ".join(f"{x + 0.0:g}" for x in spins[0].round(2))
    peak = rlu_text(file_cell(results.job), momenta[best])
    return f"1 domain of {count}: that with a Bragg peak at {peak} r.l.u. and its first spin along ({along})"


def momentum_text(results: RunData, step: int) -> str:
    """A momentum of the path: the name of a corner, or else its components."""
    path, cell = results.path, results.job.settings.spectrum.cell
    if cell:
        return path.labels.get(step) or rlu_text(cell, path.momenta[step])
    axes = max([1, *(axis + 1 for axis in range(3) if path.momenta[:, axis].any())])
    shown = path.momenta[step, : max(axes, results.job.model.dimension)]
    return path.labels.get(step) or f"({', '.join(f'{x:.4g}' for x in shown)})"


def momentum_notes(results: RunData) -> list[str]:
    turning = [_TURNING] if results.turns_with_spins else []
    return [corners_text(results.job), *turning] if results.path.labels else []


def flag_notes(points: Sequence[Point]) -> list[str]:
    notes = []
    for flag in within(Scope.MODE, Doubt):
        counts = {point.scheme: sum(flag in mode_doubts(mode) for mode in point.modes) for point in points}
        if listed := ", ".join(f"{count} in {scheme}" for scheme, count in counts.items() if count):
            notes.append(f"Marked as {flag} modes ({listed}): {flag.meaning}.")
    return notes


def band_notes(limits: Sequence[Extrapolation]) -> list[str]:
    """How the bands were extrapolated, once for each form, and why any was not."""
    ways = dict.fromkeys((entry.form, entry.orders) for entry in limits if not entry.reason)
    reasons = dict.fromkeys(entry.reason for entry in limits if entry.reason)
    notes = [
        f"Bands extrapolated by {form if form == 'auto' else FORMULAS[form]} from m = {', '.join(map(str, orders))}."
        for form, orders in ways
    ]
    remarks = dict.fromkeys(x.text for entry in limits for x in entry.remarks if isinstance(x, Uncorrected))
    notes += [f"{text[0].upper()}{text[1:]}." for text in remarks]
    if any(form != "auto" for form, _ in ways):
        notes.append("Their errors are those of this form alone.")
    return notes + [f"{'Some modes' if ways else 'Bands'} not extrapolated: {why}." for why in reasons]


@dataclass(frozen=True, eq=False)
class IntensityMap:
    """The intensity over momentum and energy, broadened as an instrument would broaden it.

    `intensity[i, j]` is per site and unit of energy, at `distances[i]` and `energies[j]`.
    A distance runs along the path, or for a powder is the length of the momentum. Each mode is a Gaussian in
    energy with the full `width` at half its height. `scheme` is that of one order, or "Extrapolated" for the limit.
    """

    scheme: str
    width: float
    distances: Array
    energies: Array
    intensity: Array


@dataclass(frozen=True, eq=False)
class IntensitySlice:
    """The intensity on a plane at one `energy`. `intensity[i, j]` is at the Cartesian `momenta[i, j]`.

    The other fields are as in an IntensityMap.
    """

    scheme: str
    width: float
    energy: float
    momenta: Array
    intensity: Array


def intensity_map(
    results: RunData, fit: Fit = DEFAULT_FIT, at: float | None = None, width: object = None
) -> IntensityMap:
    mapped, spectrum = mapped_spectrum(results, fit, at), results.job.settings.spectrum
    if spectrum.plane:
        raise InputError("this spectrum lies on a plane, and has slices; give an energy", key="energy")
    centres = mapped.powder[1] if spectrum.powder else mapped.solved[0]
    lowest, highest, full = _energy_range(mapped, centres, width)
    low, high = lowest - 2 * full if lowest < 0 else 0.0, highest + 2 * full
    energies = np.linspace(low, high, max(_ROWS, int(3 * (high - low) / full)))
    if spectrum.powder:
        distances, _, sums = mapped.powder
        values = sums @ _gaussian(energies - centres[:, None], full)
    else:
        places = results.path.distances
        distances = np.linspace(0, places[-1], _COLUMNS if places[-1] else 1)
        values = np.zeros((len(distances), len(energies)))
        for x, y in mapped.solved.transpose(1, 3, 0, 2).reshape(-1, 2, len(places)):
            if (known := np.isfinite(y)).any():  # an intensity diverges at a Bragg peak
                # Intensity times energy changes slowly, even there.
                band = np.interp(distances, places, x)[:, None]
                moments = np.interp(distances, places[known], (y * (np.abs(x) + full))[known])[:, None]
                values += np.nan_to_num(_gaussian(energies - band, full) * moments / (np.abs(band) + full))
        values /= len(mapped.momenta)
    return IntensityMap(mapped.point.scheme, full, distances, energies, values)


def intensity_slice(
    results: RunData,
    fit: Fit = DEFAULT_FIT,
    at: float | None = None,
    width: object = None,
    energy: object = None,
) -> IntensitySlice:
    """The slice at an energy, which by default is halfway up the bands."""
    if not results.job.settings.spectrum.plane:
        raise InputError('a slice needs a run on a plane, as with --plane "0,0; 2pi,0; 0,2pi"', key="energy")
    mapped = mapped_spectrum(results, fit, at)
    lowest, highest, full = _energy_range(mapped, mapped.solved[0], width)
    level = float(f"{(lowest + highest) / 2:.3g}") if energy is None else read_number(energy, "energy")
    if not lowest - 3 * full <= level <= highest + 3 * full:
        message = f"no mode lies near {level:g}; on this plane they reach from {lowest:.4g} to {highest:.4g}"
        raise InputError(message, key="energy")
    momenta, (energies, intensities) = mapped.plane
    values = (intensities * _gaussian(level - energies, full)).sum(axis=-1).mean(axis=0)
    return IntensitySlice(mapped.point.scheme, full, level, momenta, values)


def _energy_range(mapped: Mapped, energies: Array, width: object) -> tuple[float, float, float]:
    """The lowest and the highest of some energies, and the width that was asked for or suits them."""
    highest = max(float(np.nanmax(energies)), 1e-3 * mapped.results.scale(MODE_ENERGY))
    full = _USUAL_WIDTH * highest if width is None else read_number(width, "width")
    if not highest / 1000 <= full <= 100 * highest:
        message = f"the width must lie between {highest / 1000:.2g} and {100 * highest:.2g}"
        raise InputError(message, key="width")
    return float(np.nanmin(energies)), highest, full


def _gaussian(offsets: Array, full_width: float) -> Array:
    deviation = full_width / _FULL_WIDTH
    return np.exp(-0.5 * (offsets / deviation) ** 2) / (deviation * np.sqrt(2 * np.pi))

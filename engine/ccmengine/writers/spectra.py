"""A spectrum as the records of an export, and as a table of the corners of its path."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

from ccmengine.analysis import (
    DEFAULT_FIT,
    FORMULAS,
    MODE_ENERGY,
    Extrapolation,
    Fit,
    Results,
    band_limits,
    band_limits_at,
    fixed,
    mode_doubts,
    spin_waves_at,
)
from ccmengine.core.doubts import (
    Doubt,
    Scope,
    within,
)
from ccmengine.core.records import COMPONENTS, Mode, Point
from ccmengine.model import corners_text, in_rlu, rlu_text
from ccmengine.writers.point_table import MISSING, Row, Table, limit_text

AXES = ("kx", "ky", "kz")
FIT_COLUMNS = ("value", "uncertainty", "exponent", "convergence", "reason", "note")
SEEN = (*COMPONENTS, "intensity")
_MOST_ORDERS = 3
_DECIMALS = 5


def mode_columns(results: Results) -> list[str]:
    own = (*AXES, "band", *_numbers_of_modes(results))
    more = ("step", "distance", "label", "flags", "doubt", *SEEN, *_indices(results))
    return ["scheme", "order", *results.job.model.parameters, *map(results.free_key, (*own, *more))]


def _numbers_of_modes(results: Results) -> list[str]:
    sides = ["weight_minus", "weight_plus"] * results.turns_with_spins
    return ["energy", "weight", *sides, "structure_factor", "one_flip_share", "imaginary"]


def _indices(results: Results) -> str:
    return "hkl"[: len(results.job.settings.spectrum.cell)]


def mode_records(results: Results, *, split: bool) -> Iterator[dict[str, Any]]:
    """By point, momentum and band. The momentum is a list, or if `split` an entry for each axis."""
    model, names = results.job.model, (*_numbers_of_modes(results), *SEEN)
    for point in results.ordered_points:
        optima = {name: point.values[name] for name in model.optimise if name in point.values}
        head = {
            "scheme": point.scheme,
            "order": int(point.order),
            **results.given_parameters(point),
            **optima,
        }
        for mode in point.modes:
            numbers = {name: float(x) for name in names if (x := getattr(mode, name)) is not None}
            words = {"flags": " ".join(mode_doubts(mode)), "doubt": point.doubt}
            yield head | _keyed(results, _place(results, mode.step, mode.band, split) | numbers | words)


def band_columns(results: Results) -> list[str]:
    place = map(results.free_key, (*AXES, "band", "step", "distance", "label"))
    return [
        "form",
        "orders",
        *results.given_parameters(),
        *place,
        *FIT_COLUMNS,
        *map(results.free_key, _indices(results)),
    ]


def band_records(results: Results, fit: Fit, *, split: bool) -> Iterator[dict[str, Any]]:
    for entry in band_limits(results, fit):
        place = _keyed(results, _place(results, entry.step or 0, entry.band or 0, split))
        yield (
            {"form": entry.form, "orders": list(entry.orders), **entry.parameters} | place | fit_record(entry)
        )


def fit_record(entry: Extrapolation) -> dict[str, Any]:
    limit = entry.limit
    found = (limit.value, limit.uncertainty, limit.exponent, limit.convergence, limit.reason, entry.note)
    return {key: item for key, item in zip(FIT_COLUMNS, found, strict=True) if item not in (None, "")}


def _place(results: Results, step: int, band: int, split: bool) -> dict[str, Any]:
    path = results.path
    momentum = path.momenta[step].tolist()
    where = dict(zip(AXES, momentum, strict=True)) if split else {"momentum": momentum}
    along = {"step": int(step), "distance": float(path.distances[step]), "label": path.labels.get(step, "")}
    if cell := results.job.settings.spectrum.cell:
        along |= dict(zip(_indices(results), in_rlu(cell, path.momenta[step]).tolist(), strict=True))
    return where | {"band": int(band)} | along


def _keyed(results: Results, record: dict[str, Any]) -> dict[str, Any]:
    return {results.free_key(key): item for key, item in record.items() if item != ""}


def spectrum_table(results: Results, fit: Fit = DEFAULT_FIT, at: float | None = None) -> Table | None:
    """A row for each band at each corner, at one point, or None. Degenerate bands share one and add their weights."""
    points = results.points_at(at)
    shown = [point for point in points if point.modes][-_MOST_ORDERS:]
    if not shown:
        return None
    if results.job.settings.spectrum.powder:
        return _powder_table(results, shown)
    path, scale, top = results.path, results.scale(MODE_ENERGY), shown[-1]
    limits = {(entry.step, entry.band): entry for entry in band_limits_at(results, fit, points)}
    found = [{(mode.step, mode.band): mode for mode in point.modes} for point in shown]
    waves = spin_waves_at(results, top, path.momenta)
    has_waves = not results.job.model.units
    corners = {label: step for step, label in reversed(path.labels.items())}
    lowest = min(top.modes, key=lambda mode: mode.energy)
    keys = sorted(key for key in found[-1] if key[0] in corners.values())

    def energies(key: tuple[int, int]) -> tuple[str, ...]:
        step, band = key
        wave = waves[step, band - 1]
        return (
            path.labels[step],
            *(_energy_text(point, own.get(key), scale) for point, own in zip(shown, found, strict=True)),
            limit_text(limits[key], scale),
            *[fixed(wave, 4, scale) if band and wave >= 0 else MISSING] * has_waves,
        )

    rows, strengths = [], ("weight", "intensity")[: 1 + results.job.model.is_material]
    for (label, *cells), alike in groupby(keys, energies):
        modes = [found[-1][key] for key in alike]
        bands = "-".join(dict.fromkeys(str(mode.band) for mode in (modes[0], modes[-1])))
        totals = (sum(getattr(mode, name) or 0.0 for mode in modes) for name in strengths)
        rows.append(Row("order", (label, bands, *cells, *(fixed(total, 4) for total in totals))))
    header = (
        "k",
        "Band",
        *(point.scheme for point in shown),
        "Extrapolated",
        *["LSWT"] * has_waves,
        *map(str.capitalize, strengths),
    )
    notes = [
        "LSWT is linear spin-wave theory. "
        * has_waves
        + f"Weights are those of {top.scheme}, whose lowest energy on the path is "
        f"{fixed(lowest.energy, _DECIMALS, scale)}, at k = {momentum_text(results, lowest.step)}.",
        *flag_notes(shown),
        *momentum_notes(results),
        *band_notes([limits[key] for key in keys]),
    ]
    title = f"Spectrum at the corners of a path of {len(path.momenta)} momenta"
    return Table(
        title if len(path.momenta) > len(path.labels) else "Spectrum", header, tuple(rows), tuple(notes)
    )


def _powder_table(results: Results, points: Sequence[Point]) -> Table:
    scale, count, rows = results.scale(MODE_ENERGY), len(results.path.momenta), []
    for point in points:
        energies = [mode.energy for mode in point.modes]
        mean = sum(mode.intensity or 0.0 for mode in point.modes) / count
        ends = (fixed(x, _DECIMALS, scale) + "?" * bool(point.doubt) for x in (min(energies), max(energies)))
        rows.append(Row("order", (point.scheme, *ends, fixed(mean, 4))))
    title = (
        f"Powder of {count} momenta up to {results.job.settings.spectrum.powder:g} radians per unit length"
    )
    notes = (*flag_notes(points), "`ccmtui plot` draws the map.")
    return Table(title, ("", "Lowest energy", "Highest", "Mean intensity"), tuple(rows), notes)


def momentum_text(results: Results, step: int) -> str:
    path, cell = results.path, results.job.settings.spectrum.cell
    if cell:
        return path.labels.get(step) or rlu_text(cell, path.momenta[step])
    axes = max([1, *(axis + 1 for axis in range(3) if path.momenta[:, axis].any())])
    shown = path.momenta[step, : max(axes, results.job.model.dimension)]
    return path.labels.get(step) or f"({', '.join(f'{x:.4g}' for x in shown)})"


def momentum_notes(results: Results) -> list[str]:
    turning = ["Momenta are those of the frame that turns with the spins."] * results.turns_with_spins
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
    if any(form != "auto" for form, _ in ways):
        notes.append("Their errors are those of this form alone.")
    return notes + [f"{'Some modes' if ways else 'Bands'} not extrapolated: {why}." for why in reasons]


def _energy_text(point: Point, mode: Mode | None, scale: float) -> str:
    if mode is None:
        return MISSING
    return fixed(mode.energy, _DECIMALS, scale) + "?" * bool(point.doubt or mode_doubts(mode))

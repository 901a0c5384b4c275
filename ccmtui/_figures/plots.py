"""The figures that a run offers, by name."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from ccmengine.analysis import DEFAULT_FIT, Fit, Results, compare_runs, fit_for, lettered, phase_diagram_of
from ccmengine.core.errors import InputError
from ccmengine.core.records import Point
from ccmengine.measurements import Quantity, is_magnetisation, quantity_of, symbol, unit_of
from ccmengine.model import same_hamiltonian
from ccmtui._figures.at_point import against_distance, against_order
from ccmtui._figures.dispersion import (
    INTENSITY_MAP,
    SPECTRUM_PLOTS,
    against_momentum,
    map_of_intensity,
    spectrum_plots,
)
from ccmtui._figures.figure import Curve, Figure
from ccmtui._figures.overlay import overlay, with_crossings
from ccmtui._figures.phase_diagram import PHASE_DIAGRAM, labelled_phases, phase_diagram, with_energy_crossings
from ccmtui._figures.series import with_unit
from ccmtui._figures.sweep import against_parameter

_BY_ORDER = ":order"
_ALIASES = {
    "e": "energy_per_site",
    "energy": "energy_per_site",
    "stiffness": "stiffness_x",
    "phase_diagram": PHASE_DIAGRAM,
    "structure-factor": "structure_factor",
    "map": INTENSITY_MAP,
    "powder": INTENSITY_MAP,
}


@dataclass(frozen=True)
class PlotChoice:
    name: str
    title: str


def plot_choices(results: Results) -> tuple[PlotChoice, ...]:
    """The plots worth offering, the default first. `build_figure` takes any other column's name too."""
    if results.states:
        shared = [name for name in results.states[0].telling_quantities if not quantity_of(name).by_distance]
        shared = [name for name in shared if all(name in own.quantities for own in results.states)]
        each = (PlotChoice(name, f"{symbol(name)} of each state") for name in dict.fromkeys([*shared, "m"]))
        return PlotChoice(PHASE_DIAGRAM, "Phase diagram"), *each
    telling = results.telling_quantities
    scalars = [name for name in telling if not quantity_of(name).by_distance and name != "lieb_mattis"]
    correlations = [name for name in telling if quantity_of(name).by_distance]
    choices = [PlotChoice(PHASE_DIAGRAM, "Phase diagram")] if results.scanned else []
    choices += [PlotChoice(name, SPECTRUM_PLOTS[name]) for name in spectrum_plots(results)]
    if results.parameter is not None:
        titles = {name: symbol(name) for name in scalars}
        if len(sites := _sublattices(results)) > 1:
            titles = {
                scalars[0]: symbol(scalars[0]),
                "sublattices": " and ".join(map(symbol, sites)),
            } | titles
        if "lieb_mattis" in telling:
            titles["lieb_mattis"] = "Lieb-Mattis deviation"
        titles |= {name: symbol(name) for name in correlations}
        choices += [
            PlotChoice(name, f"{title} against {results.parameter}") for name, title in titles.items()
        ]
    choices += [PlotChoice(name + _BY_ORDER, f"{symbol(name)} against 1/m") for name in scalars]
    for name, kind in _by_distance(results).items():
        choices.append(PlotChoice(name, f"{(kind.by_distance or kind.name)[0]} against distance"))
    return (*choices, *(PlotChoice(name + _BY_ORDER, f"{symbol(name)} against 1/m") for name in correlations))


def build_figure(
    results: Results,
    name: str | None = None,
    fit: Fit = DEFAULT_FIT,
    at: float | None = None,
    *others: Results,
    scanned: float | None = None,
    width: object = None,
) -> Figure:
    """The named figure. `at` picks the point, `scanned` the slice and `width` a map's; `others` are drawn alongside."""
    if others and any(run.states for run in (results, *others)):
        raise InputError("a phase diagram cannot be compared as a whole; choose a state", key="compare")
    if results.states:
        return _of_states(results, name or PHASE_DIAGRAM, fit, scanned)
    if name is None:  # to pick a slice is to ask for a plot of one
        name = plot_choices(results if scanned is None else results.slice_at(scanned))[0].name
    if others and "," in name:
        return _one_for_each([results, *others], name.split(","), fit, scanned)
    name = _known_name(results, name.strip())
    if name == PHASE_DIAGRAM and results.scanned:
        return _phase_diagrams(lettered([results, *others]), fit)
    if not _has_plot(results, name):
        names = ", ".join(choice.name for choice in plot_choices(results))
        raise InputError(f"this run has no plot {name!r}; choose from {names}", key="plot")
    chosen = results.slice_at(scanned)
    if name == INTENSITY_MAP and results.job.settings.has_spectrum:
        if not others:
            return with_unit(map_of_intensity(chosen, at, width), results.job.model.energy_unit)
        if results.job.settings.spectrum.powder:
            raise InputError("a powder's map shows one run alone", key="compare")
        name = "spectrum"  # maps cannot be overlaid, but their bands can
    values = chosen.job.model.parameters
    return _of_slices(chosen, name, fit, at, [run.slice_at(values.get(run.scanned or "")) for run in others])


def _of_states(results: Results, name: str, fit: Fit, scanned: float | None) -> Figure:
    if (name := _known_name(results.states[0], name.strip())) == PHASE_DIAGRAM:
        return labelled_phases(results, fit)
    value = results.slice_at(scanned).job.model.parameters[results.scanned] if results.scanned else None
    present = (own if value is None else own.slices.get(value) for own in results.states)
    shown = [own for own in present if own and _has_plot(own, name)]
    if name != "energy_per_site":
        held = [(x.state, x.parameters) for x in phase_diagram_of(results, fit)[0]]
        shown = [replace(own, points=tuple(_held(own, held)), critical_points=()) for own in shown]
    runs = lettered(shown)
    if not runs:
        names = ", ".join(choice.name for choice in plot_choices(results))
        raise InputError(f"this run has no plot {name!r}; choose from {names}", key="plot")
    figure = overlay(
        {letter: _single(own, name, fit_for(own, fit), None) for letter, own in runs.items()}, runs
    )
    return replace(figure, runs={letter: own.job.model.state_name for letter, own in runs.items()})


def _held(state: Results, held: list[tuple[str, dict[str, float]]]) -> Iterator[Point]:
    return (x for x in state.points if (state.job.model.state_name, state.given_parameters(x)) in held)


def _phase_diagrams(runs: Mapping[str, Results], fit: Fit) -> Figure:
    first = next(iter(runs.values()))
    if len(runs) == 1:
        return phase_diagram(first, fit)
    alike = {
        letter: run
        for letter, run in runs.items()
        if (run.parameter, run.scanned) == (first.parameter, first.scanned)
    }
    figures = {
        letter: phase_diagram(run, fit if run is first else fit_for(run, fit))
        for letter, run in alike.items()
    }
    figure = with_energy_crossings(overlay(figures, runs), alike, fit)
    plane = f"sweep {first.parameter} and scan {first.scanned}"
    left_out = [f"{letter} does not {plane}." for letter in runs if letter not in alike]
    return replace(figure, findings=(*left_out, *figure.findings))


def _one_for_each(runs: Sequence[Results], names: Sequence[str], fit: Fit, scanned: float | None) -> Figure:
    """Each run with a quantity of its own, against the parameter that all of them sweep."""
    if len(names) != len(runs):
        raise InputError(
            f"{len(names)} quantities for {len(runs)} runs; give one, or one for each", key="plot"
        )
    named = lettered(runs)
    figures = {
        letter: build_figure(run, name, fit_for(run, fit), scanned=scanned)
        for (letter, run), name in zip(named.items(), names, strict=True)
    }
    if len({figure.x_label for figure in figures.values()}) > 1:
        raise InputError("runs with a quantity each must sweep the same parameter", key="plot")
    return replace(
        overlay(figures, named),
        y_label=", ".join(f"{figure.y_label} ({letter})" for letter, figure in figures.items()),
        y_math=r",\ ".join(rf"{figure.y_math}\ (\mathrm{{{letter}}})" for letter, figure in figures.items()),
    )


def _of_slices(results: Results, name: str, fit: Fit, at: float | None, others: Sequence[Results]) -> Figure:
    figure = _single(results, name, fit, at)
    runs = lettered([results, *others])
    if len(runs) == 1:
        return figure
    here = results.given_parameters(points[0]) if (points := results.points_at(at)) else {}
    figures, left_out = {}, []
    for letter, run in runs.items():
        # One Hamiltonian may have its parameter under two names.
        renamed = None not in (run.parameter, results.parameter) and run.parameter != results.parameter
        alike = renamed and same_hamiltonian(results.job, run.job)
        position = here.get((results.parameter if alike else run.parameter) or "", at)
        if not _has_plot(run, name):
            left_out.append(f"{letter} has no such quantity.")
            continue
        own = figure if run is results else _single(run, name, fit_for(run, fit), position)
        if own.x_ticks != figure.x_ticks:
            left_out.append(f"{letter} has another path.")
        elif own.x_label == figure.x_label or alike:
            figures[letter] = own
        elif figure.x_label == results.parameter:
            left_out.append(f"{letter} has no sweep in {figure.x_label}.")
        else:
            figures[letter] = _single(run, name + _BY_ORDER, fit_for(run, fit), position)
    comparison = compare_runs(runs, fit)
    together = overlay(figures, runs)
    if figure.x_label == results.parameter and name == "energy_per_site":
        together = with_crossings(together, comparison.crossings)
    return replace(together, findings=(*left_out, *comparison.findings))


def log_figure(
    title: str, x_label: str, y_label: str, series: Mapping[str, tuple[Sequence[float], Sequence[float]]]
) -> Figure:
    """Named (x, y) series on a logarithmic y axis, such as residuals against steps."""
    curves = tuple(Curve(label, tuple(x), tuple(y)) for label, (x, y) in series.items())
    return Figure(title, x_label, y_label, curves, log_y=True, whole_x=True)


def _known_name(results: Results, name: str) -> str:
    """The name in the run's own spelling. A column's case matters only where two differ in nothing else."""
    by_order = _BY_ORDER * name.lower().endswith(_BY_ORDER)
    stem = name[: len(name) - len(by_order)]
    spellings = _ALIASES | {kind.name: plot for plot, kind in _by_distance(results).items()}
    spellings |= {quantity.lower(): quantity for quantity in results.quantities}
    return (stem if stem in results.quantities else spellings.get(stem.lower(), stem.lower())) + by_order


def _has_plot(results: Results, name: str) -> bool:
    quantity = name.removesuffix(_BY_ORDER)
    if name in SPECTRUM_PLOTS and results.job.settings.has_spectrum:
        return name == INTENSITY_MAP or not results.job.settings.spectrum.powder
    return quantity in ("sublattices", *results.quantities, *_by_distance(results))


def _single(results: Results, name: str, fit: Fit, at: float | None) -> Figure:
    return with_unit(_bare(results, name, fit, at), unit_of(results.job.model, name.removesuffix(_BY_ORDER)))


def _bare(results: Results, name: str, fit: Fit, at: float | None) -> Figure:
    if name == INTENSITY_MAP and results.job.settings.has_spectrum:
        raise InputError("a map shows one run in one model state", key="plot")
    quantity = name.removesuffix(_BY_ORDER)
    if name in SPECTRUM_PLOTS and results.job.settings.has_spectrum:
        return against_momentum(results, name, fit, at)
    if kind := _by_distance(results).get(quantity):
        return against_distance(results, kind, fit, at)
    quantities = _sublattices(results) if quantity == "sublattices" else [quantity]
    if quantity != name or results.parameter is None:
        return against_order(results, quantities, fit, at)
    return against_parameter(results, quantities, fit)


def unfitted_sweep(results: Results, name: str) -> Figure:
    return against_parameter(results, _sublattices(results) if name == "sublattices" else [name], None)


def _sublattices(results: Results) -> list[str]:
    return [name for name in results.telling_quantities if is_magnetisation(name) and name != "m"] or ["m"]


def _by_distance(results: Results) -> dict[str, Quantity]:
    """The run's correlations by the names of their plots. That of szsz was released without a suffix."""
    kinds = (quantity_of(name) for name in results.quantities)
    return {f"correlations:{kind.name}".removesuffix(":szsz"): kind for kind in kinds if kind.by_distance}

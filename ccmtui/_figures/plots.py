"""The figures that a run offers, by name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ccmengine.analysis import (
    DEFAULT_FIT,
    Fit,
    Results,
    compare_runs,
    fit_for,
    is_correlation,
    is_magnetisation,
    same_hamiltonian,
    symbol,
)
from ccmengine.errors import InputError
from ccmtui._figures.at_point import against_distance, against_order
from ccmtui._figures.figure import Curve, Figure
from ccmtui._figures.overlay import lettered, overlay, with_crossings
from ccmtui._figures.sweep import against_parameter

_BY_ORDER = ":order"
_ALIASES = {
    "e": "energy_per_site",
    "energy": "energy_per_site",
    "stiffness": "stiffness_x",
    "szsz": "correlations",
    "ss": "correlations:ss",
}


@dataclass(frozen=True)
class PlotChoice:
    name: str
    title: str


def plot_choices(results: Results) -> tuple[PlotChoice, ...]:
    """The plots worth offering, the default first. `build_figure` takes any other column's name too."""
    telling = results.telling_quantities
    scalars = [name for name in telling if not is_correlation(name) and name != "lieb_mattis"]
    correlations = [name for name in telling if is_correlation(name)]
    choices = []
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
    if "szsz_1" in telling:
        choices.append(PlotChoice("correlations", "<sz sz> against distance"))
    if "ss_1" in telling:
        choices.append(PlotChoice("correlations:ss", "<s.s> against distance"))
    return (*choices, *(PlotChoice(name + _BY_ORDER, f"{symbol(name)} against 1/m") for name in correlations))


def build_figure(
    results: Results,
    name: str | None = None,
    fit: Fit = DEFAULT_FIT,
    at: float | None = None,
    *others: Results,
) -> Figure:
    """The named figure. `at` picks the point for plots of one point; `others` are drawn alongside."""
    name = plot_choices(results)[0].name if name is None else _known_name(results, name.strip())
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
        try:
            own = figure if run is results else _single(run, name, fit_for(run, fit), position)
        except InputError:
            left_out.append(f"{letter} has no such quantity.")
            continue
        if own.x_label == figure.x_label or alike:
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
    spellings = _ALIASES | {quantity.lower(): quantity for quantity in results.quantities}
    return (stem if stem in results.quantities else spellings.get(stem.lower(), stem.lower())) + by_order


def _single(results: Results, name: str, fit: Fit, at: float | None) -> Figure:
    quantity = name.removesuffix(_BY_ORDER)
    kind = {"correlations": "szsz", "correlations:ss": "ss"}.get(quantity)
    if kind and f"{kind}_1" in results.quantities:
        return against_distance(results, kind, fit, at)
    if quantity != "sublattices" and quantity not in results.quantities:
        names = ", ".join(choice.name for choice in plot_choices(results))
        raise InputError(f"this run has no plot {name!r}; choose from {names}", key="plot")
    quantities = _sublattices(results) if quantity == "sublattices" else [quantity]
    if quantity != name or results.parameter is None:
        return against_order(results, quantities, fit, at)
    return against_parameter(results, quantities, fit)


def _sublattices(results: Results) -> list[str]:
    return [name for name in results.telling_quantities if is_magnetisation(name) and name != "m"] or ["m"]

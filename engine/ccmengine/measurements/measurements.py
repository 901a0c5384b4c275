"""Every measurement, declared once. Options, columns, symbols, fits, plots and the app's choices follow from here."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

import numpy as np

from ccmengine.core.doubts import Doubt
from ccmengine.core.problem import Problem, Site
from ccmengine.core.settings import Measure
from ccmengine.measurements.operators import Expectation, MeasuredOperator, measured_operator
from ccmengine.measurements.perturbations import (
    Response,
    stiffness_axis,
    stiffness_columns,
    stiffness_note,
    stiffnesses,
    susceptibility,
    susceptibility_axis,
    susceptibility_note,
)
from ccmengine.model.hamiltonian.couplings import AXES, interactions
from ccmengine.model.hamiltonian.rotation import rotate
from ccmengine.model.lattice.geometry import HOME, Floats, neighbour_shells
from ccmengine.model.model import Job, Model
from ccmengine.model.values import invalid, unknown_parameter

# The form that the CCM literature fits to the energy, and to whatever follows from it by one derivative.
_ENERGY_FORM = "inverse-square"
_GREEK = ("alpha", "beta", "gamma", "eta", "theta", "kappa", "lambda", "mu", "phi", "psi")

# Which laws of convergence the `auto` fit expects of a quantity.
Role = Literal["energy", "order", "gap", "response", "other"]


@dataclass(frozen=True)
class Quantity:
    """A kind of column, such as the magnetisations. `name` stands for all of them in `--fit`.

    `pattern` matches its columns, and by default only `name`. The text of its first group replaces "#" in `symbol`
    and in `tex`. Its natural size is that of an energy to `energy_power` times a length to `length_power`.
    """

    name: str
    pattern: str = ""
    symbol: str = ""  # a short ASCII heading; by default the column's name
    tex: str = ""
    energy_power: int = 0
    length_power: int = 0
    derivative: int = 0  # how often E/N is differentiated in the parameter that the pattern's group names
    role: Role = "other"
    standard_form: str = "inverse"
    spoilt_by: tuple[Doubt, ...] = (Doubt.NEAR_FOLD, Doubt.FLAT_MINIMUM)  # these keep a point out of the fits
    accuracy: float = 0.0  # of the solver, relative to the natural size, where that is worse than rounding
    by_distance: tuple[str, str] | None = None  # the symbol and TeX of a plot over the shells, if it has one

    def index_in(self, column: str) -> str | None:
        """The part of a column's name that tells it from its like, or None if it is another quantity's."""
        if found := re.fullmatch(self.pattern or self.name, column):
            return found[1] if found.re.groups else ""
        return None


@dataclass(frozen=True)
class Measurement:
    """One word of `--measure`. `argument` is what follows a colon: a number of shells, or a parameter's name.

    The functions take what was asked for: True, that number, or a tuple of names.
    """

    word: str
    meaning: str
    quantities: Sequence[Quantity]
    columns: Callable[[Model, Any], Iterable[str]] = lambda model, asked: ()
    argument: Literal["", "R", "NAME"] = ""
    expectations: Callable[[Model, Any], Iterable[Expectation]] = lambda model, asked: ()
    responses: Callable[[Job], Iterable[Response]] = lambda job: ()
    passes: int = 1  # over each of its tapes, for one point
    check: Callable[[Job], object] = lambda job: None  # raises an InputError if the job cannot have it
    note: Callable[[Job], str] = lambda job: ""  # what a reader of its columns must be told

    @property
    def usage(self) -> str:
        return f"{self.word}:{self.argument}".removesuffix(":")


_GAP_DOUBTS = (
    Doubt.GAP_INCOMPLETE,
    Doubt.GAP_COMPLEX,
    Doubt.GAP_NEGATIVE,
    Doubt.GAP_ELSEWHERE,
    *Quantity.spoilt_by,
)

# Every run has those of these that apply to its model.
ENERGY = Quantity(
    "energy_per_site",
    "",
    "E/N",
    "E_g/N",
    energy_power=1,
    role="energy",
    standard_form=_ENERGY_FORM,
    spoilt_by=(),
)
MAGNETISATION = Quantity("m", "m([0-9]*)", "M#", "M_{#}", role="order")
EXCITED = Quantity("excited", "", "excited", r"n_\mathrm{exc}", standard_form=_ENERGY_FORM)
LIEB_MATTIS = Quantity("lieb_mattis", "", "|s1M1-s2M2|", "|s_1 M_1 - s_2 M_2|")
IMAGINARY_ENERGY = Quantity(
    "imaginary_energy", "", "Im E/N", r"\mathrm{Im}\,E_g/N", energy_power=1, standard_form=_ENERGY_FORM
)


def correlation(word: str, symbol: str, tex: str, tensor: Floats) -> Measurement:
    """The mean of s_a . tensor s_b over the pairs of each neighbour shell. `tex` has "#" where a site is named."""

    def expectations(model: Model, shells: int) -> Iterator[Expectation]:
        for number, shell in enumerate(neighbour_shells(model, shells), 1):
            yield Expectation(f"{word}_{number}", shell.pairs, {f"{word}_{number}": tensor})

    quantity = Quantity(
        word,
        f"{word}_([0-9]+)",
        tex=rf"\langle {tex.replace('#', '')} \rangle_{{#}}",
        standard_form=_ENERGY_FORM,
        by_distance=(symbol, rf"\langle {tex.replace('#', '_0', 1).replace('#', '_r')} \rangle"),
    )
    return Measurement(
        word,
        f"{symbol} in the R nearest shells",
        [quantity],
        columns=lambda model, shells: [f"{word}_{number}" for number in range(1, shells + 1)],
        argument="R",
        expectations=expectations,
    )


def _gap_columns(model: Model, asked: bool) -> list[str]:
    """The gap, and its branches that lower and raise Sz where no symmetry makes those equal."""
    if model.units:
        return ["gap"]
    problem = rotate(model, symmetry=False)
    has_odd_terms = any(len(each.sites) % 2 for each in interactions(model))
    is_lopsided = has_odd_terms or np.dot(problem.charges, model.two_s) != 0
    has_both = problem.conserved == "sz" and is_lopsided and len(set(problem.charges)) == 2
    return ["gap", "gap_minus", "gap_plus"] if has_both else ["gap"]


def _moment(model: Model, asked: bool) -> Iterator[Expectation]:
    sites = [(Site(basis, HOME),) for basis in range(len(model.sites))]
    components = {f"moment_{name}": axis for name, axis in zip("xyz", AXES, strict=True)}
    yield Expectation("moment", sites, components)


def _moment_columns(model: Model, asked: bool) -> list[str]:
    in_magnetons = ["mu_x", "mu_y", "mu_z", ORDERED_MOMENT.name] if model.is_material else []
    return ["moment_x", "moment_y", "moment_z", *in_magnetons]


def _moment_note(job: Job) -> str:
    note = "moment: the mean spin per site in the laboratory frame, not divided by s."
    if job.model.is_material:
        note += " mu: the mean of g s, in Bohr magnetons; ordered: the mean of its length on each site."
    return note


def derivative_columns(name: str) -> tuple[str, str]:
    return f"de_d{name}", f"d2e_d{name}2"


def _check_derivatives(job: Job) -> None:
    for name in job.settings.measure.names("derivatives"):
        if name not in job.model.parameters:
            raise unknown_parameter("measure", name, job.model.parameters)
        if name in job.model.optimise:
            raise invalid("measure", f"{name} is optimised, so E/N has no derivative in it")


def _derivatives_note(job: Job) -> str:
    optimised = ", ".join(job.model.optimise)
    return f"Derivatives of E/N are taken with {optimised} following." if optimised else ""


# Only rows where it lies below the gap have it.
GAP_TWO = Quantity("gap_two", "", "gap2", r"\mathrm{gap}_2", energy_power=1, role="gap")
GAP = Measurement(
    "gap",
    "the lowest excitation at zero momentum; with units, at any",
    [
        Quantity(
            "gap", f"gap{end}", f"gap{sign}", rf"\mathrm{{gap}}{tex}", 1, role="gap", spoilt_by=_GAP_DOUBTS
        )
        for end, sign, tex in (("", "", ""), ("_minus", "-", "_-"), ("_plus", "+", "_+"))
    ]
    + [GAP_TWO],
    columns=_gap_columns,
    passes=45,
)
MAGNETONS = Quantity("mu", "mu_([xyz])", "mu_#", r"\mu_{#}", standard_form=_ENERGY_FORM)
ORDERED_MOMENT = Quantity("mu_ordered", "", "ordered", r"\mu_\mathrm{ord}")
MOMENT = Measurement(
    "moment",
    "the mean spin per site, as in a field",
    [
        Quantity("moment", "moment_([xyz])", "<s#>", r"\langle s^# \rangle", standard_form=_ENERGY_FORM),
        MAGNETONS,
        ORDERED_MOMENT,
    ],
    columns=_moment_columns,
    expectations=_moment,
    note=_moment_note,
)
DERIVATIVES = Measurement(
    "derivatives",
    "the first two of E/N in NAME",
    [
        Quantity(
            "de",
            "de_d(.+)",
            tex=r"\partial (E_g/N) / \partial {#}",
            energy_power=1,
            derivative=1,
            standard_form=_ENERGY_FORM,
        ),
        Quantity(
            "d2e",
            "d2e_d(.+)2",
            tex=r"\partial^2 (E_g/N) / \partial {#}^2",
            energy_power=1,
            derivative=2,
            role="response",
            accuracy=1e-7,
        ),
    ],
    columns=lambda model, names: [column for name in names for column in derivative_columns(name)],
    argument="NAME",
    passes=20,
    check=_check_derivatives,
    note=_derivatives_note,
)
_STIFFNESS = Measurement(
    "stiffness",
    "the cost of a slow twist of the spins",
    [
        Quantity(
            "stiffness",
            "stiffness_([xyz])",
            "rho_#",
            r"\rho_#",
            energy_power=1,
            length_power=2,
            role="response",
            accuracy=1e-7,
        )
    ],
    columns=lambda model, asked: stiffness_columns(model).values(),
    responses=stiffnesses,
    passes=35,
    check=stiffness_axis,
    note=stiffness_note,
)
_SUSCEPTIBILITY = Measurement(
    "susceptibility",
    "the response to a field across the spins",
    [Quantity("susceptibility", "", "chi", r"\chi", energy_power=-1, role="response", accuracy=1e-7)],
    columns=lambda model, asked: ["susceptibility"],
    responses=lambda job: [susceptibility(job)],
    passes=35,
    check=susceptibility_axis,
    note=susceptibility_note,
)
SPECTRUM = Measurement(
    "spectrum",
    "magnon bands and their weights along a path",
    [Quantity("spectrum", "", "energy", r"\omega", energy_power=1)],  # the energy of any mode
)

# In the order of their columns.
MEASUREMENTS = [
    GAP,
    correlation("szsz", "<sz sz>", "s^z# s^z#", np.diag(AXES[2])),
    correlation("ss", "<s.s>", r"\mathbf{s}# \cdot \mathbf{s}#", AXES),
    MOMENT,
    DERIVATIVES,
    _STIFFNESS,
    _SUSCEPTIBILITY,
    SPECTRUM,
]


def asked_for(measure: Measure) -> list[tuple[Measurement, Any]]:
    return [(each, measure[each.word]) for each in MEASUREMENTS if each.word in measure]


def measure_words(measure: Measure) -> list[str]:
    """A Measure as the entries of the `measure` option."""
    words = []
    for each, asked in sorted(asked_for(measure), key=lambda pair: len(pair[0].argument)):
        arguments = asked if each.argument == "NAME" else [asked]
        words += [f"{each.word}:{x}" if each.argument else each.word for x in arguments]
    return words


def measure_notes(job: Job) -> list[str]:
    """What the optimised parameters and the measured columns mean for this job."""
    model, notes = job.model, []
    if model.energy_unit:
        notes.append(f"Energies are in {model.energy_unit}.")
    if model.optimise:
        names, singles = ", ".join(model.optimise), "kept" if job.keeps_singles else "left out"
        how = "chosen at each order and point to minimise E/N"
        notes.append(f"{names}: {how}, with one-flip clusters {singles}.")
    if model.units:
        gap = "Only the gap shows where this phase ends: measure it."
        if GAP.word in job.settings.measure:
            gap = "The gap is the lowest at any momentum."
        notes.append(f"excited: the share of the units that are not in the model state. {gap}")
    return [*notes, *filter(None, (each.note(job) for each, _ in asked_for(job.settings.measure)))]


def measured_operators(model: Model, measure: Measure, problem: Problem) -> dict[str, MeasuredOperator]:
    """The operators whose expectations a job needs, by a name that says what their tape is built for."""
    wanted = [one for each, asked in asked_for(measure) for one in each.expectations(model, asked)]
    wanted += _site_spins(model, measure)
    return {one.name: measured_operator(model, problem, one) for one in wanted}


def _site_spins(model: Model, measure: Measure) -> Iterator[Expectation]:
    """The mean spin of each site in a unit, which gives its magnetisation, and of any site that g must multiply."""
    sites = [site.basis for unit in model.units for site in unit.sites]
    if model.is_material and MOMENT.word in measure:
        sites += model.lone_sites
    tensors = {
        site_spin_column(basis, axis): len(sites) * np.outer(np.equal(sites, basis), AXES[axis])
        for basis in sites
        for axis in range(3)
    }
    if sites:
        yield Expectation("the sites' spins", [(Site(basis, HOME),) for basis in sites], tensors)


def site_spin_column(basis: int, axis: int) -> str:
    """The key of one component of a site's spin. No parameter can have it, and it is never shown."""
    return f"{basis}:{axis}"


def quantity_columns(job: Job) -> tuple[str, ...]:
    """The columns of a job that hold physics. They depend on the job alone, so they stay the same as a run grows."""
    model, problem = job.model, rotate(job.model, symmetry=False)
    columns = [ENERGY.name, "m", *(f"m{number}" for number in range(1, len(model.sites) + 1))]
    if model.units:
        columns.append(EXCITED.name)
    if problem.conserved == "sz" and sorted(problem.charges) == [-1, 1]:
        columns.append(LIEB_MATTIS.name)
    columns += [*model.optimise, *measured_columns(job)]
    if problem.is_complex and IMAGINARY_ENERGY.name not in model.optimise:
        columns.append(IMAGINARY_ENERGY.name)
    return tuple(columns)


def measured_columns(job: Job) -> list[str]:
    """The columns that `--measure` adds."""
    measurements = asked_for(job.settings.measure)
    return [name for each, asked in measurements for name in each.columns(job.model, asked)]


def all_quantities() -> list[Quantity]:
    measured = (quantity for each in MEASUREMENTS for quantity in each.quantities)
    return [ENERGY, MAGNETISATION, EXCITED, LIEB_MATTIS, IMAGINARY_ENERGY, *measured]


@cache
def quantity_of(column: str) -> Quantity:
    """The quantity that a column holds. One that nothing declares, like an optimised angle, is a plain number."""
    known = (quantity for quantity in all_quantities() if quantity.index_in(column) is not None)
    return next(known, Quantity(column, re.escape(column)))


def is_magnetisation(column: str) -> bool:
    return quantity_of(column) is MAGNETISATION


def unit_of(model: Model, column: str) -> str:
    """A column's unit, which is empty if it is a pure number or the model does not say."""
    quantity, unit = quantity_of(column), model.energy_unit
    if column in model.optimise:
        return ""
    if quantity in (MAGNETONS, ORDERED_MOMENT):
        return "muB"
    if not unit or quantity.derivative:
        return ""
    area = ""
    if quantity.length_power:
        area = " A^2" if model.has_ions else " length^2"
    return {1: unit + area, -1: f"1/{unit}"}.get(quantity.energy_power, "")


def symbol(column: str) -> str:
    """A short ASCII heading for a column."""
    quantity = quantity_of(column)
    return quantity.symbol.replace("#", quantity.index_in(column) or "") or column


def math_symbol(column: str) -> str:
    """The symbol in TeX's math mode, or '' if the column is named after a parameter that is not ASCII."""
    quantity = quantity_of(column)
    index = quantity.index_in(column) or ""
    if not quantity.tex or (quantity.derivative and not (index := parameter_math(index))):
        return parameter_math(column)
    return quantity.tex.replace("#", index).removesuffix("_{}")


def parameter_math(name: str) -> str:
    """A parameter in TeX's math mode, or '' if its name is not ASCII."""
    if name == "delta":
        return r"\Delta"
    if name in _GREEK:
        return "\\" + name
    if match := re.fullmatch(r"([A-Za-z])_?([0-9]*)", name):
        return f"{match[1]}_{{{match[2]}}}" if match[2] else match[1]
    return r"\mathrm{" + name.replace("_", r"\_") + "}" if re.fullmatch(r"\w+", name, re.ASCII) else ""

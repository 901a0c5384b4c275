"""Every measurement, declared once. Options, columns, symbols, fits, plots and the app's choices follow from here."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ccmengine.core.doubts import (
    Doubt,
)
from ccmengine.core.problem import Problem, Site
from ccmengine.core.settings import Measure
from ccmengine.measurements.declarations import ENERGY_FORM, Measurement, Quantity
from ccmengine.measurements.operators import Expectation, MeasuredOperator, measured_operator
from ccmengine.measurements.perturbations import (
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
from ccmengine.model.lattice.geometry import HOME, Floats
from ccmengine.model.lattice.shells import neighbour_shells
from ccmengine.model.model import Job, Model
from ccmengine.model.values import invalid, unknown_parameter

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
    standard_form=ENERGY_FORM,
    spoilt_by=(),
)
MAGNETISATION = Quantity("m", "m([0-9]*)", "M#", "M_{#}", role="order")
EXCITED = Quantity("excited", "", "excited", r"n_\mathrm{exc}", standard_form=ENERGY_FORM)
LIEB_MATTIS = Quantity("lieb_mattis", "", "|s1M1-s2M2|", "|s_1 M_1 - s_2 M_2|")
IMAGINARY_ENERGY = Quantity(
    "imaginary_energy", "", "Im E/N", r"\mathrm{Im}\,E_g/N", energy_power=1, standard_form=ENERGY_FORM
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
        standard_form=ENERGY_FORM,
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
    """The branches that lower and raise Sz are listed apart where no symmetry makes them equal."""
    if model.units:
        return ["gap"]
    problem = rotate(model, symmetry=False)
    is_lopsided = np.dot(problem.charges, model.two_s) or any(
        len(each.sites) % 2 for each in interactions(model)
    )
    has_both = problem.conserved == "sz" and is_lopsided and len(set(problem.charges)) == 2
    return ["gap", "gap_minus", "gap_plus"] if has_both else ["gap"]


def _moment(model: Model, asked: bool) -> Iterator[Expectation]:
    sites = [(Site(basis, HOME),) for basis in range(len(model.sites))]
    yield Expectation(
        "moment", sites, {f"moment_{name}": axis for name, axis in zip("xyz", AXES, strict=True)}
    )


def _moment_columns(model: Model, asked: bool) -> list[str]:
    in_magnetons = ["mu_x", "mu_y", "mu_z", ORDERED_MOMENT.name]
    return ["moment_x", "moment_y", "moment_z", *in_magnetons * model.is_material]


def _moment_note(job: Job) -> str:
    more = " mu: the mean of g s, in Bohr magnetons; ordered: the mean of its length on each site."
    return (
        "moment: the mean spin per site in the laboratory frame, not divided by s."
        + more * job.model.is_material
    )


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
    return optimised and f"Derivatives of E/N are taken with {optimised} following."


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
MAGNETONS = Quantity("mu", "mu_([xyz])", "mu_#", r"\mu_{#}", standard_form=ENERGY_FORM)
ORDERED_MOMENT = Quantity("mu_ordered", "", "ordered", r"\mu_\mathrm{ord}")
MOMENT = Measurement(
    "moment",
    "the mean spin per site, as in a field",
    [
        Quantity("moment", "moment_([xyz])", "<s#>", r"\langle s^# \rangle", standard_form=ENERGY_FORM),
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
            "de", "de_d(.+)", "", r"\partial (E_g/N) / \partial {#}", 1, 0, 1, standard_form=ENERGY_FORM
        ),
        Quantity(
            "d2e",
            "d2e_d(.+)2",
            "",
            r"\partial^2 (E_g/N) / \partial {#}^2",
            1,
            0,
            2,
            "response",
            accuracy=1e-7,
        ),
    ],
    columns=lambda model, names: [column for name in names for column in derivative_columns(name)],
    argument="NAME",
    passes=20,
    check=_check_derivatives,
    note=_derivatives_note,
)
STIFFNESS = Measurement(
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
SUSCEPTIBILITY = Measurement(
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
    STIFFNESS,
    SUSCEPTIBILITY,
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
    optimised, singles = ", ".join(job.model.optimise), "kept" if job.keeps_singles else "left out"
    chosen = f"{optimised}: chosen at each order and point to minimise E/N, with one-flip clusters {singles}."
    notes, unit = (each.note(job) for each, _ in asked_for(job.settings.measure)), job.model.energy_unit
    return list(
        filter(None, (unit and f"Energies are in {unit}.", optimised and chosen, _units_note(job), *notes))
    )


def _units_note(job: Job) -> str:
    if not job.model.units:
        return ""
    gap = (
        "The gap is the lowest at any momentum."
        if GAP.word in job.settings.measure
        else "Only the gap shows where this phase ends: measure it."
    )
    return f"excited: the share of the units that are not in the model state. {gap}"


def measured_operators(model: Model, measure: Measure, problem: Problem) -> dict[str, MeasuredOperator]:
    """By a name that says what a tape is built for."""
    wanted = (one for each, asked in asked_for(measure) for one in each.expectations(model, asked))
    return {
        one.name: measured_operator(model, problem, one) for one in (*wanted, *_site_spins(model, measure))
    }


def _site_spins(model: Model, measure: Measure) -> Iterator[Expectation]:
    """The mean spin of each site in a unit, which gives its magnetisation, and of any site that g must multiply."""
    sites = [site.basis for unit in model.units for site in unit.sites]
    sites += model.lone_sites if model.is_material and MOMENT.word in measure else ()
    tensors = {
        site_spin_column(basis, axis): len(sites) * np.outer(np.equal(sites, basis), AXES[axis])
        for basis in sites
        for axis in range(3)
    }
    if sites:
        yield Expectation("the sites' spins", [(Site(basis, HOME),) for basis in sites], tensors)


def site_spin_column(basis: int, axis: int) -> str:
    """It is no name that a parameter can have, and is never shown."""
    return f"{basis}:{axis}"

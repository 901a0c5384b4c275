"""The columns that a job yields, and the quantity and the symbol of each."""

import re
from functools import cache

from ccmengine.measurements.declarations import Quantity
from ccmengine.measurements.measurements import (
    ENERGY,
    EXCITED,
    IMAGINARY_ENERGY,
    LIEB_MATTIS,
    MAGNETISATION,
    MAGNETONS,
    MEASUREMENTS,
    ORDERED_MOMENT,
    asked_for,
)
from ccmengine.model.hamiltonian.rotation import rotate
from ccmengine.model.model import Job, Model

_GREEK = ("alpha", "beta", "gamma", "eta", "theta", "kappa", "lambda", "mu", "phi", "psi")
# Parameters sit beside these keys in the rows and tables of an export. Released files may use any other name.
RESERVED_NAMES = re.compile(
    "model|scheme|order|n_f|status|energy_per_site|m[0-9]*|lieb_mattis|gap|gap_minus|gap_plus|(szsz|ss)_[0-9]+"
    "|residual|newton_steps|seconds|note|quantity|form|orders|parameter|value|uncertainty|reason"
    "|exponent|convergence",
    re.IGNORECASE,
)


def quantity_columns(job: Job) -> tuple[str, ...]:
    """They depend on the job alone, so a run's columns stay the same as it grows."""
    model, problem, measured = job.model, rotate(job.model, symmetry=False), measured_columns(job)
    columns = [ENERGY.name, "m", *(f"m{number}" for number in range(1, len(model.sites) + 1))]
    columns += [EXCITED.name] * bool(model.units)
    if problem.conserved == "sz" and sorted(problem.charges) == [-1, 1]:
        columns.append(LIEB_MATTIS.name)
    # The released order of an export's columns has the optimised parameters here.
    columns += [*filter(RESERVED_NAMES.fullmatch, measured), *model.optimise, *measured]
    if problem.is_complex and IMAGINARY_ENERGY.name not in model.parameters:
        columns.append(IMAGINARY_ENERGY.name)
    return tuple(dict.fromkeys(columns))


def measured_columns(job: Job) -> list[str]:
    return [
        name for each, asked in asked_for(job.settings.measure) for name in each.columns(job.model, asked)
    ]


def all_quantities() -> list[Quantity]:
    measured = (quantity for each in MEASUREMENTS for quantity in each.quantities)
    return [ENERGY, MAGNETISATION, EXCITED, LIEB_MATTIS, IMAGINARY_ENERGY, *measured]


@cache
def quantity_of(column: str) -> Quantity:
    """An optimised parameter, or a column that nothing declares, is a plain number with its own name."""
    known = (quantity for quantity in all_quantities() if quantity.index_in(column) is not None)
    return next(known, Quantity(column, re.escape(column)))


def is_magnetisation(column: str) -> bool:
    return quantity_of(column) is MAGNETISATION


def unit_of(model: Model, column: str) -> str:
    """Empty if it is a pure number, or the model does not say."""
    quantity, unit = quantity_of(column), model.energy_unit
    if column in model.optimise:
        return ""
    if quantity in (MAGNETONS, ORDERED_MOMENT):
        return "muB"
    if not unit or quantity.derivative:
        return ""
    area = (" A^2" if model.has_ions else " length^2") * bool(quantity.length_power)
    return {1: unit + area, -1: f"1/{unit}"}.get(quantity.energy_power, "")


def symbol(column: str) -> str:
    """A short ASCII heading."""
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

"""How a measurement and its quantities are declared. The declarations themselves are in measurements.py."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from ccmengine.core.doubts import (
    Doubt,
)
from ccmengine.measurements.operators import Expectation
from ccmengine.measurements.perturbations import Response
from ccmengine.model.model import Job, Model

# Which laws of convergence the `auto` fit expects of a quantity.
Role = Literal["energy", "order", "gap", "response", "other"]
# The form that the CCM literature fits to the energy, and to whatever follows from it by one derivative.
ENERGY_FORM = "inverse-square"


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
    spoilt_by: tuple[Doubt, ...] = (
        Doubt.NEAR_FOLD,
        Doubt.FLAT_MINIMUM,
    )  # such a point is kept out of the fits
    accuracy: float = 0.0  # of the solver, relative to the natural size, where that is worse than rounding
    by_distance: tuple[str, str] | None = None  # the symbol and TeX of a plot over the shells, if it has one

    def index_in(self, column: str) -> str | None:
        """The part of a column's name that tells it from its like, or None if it is another quantity's."""
        found = re.fullmatch(self.pattern or self.name, column)
        return found and ((found.re.groups and found[1]) or "")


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

"""What a figure shows, and which part of it is in view."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf
from typing import Any, Literal

from ccmengine.analysis import Array

Interval = tuple[float, float]
Role = Literal["data", "limit", "fit", "exact", "fold", "crossing", "weight"]


@dataclass(frozen=True)
class Curve:
    """One legend entry. NaN breaks the line, so a curve can have several branches over the same x.

    "limit" is an extrapolation to infinite order, and "fit" the function that leads to it. `errors` is empty
    or holds one uncertainty per point. Points whose index is in `doubtful` are drawn as such. Neither they nor
    the `unscaled` set the scale. Where a figure holds several runs, `run` is a letter that begins the label.
    A "weight" curve has a spectral weight for each point, which sets the size of its mark.
    """

    label: str
    x: tuple[float, ...]
    y: tuple[float, ...]
    role: Role = "data"
    joined: bool = True
    errors: tuple[float, ...] = ()
    doubtful: frozenset[int] = frozenset()
    unscaled: frozenset[int] = frozenset()
    run: str = ""
    weights: tuple[float, ...] = ()
    bounds: Interval = (-inf, inf)  # that no uncertainty reaches beyond

    @property
    def name(self) -> str:
        return self.label.removeprefix(f"{self.run} ")

    @cached_property
    def positions(self) -> dict[bool, tuple[Array, Array]]:
        """Kept by `coordinates`, for a linear y axis and for a logarithmic one."""
        return {}


@dataclass(frozen=True, eq=False)
class Image:
    """Shading behind the curves. `values` are [x, y] on even grids, and `full` is the one that gets the top colour."""

    label: str
    x: Array
    y: Array
    values: Array
    full: float


@dataclass(frozen=True)
class Annotation:
    x: float
    y: float
    text: str


@dataclass(frozen=True)
class Figure:
    """Labels are plain text and unique. `x_math` and `y_math`, where given, are the axis labels in TeX.

    `runs` names each run of an overlay by its letter, and `findings` says what comparing them shows.
    `x_ticks` replace the usual numbers along x, and `x_names` says what a place of the cursor is. With
    `error_bars`, every uncertainty is a bar, even along a line. `minor` labels the curves that would crowd a
    terminal, and are hidden there at first. With `has_regions`, each annotation names the area that it stands in.
    """

    title: str
    x_label: str
    y_label: str
    curves: tuple[Curve, ...]
    notes: tuple[str, ...] = ()
    annotations: tuple[Annotation, ...] = ()
    log_y: bool = False
    whole_x: bool = False
    x_math: str = ""
    y_math: str = ""
    runs: Mapping[str, str] = field(default_factory=dict)
    findings: tuple[str, ...] = ()
    x_ticks: tuple[tuple[float, str], ...] = ()
    x_names: Mapping[float, str] = field(default_factory=dict)
    error_bars: bool = False
    minor: frozenset[str] = frozenset()
    has_regions: bool = False
    image: Image | None = None

    @property
    def data_numbers(self) -> dict[str, int]:
        """A number for each name of a data curve, so that an order has one symbol in every run."""
        names = dict.fromkeys(curve.name for curve in self.curves if curve.role == "data")
        return {name: number for number, name in enumerate(names)}

    @cached_property
    def last_drawing(self) -> dict[bool, Any]:
        """Kept by the terminal's renderer, with a cursor and without, so that moving it draws no curve again."""
        return {}

    @cached_property
    def value_widths(self) -> dict[str, int]:
        """Kept by `value_width`, for each curve's label."""
        return {}


def without_minor(figure: Figure) -> Figure:
    return replace(figure, curves=tuple(curve for curve in figure.curves if curve.label not in figure.minor))


@dataclass(frozen=True)
class View:
    """Hidden curves by label, limits in the data's own units (None: fit the data), and the cursor's x."""

    hidden: frozenset[str] = frozenset()
    x_limits: Interval | None = None
    y_limits: Interval | None = None
    cursor: float | None = None


WHOLE = View()

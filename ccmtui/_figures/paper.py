"""A figure as a PDF, PNG or SVG for print. Needs matplotlib, from the `plot` extra."""

import io
import warnings
from itertools import count
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ccmengine.errors import InputError
from ccmengine.text import printable
from ccmtui._figures.figure import WHOLE, Curve, Figure, View
from ccmtui._figures.viewing import axis_limits, coordinates, visible_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FILE_FORMATS = ("pdf", "png", "svg")

# Okabe and Ito's colours, which stay distinct under colour blindness; markers do the same in grey.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#8C6D31")
_MARKERS = "os^Dv<>ph"
_STYLE: dict[Any, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 10,
    "text.usetex": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": True,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "pdf.fonttype": 42,
}


def save_figure(figure: Figure, path: str | PathLike[str], view: View = WHOLE) -> None:
    """Write the figure in the format that the file's suffix names."""
    target = Path(path)
    file_format = target.suffix.lower().removeprefix(".")
    if file_format not in FILE_FORMATS:
        raise InputError(f"cannot write a plot to {target.name!r}: the name must end in .pdf, .png or .svg")
    try:
        import matplotlib
        from matplotlib.figure import Figure as Page
    except ImportError as error:
        raise InputError("writing a plot to a file needs matplotlib: pip install 'ccmtui[plot]'") from error
    content = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        page = Page(figsize=(4.8 + 1.2 * (len(figure.curves) > 9), 3.5), layout="constrained")
        _draw(page.add_subplot(), figure, view)
        page.savefig(content, format=file_format, dpi=300)
    try:
        target.write_bytes(content.getvalue())
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}") from error


def _draw(axes: "Axes", figure: Figure, view: View) -> None:
    curves = visible_curves(figure, view)
    numbers = count()
    handles = [
        _draw_curve(axes, figure, curve, next(numbers) if curve.role == "data" else 0) for curve in curves
    ]
    x_limits, y_limits = (np.array(limits) for limits in axis_limits(figure, view))
    x_limits += np.ptp(x_limits) * np.array([-0.02, 0.02])
    y_limits += np.ptp(y_limits) * np.array([-0.05, 0.05])
    if figure.log_y:
        axes.set_yscale("log")
    axes.set(xlim=x_limits, ylim=10**y_limits if figure.log_y else y_limits)
    if figure.whole_x:
        axes.locator_params(axis="x", integer=True)
    axes.set_title(_literal(figure.title), fontsize=10)
    axes.set_xlabel(f"${figure.x_math}$" if figure.x_math else _literal(figure.x_label))
    axes.set_ylabel(f"${figure.y_math}$" if figure.y_math else _literal(figure.y_label))
    for note in figure.annotations:
        axes.annotate(
            _literal(note.text), (note.x, note.y), xytext=(-6, 7), textcoords="offset points", ha="right"
        )
    if curves:
        labels = [_literal(curve.label) for curve in curves]
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        axes.legend(handles, labels, frameon=False, fontsize=8, **(beside if len(curves) > 9 else {}))


def _draw_curve(axes: "Axes", figure: Figure, curve: Curve, number: int) -> Any:
    x, y = coordinates(figure, curve)
    y = 10**y if figure.log_y else y
    style = _style(curve, number, len(x))
    if len(curve.errors) == len(x):
        errors = np.abs(curve.errors)
        if not curve.joined:
            return axes.errorbar(x, y, errors, capsize=2, **style)
        axes.fill_between(x, y - errors, y + errors, color="black", alpha=0.12, linewidth=0)
    return axes.plot(x, y, **style)[0]


def _style(curve: Curve, number: int, points: int) -> dict[str, Any]:
    dashes = ("-", "--")[curve.family % 2]
    by_role: dict[str, dict[str, Any]] = {
        "data": {"color": _COLOURS[number % len(_COLOURS)], "marker": _MARKERS[number % len(_MARKERS)]},
        "limit": {"color": "black", "linewidth": 1.3, "zorder": 3},
        "fit": {"color": "0.4", "linewidth": 0.8, "zorder": 1},
        "exact": {"color": "#D55E00", "linestyle": ":", "linewidth": 1.6, "zorder": 4},
        "fold": {"color": "black", "marker": "sD"[curve.family % 2], "markersize": 7, "zorder": 5},
    }
    style = {"linewidth": 0.9, "linestyle": dashes, "markersize": 4, "markerfacecolor": "none"}
    style |= by_role[curve.role]
    if not curve.joined or points == 1:
        return (
            {"marker": "x" if curve.role == "exact" else "*"} | style | {"linestyle": "none", "markersize": 6}
        )
    every = max(1, points // 8)
    return style | {"markevery": slice(number * 2 % every, None, every)}


def _literal(text: str) -> str:
    return printable(text).replace("$", r"\$")

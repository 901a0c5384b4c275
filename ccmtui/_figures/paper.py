"""A figure as a PDF, PNG or SVG for print. Needs matplotlib, from the `plot` extra."""

import io
import warnings
from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ccmengine.analysis import Array
from ccmengine.core.errors import InputError
from ccmengine.core.text import printable
from ccmtui._figures.figure import WHOLE, Curve, Figure, Image, View
from ccmtui._figures.viewport import axis_limits, coordinates, relative_weights, visible_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FILE_FORMATS = ("pdf", "png", "svg")

# Okabe and Ito's colours, which stay distinct under colour blindness; markers do the same in grey.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#8C6D31")
_MARKERS = "os^Dv<>ph"
_DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)))
_DOUBTFUL: dict[str, Any] = {
    "linestyle": ":",
    "linewidth": 0.7,
    "marker": "x",
    "markersize": 3,
    "alpha": 0.55,
}
_FULL_AREA = 110  # square points, of the mark of the largest weight
_WEIGHT: dict[str, Any] = {"color": "0.45", "alpha": 0.35, "linewidths": 0, "zorder": 0.5}
_REGION: dict[str, Any] = {
    "ha": "center",
    "va": "center",
    "fontsize": 8,
    "bbox": {"color": "white", "pad": 1},
}
_BELOW: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.17), "ncols": 3}
_MOST_INSIDE = 9  # curves whose legend fits within the axes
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
    save_page(lambda axes: _draw(axes, figure, view), path, (4.8 + 1.2 * _has_legend_beside(figure), 3.5))


def save_page(draw: Callable[["Axes"], None], path: str | PathLike[str], inches: tuple[float, float]) -> None:
    """Write what is drawn in the format that the file's suffix names."""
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
        page = Page(figsize=inches, layout="constrained")
        draw(page.add_subplot())
        page.savefig(content, format=file_format, dpi=300)
    try:
        target.write_bytes(content.getvalue())
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}") from error


def _has_legend_beside(figure: Figure) -> bool:
    """Bands leave no corner free."""
    return len(figure.curves) > _MOST_INSIDE or bool(figure.x_ticks) or figure.has_regions


def _draw(axes: "Axes", figure: Figure, view: View) -> None:
    curves = visible_curves(figure, view)
    x_limits, y_limits = (np.array(limits) for limits in axis_limits(figure, view))
    if figure.image:
        _draw_image(axes, figure.image)
    else:
        x_limits += np.ptp(x_limits) * np.array([-0.02, 0.02])
        y_limits += np.ptp(y_limits) * np.array([-0.05, 0.05])
    handles = [_draw_curve(axes, figure, curve, y_limits) for curve in curves]
    if figure.log_y:
        axes.set_yscale("log")
    if figure.x_ticks:
        axes.set_xticks([x for x, _ in figure.x_ticks], [literal(label) for _, label in figure.x_ticks])
        axes.grid(axis="x", color="0.85", linewidth=0.5)
        axes.set_axisbelow(True)
    axes.set(xlim=x_limits, ylim=10**y_limits if figure.log_y else y_limits)
    if figure.whole_x:
        axes.locator_params(axis="x", integer=True)
    axes.set_title(literal(figure.title), fontsize=10)
    axes.set_xlabel(f"${figure.x_math}$" if figure.x_math else literal(figure.x_label))
    axes.set_ylabel(f"${figure.y_math}$" if figure.y_math else literal(figure.y_label))
    beside_point: dict[str, Any] = {"xytext": (-6, 7), "textcoords": "offset points", "ha": "right"}
    for note in figure.annotations:
        axes.annotate(
            literal(note.text), (note.x, note.y), **(_REGION if figure.has_regions else beside_point)
        )
    if curves:
        entries = _legend(axes, figure, curves, handles)
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        place = _BELOW if figure.image else beside if _has_legend_beside(figure) else {}
        axes.legend(list(entries.values()), list(map(literal, entries)), frameon=False, fontsize=8, **place)


def _draw_image(axes: "Axes", image: Image) -> None:
    x = image.x if len(image.x) > 1 else np.array([-1.0, 1.0])
    corners = x[0], x[-1], image.y[0], image.y[-1]
    shown = axes.imshow(
        image.values.T, "Blues", vmin=0, vmax=image.full, origin="lower", extent=corners, aspect="auto"
    )
    assert axes.figure
    axes.figure.colorbar(shown, ax=axes, extend="max", pad=0.02).set_label(literal(image.label))


def _legend(axes: "Axes", figure: Figure, curves: list[Curve], handles: list[Any]) -> dict[str, Any]:
    """With several runs, an entry for each run and one for each kind of curve."""

    def sample(**style: Any) -> Any:
        return axes.plot([], [], **style)[0]

    entries = {
        f"{letter}: {name}": sample(**_run_style(figure, letter)) for letter, name in figure.runs.items()
    }
    for curve, handle in sorted(zip(curves, handles, strict=True), key=lambda pair: pair[0].role != "data"):
        if curve.run and curve.role not in ("exact", "weight"):
            handle = sample(**_style(figure, replace(curve, label=curve.name, run="")) | {"color": "black"})
        entries.setdefault(curve.name, handle)
    if any(curve.doubtful for curve in curves):
        entries["Doubtful"] = sample(color="black", **_DOUBTFUL)
    return entries


def _draw_curve(axes: "Axes", figure: Figure, curve: Curve, y_limits: Array) -> Any:
    x, y = coordinates(figure, curve)
    if curve.role == "weight":
        colour = {"color": _run_style(figure, curve.run)["color"]} if curve.run else {}
        return axes.scatter(x, y, _FULL_AREA * relative_weights(curve), **_WEIGHT | colour)
    if curve.role == "fold":  # it marks a place along x, even where its curve has left the plot
        y = y.clip(*(y_limits + np.ptp(y_limits) * np.array([0.02, -0.02])))
    y = 10**y if figure.log_y else y
    style = _style(figure, curve)
    doubted = np.isin(np.arange(len(x)), list(curve.doubtful))
    if doubted.any():
        # The dotted line reaches to the sound point on either side.
        reached = doubted | np.r_[doubted[1:], False] | np.r_[False, doubted[:-1]]
        dotted = _DOUBTFUL if curve.joined else {**_DOUBTFUL, "linestyle": "none", "markersize": 6}
        axes.plot(x, np.where(reached, y, np.nan), color=style["color"], markevery=doubted.tolist(), **dotted)
        y = np.where(doubted, np.nan, y)
    if len(curve.errors) == len(x):
        errors = np.abs(curve.errors)
        if figure.error_bars or not curve.joined:
            return axes.errorbar(x, y, errors, capsize=2, **style)
        low, high = np.clip([y - errors, y + errors], *curve.bounds)
        axes.fill_between(x, low, high, color=style["color"], alpha=0.12, linewidth=0)
    return axes.plot(x, y, **style)[0]


def _run_style(figure: Figure, letter: str) -> dict[str, Any]:
    number = list(figure.runs).index(letter)
    return {"color": _COLOURS[number % len(_COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}


def _style(figure: Figure, curve: Curve) -> dict[str, Any]:
    number = figure.data_numbers.get(curve.name, 0)
    by_role: dict[str, dict[str, Any]] = {
        "data": {"color": _COLOURS[number % len(_COLOURS)], "marker": _MARKERS[number % len(_MARKERS)]},
        "limit": {"color": "black", "linewidth": 1.8 if figure.runs else 1.3, "zorder": 3},
        "fit": {"color": "0.4", "linewidth": 0.8, "zorder": 1},
        "exact": {"color": "#D55E00", "linestyle": ":", "linewidth": 1.6, "zorder": 4},
        "fold": {"color": "black", "marker": "s", "markersize": 7, "zorder": 5},
        "crossing": {"color": "black", "marker": "o", "markerfacecolor": "black", "zorder": 6},
    }
    style: dict[str, Any] = {
        "linewidth": 0.6 if figure.runs else 0.9,
        "markersize": 4,
        "markerfacecolor": "none",
    }
    style |= by_role[curve.role]
    if curve.run and curve.role != "exact":
        style |= _run_style(figure, curve.run)
    if not curve.joined or len(curve.x) == 1:
        lone: dict[str, Any] = {"marker": "+" if curve.role == "exact" else "*"}
        return lone | style | {"linestyle": "none", "markersize": 6}
    if figure.error_bars:  # each point of a boundary is a sweep of its own
        return (
            {"marker": "o"} | style | ({"markerfacecolor": style["color"]} if curve.role == "limit" else {})
        )
    if figure.x_ticks:
        style |= {"markersize": 2.5} | ({"linewidth": 0.6} if curve.role == "data" else {})
    every = max(1, len(curve.x) // 8) if not figure.x_ticks else 1
    return style | {"markevery": slice(number * 2 % every, None, every)}


def literal(text: str) -> str:
    return printable(text).replace("$", r"\$")

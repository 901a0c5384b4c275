"""A figure as text. Each curve has a symbol as well as a colour, so it can be told apart without either."""

from dataclasses import dataclass
from itertools import groupby
from math import ceil
from textwrap import wrap

import numpy as np
from rich.text import Text

from ccmengine.analysis import Array
from ccmengine.core.text import printable
from ccmtui._figures.canvas import draw_lines
from ccmtui._figures.figure import WHOLE, Figure, Interval, View
from ccmtui._figures.ink import Ink, Path, Spot, lay_out
from ccmtui._figures.legend import DOUBT, SHADES, SYMBOLS, Pen, legend, packed, pens
from ccmtui._figures.shading import shades
from ccmtui._figures.ticks import Ticks, column_ticks, row_ticks
from ccmtui._figures.viewport import (
    axis_limits,
    coordinates,
    cursor_position,
    drawable,
    relative_weights,
)

_TO_ASCII = str.maketrans(SYMBOLS + SHADES + "·□╳≈│─└┤┬┊…ΓπÅμ", "o#^xv@%&swz" + ",;=H" + ".X!~|-+++:~GpAu")
_FAINTEST = 0.02  # of the full weight; less gets no mark
_SMALLEST = (24, 6)
_NARROWEST_CANVAS = 22
_NEIGHBOURS = [(dx, dy) for dx in (-1, 0, 1) for dy in (-1, 0, 1) if dx or dy]

_Drawing = tuple[dict[Spot, Pen], list[int]]


@dataclass(frozen=True)
class _Frame:
    """The canvas: its size in cells, and the axis positions at the centres of its corner cells."""

    columns: int
    rows: int
    x_limits: Interval
    y_limits: Interval

    def column(self, x: Array | float) -> Array:
        return np.asarray(x - self.x_limits[0]) / np.ptp(self.x_limits) * (self.columns - 1)

    def height(self, y: Array | float) -> Array:
        return np.asarray(y - self.y_limits[0]) / np.ptp(self.y_limits) * (self.rows - 1)

    def holds(self, column: float, height: float) -> bool:
        return -0.5 < column < self.columns - 0.5 and -0.5 < height < self.rows - 0.5


def render(figure: Figure, width: int, height: int, view: View = WHOLE, *, ascii_only: bool = False) -> Text:
    """Exactly `height` lines, none wider than `width`, whatever the data."""
    if width < _SMALLEST[0] or height < _SMALLEST[1]:
        lines = [Text("Too small for a plot", "dim")]
    elif not figure.image and not any(
        np.isfinite(coordinates(figure, curve)[0]).any() for curve in figure.curves
    ):
        messages = [
            line for note in (*figure.findings, *figure.notes) for line in wrap(printable(note), width)
        ]
        lines = [_plain(figure.title, "bold"), Text(), *map(_plain, messages or ["Nothing to plot yet"])]
    else:
        with np.errstate(all="ignore"):
            lines = _plot(figure, width, height, view, ascii_only)
    lines = [*lines, *(Text() for _ in range(height))][: max(height, 0)]
    for line in lines:
        if ascii_only:
            line.plain = line.plain.translate(_TO_ASCII).encode("ascii", "replace").decode()
        line.truncate(max(width, 0), overflow="crop")
    return Text("\n", no_wrap=True, overflow="crop").join(lines)


def _plot(figure: Figure, width: int, height: int, view: View, ascii_only: bool) -> list[Text]:
    entries = legend(figure, view)
    notes = _footnotes(figure, width, height)
    x_limits, y_limits = axis_limits(figure, view)
    legend_width = max(entry.cell_len for entry in entries) + 2
    beside = width - legend_width - 9 >= _NARROWEST_CANVAS
    below = 0 if beside else min(len(packed(entries, width)), max(1, (height - 6) // 2))
    rows = height - 3 - len(notes) - below
    y_limits, y_ticks = row_ticks(y_limits, rows, log=figure.log_y)
    gutter = max((len(label) for _, label in y_ticks), default=0) + 1
    frame = _Frame(max(width - gutter - 1 - legend_width * beside, 4), rows, x_limits, y_limits)
    cursor = cursor_position(figure, view)
    labels = {rows - 1 - round(float(frame.height(value))): label for value, label in y_ticks}
    drawn, covered = _drawing(figure, view, frame, ascii_only)
    if cursor is not None:
        drawn = {(round(float(frame.column(cursor))), row): ("┊", "dim") for row in range(rows)} | drawn
    lines = []
    for row in range(rows):
        cells = [drawn.get((column, rows - 1 - row), (" ", "")) for column in range(frame.columns)]
        line = Text.assemble(f"{labels.get(row, ''):>{gutter - 1}} ", ("┤" if row in labels else "│", "dim"))
        for style, run in groupby(cells, key=lambda cell: cell[1]):
            line.append("".join(character for character, _ in run), style or None)
        lines.append(line)
    x_ticks = [
        (x, label.replace("π", "pi") if ascii_only else label)
        for x, label in figure.x_ticks
        if frame.holds(float(frame.column(x)), 0)
    ] or column_ticks(x_limits, frame.columns, whole=figure.whole_x)
    lines += _x_axis(frame, x_ticks, gutter, figure.x_label, width, beside)
    entries = legend(figure, view, covered)
    if beside:
        if len(entries) > rows:
            entries[rows - 1 :] = [Text(f"+{len(entries) - rows + 1} more", "dim")]
        for line, entry in zip(lines, entries, strict=False):
            line.append("  ").append_text(entry)
    return [_heading(figure, cursor, width), *lines, *packed(entries, width)[:below], *notes]


def _drawing(figure: Figure, view: View, frame: _Frame, ascii_only: bool) -> _Drawing:
    """The inked cells of the canvas, and the indices of the curves that lie under others."""
    key, has_cursor = (view.hidden, frame, ascii_only), view.cursor is not None
    last: tuple[object, _Drawing] | None = figure.last_drawing.get(has_cursor)
    if last and last[0] == key:
        return last[1]
    names = _annotations(figure, frame)
    inks = lay_out(figure.curves, _paths(figure, view, frame), (frame.columns, frame.rows), list(names))
    doubted = {spot for ink in inks.values() for spot in ink.doubts}
    marks = {spot: pen for spot, pen in _weight_marks(figure, view, frame).items() if spot not in doubted}
    _add_error_bars(figure, inks, frame)
    centres = np.linspace(*frame.x_limits, frame.columns), np.linspace(*frame.y_limits, frame.rows)
    shading = dict(shades(figure.image, *centres)) if figure.image else {}
    cells = _curve_cells(frame, inks, pens(figure), ascii_only) | shading | marks | names
    drawing = cells, [index for index, ink in inks.items() if ink.covered]
    figure.last_drawing[has_cursor] = key, drawing
    return drawing


def _footnotes(figure: Figure, width: int, height: int) -> list[Text]:
    """Findings may take a quarter of the height. Notes get what little they leave."""
    findings, notes = (
        [line for text in texts for line in wrap(printable(text), width)]
        for texts in (figure.findings, figure.notes)
    )
    if len(findings) > (room := height // 4):
        findings[room - 1 :] = [findings[room - 1][: width - 2] + " …"]
    return [*map(Text, findings), *(Text(note, "dim") for note in notes)][: max(len(findings), height // 12)]


def _paths(figure: Figure, view: View, frame: _Frame) -> dict[int, Path]:
    paths = {}
    for index, curve in enumerate(figure.curves):
        if curve.label not in view.hidden and curve.role != "weight":
            x, y = coordinates(figure, curve)
            heights = frame.height(y)
            # A fold marks a place along x, even where its curve has left the plot.
            paths[index] = (
                frame.column(x),
                heights.clip(0, frame.rows - 1) if curve.role == "fold" else heights,
            )
    return paths


def _weight_marks(figure: Figure, view: View, frame: _Frame) -> dict[Spot, Pen]:
    """A cell that holds several modes shows the strongest."""
    marks: dict[Spot, Pen] = {}
    for curve, (_, style) in zip(figure.curves, pens(figure), strict=True):
        if curve.role == "weight" and curve.label not in view.hidden:
            x, y = coordinates(figure, curve)
            for share, column, height in sorted(
                zip(relative_weights(curve), frame.column(x), frame.height(y), strict=True)
            ):
                if share > _FAINTEST and frame.holds(column, height):
                    marks[round(column), round(height)] = SHADES[ceil(share * len(SHADES)) - 1], style
    return marks


def _add_error_bars(figure: Figure, inks: dict[int, Ink], frame: _Frame) -> None:
    for index, ink in inks.items() if figure.error_bars else ():
        curve = figure.curves[index]
        for x, y, error in zip(*coordinates(figure, curve), curve.errors, strict=False):
            if np.isfinite(y + error):
                ends = frame.height(np.array([y - error, y + error])).clip(-1, frame.rows)
                ink.lines.append((np.full(2, np.rint(frame.column(x))), ends))


def _curve_cells(
    frame: _Frame, inks: dict[int, Ink], curve_pens: list[Pen], ascii_only: bool
) -> dict[Spot, Pen]:
    cells: dict[Spot, Pen] = {}
    back_to_front = [(ink, curve_pens[index]) for index, ink in reversed(inks.items())]
    strokes = [(ink.doubtful_lines, "dim") for ink, _ in back_to_front]
    strokes += [(ink.lines, style) for ink, (_, style) in back_to_front]
    lines = {key: _joined(paths) for key, (paths, _) in enumerate(strokes) if paths}
    inked = list(draw_lines(lines, frame.columns, frame.rows, ascii_only=ascii_only))
    owners = {(column, row): key for column, row, _, key in inked}
    for column, row, character, key in inked:
        # A lone dot is all that another line has left of this one there.
        if any(owners.get((column + dx, row + dy)) == key for dx, dy in _NEIGHBOURS):
            cells[column, frame.rows - 1 - row] = (character, strokes[key][1])
    for ink, pen in back_to_front:
        cells |= dict.fromkeys(ink.symbols, pen) | dict.fromkeys(ink.doubts, (DOUBT, pen[1]))
    return cells


def _joined(paths: list[Path]) -> Path:
    x, y = (np.concatenate([np.r_[path[axis], np.nan] for path in paths]) for axis in (0, 1))
    return x, y


def _annotations(figure: Figure, frame: _Frame) -> dict[Spot, Pen]:
    """Each text goes over the curve that it names, where it cannot be taken for another's."""
    cells: dict[Spot, Pen] = {}
    for note in figure.annotations:
        text = f" {printable(note.text).encode('ascii', 'replace').decode()} "[: frame.columns]
        x, y = float(frame.column(drawable(note.x))), float(frame.height(drawable(note.y, log=figure.log_y)))
        if frame.holds(x, y):
            start = min(max(round(x) - len(text) // 2, 0), frame.columns - len(text))
            cells |= {(start + offset, round(y)): (letter, "bold") for offset, letter in enumerate(text)}
    return cells


def _x_axis(frame: _Frame, ticks: Ticks, gutter: int, name: str, width: int, beside: bool) -> list[Text]:
    rule, numbers = ["─"] * frame.columns, ""
    for value, label in ticks:
        column = min(max(round(float(frame.column(value))), 0), frame.columns - 1)
        rule[column] = "┬"
        start = max(min(gutter + 1 + column - (len(label) - 1) // 2, width - len(label)), 0)
        if start > len(numbers) or not numbers:
            numbers = numbers.ljust(start) + label
    title = _plain(f" {name}", "italic")
    shown = "".join(rule) if beside else "".join(rule)[: max(0, frame.columns - title.cell_len)]
    return [Text.assemble(" " * gutter, ("└" + shown, "dim"), title), Text(numbers)]


def _heading(figure: Figure, cursor: float | None, width: int) -> Text:
    heading = Text.assemble(_plain(figure.y_label, "italic"), (" │ ", "dim"), _plain(figure.title, "bold"))
    place = "" if cursor is None else figure.x_names.get(cursor, f"{cursor:.8g}")
    position = _plain(place and f" {figure.x_label.partition(',')[0]} = {place} ", "reverse")
    heading.truncate(max(width - position.cell_len, 1), overflow="ellipsis", pad=cursor is not None)
    return heading.append_text(position)


def _plain(text: str, style: str = "") -> Text:
    return Text(printable(text), style)

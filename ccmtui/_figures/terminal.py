"""A figure as text. Each curve has a symbol as well as a colour, so it can be told apart without either."""

from dataclasses import dataclass
from itertools import count, groupby
from textwrap import wrap

import numpy as np
from rich.cells import cell_len
from rich.text import Text

from ccmengine.analysis import Array
from ccmengine.text import printable
from ccmtui._figures.canvas import draw_lines
from ccmtui._figures.figure import WHOLE, Curve, Figure, Limits, View
from ccmtui._figures.ticks import Ticks, column_ticks, row_ticks
from ccmtui._figures.viewing import axis_limits, coordinates, cursor_position, drawable, readout

_COLOURS = ("cyan", "yellow", "green", "magenta", "bright_blue")
_SYMBOLS = "●■▲◆▼○△◇▽◐◑"
_SPECIAL = {
    "limit": ("*§", "bold"),
    "fit": ("·:", "none"),
    "exact": ("+=", "bright_red"),
    "fold": ("□▣", "bold"),
}
_TO_ASCII = str.maketrans(_SYMBOLS + "§·□▣│─└┤┬┊…", "o#^xv@%&swz" + "$.XY|-+++:~")
_LAYERS = {"fit": 0, "exact": 1, "data": 2, "limit": 3, "fold": 4}
_SMALLEST = (24, 6)
_NARROWEST_CANVAS = 22
_SYMBOL_SPACING = 18
_FEW_POINTS = 6

Cell = tuple[str, str]  # character, style


@dataclass(frozen=True)
class _Frame:
    """The canvas: its size in cells, and the axis positions at the centres of its corner cells."""

    columns: int
    rows: int
    x_limits: Limits
    y_limits: Limits

    def column(self, x: Array | float) -> Array:
        return np.asarray(x - self.x_limits[0]) / np.ptp(self.x_limits) * (self.columns - 1)

    def height(self, y: Array | float) -> Array:
        return np.asarray(y - self.y_limits[0]) / np.ptp(self.y_limits) * (self.rows - 1)

    def cells(self, columns: Array, heights: Array) -> list[tuple[int, int]]:
        """(column, row from the top) of each point that is on the canvas."""
        x, y = np.rint(columns), self.rows - 1 - np.rint(heights)
        inside = (x >= 0) & (x < self.columns) & (y >= 0) & (y < self.rows)
        return list(zip(x[inside].astype(int).tolist(), y[inside].astype(int).tolist(), strict=True))


def render(figure: Figure, width: int, height: int, view: View = WHOLE, *, ascii_only: bool = False) -> Text:
    """Exactly `height` lines, none wider than `width`, whatever the data."""
    if width < _SMALLEST[0] or height < _SMALLEST[1]:
        lines = [Text("Too small for a plot", "dim")]
    elif not any(np.isfinite(coordinates(figure, curve)[0]).any() for curve in figure.curves):
        messages = [line for note in figure.notes for line in wrap(printable(note), width)]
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
    pens = _pens(figure)
    legend = _legend(figure, view, pens)
    notes = [line for note in figure.notes for line in wrap(printable(note), width)][: height // 12]
    x_limits, y_limits = axis_limits(figure, view)
    legend_width = max(entry.cell_len for entry in legend) + 2
    beside = width - legend_width - 9 >= _NARROWEST_CANVAS
    below = [] if beside else _packed(legend, width)[: max(1, (height - 6) // 2)]
    rows = height - 3 - len(notes) - len(below)
    y_limits, y_ticks = row_ticks(y_limits, rows, log=figure.log_y)
    gutter = max((len(label) for _, label in y_ticks), default=0) + 1
    frame = _Frame(max(width - gutter - 1 - legend_width * beside, 4), rows, x_limits, y_limits)
    cursor = cursor_position(figure, view)
    labels = {rows - 1 - round(float(frame.height(value))): label for value, label in y_ticks}
    lines = []
    for row, cells in enumerate(_canvas(figure, view, frame, pens, cursor, ascii_only)):
        line = Text.assemble(f"{labels.get(row, ''):>{gutter - 1}} ", ("┤" if row in labels else "│", "dim"))
        for style, run in groupby(cells, key=lambda cell: cell[1]):
            line.append("".join(character for character, _ in run), style or None)
        lines.append(line)
    x_ticks = column_ticks(x_limits, frame.columns, whole=figure.whole_x)
    lines += _x_axis(frame, x_ticks, gutter, figure.x_label, width, beside)
    if beside:
        if len(legend) > rows:
            legend[rows - 1 :] = [Text(f"+{len(legend) - rows + 1} more", "dim")]
        for line, entry in zip(lines, legend, strict=False):
            line.append("  ").append_text(entry)
    return [_heading(figure, cursor, width), *lines, *below, *(Text(note, "dim") for note in notes)]


def _pens(figure: Figure) -> list[Cell]:
    """A symbol and style per curve, which stay as they are when other curves are hidden."""
    numbers = count()
    pens = []
    for curve in figure.curves:
        if curve.role == "data":
            number = next(numbers)
            pens.append((_SYMBOLS[number % len(_SYMBOLS)], _COLOURS[number % len(_COLOURS)]))
        else:
            symbols, style = _SPECIAL[curve.role]
            pens.append((symbols[curve.family % 2], style))
    return pens


def _canvas(
    figure: Figure, view: View, frame: _Frame, pens: list[Cell], cursor: float | None, ascii_only: bool
) -> list[list[Cell]]:
    grid = [[(" ", "")] * frame.columns for _ in range(frame.rows)]
    if cursor is not None:
        for column, row in frame.cells(
            np.full(frame.rows, frame.column(cursor)), np.arange(float(frame.rows))
        ):
            grid[row][column] = ("┊", "dim")
    paths = {}
    for index, curve in sorted(enumerate(figure.curves), key=lambda item: _LAYERS[item[1].role]):
        if curve.label not in view.hidden:
            x, y = coordinates(figure, curve)
            paths[index] = frame.column(x), frame.height(y)
    joined = {index: path for index, path in paths.items() if figure.curves[index].joined}
    for column, row, ink, index in draw_lines(joined, frame.columns, frame.rows, ascii_only=ascii_only):
        grid[row][column] = (ink, pens[index][1])
    for rank, (index, path) in enumerate(paths.items()):
        curve = figure.curves[index]
        for column, row in _symbol_cells(frame, curve, *path, (rank + 0.5) / len(paths)):
            grid[row][column] = pens[index]
    for note in figure.annotations:
        _annotate(grid, frame, drawable([note.x]), drawable([note.y], log=figure.log_y), note.text)
    return grid


def _symbol_cells(frame: _Frame, curve: Curve, x: Array, y: Array, phase: float) -> list[tuple[int, int]]:
    """Every point of a scatter, and lone points. Lines get symbols at intervals, staggered by `phase`."""
    if not curve.joined:
        return frame.cells(x, y)
    if curve.role == "fit":
        return []
    known = np.r_[False, ~np.isnan(x), False]
    lone = known[1:-1] & ~known[:-2] & ~known[2:]
    cells = frame.cells(x[lone], y[lone])
    # Symbols sit on computed points, never between them.
    inside = np.flatnonzero((x > -0.5) & (x < frame.columns - 0.5))
    for branch in np.split(inside, np.flatnonzero(np.diff(inside) > 1) + 1)[:100]:
        if len(branch):
            left, reach = x[branch].min(), np.ptp(x[branch])
            symbols = max(1, round(reach / _SYMBOL_SPACING))
            targets = left + (np.arange(symbols) + phase) * reach / symbols
            nearest = branch[np.abs(x[branch] - targets[:, None]).argmin(axis=1)]
            chosen = branch if len(branch) <= _FEW_POINTS and curve.role != "exact" else nearest
            cells += frame.cells(x[chosen], y[chosen])
    return cells


def _annotate(grid: list[list[Cell]], frame: _Frame, x: Array, y: Array, text: str) -> None:
    """Write `text` over the curve that it names, where it cannot be taken for another's."""
    text = f" {printable(text).encode('ascii', 'replace').decode()} "[: frame.columns]
    for column, row in frame.cells(frame.column(x), frame.height(y)):
        start = min(column, frame.columns - len(text))
        grid[row][start : start + len(text)] = [(character, "bold") for character in text]


def _x_axis(frame: _Frame, ticks: Ticks, gutter: int, name: str, width: int, beside: bool) -> list[Text]:
    rule, numbers = ["─"] * frame.columns, ""
    for value, label in ticks:
        column = min(max(round(float(frame.column(value))), 0), frame.columns - 1)
        rule[column] = "┬"
        start = min(gutter + 1 + column - (len(label) - 1) // 2, width - len(label))
        if start > len(numbers):
            numbers = numbers.ljust(start) + label
    title = _plain(f" {name}", "italic")
    shown = "".join(rule) if beside else "".join(rule)[: max(0, frame.columns - title.cell_len)]
    return [Text.assemble(" " * gutter, ("└" + shown, "dim"), title), Text(numbers)]


def _heading(figure: Figure, cursor: float | None, width: int) -> Text:
    heading = Text.assemble(_plain(figure.y_label, "italic"), (" │ ", "dim"), _plain(figure.title, "bold"))
    position = _plain("" if cursor is None else f" {figure.x_label} = {cursor:.8g} ", "reverse")
    heading.truncate(max(width - position.cell_len, 1), overflow="ellipsis", pad=cursor is not None)
    return heading.append_text(position)


def _legend(figure: Figure, view: View, pens: list[Cell]) -> list[Text]:
    values = dict(readout(figure, view))
    names = [_plain(curve.label) for curve in figure.curves]
    widest = min(max(cell_len(name.plain) for name in names), 24)
    entries = []
    for curve, name, pen in zip(figure.curves, names, pens, strict=True):
        name.truncate(widest, overflow="ellipsis", pad=curve.label in values)
        if curve.label in view.hidden:
            entries.append(Text.assemble((f"  {name.plain}", "dim strike")))
        else:
            entries.append(
                Text.assemble(pen, " ", name, f" {values[curve.label]}" if curve.label in values else "")
            )
    return entries


def _packed(entries: list[Text], width: int) -> list[Text]:
    lines = [entries[0]]
    for entry in entries[1:]:
        if lines[-1].cell_len + 2 + entry.cell_len <= width:
            lines[-1] = Text.assemble(lines[-1], "  ", entry)
        else:
            lines.append(entry)
    return lines


def _plain(text: str, style: str = "") -> Text:
    return Text(printable(text), style)

"""The symbols and colours of a plot in the terminal, and the legend that explains them."""

from collections.abc import Collection

from rich.text import Text

from ccmengine.core.text import printable
from ccmtui._figures.figure import Curve, Figure, View
from ccmtui._figures.viewport import readout, value_width

Pen = tuple[str, str]  # character, style

DOUBT = "?"
SYMBOLS = "●■▲◆▼○△◇▽◐◑"
SHADES = "░▒▓█"  # of spectral weight
_COLOURS = ("cyan", "yellow", "green", "magenta", "bright_blue")
_SPECIAL = {
    "limit": ("*", "bold"),
    "fit": ("·", "none"),
    "exact": ("+", "bright_red"),
    "fold": ("□", "bold"),
    "weight": (SHADES, "none"),
    "crossing": ("╳", "bold reverse"),
}
_COVERED = "≈"
_WIDEST_LABEL = 22


def pens(figure: Figure) -> list[Pen]:
    """A pen per curve, which stays as it is when others are hidden. With several runs, colour tells the run."""
    numbers = figure.data_numbers
    highest = {curve.run: curve for curve in figure.curves if curve.role == "data"}
    chosen = []
    for curve in figure.curves:
        number = numbers.get(curve.name, 0)
        symbol, style = _SPECIAL.get(curve.role) or (SYMBOLS[number % len(SYMBOLS)], _colour(number))
        if curve.run and curve.role != "exact":
            is_lower_order = curve.role == "data" and curve is not highest[curve.run]
            style = (
                "bold " * (style == "bold")
                + "dim " * is_lower_order
                + _colour(list(figure.runs).index(curve.run))
            )
            symbol = curve.run[-1] if curve.role == "limit" else symbol
        chosen.append((symbol, style))
    return chosen


def legend(figure: Figure, view: View, covered: Collection[int] = ()) -> list[Text]:
    """`covered` holds the indices of the curves that lie under others."""
    values = dict(readout(figure, view))
    pairs = list(zip(figure.curves, pens(figure), strict=True))
    if figure.runs and not values:
        entries = _by_run(figure, view, pairs)
    else:
        pairs = [
            (curve, (_COVERED if i in covered else pen[0], pen[1])) for i, (curve, pen) in enumerate(pairs)
        ]
        if figure.runs:
            pairs = [pair for pair in pairs if pair[0].label in values]
        widest = min(max(_name(curve.label).cell_len for curve, _ in pairs), _WIDEST_LABEL) if pairs else 0
        entries = []
        for curve, pen in pairs:
            name = _name(curve.label)
            if curve.label in view.hidden:
                entries.append(_struck(name))
                continue
            name.truncate(widest, pad=bool(values))
            value = f" {values.get(curve.label, ''):<{value_width(figure, curve)}}" if values else ""
            entries.append(Text.assemble(pen, " ", name, value))
    if figure.image:
        entries[:0] = [
            Text.assemble(SHADES, " ", _name(figure.image.label)),
            Text(f"     to {figure.image.full:.3g}", "dim"),
        ]
    if any(curve.doubtful and curve.label not in view.hidden for curve in figure.curves):
        entries.append(Text.assemble(DOUBT, " Doubtful"))
    return entries


def packed(entries: list[Text], width: int) -> list[Text]:
    lines = [entries[0]]
    for entry in entries[1:]:
        if lines[-1].cell_len + 2 + entry.cell_len <= width:
            lines[-1] = Text.assemble(lines[-1], "  ", entry)
        else:
            lines.append(entry)
    return lines


def _by_run(figure: Figure, view: View, pairs: list[tuple[Curve, Pen]]) -> list[Text]:
    """A line for each run, and one for each kind of curve, in place of one for every curve of every run."""
    entries = [
        Text.assemble((letter, f"bold {_colour(number)}"), " ", _name(_tail(name), _colour(number)))
        for number, (letter, name) in enumerate(figure.runs.items())
    ]
    kinds: dict[str, list[tuple[Curve, Pen]]] = {}
    for curve, pen in sorted(pairs, key=lambda pair: pair[0].role != "data"):
        kinds.setdefault(curve.name, []).append((curve, pen))
    for name, alike in kinds.items():
        shown = [pen for curve, pen in alike if curve.label not in view.hidden]
        symbols = "".join(dict.fromkeys(symbol for symbol, _ in shown))[:4]
        style = shown[0][1] if len({style for _, style in shown}) == 1 else ""
        entries.append(Text.assemble((symbols, style), " ", _name(name)) if shown else _struck(_name(name)))
    return entries


def _colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def _name(text: str, style: str = "") -> Text:
    name = Text(printable(text), style)
    name.truncate(_WIDEST_LABEL, overflow="ellipsis")
    return name


def _tail(name: str) -> str:
    """The model states of one Hamiltonian tend to differ in the ends of their names."""
    return name if len(name) <= _WIDEST_LABEL else "…" + name[1 - _WIDEST_LABEL :]


def _struck(name: Text) -> Text:
    return Text.assemble((f"  {name.plain}", "dim strike"))

"""The paper-style table as LaTeX that needs no package."""

import re
import unicodedata
from itertools import groupby

from ccmengine.core.text import printable
from ccmengine.measurements import math_symbol, parameter_math
from ccmengine.writers.point_table import MISSING, Table


def _greek_command(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    return "\\" + (name.capitalize() if letter.isupper() else name.lower())


_LETTER_COMMANDS = ("ss", "o", "O", "l", "L", "ae", "AE", "oe", "OE", "i", "j")
_ESCAPES = {
    **{character: "\\" + character for character in "#$%&_"},
    **{character: f"${character}$" for character in "<>|"},
    "{": r"$\{$",
    "}": r"$\}$",
    "\\": r"$\backslash$",
    "^": r"\^{}",
    "~": r"\~{}",
    '"': "''",
    "`": "{}`",
    "–": "--",
    "—": "---",
    "−": "$-$",
    "⁄": "/",
    "×": r"$\times$",
    "√": r"$\surd$",
    "°": r"$^\circ$",
    "±": r"$\pm$",
    "·": r"$\cdot$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≈": r"$\approx$",
    "≠": r"$\neq$",
    "∞": r"$\infty$",
    "→": r"$\to$",
    "⊥": r"$\perp$",
    "∥": r"$\parallel$",
    "′": "$'$",
    "‐": "-",
    "‘": "{}`",
    "’": "'",
    "“": "{}``",
    "”": "''",
    **{letter: f"\\{name}{{}}" for letter, name in zip("ßøØłŁæÆœŒıȷ", _LETTER_COMMANDS, strict=True)},
    # The default font encoding lacks these, so they lose their stroke or are spelt out.
    **dict(zip("đĐðÐħĦ", "dDdDhH", strict=True)),
    "þ": "th",
    "Þ": "Th",
    **{letter: f"${_greek_command(letter)}$" for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"},
    "ς": r"$\varsigma$",
    # TeX has no commands for Greek letters that look like Latin ones.
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0326\u0327\u0328\u0331",
        "`'^~=u.\"rHvdcccb",
        strict=True,
    )
)
# In digits, for the article class at 10 points.
_PAGE_WIDTH, _COLUMN_GAP = 72, 2.4
_FLOAT_LINES = 30
_NUMBER = re.compile(r"[-+]?[\d.()]+(e[-+]\d+)?(\+-[\d.]+(e[-+]\d+)?)?")
_FORMULAS = {
    "m\\^{}-nu": r"$m^{-\nu}$",
    "m\\^{}-1/2": "$m^{-1/2}$",
    "m\\^{}-3/2": "$m^{-3/2}$",
    "m\\^{}2": "m$^2$",
    "m\\^{}4": "m$^4$",
}


def latex_table(table: Table) -> str:
    """One float. Columns that would run off the page go on in further blocks, and the notes follow below."""
    symbols = _symbols(table) if table.quantities else list(map(_boxed, table.header[1:]))
    notes = [*table.notes, *(f"Warning: {warning}" for warning in table.warnings)]
    parts, blocks = [], _blocks(table)
    per_float = max(1, _FLOAT_LINES // (len(table.rows) + 3))
    for first in range(0, len(blocks), per_float):
        parts += [
            r"\begin{table}",
            rf"\caption{{{_note(table.title)}{', continued' * bool(first)}.}}",
            r"\centering",
        ]
        for columns in blocks[first : first + per_float]:
            parts += [r"\par\smallskip", *_tabular(table, symbols, columns)]
        if first + per_float >= len(blocks) and notes:
            parts += [
                r"\par\smallskip",
                rf"\parbox{{\linewidth}}{{\footnotesize {' '.join(map(_note, notes))}}}",
            ]
        parts.append(r"\end{table}")
    return "\n".join([*parts, ""])


def _blocks(table: Table) -> list[list[int]]:
    """The columns after the first, in groups that fit across a page beside it."""
    lines = [table.header, *(row.cells for row in table.rows)]
    label, *widths = (max(map(len, cells)) + _COLUMN_GAP for cells in zip(*lines, strict=True))
    blocks, used = [list[int]()], label
    for column, width in enumerate(widths, 1):
        if blocks[-1] and used + width > _PAGE_WIDTH:
            blocks, used = [*blocks, []], label
        blocks[-1].append(column)
        used += width
    return blocks


def _tabular(table: Table, symbols: list[str], columns: list[int]) -> list[str]:
    headings = (rf"\multicolumn{{1}}{{c}}{{${symbols[column - 1]}$}}" for column in columns)
    lines = [
        rf"\begin{{tabular}}{{l{''.join('r' if column == 1 else 'l' for column in columns)}}}",
        r"\hline\hline",
        " & ".join([escaped(table.header[0]), *headings]) + r" \\",
    ]
    for _, rows in groupby(table.rows, key=lambda row: row.kind):
        lines += [
            r"\hline",
            *(" & ".join(_cell(row.cells[n]) for n in (0, *columns)) + r" \\" for row in rows),
        ]
    return [*lines, r"\hline\hline", r"\end{tabular}"]


def escaped(text: str) -> str:
    """ASCII source that prints `text`. A character that plain LaTeX lacks prints as its code point."""
    pieces: list[str] = []
    for character in unicodedata.normalize("NFKD", printable(text)):
        if character in _ACCENTS and pieces:
            pieces[-1] = f"\\{_ACCENTS[character]}{{{pieces[-1]}}}"
        else:
            fallback = character if character.isascii() else f"(U+{ord(character):04X})"
            pieces.append(_ESCAPES.get(character, fallback))
    return "".join(pieces)


def _symbols(table: Table) -> list[str]:
    critical = table.header[2 + len(table.quantities) :]
    symbols = ["N_F", *(math_symbol(name) or _boxed(name) for name in table.quantities)]
    return symbols + [_critical_symbol(heading.removesuffix("_c")) for heading in critical]


def _critical_symbol(parameter: str) -> str:
    return "{" + (parameter_math(parameter) or _boxed(parameter)) + "}_c"


def _boxed(name: str) -> str:
    return rf"\mbox{{{escaped(name)}}}"


def _note(text: str) -> str:
    source = escaped(text)
    for plain, formula in _FORMULAS.items():
        source = source.replace(plain, formula)
    return re.sub(r"(?<![^ (\[=])-(?=\d)", "$-$", source.replace(" +- ", r" $\pm$ "))


def _cell(text: str) -> str:
    if text == MISSING:
        return r"\multicolumn{1}{c}{--}"
    # A cell can list several folds.
    return ", ".join(map(_number, text.split(", ")))


def _number(text: str) -> str:
    number, mark = text.removesuffix("?"), "?" * text.endswith("?")
    if not _NUMBER.fullmatch(number):
        return escaped(text)
    number = re.sub(r"e([-+]\d+)", lambda power: rf" \times 10^{{{int(power[1])}}}", number)
    return "$" + number.replace("+-", r" \pm ") + "$" + mark

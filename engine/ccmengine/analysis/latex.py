"""The paper-style table as LaTeX that needs no package."""

import re
import unicodedata

from ccmengine.analysis.columns import math_symbol, parameter_math
from ccmengine.analysis.table import MISSING, Table
from ccmengine.text import printable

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
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "Δ": r"$\Delta$",
    **{letter: f"$\\{unicodedata.name(letter).split()[-1].lower()}$" for letter in "αβγδεζηθκμνξπρστφχψω"},
    "λ": r"$\lambda$",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_FORMULAS = {
    "m\\^{}-nu": r"$m^{-\nu}$",
    "m\\^{}-1/2": "$m^{-1/2}$",
    "m\\^{}-3/2": "$m^{-3/2}$",
    "m\\^{}2": "m$^2$",
    "m\\^{}4": "m$^4$",
}


def latex_table(table: Table) -> str:
    critical = table.header[2 + len(table.quantities) :]
    symbols = ["N_F", *map(math_symbol, table.quantities)]
    symbols += [_critical_symbol(heading.removesuffix("_c")) for heading in critical]
    lines = [
        r"\begin{table}",
        rf"\caption[CCM results]{{{escaped(table.title)}. {' '.join(map(_note, table.notes))}}}",
        r"\centering\smallskip",
        rf"\begin{{tabular}}{{lr{'l' * (len(symbols) - 1)}}}",
        r"\hline\hline",
        " & ".join(["", *(rf"\multicolumn{{1}}{{c}}{{${symbol}$}}" for symbol in symbols)]) + r" \\",
    ]
    kind = None
    for row in table.rows:
        if row.kind != kind:
            lines.append(r"\hline")
        kind = row.kind
        lines.append(" & ".join(map(_cell, row.cells)) + r" \\")
    return "\n".join([*lines, r"\hline\hline", r"\end{tabular}", r"\end{table}", ""])


def escaped(text: str) -> str:
    """ASCII source that prints `text`. A character that plain LaTeX lacks prints as its code point."""
    pieces: list[str] = []
    for character in unicodedata.normalize("NFKD", printable(text)):
        if character in _ACCENTS and pieces and re.fullmatch("[A-Za-z]", pieces[-1]):
            pieces[-1] = f"\\{_ACCENTS[character]}{{{pieces[-1]}}}"
        else:
            fallback = character if character.isascii() else f"(U+{ord(character):04X})"
            pieces.append(_ESCAPES.get(character, fallback))
    return "".join(pieces)


def _critical_symbol(parameter: str) -> str:
    return "{" + (parameter_math(parameter) or rf"\mbox{{{escaped(parameter)}}}") + "}_c"


def _note(text: str) -> str:
    source = escaped(text)
    for plain, formula in _FORMULAS.items():
        source = source.replace(plain, formula)
    return source


def _cell(text: str) -> str:
    if text == MISSING:
        return r"\multicolumn{1}{c}{--}"
    number = re.fullmatch(r"[-+\d.()]+", text)
    return "$" + text.replace("+-", r" \pm ") + "$" if number else escaped(text)

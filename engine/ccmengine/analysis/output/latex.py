"""The paper-style table as LaTeX that needs no package."""

import re
import unicodedata

from ccmengine.analysis.output.point_table import MISSING, Table
from ccmengine.core.text import printable
from ccmengine.model import math_symbol, parameter_math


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
_NUMBER = re.compile(r"[-+]?[\d.()]+(e[-+]\d+)?(\+-[\d.]+(e[-+]\d+)?)?")
_FORMULAS = {
    "m\\^{}-nu": r"$m^{-\nu}$",
    "m\\^{}-1/2": "$m^{-1/2}$",
    "m\\^{}-3/2": "$m^{-3/2}$",
    "m\\^{}2": "m$^2$",
    "m\\^{}4": "m$^4$",
}


def latex_table(table: Table) -> str:
    symbols = _symbols(table) if table.quantities else list(map(_boxed, table.header[1:]))
    notes = [*table.notes, *(f"Warning: {warning}" for warning in table.warnings)]
    lines = [
        r"\begin{table}",
        rf"\caption[CCM results]{{{_note(table.title)}. {' '.join(map(_note, notes))}}}",
        r"\centering\smallskip",
        rf"\begin{{tabular}}{{lr{'l' * (len(symbols) - 1)}}}",
        r"\hline\hline",
        " & ".join(
            [escaped(table.header[0]), *(rf"\multicolumn{{1}}{{c}}{{${symbol}$}}" for symbol in symbols)]
        )
        + r" \\",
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

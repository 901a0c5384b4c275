"""An all-ASCII screen, for terminals and locales that show nothing else."""

import unicodedata

from rich.cells import cell_len
from rich.segment import Segment
from textual.color import Color
from textual.filter import LineFilter

_LOOKALIKES = {
    "=": "━═",
    "-": "─╌┄╴╶−–—▔▁▂",
    "|": "│┃║╎┆╵╷▏▕▎▊",
    "/": "╱",
    "\\": "╲",
    "x": "╳×✗⊗",
    "^": "↑▲⇑△",
    "v": "↓▼⇓▽✓√",
    "<": "←◀‹⟨≤⇐↖↙",
    ">": "→▶›⟩≥⇒↗↘",
    "*": "●•◆★",
    "o": "○◇⊙°",
    ".": "·…░┈",
    "#": "█▉▇▆▅▄▃▀▌▐▋▍■▒▓",
    "X": "□",
    "~": "≈±",
    "S": "Σ∑",
    "D": "Δ",
    "n": "ν",
    "8": "∞",
    "'": "‘’′",
    '"': "“”",
}
_PLAIN = {glyph: plain for plain, glyphs in _LOOKALIKES.items() for glyph in glyphs}
_BRAILLE_UPPER, _BRAILLE_LOWER = 0b00011011, 0b11100100
_DOTS = {(False, False): " ", (False, True): ".", (True, False): "'", (True, True): ":"}  # by upper and lower


def to_ascii(text: str) -> str:
    return text if text.isascii() else "".join(map(_plain, text))


class AsciiFilter(LineFilter):
    def apply(self, segments: list[Segment], background: Color) -> list[Segment]:
        return [Segment(to_ascii(text), style, control) for text, style, control in segments]


def _plain(character: str) -> str:
    """ASCII for one character, exactly as wide, so that columns stay aligned."""
    code = ord(character)
    if character.isascii():
        return character
    if character in _PLAIN:
        return _PLAIN[character]
    if 0x2500 <= code < 0x2580:
        return "+"
    if 0x2800 <= code < 0x2900:
        return _DOTS[bool(code & _BRAILLE_UPPER), bool(code & _BRAILLE_LOWER)]
    bare = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    width = cell_len(character)
    return bare if len(bare) == width else "?" * width

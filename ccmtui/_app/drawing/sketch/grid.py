"""A grid of characters to draw on."""

from itertools import groupby

from rich.text import Text

Spot = tuple[int, int]  # column, row from the top

# Upright, level, falling and rising.
PLAIN, STRONG, WEAK, DOUBLE = "│─╲╱", "┃━╲╱", "┊┈··", "║═╲╱"

_BRAILLE = 0x2800
_DOT_BITS = ((0x01, 0x08), (0x02, 0x10), (0x04, 0x20), (0x40, 0x80))  # by row, then column


class Grid:
    """Whatever falls outside is left out."""

    def __init__(self, width: int, height: int) -> None:
        self.width, self.height = width, height
        self._cells: dict[Spot, tuple[str, str]] = {}

    def write(self, spot: Spot, text: str, style: str = "") -> None:
        for offset, character in enumerate(text):
            self._cells[spot[0] + offset, spot[1]] = (character, style)

    def join(self, start: Spot, end: Spot, style: str, *, dotted: bool = False, strokes: str = PLAIN) -> None:
        """A line between two spots: in one of the `strokes` where it has that slope, else in braille dots."""
        across, down = end[0] - start[0], end[1] - start[1]
        steps = max(abs(across), abs(down))
        is_askew = across and down and abs(across) != abs(down)
        if dotted or (is_askew and strokes != DOUBLE):
            self._dots(start, across, down, style)
            return
        stroke = strokes[0 if not across else 1 if not down else 2 if across == down else 3]
        stroke = strokes[abs(across) > abs(down)] if is_askew else stroke
        for step in range(1, steps):
            column, row = (
                round(at + step * far / steps) for at, far in zip(start, (across, down), strict=True)
            )
            self.write((column, row), stroke, style)

    def _dots(self, start: Spot, across: int, down: int, style: str) -> None:
        steps = max(2 * abs(across), 4 * abs(down))
        for step in range(1, steps):
            column, x = divmod(int(2 * (start[0] + 0.5 + across * step / steps)), 2)
            row, y = divmod(int(4 * (start[1] + 0.5 + down * step / steps)), 4)
            dots = ord(self._cells.get((column, row), (chr(_BRAILLE), ""))[0]) - _BRAILLE
            if 0 <= dots < 256:
                self._cells[column, row] = (chr(_BRAILLE + (dots | _DOT_BITS[y][x])), style)

    def lines(self) -> list[Text]:
        lines = []
        for row in range(self.height):
            cells = (self._cells.get((column, row), (" ", "")) for column in range(self.width))
            runs = groupby(cells, key=lambda cell: cell[1])
            lines.append(Text.assemble(*(("".join(cell[0] for cell in run), style) for style, run in runs)))
        return lines

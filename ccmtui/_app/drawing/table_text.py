"""The paper's table, laid out for a given width."""

from rich.cells import cell_len
from rich.text import Text

from ccmengine.analysis import Table
from ccmengine.text import aligned
from ccmtui._app.text import plain, warnings_text
from ccmtui._app.theme import ACCENT, GOOD, MUTED, WARNING

_ROW_STYLES = {"order": "", "extrapolated": f"bold {ACCENT}", "reference": GOOD}


def table_text(table: Table, width: int) -> Text:
    """Columns that do not fit go into further blocks below, so that no digit is ever cut off."""
    if not table.rows:
        return plain("No point has been solved yet.", MUTED)
    blocks: list[list[int]] = [[0, 1]]
    for column in range(2, len(table.header)):
        if max(map(cell_len, _lines(table, [*blocks[-1], column]))) <= width:
            blocks[-1].append(column)
        else:
            blocks.append([0, column])
    lines = []
    for block in blocks:
        header, dashes, *rows = _lines(table, block)
        rule = plain("─" * len(dashes), MUTED)
        lines += [plain(header, "bold"), rule]
        for row, text in zip(table.rows, rows, strict=True):
            style = WARNING if any(cell.endswith("?") for cell in row.cells) else _ROW_STYLES[row.kind]
            lines += [rule] * (row.kind == "extrapolated") + [plain(text, style)]
        lines.append(Text())
    warnings = filter(None, [warnings_text(table.warnings)])
    return Text("\n").join([*lines, *warnings, *(plain(note, MUTED) for note in table.notes)])


def _lines(table: Table, columns: list[int]) -> list[str]:
    return aligned(
        [table.header[i] for i in columns], [[row.cells[i] for i in columns] for row in table.rows]
    )

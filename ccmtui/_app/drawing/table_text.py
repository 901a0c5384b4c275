"""The tables of a run, laid out for a given width."""

from rich.cells import cell_len
from rich.text import Text

from ccmengine.analysis import Fit, Results
from ccmengine.core.text import aligned
from ccmengine.writers import Table, phase_tables, results_table, scan_table, spectrum_table
from ccmtui._app.text import plain, warnings_text
from ccmtui._app.theme import ACCENT, GOOD, MUTED, WARNING

_ROW_STYLES = {"order": "", "extrapolated": f"bold {ACCENT}", "reference": GOOD}


def tables_at(results: Results, fit: Fit, at: float | None, scanned: float | None) -> list[Table]:
    """The paper's table at one point, then any spectrum there, then the boundaries of any scan."""
    if results.states:
        return phase_tables(results, fit, scanned)
    own = results.slice_at(scanned)
    boundaries = scan_table(results, fit) if results.scanned else None
    return list(filter(None, (results_table(own, fit, at), spectrum_table(own, fit, at), boundaries)))


def tables_text(tables: list[Table], width: int) -> Text:
    """The title of the first is left to the frame."""
    first, *rest = tables
    more = (Text("\n").join([plain(table.title, "bold"), table_text(table, width)]) for table in rest)
    return Text("\n\n").join([table_text(first, width), *more])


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

"""The dialog that writes a run's results, or the plot in view, to a file."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from ccmengine.analysis import DEFAULT_FIT, Fit, results_of
from ccmengine.core.errors import InputError
from ccmengine.runs import Run, save_text
from ccmengine.writers import COMPARING_TABLES, PHASE_TABLES, export_text
from ccmtui._app.base import Pane
from ccmtui._app.dialogs.destination import Destination, file_field
from ccmtui._app.text import short_path
from ccmtui._app.widgets.dialogs import Ask
from ccmtui._app.widgets.fields import Field, Form

_FORMATS = {"csv": "CSV", "toml": "TOML", "latex": "LaTeX"}
_PICTURES = {"pdf": "PDF plot", "png": "PNG plot"}
_TABLES = {
    "points": "points",
    "critical-points": "folds",
    "extrapolations": "fits",
    "critical-extrapolations": "fold fits",
    "zero-crossings": "zeros",
    "spectrum": "modes",
    "spectrum-extrapolations": "band fits",
    "intensity-map": "map",
}
_PHASES = dict(zip(PHASE_TABLES, ("phases", "boundaries"), strict=True))
_COMPARING = dict(zip(COMPARING_TABLES, ("crossings", "differences"), strict=True))


def export(
    pane: Pane,
    run: Run,
    fit: Fit = DEFAULT_FIT,
    at: float | None = None,
    save_plot: Callable[[Path], None] | None = None,
    scanned: float | None = None,
    others: Sequence[Run] = (),
    width: float | None = None,
) -> None:
    destination = Destination()
    suggested = f"{run.id}.csv"
    tables = _TABLES | (_COMPARING if others else {})
    with suppress(InputError):  # writing will say what is wrong
        tables = (_PHASES if run.job().candidates else {}) | tables

    def rename(edited: Field, form: Form) -> None:
        """The file's name follows the format until the user types one, and its suffix always does."""
        nonlocal suggested
        if edited.key != "file":
            kind, table, name = (form.values[key] for key in ("format", "table", "file"))
            form.fields["table"].display = kind == "csv"
            suffix = ".tex" if kind == "latex" else f".{kind}"
            stem = f"{run.id}-{table}" if kind == "csv" and table != "points" else run.id
            own = name.removesuffix(Path(name).suffix) if name and name != suggested else None
            suggested = stem + suffix
            form.fields["file"].set(own + suffix if own else suggested)

    def write(values: Mapping[str, str]) -> Path:
        path, kind = destination(values["file"]), values["format"]
        if save_plot and kind in _PICTURES:
            save_plot(path)
        else:
            table = values["table"] if kind == "csv" else "points"
            compared = [results_of(other) for other in others if table in _COMPARING]
            save_text(path, export_text(results_of(run), kind, fit, table, at, scanned, compared, width))
        return path

    fields = [
        Field("format", "Format", "csv", options=_FORMATS | (_PICTURES if save_plot else {}), topic="export"),
        Field("table", "Table", next(iter(tables)), options=tables, topic="export"),
        file_field(suggested),
    ]
    dialog = Ask(f"Export {run.id}", fields, write, on_edit=rename)
    pane.app.push_screen(dialog, lambda path: pane.app.tell(f"Wrote {short_path(path)}") if path else None)

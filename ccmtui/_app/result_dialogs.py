"""What the user is asked about a run's results: a fit, other runs to compare with, and an export."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from rich.text import Text

from ccmengine.analysis.forms import DEFAULT_FIT, FORMS, FORMULAS, Fit
from ccmengine.analysis.results import RunData
from ccmengine.analysis.run_results import results_of
from ccmengine.core.errors import InputError
from ccmengine.inputs.options import parse_orders
from ccmengine.model.identity import same_hamiltonian
from ccmengine.model.model import Job
from ccmengine.runs.directory import Run, list_runs, save_text
from ccmengine.writers.exports import COMPARING_TABLES, PHASE_TABLES, export_text
from ccmtui._app.background import Background
from ccmtui._app.base import Pane
from ccmtui._app.file_dialogs import Destination
from ccmtui._app.forms import Ask, Field, Form, PickSeveral
from ccmtui._app.run_form import orders_text, schemes_text, sweep_text
from ccmtui._app.text import columns, plain, short_path
from ccmtui._app.theme import GOOD, MUTED

_MOST_RUNS = 100
_NOTHING_YET = (
    "No other run yet. Solve the same Hamiltonian from another model state (1), then press v there."
)
Others = dict[Run, RunData]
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


def fit_dialog(results: RunData, fit: Fit) -> Ask[Fit]:
    def read(values: Mapping[str, str]) -> Fit:
        orders = parse_orders(values["fit-orders"], "fit-orders") if values["fit-orders"] else None
        chosen = Fit(",".join(filter(None, (values["fit"], values["fit-except"]))), orders)
        chosen.check(results.quantities, results.orders)
        return chosen

    formulas = FORMULAS | {"auto": "an average over the laws that suit the problem"}
    formulas["power"] += "  (the paper's)"
    intro = Text("\n").join(columns([[plain(form), plain(formulas[form], MUTED)] for form in FORMS], left=2))
    typed = orders_text(fit.orders) if fit.orders else ""
    exceptions = ",".join(f"{name}={form}" for name, form in fit.forms.items() if name)
    fields = [
        Field("fit", "Form", fit.forms[""], options={form: form for form in FORMS}),
        Field("fit-orders", "Orders", typed, placeholder=f"automatic, from {orders_text(results.orders)}"),
        Field("fit-except", "Except", exceptions, placeholder="such as m=inverse-root,gap=inverse"),
    ]
    return Ask("Extrapolation", fields, read, intro=intro)


def choose_others(
    pane: Pane, run: Run, job: Job, others: Sequence[Run], then: Callable[[Others], None]
) -> None:
    """Offer the runs to draw beside the open one, and give the results of those ticked to `then`."""
    background = Background(pane, pane.report)

    def offer(candidates: dict[Run, Text]) -> None:
        runs = list(candidates)

        def load(indices: Sequence[int] | None) -> None:
            if indices is not None:
                background.run(lambda: {runs[index]: results_of(runs[index]) for index in indices}, then)

        if runs:
            ticked = [runs.index(other) for other in others if other in runs]
            pane.app.push_screen(PickSeveral("Compare with", list(candidates.values()), ticked), load)
        else:
            pane.app.tell(_NOTHING_YET)

    background.run(partial(_candidates, run, job), offer)


def _candidates(current: Run, job: Job) -> dict[Run, Text]:
    """The newest runs, those with the same Hamiltonian first, and a line for each."""
    rows = {}
    for run in [run for run in list_runs() if run.path != current.path][:_MOST_RUNS]:
        with suppress(InputError):  # the Runs screen says why it cannot be read
            own = run.job()
            settings = own.settings
            rows[run] = [
                plain(run.id),
                plain("same H" if same_hamiltonian(job, own) else "", GOOD),
                plain(schemes_text([settings.truncation(m).label for m in settings.orders]), MUTED),
                plain(sweep_text(settings.sweep) if settings.sweep else "one point", MUTED),
            ]
    runs = sorted(rows, key=lambda run: not rows[run][1])
    return dict(zip(runs, columns([rows[run] for run in runs], left=4), strict=True))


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
    """Ask for a format and a file, and write there the run's results or, through `save_plot`, the plot in view."""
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
        Field("file", "File", suggested),
    ]
    dialog = Ask(f"Export {run.id}", fields, write, on_edit=rename)
    pane.app.push_screen(dialog, lambda path: pane.app.tell(f"Wrote {short_path(path)}") if path else None)

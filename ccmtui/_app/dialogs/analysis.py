"""Choosing a fit, and a run to compare with."""

from collections.abc import Mapping
from typing import Any

from rich.text import Text

from ccmengine.analysis import FORMS, FORMULAS, Fit, Results, extrapolate
from ccmengine.model import parse_orders
from ccmengine.runs import Run, list_runs, summarise
from ccmtui._app.state.draft import orders_text
from ccmtui._app.text import columns, plain
from ccmtui._app.theme import MUTED
from ccmtui._app.widgets.dialogs import Ask
from ccmtui._app.widgets.fields import Field

_MOST_RUNS = 100


def fit_dialog(results: Results, fit: Fit) -> Ask[Fit]:
    def read(values: Mapping[str, str]) -> Fit:
        orders = parse_orders(values["fit-orders"], "fit-orders") if values["fit-orders"] else None
        chosen = Fit(values["fit"], orders)
        extrapolate(results, chosen, ())  # refuses orders that the run lacks
        return chosen

    formulas = {**FORMULAS, "auto": "several forms; the error is their spread"}
    formulas["power"] += "  (the paper's)"
    intro = Text("\n").join(columns([[plain(form), plain(formulas[form], MUTED)] for form in FORMS], left=2))
    typed = orders_text(fit.orders) if fit.orders else ""
    fields = [
        Field("fit", "Form", fit.form, options={form: form for form in FORMS}),
        Field("fit-orders", "Orders", typed, placeholder=f"automatic, from {orders_text(results.orders)}"),
    ]
    return Ask("Extrapolation", fields, read, intro=intro)


def schemes_text(summary: Mapping[str, Any]) -> str:
    labels = summary["schemes"]
    return f"{labels[0]}..{labels[-1]}" if len(labels) > 1 else "".join(labels)


def other_runs(current: Run) -> tuple[list[Run], list[Text]]:
    """The newest runs but `current`, and a line for each."""
    runs = [run for run in list_runs() if run.path != current.path][:_MOST_RUNS]
    rows = [
        [plain(s["id"]), plain(schemes_text(s), MUTED), plain(s["model"] or "", MUTED)]
        for s in map(summarise, runs)
    ]
    return runs, columns(rows, left=3)

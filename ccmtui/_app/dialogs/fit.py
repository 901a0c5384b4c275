"""Choosing a fit."""

from collections.abc import Mapping

from rich.text import Text

from ccmengine.analysis import FORMS, FORMULAS, Fit, Results
from ccmengine.inputs import parse_orders
from ccmtui._app.state.run_form import orders_text
from ccmtui._app.text import columns, plain
from ccmtui._app.theme import MUTED
from ccmtui._app.widgets.dialogs import Ask
from ccmtui._app.widgets.fields import Field


def fit_dialog(results: Results, fit: Fit) -> Ask[Fit]:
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

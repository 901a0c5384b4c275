"""The dialog that writes a model file from a lattice and its couplings."""

from collections.abc import Mapping
from pathlib import Path

from ccmengine.inputs import apply_options, job_from_table, job_to_toml
from ccmengine.model import COMMON_LATTICES, COMMON_PARAMETERS, common_table
from ccmengine.runs import save_text
from ccmtui._app.dialogs.destination import Destination, file_field
from ccmtui._app.text import plain
from ccmtui._app.theme import MUTED
from ccmtui._app.widgets.dialogs import Ask
from ccmtui._app.widgets.fields import Field

_HINTS = {
    "j1": "nearest neighbours; > 0 is antiferromagnetic",
    "j2": "second neighbours",
    "j3": "third neighbours",
    "delta": "multiplies sz sz",
    "d": "adds d sz^2",
    "h": "field along z",
}


def new_model_dialog() -> Ask[Path]:
    destination = Destination()

    def save(values: Mapping[str, str]) -> Path:
        spans = {kind: values[kind] for kind in ("sweep", "scan")}
        varied = {text.partition("=")[0].strip() for text in spans.values()}
        job = job_from_table(common_table(values["lattice"], "1/2", values, varied))
        job = apply_options(job, spin=values["spin"], **spans)
        path = destination(values["file"])
        save_text(path, job_to_toml(job))
        return path

    starts = COMMON_PARAMETERS | {"j1": 1.0}
    fields = [
        Field("lattice", "Lattice", "square", options={name: name for name in COMMON_LATTICES}, topic="new"),
        Field("spin", "Spin", "1/2"),
        *(Field(name, name, f"{x:g}", hint=_HINTS[name], topic="new") for name, x in starts.items()),
        Field("sweep", "Range", placeholder="such as j2=0:1:0.05", topic="new"),
        Field("scan", "2nd range", placeholder="such as h=0:2:0.5", topic="new"),
        file_field("model.toml"),
    ]
    return Ask("New model", fields, save, intro=plain("Its model states will be found.", MUTED))

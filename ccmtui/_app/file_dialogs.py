"""Dialogs that write a file: any text, a new model from a lattice, and a model from a crystal file."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from rich.text import Text

from ccmengine.core.errors import InputError
from ccmengine.inputs.job_files import job_from_table, job_to_toml
from ccmengine.inputs.options import apply_options
from ccmengine.model.files.cif import crystal_model
from ccmengine.model.files.presets import COMMON_LATTICES, COMMON_PARAMETERS, common_table
from ccmengine.node.disks import user_path
from ccmengine.runs.directory import save_text
from ccmtui._app.forms import Ask, Field
from ccmtui._app.text import MUTED, plain

_HINTS = {
    "j1": "nearest neighbours; > 0 is antiferromagnetic",
    "j2": "second neighbours",
    "j3": "third neighbours",
    "delta": "multiplies sz sz",
    "d": "adds d sz^2",
    "h": "field along z",
}


def save_dialog(
    heading: str,
    name: str,
    content: Callable[[Mapping[str, str]], str],
    fields: Sequence[Field] = (),
    intro: Text | None = None,
) -> Ask[Path]:
    """Asks for the `fields` and a file, and writes there the `content` that their values give."""
    destination = Destination()

    def save(values: Mapping[str, str]) -> Path:
        text = content(values)
        path = destination(values["file"])
        save_text(path, text)
        return path

    return Ask(heading, [*fields, Field("file", "File", name)], save, intro=intro)


def new_model_dialog() -> Ask[Path]:
    def content(values: Mapping[str, str]) -> str:
        spans = {kind: values[kind] for kind in ("sweep", "scan")}
        varied = {text.partition("=")[0].strip() for text in spans.values()}
        job = job_from_table(common_table(values["lattice"], "1/2", values, varied))
        return job_to_toml(apply_options(job, spin=values["spin"], **spans))

    starts = COMMON_PARAMETERS | {"j1": 1.0}
    fields = [
        Field("lattice", "Lattice", "square", options={name: name for name in COMMON_LATTICES}, topic="new"),
        Field("spin", "Spin", "1/2"),
        *(Field(name, name, f"{x:g}", hint=_HINTS[name], topic="new") for name, x in starts.items()),
        Field("sweep", "Range", placeholder="such as j2=0:1:0.05", topic="new"),
        Field("scan", "2nd range", placeholder="such as h=0:2:0.5", topic="new"),
    ]
    return save_dialog(
        "New model", "model.toml", content, fields, plain("Its model states will be found.", MUTED)
    )


def crystal_dialog(crystal: Path) -> Ask[Path]:
    def content(values: Mapping[str, str]) -> str:
        return crystal_model(crystal, values["ion"], values["bonds"] or None)

    fields = [
        Field("ion", "Spins", placeholder="such as Fe=5/2", topic="import"),
        Field("bonds", "Bonds", placeholder="enough", hint="classes", topic="import"),
    ]
    return save_dialog(f"Import {crystal.name}", f"{crystal.stem}.toml", content, fields)


class Destination:
    """Gives the path for a name. A file that exists is replaced only when asked for twice running."""

    def __init__(self) -> None:
        self._warned_of: Path | None = None

    def __call__(self, name: str) -> Path:
        path = user_path(name)
        if not name or path.is_dir():
            raise InputError("give the name of a file", key="file")
        if os.path.lexists(path) and path != self._warned_of:
            self._warned_of = path
            raise InputError(f"{name} exists; press enter again to replace it", key="file")
        return path


def file_stem(name: str) -> str:
    """A name that is safe in a file's name and in a shell."""
    words = "".join(c if c.isascii() and c.isalnum() else " " for c in name.lower().replace("/", "_")).split()
    return "-".join(words)[:40] or "model"

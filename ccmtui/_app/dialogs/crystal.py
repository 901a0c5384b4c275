"""The dialog that writes a model file for a crystal file."""

from collections.abc import Mapping
from pathlib import Path

from ccmengine.inputs import crystal_model
from ccmengine.runs import save_text
from ccmtui._app.dialogs.destination import Destination, file_field
from ccmtui._app.widgets.dialogs import Ask
from ccmtui._app.widgets.fields import Field


def crystal_dialog(crystal: Path) -> Ask[Path]:
    destination = Destination()

    def save(values: Mapping[str, str]) -> Path:
        text = crystal_model(crystal, values["ion"], values["bonds"] or None)
        save_text(path := destination(values["file"]), text)
        return path

    fields = [
        Field("ion", "Spins", placeholder="such as Fe=5/2", topic="import"),
        Field("bonds", "Bonds", placeholder="enough", hint="classes", topic="import"),
        file_field(f"{crystal.stem}.toml"),
    ]
    return Ask(f"Import {crystal.name}", fields, save)

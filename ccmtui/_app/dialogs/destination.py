"""Asking where a file should go."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path

from rich.text import Text

from ccmengine.core.errors import InputError
from ccmengine.runs import save_text, user_path
from ccmtui._app.widgets.dialogs import Ask
from ccmtui._app.widgets.fields import Field


def file_field(name: str) -> Field:
    return Field("file", "File", name)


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


def save_dialog(heading: str, name: str, content: Callable[[], str], intro: Text | None = None) -> Ask[Path]:
    destination = Destination()

    def save(values: Mapping[str, str]) -> Path:
        path = destination(values["file"])
        save_text(path, content())
        return path

    return Ask(heading, [file_field(name)], save, intro=intro)


def file_stem(name: str) -> str:
    """A name that is safe in a file's name and in a shell."""
    words = "".join(c if c.isascii() and c.isalnum() else " " for c in name.lower().replace("/", "_")).split()
    return "-".join(words)[:40] or "model"

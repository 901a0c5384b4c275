"""Finding the user's model files."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ccmengine.core.errors import InputError
from ccmengine.inputs import load_job
from ccmtui._app.state.run_form import Setup

_MOST_FILES = 200
_LARGEST_FILE = 1 << 18  # anything larger is an export, which can still be opened by name


@dataclass
class ModelEntry:
    """A row of the list, with a setup or an error once loaded. `typed` keeps the fields as last left."""

    source: str
    label: str
    setup: Setup | None = None
    error: str = ""
    typed: dict[str, str] = field(default_factory=dict)

    def load(self) -> "ModelEntry":
        if self.setup is None and not self.error:
            try:
                self.setup = Setup(self.source, load_job(self.source))
            except InputError as error:
                self.error = str(error).replace(self.source, self.label)
        return self


def file_entry(path: Path) -> ModelEntry:
    return ModelEntry(str(path.absolute()), path.name).load()


def model_files(folder: Path) -> list[ModelEntry]:
    """The TOML files in `folder` that are meant as models, with those that have a mistake."""
    entries = []
    for path in sorted(folder.glob("*.toml"))[:_MOST_FILES]:
        with suppress(OSError):
            if path.is_file() and path.stat().st_size <= _LARGEST_FILE:
                text = path.read_bytes().replace(b"\0", b"")  # which also finds the words in UTF-16
                if b"[site]" in text or b"lattice" in text:
                    entries.append(file_entry(path))
    return entries

"""The list of models: the presets in their groups, then the user's files, less what a filter hides."""

from ccmengine.inputs import preset_groups
from ccmtui._app.state.model_files import ModelEntry

_FILES = "Your files"


class ModelList:
    """`lines` holds the headings and entries that are in view."""

    def __init__(self) -> None:
        groups = {**preset_groups(), _FILES: ()}
        self._groups = {
            heading: [ModelEntry(name, name) for name in names] for heading, names in groups.items()
        }
        self._words: list[str] = []
        self.lines: list[str | ModelEntry] = []
        self.filter("")

    def filter(self, text: str) -> None:
        """Keep the entries that have every word of `text` in their name or their heading."""
        self._words = text.casefold().split()
        self._arrange()

    def add_new(self, found: list[ModelEntry]) -> None:
        known = {entry.source for entry in self._groups[_FILES]}
        self._groups[_FILES] += [entry for entry in found if entry.source not in known]
        self._arrange()

    def put(self, entry: ModelEntry) -> None:
        """In place of any other from the same source."""
        for entries in self._groups.values():
            entries[:] = [entry if other.source == entry.source else other for other in entries]
        is_listed = any(other is entry for entries in self._groups.values() for other in entries)
        self.add_new([] if is_listed else [entry])

    def index(self, entry: ModelEntry | None) -> int:
        """The line of the entry, or else of the first one, which follows its heading."""
        return next((index for index, line in enumerate(self.lines) if line is entry), 1)

    def _arrange(self) -> None:
        self.lines = []
        for heading, entries in self._groups.items():
            kept = [
                e for e in entries if all(word in f"{heading} {e.label}".casefold() for word in self._words)
            ]
            self.lines += [heading, *kept] if kept else []

"""Presets and the user's files, each with its Hamiltonian, a sketch, and fields for parameters and spins."""

import dataclasses
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import ClassVar

from rich.text import Text
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Vertical, VerticalScroll

from ccmengine.checks.description import CONVENTIONS, hamiltonian_text, lattice_text
from ccmengine.checks.warnings import model_warnings
from ccmengine.core.errors import InputError
from ccmengine.inputs.job_files import job_to_toml, load_job
from ccmengine.model.files.presets import preset_groups
from ccmengine.model.files.text import is_crystal_file
from ccmengine.runs.directory import user_path
from ccmtui._app.background import Background
from ccmtui._app.base import Pane, framed, retitle
from ccmtui._app.file_dialogs import crystal_dialog, file_stem, new_model_dialog, save_dialog
from ccmtui._app.forms import Ask, Field, Form, TextBox
from ccmtui._app.run_form import SPIN, Setup, number_text
from ccmtui._app.sketches import sketch_state
from ccmtui._app.text import notice, paragraphs, plain, short_path, spread, warnings_text
from ccmtui._app.theme import ACCENT, BAD, MUTED
from ccmtui._app.widgets import Picture, Prose, Rows

_MOST_FILES = 200
_LARGEST_FILE = 1 << 18  # anything larger is an export, which can still be opened by name
_FILES = "Your files"


@dataclasses.dataclass
class _ModelEntry:
    """A row of the list, with a setup or an error once loaded. `typed` keeps the fields as last left."""

    source: str
    label: str
    setup: Setup | None = None
    error: str = ""
    typed: dict[str, str] = dataclasses.field(default_factory=dict)

    def load(self) -> "_ModelEntry":
        if self.setup is None and not self.error:
            try:
                self.setup = Setup(self.source, load_job(self.source))
            except InputError as error:
                self.error = str(error).replace(self.source, self.label)
        return self


class _ModelList:
    """The presets in their groups, then the user's files. `lines` has what the filter keeps, with headings."""

    def __init__(self) -> None:
        groups = {**preset_groups(), _FILES: ()}
        self._groups = {
            heading: [_ModelEntry(name, name) for name in names] for heading, names in groups.items()
        }
        self._words: list[str] = []
        self.lines: list[str | _ModelEntry] = []
        self.filter("")

    def filter(self, text: str) -> None:
        """Keep the entries that have every word of `text` in their name or their heading."""
        self._words = text.casefold().split()
        self._arrange()

    def add_new(self, found: list[_ModelEntry]) -> None:
        known = {entry.source for entry in self._groups[_FILES]}
        self._groups[_FILES] += [entry for entry in found if entry.source not in known]
        self._arrange()

    def put(self, entry: _ModelEntry) -> None:
        """List the entry, in place of any other from the same source."""
        for entries in self._groups.values():
            entries[:] = [entry if other.source == entry.source else other for other in entries]
        is_listed = any(other is entry for entries in self._groups.values() for other in entries)
        self.add_new([] if is_listed else [entry])

    def index(self, entry: _ModelEntry | None) -> int:
        """The line of the entry, or else of the first one, which follows its heading."""
        return next((index for index, line in enumerate(self.lines) if line is entry), 1)

    def _arrange(self) -> None:
        self.lines = []
        for heading, entries in self._groups.items():
            kept = [
                e for e in entries if all(word in f"{heading} {e.label}".casefold() for word in self._words)
            ]
            self.lines += [heading, *kept] if kept else []


class ModelsPane(Pane):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "choose", "Continue", tooltip="Go on to the truncation with this model"),
        Binding("slash", "find", "Find", tooltip="Filter the list by name or group"),
        Binding("down", "move(1)", show=False),
        Binding("up", "move(-1)", show=False),
        Binding("e", "edit", "Edit", tooltip="Edit the parameters and spins"),
        Binding("right", "edit", show=False),
        Binding("escape", "back", "List"),
        Binding("n", "new", "New", tooltip="Make a model from a lattice and its couplings"),
        Binding("o", "open", "Open", tooltip="Open a model file, a TOML export or a CIF"),
        Binding("s", "save", "Save", tooltip="Save this model as a file"),
        Binding("ctrl+s", "save", "Save"),
        Binding("r", "reload", "Reset", tooltip="Undo the edits, and read the file again"),
    ]

    def __init__(self, *, id: str) -> None:
        super().__init__(id=id)
        self.models = _ModelList()
        self.rows = framed(Rows(id="model-list"), "Models")
        self.rows.is_label = lambda index: isinstance(self.models.lines[index], str)
        self.finder = TextBox(placeholder=" find: square field")
        self.finder.display = False
        self.sketch = framed(Picture(id="sketch", slow=True), "")
        self.about, self.warnings, self.lattice = Prose(), Prose(), Prose()
        self.form = Form(_parameter_field(0), Field(SPIN, "Spins", hint="3/2, or a list: 1/2,1"))
        self._shown: _ModelEntry | None = None
        self._scanning = Background(self, self.report)
        self._checking = Background(self, self.report)

    def compose(self) -> ComposeResult:
        yield Vertical(self.rows, self.finder, id="model-column")
        with Vertical():
            yield self.sketch
            with framed(Vertical(id="hamiltonian"), "Hamiltonian and lattice") as box:
                box.border_subtitle = "tab, ↓: read on"
                conventions = Prose(plain(CONVENTIONS, MUTED))
                yield VerticalScroll(self.warnings, self.about, self.lattice, conventions, id="about")
                yield self.form

    async def on_mount(self) -> None:
        self._list(None)
        await self._select()

    def entered(self) -> None:
        self.action_back()
        self._scanning.run(lambda: _model_files(Path()), self._add_new)

    def _list(self, selected: _ModelEntry | None) -> None:
        self.rows.show(len(self.models.lines), self._row, cursor=self.models.index(selected))
        retitle(self.rows, "Models", "" if self.models.lines else "no match")

    def _row(self, index: int, width: int) -> Text:
        entry = self.models.lines[index]
        if isinstance(entry, str):
            return plain(entry, f"bold {ACCENT}")
        edited = entry.setup is not None and entry.setup.job != entry.setup.original
        return spread(
            plain(f" {entry.label}"),
            plain("✗", BAD) if entry.error else plain("edited" if edited else "", MUTED),
            width,
        )

    def _add_new(self, found: list[_ModelEntry]) -> None:
        self.models.add_new(found)
        self._list(self._shown)

    async def on_rows_moved(self) -> None:
        await self._select()

    async def on_input_changed(self) -> None:
        self.models.filter(self.finder.value)
        self._list(None if self.finder.value else self._shown)
        await self._select()

    async def _select(self) -> None:
        line = self.models.lines[self.rows.cursor] if self.models.lines else None
        if not isinstance(line, _ModelEntry):
            return
        entry = line.load()
        if entry is self._shown:
            return
        self._shown = entry
        self.form.display = entry.setup is not None
        if entry.setup is None:
            self._show_broken(entry)
            return
        parameters = entry.setup.original.model.parameters
        # Fields are reused from model to model, since mounting them is slow.
        spare = len(self.form.fields) - 1
        if extra := [_parameter_field(index) for index in range(spare, len(parameters))]:
            await self.form.mount_all(extra, before=self.form.fields[SPIN])
        *fields, spins = self.form.fields.values()
        for index, field in enumerate(fields):
            field.display = index < len(parameters)
        for field, (name, value) in zip(fields, parameters.items(), strict=False):
            field.relabel(name)
            field.annotate(hint="optimised from here" if name in entry.setup.original.model.optimise else "")
            field.set(entry.typed.get(field.key, number_text(value)))
        spins.set(entry.typed.get(SPIN, entry.setup.original_spins))
        self._read_form()

    def on_field_edited(self) -> None:
        self._read_form()
        self.rows.refresh()

    def _read_form(self) -> None:
        entry = self._shown
        if entry is None or entry.setup is None:
            return
        entry.typed = typed = self.form.values
        keys = dict(zip(entry.setup.original.model.parameters, typed, strict=False))
        entry.setup, errors, spin_error = entry.setup.edited(
            typed[SPIN], {name: typed[key] for name, key in keys.items()}
        )
        self.form.show_errors({SPIN: spin_error} | {keys[name]: text for name, text in errors.items()})
        self.app.setup = None if errors or spin_error else entry.setup
        self._show_setup(entry.setup)

    def _show_setup(self, setup: Setup) -> None:
        model = setup.job.model
        retitle(self.sketch, model.name)
        self.sketch.paint(partial(self._sketch_lines, setup))
        parts = [plain(model.description), paragraphs(hamiltonian_text(model), "bold")]
        self.about.show(Text("\n").join(filter(None, parts)))
        self.warnings.show(Text())
        self.lattice.show(paragraphs(lattice_text(setup.job)))
        self._checking.run(
            lambda: warnings_text(model_warnings(setup.job)), self.warnings.show, keys_wait=False
        )

    def _sketch_lines(self, setup: Setup, width: int, height: int) -> list[Text]:
        try:
            model = setup.drawn
        except InputError as error:
            return notice(str(error), width, height)
        caption = (
            [] if setup.job.model.has_state else [plain(f"Lowest classical state: {model.state_name}", MUTED)]
        )
        return [*caption, *sketch_state(model, width, height - len(caption), ascii_only=self.app.ascii_only)]

    def _show_broken(self, entry: _ModelEntry) -> None:
        self.app.setup = None
        self._checking.cancel()
        retitle(self.sketch, entry.label)
        self.sketch.paint(partial(notice, "This file has a mistake. Correct it, then press r."))
        self.warnings.show(plain(f"✗ {entry.error}", BAD))
        self.about.show(Text())
        self.lattice.show(Text())

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        editing = self.screen.focused is not self.rows
        finding = self.screen.focused is self.finder
        return {"back": editing, "edit": not editing, "find": not editing, "move": finding}.get(action, True)

    def action_find(self) -> None:
        self.finder.display = True
        self.take_focus(self.finder)

    def action_move(self, step: int) -> None:
        self.rows.action_move(step)

    async def action_choose(self) -> None:
        if not self.models.lines:
            return
        await self._select()
        self._read_form()
        if self.app.setup:
            await self.app.action_show("truncation")
        elif self.form.display:
            self.form.focus_error()

    async def on_rows_chosen(self) -> None:
        await self.action_choose()

    async def action_edit(self) -> None:
        await self._select()
        if self.form.display:
            self.take_focus(next(field.editor for field in self.form.fields.values() if field.display))

    def action_back(self) -> None:
        """To the whole list, with the same model selected."""
        self.finder.value, self.finder.display = "", False
        self.take_focus(self.rows)

    async def action_reload(self) -> None:
        if entry := self._shown:
            await self._put(_ModelEntry(entry.source, entry.label))

    def action_new(self) -> None:
        self.app.push_screen(new_model_dialog(), self._saved)

    def action_open(self) -> None:
        def load(values: Mapping[str, str]) -> _ModelEntry | Path:
            path = user_path(values["file"])
            if is_crystal_file(path) and path.is_file():
                return path
            entry = _file_entry(path)
            if entry.error:
                raise InputError(entry.error)
            return entry

        async def opened(found: _ModelEntry | Path | None) -> None:
            if isinstance(found, Path):
                self.app.push_screen(crystal_dialog(found), self._saved)
            else:
                await self._put(found)

        self.app.push_screen(Ask("Open a model file or a CIF", [Field("file", "File")], load), opened)

    def action_save(self) -> None:
        if setup := self.app.setup:
            name = f"{file_stem(setup.job.model.name)}.toml"
            self.app.push_screen(
                save_dialog("Save the model", name, lambda _: job_to_toml(setup.job)), self._saved
            )
        else:
            self.app.tell("Correct the mistake first.", bad=True)

    async def _saved(self, path: Path | None) -> None:
        if path:
            self.app.tell(f"Saved {short_path(path)}")
            await self._put(_file_entry(path))

    async def _put(self, entry: _ModelEntry | None) -> None:
        """Select `entry`, in place of any other from the same source."""
        if entry:
            self.action_back()
            self.models.filter("")
            self.models.put(entry)
            self._list(entry)
            await self._select()


def _parameter_field(index: int) -> Field:
    return Field(f"parameter-{index}", "", topic="parameter")


def _file_entry(path: Path) -> _ModelEntry:
    return _ModelEntry(str(path.absolute()), path.name).load()


def _model_files(folder: Path) -> list[_ModelEntry]:
    """The TOML files in `folder` that are meant as models, with those that have a mistake."""
    entries = []
    for path in sorted(folder.glob("*.toml"))[:_MOST_FILES]:
        with suppress(OSError):
            if path.is_file() and path.stat().st_size <= _LARGEST_FILE:
                text = path.read_bytes().replace(b"\0", b"")  # which also finds the words in UTF-16
                if b"[site]" in text or b"lattice" in text:
                    entries.append(_file_entry(path))
    return entries

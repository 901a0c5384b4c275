"""Presets and the user's files, each with its Hamiltonian, a sketch, and fields for parameters and spins."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import ClassVar

from rich.text import Text
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Vertical, VerticalScroll

from ccmengine.errors import InputError
from ccmengine.model import CONVENTIONS, hamiltonian_text, job_to_toml, model_warnings, preset_names
from ccmengine.runs import user_path
from ccmtui._app.background import Background
from ccmtui._app.base import Pane, framed, retitle
from ccmtui._app.dialogs.saving import file_field, file_stem, save_dialog
from ccmtui._app.drawing.sketch.state import sketch_state
from ccmtui._app.state.draft import SPIN, Draft, number_text
from ccmtui._app.state.model_files import ModelEntry, file_entry, model_files
from ccmtui._app.text import notice, paragraphs, plain, short_path, spread, warnings_text
from ccmtui._app.theme import BAD, MUTED
from ccmtui._app.widgets.dialogs import Ask
from ccmtui._app.widgets.fields import Field, Form
from ccmtui._app.widgets.picture import Picture, Prose
from ccmtui._app.widgets.rows import Rows


class ModelsPane(Pane):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "choose", "Continue", tooltip="Go on to the truncation with this model"),
        Binding("e", "edit", "Edit", tooltip="Edit the parameters and spins"),
        Binding("right", "edit", show=False),
        Binding("escape", "back", "List"),
        Binding("o", "open", "Open file", tooltip="Open a model file or a TOML export"),
        Binding("s", "save", "Save", tooltip="Save this model as a file"),
        Binding("ctrl+s", "save", "Save"),
        Binding("r", "reload", "Reset", tooltip="Undo the edits, and read the file again"),
    ]

    def __init__(self, *, id: str) -> None:
        super().__init__(id=id)
        self.entries = [ModelEntry(name, name) for name in preset_names()]
        self.rows = framed(Rows(id="model-list"), "Models")
        self.sketch = framed(Picture(id="sketch", slow=True), "")
        self.about, self.warnings = Prose(), Prose()
        self.form = Form(_parameter_field(0), Field(SPIN, "Spins", hint="3/2, or a list: 1/2,1"))
        self._shown: ModelEntry | None = None
        self._scanning = Background(self, self.report)
        self._checking = Background(self, self.report, passive=True)

    def compose(self) -> ComposeResult:
        yield self.rows
        with Vertical():
            yield self.sketch
            with framed(Vertical(id="hamiltonian"), "Hamiltonian"):
                yield VerticalScroll(self.warnings, self.about)
                yield self.form

    async def on_mount(self) -> None:
        self._list()
        await self._select()

    def entered(self) -> None:
        self.take_focus(self.rows)
        self._scanning.run(lambda: model_files(Path()), self._add_new)

    def _list(self, cursor: int | None = None) -> None:
        self.rows.show(len(self.entries), self._row, cursor=cursor)

    def _row(self, index: int, width: int) -> Text:
        entry = self.entries[index]
        edited = entry.draft is not None and entry.draft.job != entry.draft.original
        kind = "paper" if index < 3 else "file" if entry.source != entry.label else ""
        tag = plain("✗", BAD) if entry.error else plain("edited" if edited else kind, MUTED)
        return spread(plain(entry.label), tag, width)

    def _add_new(self, found: list[ModelEntry]) -> None:
        known = {entry.source for entry in self.entries}
        self.entries += [entry for entry in found if entry.source not in known]
        self._list()

    async def on_rows_moved(self) -> None:
        await self._select()

    async def _select(self) -> None:
        entry = self.entries[self.rows.cursor].load()
        if entry is self._shown:
            return
        self._shown = entry
        self.form.display = entry.draft is not None
        if entry.draft is None:
            self._show_broken(entry)
            return
        parameters = entry.draft.original.model.parameters
        # Fields are reused from model to model, since mounting them is slow.
        spare = len(self.form.fields) - 1
        if extra := [_parameter_field(index) for index in range(spare, len(parameters))]:
            await self.form.mount_all(extra, before=self.form.fields[SPIN])
        *fields, spins = self.form.fields.values()
        for index, field in enumerate(fields):
            field.display = index < len(parameters)
        for field, (name, value) in zip(fields, parameters.items(), strict=False):
            field.relabel(name)
            field.set(entry.typed.get(field.key, number_text(value)))
        spins.set(entry.typed.get(SPIN, entry.draft.original_spins))
        self._read_form()

    def on_field_edited(self) -> None:
        self._read_form()
        self.rows.refresh()

    def _read_form(self) -> None:
        entry = self._shown
        if entry is None or entry.draft is None:
            return
        entry.typed = typed = self.form.values
        keys = dict(zip(entry.draft.original.model.parameters, typed, strict=False))
        entry.draft, errors, spin_error = entry.draft.edited(
            typed[SPIN], {name: typed[key] for name, key in keys.items()}
        )
        self.form.show_errors({SPIN: spin_error} | {keys[name]: text for name, text in errors.items()})
        self.app.draft = None if errors or spin_error else entry.draft
        self._show_draft(entry.draft)

    def _show_draft(self, draft: Draft) -> None:
        model = draft.job.model
        retitle(self.sketch, model.name)
        self.sketch.paint(partial(sketch_state, model))
        parts = [
            plain(model.description),
            paragraphs(hamiltonian_text(model), "bold"),
            plain(CONVENTIONS, MUTED),
        ]
        self.about.show(Text("\n").join(filter(None, parts)))
        self.warnings.show(Text())
        self._checking.run(lambda: warnings_text(model_warnings(draft.job)), self.warnings.show)

    def _show_broken(self, entry: ModelEntry) -> None:
        self.app.draft = None
        self._checking.cancel()
        retitle(self.sketch, entry.label)
        self.sketch.paint(partial(notice, "This file has a mistake. Correct it, then press r."))
        self.warnings.show(plain(f"✗ {entry.error}", BAD))
        self.about.show(Text())

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        editing = self.screen.focused is not self.rows
        return editing if action == "back" else not editing if action == "edit" else True

    async def action_choose(self) -> None:
        await self._select()
        self._read_form()
        if self.app.draft:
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
        self.take_focus(self.rows)

    async def action_reload(self) -> None:
        entry = self.entries[self.rows.cursor]
        await self._put(ModelEntry(entry.source, entry.label))

    def action_open(self) -> None:
        def load(values: Mapping[str, str]) -> ModelEntry:
            entry = file_entry(user_path(values["file"]))
            if entry.error:
                raise InputError(entry.error)
            return entry

        self.app.push_screen(Ask("Open a model file", [file_field("")], load), self._put)

    def action_save(self) -> None:
        if draft := self.app.draft:
            name = f"{file_stem(draft.job.model.name)}.toml"
            self.app.push_screen(
                save_dialog("Save the model", name, lambda: job_to_toml(draft.job)), self._saved
            )
        else:
            self.app.tell("Correct the mistake first.", bad=True)

    async def _saved(self, path: Path | None) -> None:
        if path:
            self.app.tell(f"Saved {short_path(path)}")
            await self._put(file_entry(path))

    async def _put(self, entry: ModelEntry | None) -> None:
        """Select `entry`, in place of any other from the same source."""
        if entry:
            sources = [other.source for other in self.entries]
            index = sources.index(entry.source) if entry.source in sources else len(sources)
            self.entries[index : index + 1] = [entry]
            self._list(index)
            self.take_focus(self.rows)
            await self._select()


def _parameter_field(index: int) -> Field:
    return Field(f"parameter-{index}", "", topic="parameter")

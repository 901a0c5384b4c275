"""One-line form fields: a label, an editor, and a hint or a mistake beside it."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from rich.style import Style
from rich.text import Text
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import VerticalScroll
from textual.message import Message
from textual.widget import Widget
from textual.widgets import Input

from ccmtui._app.text import clean, plain
from ccmtui._app.theme import BAD, KEY, MUTED
from ccmtui._app.widgets.picture import Picture, Prose


class Entry(Input):
    """A text box that lets `?` and enter through to the screen. It does not blink, so it idles in silence."""

    def __init__(self, value: str = "", placeholder: str = "") -> None:
        super().__init__(clean(value), placeholder=placeholder, compact=True)
        self.cursor_blink = False

    def check_consume_key(self, key: str, character: str | None) -> bool:
        return character != "?" and super().check_consume_key(key, character)

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        return action not in ("submit", "copy") and not action.startswith(("scroll_", "page_"))


class Choice(Picture, can_focus=True):
    """One of a few options, picked with left, right or space."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("right,space", "step(1)", "Change", key_display="←→"),
        Binding("left", "step(-1)", show=False),
    ]

    class Changed(Message):
        pass

    def __init__(self, options: Mapping[str, str], value: str) -> None:
        super().__init__()
        self.options, self.value = options, value

    def on_mount(self) -> None:
        self.paint(self._line)

    def offer(self, options: Mapping[str, str], value: str) -> None:
        self.options, self.value = options, value
        self.paint(self._line)

    def _line(self, width: int, height: int) -> list[Text]:
        line = Text()
        for index, (value, label) in enumerate(self.options.items()):
            chosen = value == self.value
            option = plain(f"{'●' if chosen else '○'} {label}", KEY if chosen else MUTED)
            option.stylize(Style(meta={"@click": f"pick({index})"}))
            line += option + Text("  ")
        line.rstrip()
        if line.cell_len > width:
            line = Text.assemble("‹ ", plain(self.options[self.value], KEY), " ›")
            line.stylize(Style(meta={"@click": "step(1)"}))
        return [line]

    def action_step(self, step: int) -> None:
        self.action_pick((list(self.options).index(self.value) + step) % len(self.options))

    def action_pick(self, index: int) -> None:
        self.offer(self.options, list(self.options)[index])
        self.post_message(self.Changed())


class Field(Widget):
    """`key` names the value and `topic` its help. With `options` it is a choice, else a text box or `editor`."""

    @dataclass
    class Edited(Message):
        field: "Field"

    def __init__(
        self,
        key: str,
        label: str,
        value: str = "",
        *,
        options: Mapping[str, str] | None = None,
        editor: Choice | None = None,
        placeholder: str = "",
        hint: str = "",
        topic: str = "",
    ) -> None:
        super().__init__(classes="" if options is None and editor is None else "-choice")
        self.key, self.topic, self.error = key, topic or key, ""
        self._hint = hint
        self._caption, self._label = label, Picture()
        self.editor = editor or (Entry(value, placeholder) if options is None else Choice(options, value))
        self._note = Prose(plain(hint, MUTED), classes="note")
        self._known = self.editor.value

    def compose(self) -> ComposeResult:
        yield from (self._label, self.editor, self._note)

    @property
    def value(self) -> str:
        return self.editor.value.strip()

    def set(self, value: str, *, options: Mapping[str, str] | None = None) -> None:
        """Change the value without announcing an edit."""
        self._known = value
        if isinstance(self.editor, Choice):
            self.editor.offer(options or self.editor.options, value)
        else:
            self.editor.value = value

    def relabel(self, label: str) -> None:
        self._caption = label
        self._show_label()

    def _show_label(self) -> None:
        line = plain(self._caption)
        if self.screen.focused is self.editor:
            line.stylize(f"{KEY} reverse", len(line) - len(line.plain.lstrip()))
        self._label.paint(lambda width, height: [line])

    on_mount = on_descendant_focus = on_descendant_blur = _show_label

    def annotate(self, *, error: str = "", hint: str | None = None) -> None:
        self.error = error
        self._hint = self._hint if hint is None else hint
        mistake = textwrap.shorten(f"✗ {error}", 240, placeholder="…")
        self._note.show(plain(mistake, BAD) if error else plain(self._hint, MUTED))
        self.set_class(bool(error), "-invalid")

    def on_input_changed(self, event: Message) -> None:
        event.stop()
        if self.editor.value != self._known:
            self._known = self.editor.value
            self.post_message(self.Edited(self))

    on_choice_changed = on_input_changed


class Form(VerticalScroll, can_focus=False, inherit_bindings=False):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("down", "step(1)", "Field", key_display="↑↓"),
        Binding("up", "step(-1)", show=False),
    ]

    @property
    def fields(self) -> dict[str, Field]:
        return {child.key: child for child in self.children if isinstance(child, Field)}

    @property
    def values(self) -> dict[str, str]:
        return {key: field.value for key, field in self.fields.items()}

    def show_errors(self, errors: Mapping[str, str]) -> None:
        for key, field in self.fields.items():
            field.annotate(error=errors.get(key, ""))

    def focus_error(self) -> bool:
        """Go to the first mistake, and tell whether there is one."""
        wrong = next((field for field in self.fields.values() if field.error), None)
        if wrong:
            wrong.editor.focus()
        return wrong is not None

    def action_step(self, step: int) -> None:
        editors: list[Widget] = [field.editor for field in self.fields.values() if field.display]
        if self.screen.focused in editors:
            self.screen.set_focus(editors[(editors.index(self.screen.focused) + step) % len(editors)])

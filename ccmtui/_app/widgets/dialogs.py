"""Boxes that open over a screen: text to read, a question, a form, a list to pick from."""

from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, TypeVar

from rich.text import Text
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Vertical, VerticalScroll
from textual.screen import ModalScreen
from textual.widget import Widget

from ccmengine.core.errors import InputError
from ccmtui._app.background import Background
from ccmtui._app.text import describe_error, plain, title
from ccmtui._app.theme import BAD, KEY, MUTED
from ccmtui._app.widgets.chrome import KeyBar, TooSmall
from ccmtui._app.widgets.fields import Field, Form
from ccmtui._app.widgets.picture import Prose
from ccmtui._app.widgets.rows import Rows

T = TypeVar("T")


class Dialog(ModalScreen[T | None]):
    """Escape dismisses it with None."""

    AUTO_FOCUS = "*"
    BINDINGS: ClassVar[list[BindingType]] = [Binding("escape", "close", "Close")]

    def __init__(self, heading: str, *body: Widget) -> None:
        super().__init__()
        self._box = Vertical(*body, id="dialog")
        self._box.border_title = title(heading)

    def compose(self) -> ComposeResult:
        yield from (self._box, KeyBar(), TooSmall())

    def finish(self, result: T | None) -> None:
        if self.is_active:  # a held key can ask twice
            self.dismiss(result)

    def action_close(self) -> None:
        self.finish(None)


class Reading(Dialog[None]):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("enter,q", "close", show=False)]

    def __init__(self, heading: str, text: Text, *, from_end: bool = False) -> None:
        self._page, self._from_end = VerticalScroll(Prose(text)), from_end
        super().__init__(heading, self._page)

    def on_mount(self) -> None:
        if self._from_end:
            self._page.scroll_end(animate=False)


class Confirm(Dialog[bool]):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("y", "agree", "Yes"), Binding("n", "close", "No")]

    def __init__(self, heading: str, question: str) -> None:
        answers = Text.assemble("\n\n", ("y", KEY), " yes    ", ("n", KEY), " no")
        super().__init__(heading, Prose(plain(question) + answers))

    def action_agree(self) -> None:
        self.finish(True)


class Pick(Dialog[int]):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("enter", "choose", "Choose")]

    def __init__(self, heading: str, options: Sequence[Text], current: int = 0) -> None:
        self._rows = Rows(id="options")
        self._rows.styles.height = len(options)
        super().__init__(heading, self._rows)
        self._options, self._current = options, current

    def on_mount(self) -> None:
        self._rows.show(len(self._options), lambda index, _: self._options[index], cursor=self._current)

    def action_choose(self) -> None:
        self.finish(self._rows.cursor)

    def on_rows_chosen(self) -> None:
        self.action_choose()


class PickSeveral(Dialog[Sequence[int]]):
    """Gives the ticked rows, in the order ticked. If no tick has been changed, enter changes the cursor's."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "choose", "Choose"),
        Binding("space", "flip", "Tick several"),
    ]

    def __init__(self, heading: str, options: Sequence[Text], ticked: Sequence[int]) -> None:
        self._rows = Rows(id="options")
        self._rows.styles.height = len(options)
        super().__init__(heading, self._rows)
        self._options, self._ticked, self._touched = options, list(ticked), False

    def on_mount(self) -> None:
        first_free = next((index for index in range(len(self._options)) if index not in self._ticked), 0)
        self._rows.show(len(self._options), self._row, cursor=first_free)

    def _row(self, index: int, width: int) -> Text:
        return Text("[x] " if index in self._ticked else "[ ] ") + self._options[index]

    def action_flip(self) -> None:
        index, self._touched = self._rows.cursor, True
        (self._ticked.remove if index in self._ticked else self._ticked.append)(index)
        self._rows.refresh()

    def action_choose(self) -> None:
        if not self._touched:
            self.action_flip()
        self.finish(self._ticked)

    def on_rows_chosen(self) -> None:
        self.action_flip()


class Ask(Dialog[T]):
    """A form whose values go to `submit`, in a thread. If that fails the form stays open and says why."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "submit", "OK"),
        Binding("question_mark", "app.help", "Help"),
    ]

    def __init__(
        self,
        heading: str,
        fields: Sequence[Field],
        submit: Callable[[Mapping[str, str]], T],
        *,
        intro: Text | None = None,
        on_edit: Callable[[Field, Form], None] | None = None,
    ) -> None:
        self.form, self._status = Form(*fields), Prose(classes="status")
        super().__init__(heading, Prose(intro, classes="intro"), self.form, self._status)
        self._submit, self._on_edit = submit, on_edit
        self.background = Background(self, self._failed)

    def on_field_edited(self, event: Field.Edited) -> None:
        self._status.show(Text())
        self.form.show_errors({})
        if self._on_edit:
            self._on_edit(event.field, self.form)

    def action_submit(self) -> None:
        if not self.background.busy:
            values = self.form.values
            self._status.show(plain("Working…", MUTED))
            self.background.run(lambda: self._submit(values), self._succeeded)

    def _succeeded(self, result: T) -> None:
        if self.is_active:
            self.finish(result)
        else:  # help is open on top
            self.set_timer(0.2, lambda: self._succeeded(result))

    def _failed(self, error: Exception) -> None:
        self._status.show(plain(f"✗ {describe_error(error)}", BAD))
        if isinstance(error, InputError) and error.key in self.form.fields:
            self.form.fields[error.key].editor.focus()


class Toggles(Pick):
    """Switches that take effect as they are flipped, in a box that leaves the screen behind it in view."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("space", "flip", "Show or hide"),
        Binding("enter", "close", show=False),
    ]

    def __init__(
        self,
        heading: str,
        labels: Sequence[str],
        off: frozenset[str],
        changed: Callable[[frozenset[str]], None],
    ) -> None:
        self._labels, self._off, self._changed = labels, off, changed
        super().__init__(heading, self._switches())

    def _switches(self) -> list[Text]:
        return [plain(f"[ ] {x}", MUTED) if x in self._off else plain(f"[x] {x}") for x in self._labels]

    def action_flip(self) -> None:
        self._off ^= {self._labels[self._rows.cursor]}
        self._options = self._switches()
        self._rows.refresh()
        self._changed(self._off)

    def action_choose(self) -> None:
        self.action_flip()

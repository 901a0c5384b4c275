"""Widgets that show ready-made text: pictures, prose, lists, and the bars above and below every screen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

from rich.console import Console
from rich.style import Style
from rich.text import Text
from textual import events
from textual.binding import Binding, BindingType
from textual.geometry import Region, Size
from textual.message import Message
from textual.scroll_view import ScrollView
from textual.strip import Strip
from textual.widget import Widget
from textual.widgets import Static

from ccmtui._app.background import Background
from ccmtui._app.text import BAD, KEY, describe_error, notice, plain, sized, spread

Painter = Callable[[int, int], Text | Sequence[Text]]  # (width, height) to lines
RowBuilder = Callable[[int, int], Text]  # (index, width)
LEAST_SIZE = (64, 20)


class Picture(Widget):
    """Lines painted to fit the widget. A `slow` painter runs in a thread."""

    def __init__(self, *, id: str | None = None, classes: str = "", slow: bool = False) -> None:
        super().__init__(id=id, classes=classes)
        self.auto_links = False
        self._lines: Sequence[Text] = ()
        self._painter: Painter | None = None
        self._slow = slow
        self._background = Background(self, self._failed)

    def paint(self, painter: Painter) -> None:
        self._painter = painter
        self._repaint()

    def _repaint(self) -> None:
        painter, (width, height) = self._painter, self.size
        if painter is None or width < 1 or height < 1:
            return
        if self._slow:
            self._background.run(lambda: painter(width, height), self._show, keys_wait=False)
            return
        try:
            self._show(painter(width, height))
        except Exception as error:  # one bad picture must not take the app down
            self._failed(error)

    on_resize = on_show = _repaint

    def _failed(self, error: Exception) -> None:
        self._show(notice(f"Cannot draw this: {describe_error(error)}", *self.size))

    def _show(self, painted: Text | Sequence[Text]) -> None:
        lines = list(painted.split()) if isinstance(painted, Text) else painted
        # An unchanged picture sends nothing down a slow link. Texts are compared without their own style.
        if [(line, line.style) for line in lines] != [(line, line.style) for line in self._lines]:
            self._lines = lines
            self.refresh()

    def render_line(self, y: int) -> Strip:
        line = self._lines[y] if y < len(self._lines) else Text()
        return _strip(line, self.app.console, self.size.width, self.rich_style)


class Prose(Static):
    """Wrapped text that is never read as markup, and takes no room while empty."""

    def __init__(self, text: Text | None = None, *, id: str | None = None, classes: str = "") -> None:
        self.text = text or Text()
        super().__init__(self.text, id=id, classes=classes, markup=False)
        self.set_class(not self.text, "-empty", update=False)

    def show(self, text: Text) -> None:
        if (text, text.style) != (self.text, self.text.style):
            self.text = text
            self.set_class(not text, "-empty")
            self.update(text)


class Rows(ScrollView, can_focus=True):
    """A list with a cursor. It builds only the rows in view, which Textual's lists cannot do for many clusters."""

    COMPONENT_CLASSES: ClassVar[set[str]] = {"rows--cursor"}
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("up,k", "move(-1)"),
        Binding("down,j", "move(1)"),
        Binding("pageup", "page(-1)"),
        Binding("pagedown", "page(1)"),
        Binding("home", "jump(0)"),
        Binding("end", "jump(-1)"),
    ]

    @dataclass
    class Moved(Message):
        index: int

    class Chosen(Message):
        """A row was double-clicked."""

    def __init__(self, *, id: str) -> None:
        super().__init__(id=id)
        self.count = 0
        self.cursor = 0
        self._row: RowBuilder = lambda index, width: Text()
        self._heading: Callable[[int], Text] | None = None
        self.is_label: Callable[[int], bool] = lambda index: False  # a row that the cursor passes over

    def show(
        self,
        count: int,
        row: RowBuilder,
        *,
        heading: Callable[[int], Text] | None = None,
        cursor: int | None = None,
    ) -> None:
        self.count, self._row, self._heading = count, row, heading
        self.cursor = max(0, min(self.cursor if cursor is None else cursor, count - 1))
        self.virtual_size = Size(0, count + self._top)
        self.refresh()
        if cursor is not None:
            self.call_after_refresh(self._reveal_cursor)

    @property
    def _top(self) -> int:
        """The lines that the heading takes."""
        return 1 if self._heading else 0

    def render_line(self, y: int) -> Strip:
        width = self.scrollable_content_region.width
        index = self.scroll_offset.y + y - self._top
        style = self.rich_style
        if y == 0 and self._heading:
            text = Text(" ") + self._heading(width - 2)
        elif index >= self.count:
            text = Text()
        elif index == self.cursor:
            style = self.get_component_rich_style("rows--cursor")
            text = Text("›") + self._built(index, width - 2)
            if style.reverse:  # reversed colours would make a patchwork of the bar
                text = Text(text.plain, Style(reverse=True))
        else:
            text = Text(" ") + self._built(index, width - 2)
        return _strip(text, self.app.console, width, style)

    def _built(self, index: int, width: int) -> Text:
        try:
            return self._row(index, width)
        except Exception as error:  # one bad row must not take the app down
            return plain(f"Cannot show this row: {describe_error(error)}", BAD)

    def move_to(self, index: int) -> None:
        index = max(0, min(index, self.count - 1))
        if self.count and self.is_label(index):
            index += -1 if 0 < index < self.cursor else 1
        if index != self.cursor:
            self.cursor = index
            self.refresh()
            self._reveal_cursor()
            self.post_message(self.Moved(index))

    def _reveal_cursor(self) -> None:
        first = self.cursor - 1 if self.cursor > 0 and self.is_label(self.cursor - 1) else self.cursor
        region = Region(0, first, 1, self.cursor - first + 1 + self._top)
        self.scroll_to_region(region, animate=False, immediate=True, force=True)

    on_resize = _reveal_cursor

    def action_move(self, step: int) -> None:
        self.move_to(self.cursor + step)

    def action_page(self, step: int) -> None:
        self.move_to(self.cursor + step * max(1, self.size.height - self._top))

    def action_jump(self, index: int) -> None:
        self.move_to(index % max(1, self.count))

    def on_click(self, event: events.Click) -> None:
        offset = event.get_content_offset(self)
        if offset is None or offset.y < self._top:
            return
        index = self.scroll_offset.y + offset.y - self._top
        if index < self.count and not self.is_label(index):
            self.move_to(index)
            if event.chain == 2:
                self.post_message(self.Chosen())


class TabBar(Picture):
    """The six screens, and the state of the open run."""

    def show(self, names: Sequence[str], current: str, status: Text) -> None:
        def painter(width: int, height: int) -> list[Text]:
            line = Text.assemble((" ccmtui ", "bold")) if width >= 78 else Text()
            for number, name in enumerate(names, 1):
                if name == current:
                    tab = Text.assemble((f" {number} {name.title()} ", f"{KEY} reverse"))
                else:
                    label = name.title() if width >= 70 else name.title()[:4]
                    tab = Text.assemble((f" {number}", KEY), f" {label} ")
                line += clickable(tab, f"app.show('{name}')")
            fits = line.cell_len + status.cell_len + 2 <= width
            return [spread(line, status if fits else status[:1], width - 1)]

        self.paint(painter)


class KeyBar(Picture):
    """The keys that work now. Unlike Textual's footer it keeps help and quit in view at any width."""

    def on_mount(self) -> None:
        self.screen.bindings_updated_signal.subscribe(self, lambda _: self.paint(self._keys))
        self.paint(self._keys)

    def _key(self, binding: Binding) -> Text:
        text = Text.assemble(" ", (self.app.get_key_display(binding), KEY), f" {binding.description} ")
        return clickable(text, f"app.simulate_key('{binding.key}')")

    def _keys(self, width: int, height: int) -> list[Text]:
        shown: dict[str, tuple[bool, Binding]] = {}
        for node, binding, enabled, _ in self.screen.active_bindings.values():
            # A letter is shown in place of its ctrl twin, unless a text box would swallow it.
            if binding.show and enabled and (binding.action not in shown or len(binding.key) == 1):
                shown[binding.action] = (node is self.app, binding)
        local = [self._key(binding) for general, binding in shown.values() if not general]
        always = [self._key(binding) for _, (general, binding) in sorted(shown.items()) if general]

        if sum(map(len, local + always)) >= width:
            always = always[-2:]
        while local and sum(map(len, local + always)) >= width:
            local.pop()
        return [spread(Text().join(local), Text().join(always), width)]


class TooSmall(Picture):
    """Covers the screen while it is too small to use."""

    def on_mount(self) -> None:
        message = f"ccmtui needs {LEAST_SIZE[0]}x{LEAST_SIZE[1]} or more. Runs keep going; ctrl+q quits."
        self.paint(lambda width, height: notice(message, width, height))


def _strip(text: Text, console: Console, width: int, base: Style) -> Strip:
    return Strip(sized(text, width).render(console)).apply_style(base).adjust_cell_length(width, base)


def clickable(text: Text, action: str) -> Text:
    text.stylize(Style(meta={"@click": action}))
    return text

"""A list with a cursor that builds only the rows in view, so its length costs nothing."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from rich.style import Style
from rich.text import Text
from textual import events
from textual.binding import Binding, BindingType
from textual.geometry import Region, Size
from textual.message import Message
from textual.scroll_view import ScrollView
from textual.strip import Strip

from ccmtui._app.text import describe_error, plain
from ccmtui._app.theme import BAD
from ccmtui._app.widgets.picture import to_strip

RowBuilder = Callable[[int, int], Text]  # (index, width)


class Rows(ScrollView, can_focus=True):
    COMPONENT_CLASSES: ClassVar[set[str]] = {"rows--cursor"}
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("up,k", "move(-1)", show=False),
        Binding("down,j", "move(1)", show=False),
        Binding("pageup", "page(-1)", show=False),
        Binding("pagedown", "page(1)", show=False),
        Binding("home", "jump(0)", show=False),
        Binding("end", "jump(-1)", show=False),
    ]

    @dataclass
    class Moved(Message):
        index: int

    class Chosen(Message):
        """A row was double-clicked."""

    def __init__(self, *, id: str, classes: str = "") -> None:
        super().__init__(id=id, classes=classes)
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
        return self._heading is not None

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
        return to_strip(text, self.app.console, width, style)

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
            for changed in (self.cursor, index):
                self.refresh_line(changed + self._top)
            self.cursor = index
            self._reveal_cursor()
            self.post_message(self.Moved(index))

    def _reveal_cursor(self) -> None:
        labelled = self.cursor > 0 and self.is_label(self.cursor - 1)
        region = Region(0, self.cursor - labelled, 1, 1 + labelled + self._top)
        self.scroll_to_region(region, animate=False, immediate=True, force=True)

    def on_resize(self) -> None:
        self._reveal_cursor()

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

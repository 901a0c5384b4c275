"""Widgets that show ready-made text and repaint only when it changes."""

from collections.abc import Callable, Sequence

from rich.console import Console
from rich.style import Style
from rich.text import Text
from textual.geometry import Region, Size
from textual.strip import Strip
from textual.widget import Widget
from textual.widgets import Static

from ccmtui._app.background import Background
from ccmtui._app.text import describe_error, notice

Painter = Callable[[int, int], Sequence[Text]]  # (width, height) to lines


def to_strip(text: Text, console: Console, width: int, base: Style) -> Strip:
    line = Text(end="").append_text(text)
    if line.cell_len > width:
        line.truncate(max(1, width), overflow="ellipsis")
    return Strip(line.render(console)).apply_style(base).adjust_cell_length(width, base)


class Picture(Widget):
    """Lines painted to fit the widget. A `slow` painter runs in a thread."""

    def __init__(self, *, id: str | None = None, classes: str = "", slow: bool = False) -> None:
        super().__init__(id=id, classes=classes)
        self.lines: Sequence[Text] = ()
        self._painter: Painter | None = None
        self._slow = slow
        self._painted_at: Size | None = None
        self._strips: dict[int, Strip] = {}
        self._strips_for: tuple[int, Style] | None = None
        self.auto_links = False
        self.background = Background(self, self._failed, passive=True)

    def paint(self, painter: Painter) -> None:
        self._painter, self._painted_at = painter, None
        self._repaint()

    def on_resize(self) -> None:
        self._repaint()

    on_show = on_resize

    def _repaint(self) -> None:
        painter, (width, height) = self._painter, self.size
        if painter is None or width < 1 or height < 1 or self._painted_at == self.size:
            return
        self._painted_at = self.size
        if self._slow:
            self.background.run(lambda: painter(width, height), self._show)
            return
        try:
            self._show(painter(width, height))
        except Exception as error:  # one bad picture must not take the app down
            self._failed(error)

    def _failed(self, error: Exception) -> None:
        self._show(notice(f"Cannot draw this: {describe_error(error)}", *self.size))

    def _show(self, lines: Sequence[Text]) -> None:
        old, self.lines = self.lines, lines
        changed = [
            y
            for y in range(max(len(old), len(lines)))
            if old[y : y + 1] != lines[y : y + 1] or old[y].style != lines[y].style
        ]
        for y in changed:
            self._strips.pop(y, None)
        if changed:
            self.refresh(*(Region(0, y, self.size.width, 1) for y in changed))

    def render_line(self, y: int) -> Strip:
        frame = (self.size.width, self.rich_style)
        if frame != self._strips_for:
            self._strips, self._strips_for = {}, frame
        if y not in self._strips:
            self._strips[y] = to_strip(
                self.lines[y] if y < len(self.lines) else Text(), self.app.console, *frame
            )
        return self._strips[y]


class Prose(Static):
    """Wrapped text that is never read as markup, and takes no room while empty."""

    def __init__(self, text: Text | None = None, *, id: str | None = None, classes: str = "") -> None:
        self.text = text or Text()
        super().__init__(self.text, id=id, classes=classes, markup=False)
        self.set_class(not self.text, "-empty", update=False)

    def show(self, text: Text, *, may_resize: bool = True) -> None:
        if (text, text.style) != (self.text, self.text.style):
            self.text = text
            self.set_class(not text, "-empty")
            self.update(text, layout=may_resize)

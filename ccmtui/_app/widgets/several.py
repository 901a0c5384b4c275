"""A field that holds any number of options on one line, and opens a list to tick them in."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

from rich.style import Style
from rich.text import Text
from textual.binding import Binding, BindingType

from ccmtui._app.text import columns, plain
from ccmtui._app.theme import KEY, MUTED
from ccmtui._app.widgets.dialogs import PickSeveral
from ccmtui._app.widgets.fields import Choice


class Several(Choice):
    """`options` maps each word to what it means, and the value is the ticked words with commas between."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("space", "tick", "Choose"),
        Binding("left,right", "tick", show=False),
    ]

    def __init__(self, heading: str, options: Mapping[str, str]) -> None:
        super().__init__(options, "")
        self._heading = heading

    def _line(self, width: int, height: int) -> list[Text]:
        offered = ", ".join(self.options)
        line = plain(self.value.replace(",", ", "), KEY) if self.value else plain(f"+ {offered}", MUTED)
        line.stylize(Style(meta={"@click": "tick"}))
        return [line]

    def action_tick(self) -> None:
        words = list(self.options)

        def ticked(indices: Sequence[int] | None) -> None:
            if indices is not None:
                self.offer(self.options, ",".join(words[index] for index in sorted(indices)))
                self.post_message(self.Changed())

        lines = columns(
            [[plain(word), plain(meaning, MUTED)] for word, meaning in self.options.items()], left=2
        )
        chosen = [words.index(word) for word in self.value.split(",") if word in words]
        self.app.push_screen(PickSeveral(self._heading, lines, chosen), ticked)

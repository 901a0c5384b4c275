"""Help on whatever has the focus, followed by the keys."""

from collections.abc import Iterable

from rich.text import Text
from textual.app import App
from textual.binding import Binding
from textual.command import CommandPalette

from ccmtui._app.help.topics import TOPICS
from ccmtui._app.text import columns, paragraphs, plain
from ccmtui._app.theme import KEY
from ccmtui._app.widgets.dialogs import Reading
from ccmtui._app.widgets.fields import Field

_EVERYWHERE = (
    ("1 to 6", "Go to a screen; in a text box, press esc first"),
    ("^p", "Search all commands"),
    ("q, ^q", "Quit; runs keep going"),
)


def toggle_help(app: App[None], pane_name: str, bindings: Iterable[Binding]) -> None:
    if isinstance(app.screen, Reading):
        app.screen.action_close()
    elif not isinstance(app.screen, CommandPalette):
        app.push_screen(_help(app, pane_name, bindings))


def _help(app: App[None], pane_name: str, bindings: Iterable[Binding]) -> Reading:
    field = app.focused.parent if app.focused else None
    heading, text = TOPICS[field.topic if isinstance(field, Field) else pane_name]
    body = paragraphs(text)
    if len(app.screen_stack) == 1:
        own = [(app.get_key_display(key), key.tooltip) for key in bindings]
        keys = columns([[plain(key, KEY), plain(meaning)] for key, meaning in (*own, *_EVERYWHERE)], left=2)
        body = Text("\n").join([body, Text(), *keys])
    return Reading(heading, body)

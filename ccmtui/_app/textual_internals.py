"""Every use of Textual beyond its documented interface.

It makes the escape key read as itself, however soon the next key follows. On a release whose internals differ,
the app still runs, and only loses an escape that is followed at once by a letter.
"""

import re
from collections.abc import Iterable
from contextlib import suppress

from textual.message import Message

# Every sequence that a terminal sends for a key, the mouse or a report goes on with [ or O.
_LONE_ESCAPE = re.compile(r"\x1b(?=[^\[O])")
_SPELLED_OUT = "[27u"  # after an escape, this is the escape key in the kitty keyboard protocol


def keep_escape_apart() -> None:
    """Replace the driver's parser of keys, for which it offers no option. Call this before the app starts."""
    with suppress(ImportError, AttributeError):
        from textual.drivers import linux_driver

        class Parser(linux_driver.XTermParser):
            """Spells a lone escape out. Textual's own would join it to the next letter, as alt or as ^."""

            _open_escape = False  # the last character was an escape, and no key has come of it yet

            def feed(self, data: str) -> Iterable[Message]:
                if data:
                    before = "\x1b" if self._open_escape else ""
                    self._open_escape = data.endswith("\x1b")
                    data = _LONE_ESCAPE.sub("\x1b" + _SPELLED_OUT, before + data).removeprefix(before)
                return super().feed(data)

            def tick(self) -> Iterable[Message]:
                for message in super().tick():
                    self._open_escape = False
                    yield message

        linux_driver.XTermParser = Parser  # type: ignore[misc]

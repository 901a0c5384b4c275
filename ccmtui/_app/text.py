"""Turning users' text, errors and numbers into something safe and short to show."""

import math
import textwrap
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from rich.text import Text
from textual.content import Content

from ccmengine.core.errors import CcmError
from ccmengine.core.text import printable

# Text names only the 16 standard colours, which a capable terminal gets from the app's own palette.
ACCENT = "cyan"
MUTED = "dim"
GOOD = "green"
WARNING = "yellow"
BAD = "red"
KEY = "bold cyan"
_STATES = {"running": ("●", ACCENT), "finished": ("✓", GOOD), "stopped": ("■", WARNING)}


def clean(text: object) -> str:
    """One line with no control characters, which could otherwise drive the terminal."""
    return printable(str(text), "")


def plain(text: object, style: str = "") -> Text:
    return Text.assemble((clean(text), style))


def paragraphs(text: str, style: str = "") -> Text:
    return Text("\n").join(plain(line, style) for line in text.splitlines())


def title(text: object) -> Content:
    """A border title, in which brackets stay text. Textual would read a plain string as markup."""
    return Content(clean(text))


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def describe_error(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return clean(f"{error.filename}: {error.strerror}" if error.filename else error.strerror)
    return clean(error if isinstance(error, CcmError) else f"{type(error).__name__}: {error}")


def notice(message: str, width: int, height: int) -> list[Text]:
    """A message in the middle of an otherwise empty picture."""
    lines = textwrap.wrap(clean(message), max(1, min(width - 2, 64)))
    return [Text()] * ((height - len(lines)) // 2) + [plain(line.center(width), MUTED) for line in lines]


def short_path(path: Path) -> str:
    with suppress(OSError, RuntimeError):  # the current or home directory may be gone
        for base, prefix in ((Path.cwd(), ""), (Path.home(), "~/")):
            if path.is_relative_to(base) and path != base and base != Path(base.anchor):
                return prefix + str(path.relative_to(base))
    return str(path)


def bar(fraction: float, width: int, style: str = ACCENT) -> Text:
    done = round(width * min(1.0, max(0.0, fraction))) if math.isfinite(fraction) else 0
    return Text.assemble(("━" * done, f"bold {style}"), ("┈" * (width - done), MUTED))


def sized(text: Text, width: int, *, right: bool = False) -> Text:
    """A copy exactly `width` cells wide."""
    fitted = Text().append_text(text)
    fitted.truncate(max(1, width), overflow="ellipsis")
    fitted.align("right" if right else "left", width)
    return fitted


def spread(left: Text, right: Text, width: int) -> Text:
    """`left` and `right` at the two ends of a line; `left` gives way."""
    return sized(left, max(1, width - right.cell_len - 1)) + Text(" ") + right if right else left


def columns(rows: Sequence[Sequence[Text]], *, left: int = 1) -> list[Text]:
    """Aligned lines. The first `left` columns are flush left, the others flush right."""
    widths = [max(cell.cell_len for cell in column) for column in zip(*rows, strict=True)]
    return [
        Text("  ").join(sized(cell, widths[i], right=i >= left) for i, cell in enumerate(row)) for row in rows
    ]


def state_badge(state: str) -> Text:
    """A mark as well as a colour for each state of a run."""
    mark, style = _STATES.get(state, ("✗", BAD))
    return plain(f"{mark} {state}", style)


def warnings_text(warnings: Sequence[str]) -> Text:
    return Text("\n").join(plain(f"! {warning}", WARNING) for warning in warnings)

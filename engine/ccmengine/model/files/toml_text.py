"""TOML as people save and type it: any common encoding, and a cure with each syntax error."""

import codecs
import re
from typing import Any

import tomli

from ccmengine.core.errors import InputError
from ccmengine.core.text import printable
from ccmengine.model.files.keys import MAX_ENTRIES
from ccmengine.model.values import shown

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark starts the same way
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

# A slip outside quotes and comments, what is wrong with it, and its repair.
_SLIPS = (
    (r"[“„”‘’«»]([^“„”‘’«»\"]*)[“„”‘’«»\"]?", "has typographic quotes", r'"\1"'),
    (r"[−–—]([0-9.]*)", "has a typographic dash", r"-\1"),
    (r"(?<![\w.])([0-9]+(?:\.[0-9]+)?)\.?[dD]([+-]?[0-9]+)", "has a Fortran exponent", r"\1e\2"),
    (r"(?<![\w.])\.([0-9]+)[dD]([+-]?[0-9]+)", "has a Fortran exponent", r"0.\1e\2"),
    (r"(?<![\w.])([0-9]+\.\.[0-9]+)", "needs quotes", r'"\1"'),
    (r"(?<![\w.])\.([0-9]+)", "needs a digit before the point", r"0.\1"),
    (r"(?<![\w.])([0-9]+)\.(?![0-9])", "needs a digit after the point", r"\1.0"),
    (r"^(\s*orders\s*=\s*)([0-9][0-9, ]*[0-9])\s*$", "needs brackets", r"\1[\2]"),
    (r"(?<==)\s*([+-]?[0-9]+),([0-9]+)", "has a decimal comma", r"\1.\2"),
    (r"(?<=[\[ ,])(-?[0-9]+),(0[0-9]+)", "has a decimal comma", r"\1.\2"),
    (r"(-?[0-9]+ */ *[0-9]+|[0-9]*[¼-¾⅐-⅞])", "needs quotes", r'"\1"'),
    (r"\b(?:True|TRUE)\b", "must be in lower case", "true"),
    (r"\b(?:False|FALSE)\b", "must be in lower case", "false"),
)
_QUOTED_OR_COMMENT = re.compile(r"\"[^\"]*\"|'[^']*'|#.*")
_UNDECODED = re.compile("[\udc80-\udcff]")


def decode(data: bytes) -> str:
    """Text with plain newlines, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) // 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape")
    except UnicodeDecodeError:
        raise InputError(f"this is not valid {str(encoding).upper()} text; save it as UTF-8") from None
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return _as_western(text) if _UNDECODED.search(text) else text


def _as_western(text: str) -> str:
    """Read the bytes that are not UTF-8 as Windows-1252, unless they look like words of another alphabet."""
    for number, line in enumerate(text.split("\n"), 1):
        values = _QUOTED_OR_COMMENT.sub(_unless_comment, line)
        if _UNDECODED.search(values) and re.search(r"[^\x00-\x7f]{4}", values):
            raise InputError(f"line {number}: the text is in an unknown code page; save the file as UTF-8")
    return _UNDECODED.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), text)


def _unless_comment(found: re.Match[str]) -> str:
    return "" if found[0].startswith("#") else found[0]


def parse(text: str) -> dict[str, Any]:
    try:
        return tomli.loads(text)
    except tomli.TOMLDecodeError as error:
        line = text.split("\n")[error.lineno - 1][:500]
        cause = _cure(line) or f"{printable(error.msg, None)[:200]} in {shown(line.strip())}"
        raise InputError(f"line {error.lineno}: {cause}") from None
    except (ValueError, RecursionError):
        raise InputError("a value is too long or too deeply nested to read") from None


def _cure(line: str) -> str | None:
    code = _QUOTED_OR_COMMENT.sub(lambda found: _unless_comment(found) and '""', line)
    for pattern, fault, repair in _SLIPS:
        if found := re.search(pattern, code):
            return printable(f"{found[0].strip()} {fault}; write {found.expand(repair).strip()}", None)
    if hidden := next((char for char in code if not char.isprintable() and char != "\t"), None):
        return f"it holds the invisible character U+{ord(hidden):04X}; delete it or type a plain space"
    if found := re.search(r"=.*?(?<![\w.])(?!(?:true|false|nan|inf)\b)(-?[^\W\d][\w-]*)\s*(?:[,\]]|$)", code):
        return printable(f'{found[1]} needs quotes; write "{found[1]}"', None)
    return None


def line_of(text: str, key: str) -> int | None:
    """The line that sets a key such as "site.2.spin", or else the heading of its table, in a usual layout."""
    table, counts, heading_line = "", dict[str, int](), None
    for number, line in enumerate(text.split("\n"), 1):
        if heading := re.match(r"\s*(\[\[?) *(?:input\.)?([A-Za-z_]+) *\]", line):
            table = "" if heading[2] == "input" else heading[2]
            if table == key and table not in MAX_ENTRIES and heading_line is None:
                heading_line = number
            if heading[1] == "[[":
                counts[table] = counts.get(table, 0) + 1
                table = f"{table}.{counts[table]}"
            if table and table in (key, key.rpartition(".")[0]):
                heading_line = number
        elif (name := re.match(r"\s*([\w-]+)\s*=", line)) and f"{table}.{name[1]}".lstrip(".") == key:
            return number
    return heading_line

"""A line of a PSS/E file as its fields."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

from pypsa_rocof.io.cells import source_text

_QUOTES = "'‘’\"“”"
_INVISIBLE = str.maketrans(dict.fromkeys("\ufeff\u200b\x1a\0"))


def _pieces(after_quote: str) -> re.Pattern[str]:
    """A text closes at the first quote that has ``after_quote`` behind it. A word processor makes the quotes curly."""
    pairs = ("'", "'‘’", '"', '"“”')
    texts = "|".join(f"[{marks}].*?[{marks}]{after_quote}" for marks in pairs)
    return re.compile(f"(?P<text>{texts})|(?P<slash>/)|(?P<comma>,)|(?P<bare>[^\\s,/{_QUOTES}]+)|(?P<open>[{_QUOTES}])")


_AT_ANY_QUOTE, _BEFORE_A_SPACE, _BEFORE_A_COMMA = map(_pieces, ("", r"(?=[\s,/]|$)", r"(?=\s*(?:[,/]|$))"))


class Text(str):
    """A field that stood in quotes."""


class Fields(NamedTuple):
    """A field that is left out between two commas is empty."""

    values: list[str]
    ended: bool  # by a slash, after which the line is a comment
    open_quote: bool


def split(line: str) -> Fields:
    """The fields of a line of a dyr file: commas or spaces part them, and quotes keep one together."""
    return _split(line, _AT_ANY_QUOTE, continues=True)


def split_raw(line: str) -> list[str]:
    """The fields of a raw file's line. A name may hold quotes, and a leading comma leaves out the first field."""
    for pattern in (_BEFORE_A_SPACE, _BEFORE_A_COMMA, _AT_ANY_QUOTE):
        if not (fields := _split(line, pattern, continues=False)).open_quote:
            break
    return fields.values


def _split(line: str, pattern: re.Pattern[str], *, continues: bool) -> Fields:
    values: list[str] = []
    after_comma = not continues
    for piece in pattern.finditer(line):
        if piece["slash"] or piece["open"]:
            return Fields(values, bool(piece["slash"]), bool(piece["open"]))
        if piece["text"]:
            values.append(Text(piece["text"][1:-1].strip()))
        elif piece["bare"] or after_comma:
            values.append((piece["bare"] or "").replace("−", "-"))
        after_comma = bool(piece["comma"])
    return Fields(values, False, False)


def numbered_lines(path: Path, encoding: str | None = None) -> list[tuple[int, str]]:
    """However the file was saved."""
    return list(enumerate(re.split(r"\r*\n|\r", source_text(path, encoding).translate(_INVISIBLE)), 1))

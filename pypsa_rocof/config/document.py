"""A YAML file as plain data, with the place of every key and value.

YAML's own types are not applied, since they make the bus NO false, 007 seven, and 1e3 text. Every value stays as it was
typed, and the schema, which knows what is wanted there, converts it.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

import yaml

from pypsa_rocof.errors import InputError
from pypsa_rocof.io.cells import decodings
from pypsa_rocof.support import limits

logger = logging.getLogger(__name__)

KeyPath = tuple[str | int, ...]
NULLS = ("null", "Null", "NULL", "~")
_TAGS = {None, "!", *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "seq", "map"))}


class Unquoted(str):
    """A value that stands in the file without quotes, and so may mean null."""

    __slots__ = ()


@dataclass(eq=False)
class Document:
    """Settings as plain data. ``places`` says where each part was typed, and file names count from ``folder``."""

    data: dict[str, Any] = field(default_factory=dict)
    folder: Path = Path()
    places: dict[KeyPath, str] = field(default_factory=dict)

    def place(self, path: KeyPath) -> str:
        """Where the nearest part of a path was typed; empty if that is not known."""
        return next(filter(None, (self.places.get(path[:end]) for end in range(len(path), -1, -1))), "")

    def move(self, path: KeyPath, place: str) -> None:
        """Note that a part was given somewhere else, such as by a flag."""
        self.places = {own: known for own, known in self.places.items() if own[: len(path)] != path} | {path: place}


def read_document(path: str | Path) -> Document:
    """Read one mapping. No tag is followed, so no code runs."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file '{path}'. Give a YAML file of settings.")
    try:
        with path.open("rb") as file:
            content = file.read(limits.SETTINGS_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}. Give a YAML file of settings.") from None
    size, fix = max(len(content), path.stat().st_size), "Put long series in CSV files."
    limits.require_within(size, limits.SETTINGS_BYTES, f"Bytes in '{path}'", fix)
    encoding, text = next(decodings(path, content, None), ("", ""))
    if encoding and not encoding.startswith("utf"):
        logger.warning("'%s' is not UTF-8, and is read as %s.", path, encoding)
    reader = _Reader(path, text.rstrip("\x1a"))
    try:
        return Document(reader.read(), path.parent, reader.places)
    except yaml.YAMLError as error:
        mark, problem = (
            getattr(error, "problem_mark", None),
            getattr(error, "problem", None) or str(error).split("\n")[0],
        )
        fix = "Indent with spaces and not tabs, put a space after each colon, and quote text that has : or # in it."
        raise InputError(f"{reader.place(mark)}: this is not YAML ({problem}). {fix}") from None


def typed(value: Any) -> Any:
    """Apply the types of YAML 1.2, for a part of a document that has no schema."""
    if isinstance(value, dict):
        return {key: typed(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [typed(entry) for entry in value]
    if not isinstance(value, Unquoted):
        return value
    words = {"true": True, "false": False, ".inf": float("inf"), "-.inf": -float("inf"), "null": None, "~": None}
    if re.fullmatch(r"[-+]?(0|[1-9]\d*)", value):
        return int(value)
    return float(value) if re.fullmatch(r"[-+]?\d+\.\d*(e[-+]\d+)?", value) else words.get(value.lower(), str(value))


class _Reader:
    """Builds the data from the parser's events, so that a file past the limits is refused as soon as it passes them."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self.events = path, yaml.parse(text, yaml.BaseLoader)
        self.places: dict[KeyPath, str] = {(): f"'{path}'"}
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.count = 0  # of values, with each alias spelt out

    def place(self, mark: Any) -> str:
        return f"'{self.path}'" + ("" if mark is None else f", line {mark.line + 1}")

    def read(self) -> dict[str, Any]:
        documents = []
        for event in (event for event in self.events if isinstance(event, yaml.DocumentStartEvent)):
            if (data := self._node(next(self.events), ())) != "":
                documents.append(data)
            if len(documents) > 1:
                self._refuse(event, "a second document begins. Keep one set of settings in a file.")
        if not documents or not isinstance(documents[0], dict):
            raise InputError(f"'{self.path}' has no settings. Write one on each line, such as 'rocof_limit: 1.0'.")
        return documents[0]

    def _node(self, event: Any, path: KeyPath) -> Any:
        before = self.count
        self.places.setdefault(path, self.place(event.start_mark))
        is_alias = isinstance(event, yaml.AliasEvent)
        if is_alias and event.anchor not in self.anchors:
            self._refuse(
                event, f"there is no anchor for '*{event.anchor}'. Quote the text, or define the anchor first."
            )
        self.count += self.anchors[event.anchor][1] if is_alias else 1
        if len(path) > limits.SETTINGS_DEPTH:
            self._refuse(event, f"the nesting is over the limit of {limits.SETTINGS_DEPTH} levels. Flatten it.")
        if self.count > limits.SETTINGS_VALUES:
            self._refuse(event, f"there are over {limits.SETTINGS_VALUES:,} values. Put long series in CSV files.")
        if is_alias:
            return self.anchors[event.anchor][0]
        if event.tag not in _TAGS:
            self._refuse(event, f"the tag '{event.tag}' is not read, as a file of settings runs no code. Remove it.")
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value = event.value if event.style or str(event.tag).endswith("str") else Unquoted(event.value)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._node(entry, (*path, position)) for position, entry in enumerate(self._children())]
        else:
            value = self._mapping(path)
        if event.anchor is not None:
            self.anchors[event.anchor] = value, self.count - before
        return value

    def _mapping(self, path: KeyPath) -> dict[str, Any]:
        own: dict[str, Any] = {}
        for event in self._children():
            if not isinstance(event, yaml.ScalarEvent):
                self._refuse(event, "a key must be a plain word. Check the brackets and the indentation.")
            if (key := event.value) in own:
                first = self.places[(*path, key)].rpartition(", ")[2]
                self._refuse(event, f"'{key}' is given a second time, after {first}. Keep one.")
            self.places[(*path, key)] = self.place(event.start_mark)
            own[key] = self._node(next(self.events), (*path, key))
        merged = own.pop("<<", [])
        for other in merged if isinstance(merged, list) else [merged]:
            if not isinstance(other, dict):
                raise InputError(f"{self.places[(*path, '<<')]}: '<<' merges mappings only. Give an alias of one.")
            own = other | own
        return own

    def _children(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def _refuse(self, event: Any, what: str) -> NoReturn:
        raise InputError(f"{self.place(event.start_mark)}: {what}")

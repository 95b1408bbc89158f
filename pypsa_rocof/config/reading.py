"""From plain data to settings. Each error says where the value was typed."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from pypsa_rocof.config.document import Document, KeyPath
from pypsa_rocof.config.plain import plain
from pypsa_rocof.config.presets import with_preset
from pypsa_rocof.config.scalars import shown
from pypsa_rocof.config.schema import adapter
from pypsa_rocof.errors import InputError
from pypsa_rocof.settings import Settings

S = TypeVar("S", bound=Settings)
_MOST_ERRORS = 8


def document_of(data: Any, folder: str | Path) -> Document:
    """A dict, which may hold objects and Series where a file has their plain forms."""
    if not isinstance(data, Mapping):
        raise InputError(f"The settings are a {type(data).__name__}. Give a dict, or use from_file for a path.")
    return Document(plain(data), Path(folder).expanduser())


def validated(kind: type[S], document: Document) -> S:
    """The settings of a document. The record of a run, which a results folder adds to them, is passed over."""
    document = with_preset(document)
    data = {key: value for key, value in document.data.items() if key != "run"}
    try:
        return adapter(kind).validate_python(data, context={"folder": document.folder})
    except ValidationError as failure:
        messages = list(dict.fromkeys(_message(document, error) for error in failure.errors()))
    more = [f"There are {len(messages) - _MOST_ERRORS} more."] if len(messages) > _MOST_ERRORS else []
    raise InputError("\n".join([*messages[:_MOST_ERRORS], *more]))


def _message(document: Document, error: Mapping[str, Any]) -> str:
    cause, path = error.get("ctx", {}).get("error"), _path(document.data, error["loc"])
    if cause is not None:
        path, text = (*path, *filter(None, [getattr(cause, "key", "")])), str(cause)
    elif error["type"] == "missing":
        text = f"'{error['loc'][-1]}' is missing. Add it."
    else:
        text = f"it is {shown(error['input'])}. {error['msg']}."
    keys = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in path).removeprefix(".")
    where = ", ".join(filter(None, [document.place(path), keys and f"at {keys}"]))
    return f"{where[0].upper()}{where[1:]}: {text}" if where else text


def _path(data: Any, location: tuple[str | int, ...]) -> KeyPath:
    """pydantic's location, without the tags of its unions and the keys that are missing."""
    path = []
    for key in location:
        if (isinstance(data, dict) and key in data) or (isinstance(data, list) and isinstance(key, int)):
            data = data[key]  # type: ignore[index]
            path.append(key)
    return tuple(path)

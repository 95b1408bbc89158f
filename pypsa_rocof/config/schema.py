"""The schema of a file of settings. It is made from the dataclasses, so a new argument needs nothing here."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import MISSING, fields, is_dataclass
from functools import cache, partial, reduce
from operator import or_
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NotRequired, Union, cast, get_args, get_origin, get_type_hints

import pandas as pd
from pydantic import AfterValidator, BeforeValidator, ConfigDict, Discriminator, Field, Tag, TypeAdapter, ValidationInfo
from typing_extensions import TypedDict

from pypsa_rocof.config.plain import UNTYPED, inline_series, plain
from pypsa_rocof.config.presets import ANSWERS
from pypsa_rocof.config.scalars import Number, Switch, Text, Whole, as_list, or_null, shown
from pypsa_rocof.errors import InputError, listing, nearest
from pypsa_rocof.grid.columns import squeeze
from pypsa_rocof.io.series import read_series
from pypsa_rocof.rules import MaxSNSP, MinFaultLevel, MinUnits, Rule
from pypsa_rocof.settings import Settings
from pypsa_rocof.simulators import Simulator
from pypsa_rocof.support.choices import MODELS, PHYSICS, PRESETS

_RULES = (MaxSNSP, MinUnits, MinFaultLevel)
_SCALARS = {float: Number, int: Whole, bool: Switch, str: Text}
_CHOICES = {"model": MODELS, "physics": PHYSICS, "pwl": ("safe", "least_squares"), "units": ("consistent", "paper")}
_TABLE = re.compile(r".*\.(csv|tsv|txt|xlsx)", re.IGNORECASE)


class WrongKey(InputError):
    """An error about one ``key`` of a mapping."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


def adapter(settings: type, *, own_classes: bool = True) -> TypeAdapter[Any]:
    """With ``own_classes``, the user's rules and simulators that have been imported are known by their names."""
    own = [kind for base in (Rule, Simulator) for kind in _users(base)] if own_classes else []
    return _adapter(settings, tuple({kind.__name__: kind for kind in own}.values()))


def json_schema(settings: type[Settings]) -> dict[str, Any]:
    """The published schema, by which an editor can complete and check a file."""
    schema = adapter(settings, own_classes=False).json_schema()
    schema["properties"]["run"] = {"type": "object", "description": "In a results folder: the record of the run."}
    schema["properties"] |= {key: {"description": text} for key, text in ANSWERS.items()}
    schema["properties"]["preset"]["enum"] = [*PRESETS, None]
    schema["anyOf"] = [{"required": schema.pop("required")}, {"required": ["preset"]}]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


def _users(base: Any) -> Iterator[type]:
    for kind in base.__subclasses__():
        ours = kind.__module__.startswith("pypsa_rocof.") or kind.__name__ in [rule.__name__ for rule in _RULES]
        yield from [] if ours or inspect.isabstract(kind) else [kind]
        yield from _users(kind)


@cache
def _adapter(settings: type, own: tuple[type, ...]) -> TypeAdapter[Any]:
    return TypeAdapter(_object(settings, own))


def _mapping(name: str, entries: dict[str, Any], make: Callable[..., Any], about: str = "") -> Any:
    """A mapping with these keys and no other, which ``make`` turns into an object."""

    def known_keys(value: Any) -> Any:
        if not isinstance(value, dict):
            raise InputError(f"it is {shown(value)}. Give a mapping with the keys {listing(entries, 9)}.")
        for key in (key for key in value if key not in entries):
            hint = nearest(key, entries) or (" A number must have no comma in it." if key.isdigit() else "")
            raise WrongKey(key, f"{name} has no such key.{hint} Its keys are {listing(entries, 30)}.")
        return value

    kind = cast(Any, TypedDict)(name, entries)
    kind.__pydantic_config__, kind.__doc__ = ConfigDict(extra="forbid"), about
    return Annotated[kind, BeforeValidator(known_keys), AfterValidator(make)]


def _object(kind: Any, own: tuple[type, ...]) -> Any:
    """The mapping of a dataclass's arguments. Its own checks then have the last word."""
    entries: dict[str, Any] = {}
    if not issubclass(kind, Settings | UNTYPED):
        entries["type"] = NotRequired[Literal[kind.__name__]]
    if issubclass(kind, Simulator):
        return _mapping(kind.__name__, entries, lambda _: kind)
    hints, about = _hints(kind), _descriptions(kind)
    for argument in (argument for argument in fields(kind) if argument.init):
        entry = _value(argument.name, hints.get(argument.name), own)
        has_default = argument.default is not MISSING or argument.default_factory is not MISSING
        extra = (
            {"default": argument.default}
            if isinstance(argument.default, str | int) or _is_finite(argument.default)
            else {}
        )
        entry = Annotated[entry, Field(description=about.get(argument.name), json_schema_extra=plain(extra))]
        entries[argument.name] = NotRequired[entry] if has_default else entry

    def make(given: dict[str, Any]) -> Any:
        try:
            return kind(**{key: value for key, value in given.items() if key != "type"})
        except InputError as error:  # its message names the argument, and so gives the line
            named = re.findall(r"\w+", re.sub(r"'[^']*'", "", str(error)))
            raise WrongKey(next((word for word in named if word in given), ""), str(error)) from None

    return _mapping(kind.__name__, entries, make, inspect.cleandoc(kind.__doc__ or "").split("\n\n")[0])


def _is_finite(value: Any) -> bool:
    return isinstance(value, float) and abs(value) < float("inf")


def _hints(kind: type) -> dict[str, Any]:
    """A user's class may have annotations that cannot be resolved. Only a file that names it is then refused."""
    try:
        return get_type_hints(kind, localns={"Rule": Rule, "Sequence": Sequence, "pd": pd})
    except NameError:
        return {}


def _descriptions(kind: type) -> dict[str, str]:
    """By argument: its entry under Parameters in the docstring."""
    listed = inspect.cleandoc(kind.__doc__ or "").partition("----------\n")[2]
    entries = re.findall(r"^(\S.*)\n((?: +.*\n?)+)", listed, re.MULTILINE)
    return {
        name: " ".join(re.sub(r":class:|`", "", text).split()) for names, text in entries for name in names.split(", ")
    }


def _members(hint: Any) -> list[Any]:
    return list(get_args(hint)) if get_origin(hint) in (Union, UnionType) else [hint]


def _value(name: str, hint: Any, own: tuple[type, ...]) -> Any:
    """The type in a file of an argument with this annotation."""
    members = _members(hint)
    if NoneType in members:
        rest = [member for member in members if member is not NoneType]
        is_name = rest == [str] or get_args(rest[0])[:1] == (str,)
        return or_null(_value(name, reduce(or_, rest), own), is_name=is_name)
    if pd.Series in members:
        return _profile(Whole if int in members else Number)
    if hint in _SCALARS:
        return _SCALARS[hint]
    if get_origin(hint) in (Sequence, tuple, list):
        entry = _value("", get_args(hint)[0], own)
        container = list if get_origin(hint) is list else tuple
        return Annotated[list[entry], BeforeValidator(as_list), AfterValidator(container)]  # type: ignore[valid-type]
    built_in = [*(_RULES if hint is Rule else ()), *(m for m in members if isinstance(m, type) and is_dataclass(m))]
    if not built_in:
        return Annotated[Any, BeforeValidator(partial(_unreadable, hint))]
    base = Rule if hint is Rule else Simulator if type in members else None
    users = [kind for kind in own if base and issubclass(kind, base) and (base is Simulator or is_dataclass(kind))]
    objects = _one_of(built_in, users, own)
    if str not in members:
        return objects
    text = Annotated[Text, Field(json_schema_extra={"enum": list(_CHOICES[name])})]
    return _tagged({"text": text, "mapping": objects}, lambda value: "mapping" if isinstance(value, dict) else "text")


def _unreadable(hint: Any, _: Any) -> None:
    raise InputError(f"a file cannot hold its annotation, {hint}. Use float, int, bool, str or Series.")


def _tagged(kinds: dict[str, Any], choose: Callable[[Any], str]) -> Any:
    members = tuple(Annotated[kind, Tag(f"<{tag}>")] for tag, kind in kinds.items())
    return Annotated[Union[members], Discriminator(lambda value: f"<{choose(value)}>")]  # noqa: UP007


def _one_of(built_in: list[type], users: list[type], own: tuple[type, ...]) -> Any:
    """An object of one of some classes. Its ``type`` may be left out where its keys fit only one of ours."""
    kinds = {kind.__name__: _object(kind, own) for kind in (*built_in, *users)}
    if len(kinds) == 1 and issubclass(built_in[0], UNTYPED):
        return kinds[built_in[0].__name__]

    def with_type(value: Any) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise InputError(f"it is {shown(value)}. Give a mapping whose type is one of {listing(kinds)}.")
        return value | {"type": _type_of(value, kinds, built_in)}

    chosen = _tagged(kinds, lambda value: value["type"]) if len(kinds) > 1 else kinds[built_in[0].__name__]
    return Annotated[chosen, BeforeValidator(with_type)]


def _type_of(value: dict[str, Any], names: Collection[str], built_in: list[type]) -> str:
    if "type" in value:
        stated = str(value["type"])
        for name in (name for name in (stated, *names) if name in names and squeeze(name) == squeeze(stated)):
            return name
        raise WrongKey(
            "type",
            f"it is {shown(value['type'])}.{nearest(stated, names)} Choose one of {listing(names)}. "
            "A class of your own is known once it has been imported.",
        )
    unknown = [len({*value} - {argument.name for argument in fields(kind)}) for kind in built_in]
    if unknown.count(min(unknown)) > 1:
        raise InputError(f"its keys do not show what it is. Add a type, which is one of {listing(names)}.")
    return built_in[unknown.index(min(unknown))].__name__


def _from_table(given: dict[str, str] | str, info: ValidationInfo) -> pd.Series:
    own = {"file": given} if isinstance(given, str) else dict(given)
    path = (info.context or {})["folder"] / own.pop("file")
    if not path.is_file() or not _TABLE.fullmatch(path.name):
        raise InputError(f"there is no CSV or xlsx file '{path}'. Its path counts from the folder of the settings.")
    return read_series(path, **own)


@cache
def _profile(number: Any) -> Any:
    """A number; the name of a table; that with its options; or the series itself."""
    label = _tagged({"one": Text, "pair": list[Text]}, lambda value: "pair" if isinstance(value, list) else "one")
    table = {"file": Text, "column": NotRequired[Text], "decimal": NotRequired[Text]}
    inline = {"snapshots": list[label], "values": list[Number], "as_text": NotRequired[Switch]}  # type: ignore[valid-type]
    kinds = {
        "number": number,
        "file": Annotated[
            Text, AfterValidator(_from_table), Field(description="A CSV file with a row for each snapshot.")
        ],
        "table": _mapping("Table", table, _from_table, "One column of a CSV or xlsx file."),
        "series": _mapping("Series", inline, lambda given: inline_series(**given), "A value for each snapshot."),
    }

    def choose(value: Any) -> str:
        if isinstance(value, dict):
            return "series" if {"snapshots", "values"} & {*value} else "table"
        return "file" if isinstance(value, str) and _TABLE.fullmatch(value) else "number"

    return _tagged(kinds, choose)

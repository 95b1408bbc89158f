"""The single values of a file of settings, as pydantic types that take them as people type them."""

from __future__ import annotations

import re
from typing import Annotated, Any

from pydantic import BeforeValidator

from pypsa_rocof.config.document import NULLS, Unquoted
from pypsa_rocof.errors import InputError

_NUMBER = re.compile(r"[-+]?((\d+(_\d+)*\.?\d*|\.\d+)(e[-+]?\d+)?|\.?inf|infinity)", re.ASCII)
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def shown(value: Any) -> str:
    """A value for a message."""
    if isinstance(value, dict | list):
        return "a mapping" if isinstance(value, dict) else "a list"
    return "empty" if value in ("", None) else f"{value!r:.60}"


def _number(value: Any) -> float:
    if isinstance(value, str) and _NUMBER.fullmatch(text := value.strip().lower()):
        return float(text.replace(".inf", "inf"))
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"it is {shown(value)}. Give a number such as 0.75 or 1320, with no unit, % or comma.")
    return float(value)


def _whole(value: Any) -> int:
    if not (number := _number(value)).is_integer():
        raise InputError(f"it is {shown(value)}. Give a whole number.")
    return int(number)


def _switch(value: Any) -> bool:
    if (truth := _TRUTH.get(str(value).strip().lower())) is None:
        raise InputError(f"it is {shown(value)}. Give true or false.")
    return truth


def _text(value: Any) -> str:
    """Another YAML reader may have made the name NO false, or 1.10 a number. That cannot be undone."""
    if isinstance(value, bool) or not isinstance(value, str | int) or value == "":
        raise InputError(f"it is {shown(value)}. Give a name, in quotes if it looks like a number or like NO.")
    return str(value)


def as_list(value: Any) -> list[Any]:
    """One entry may stand without its list, and a key with nothing after it has none."""
    empty = value is None or (isinstance(value, Unquoted) and value in ("", *NULLS))
    return [] if empty else value if isinstance(value, list) else [value]


def or_null(kind: Any, *, is_name: bool) -> Any:
    """The same type, or None. A key with no value is never taken for that, as a limit would then go unseen."""

    def null(value: Any) -> Any:
        return (
            None if isinstance(value, Unquoted) and value in (NULLS if is_name else (*NULLS, "None", "none")) else value
        )

    return Annotated[kind | None, BeforeValidator(null)]


Number = Annotated[float, BeforeValidator(_number)]
Whole = Annotated[int, BeforeValidator(_whole)]
Switch = Annotated[bool, BeforeValidator(_switch)]
Text = Annotated[str, BeforeValidator(_text)]

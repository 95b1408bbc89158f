"""What this package read and did to prepare each network, for the record of a run.

It is kept beside the network and not in it, so the user's data stay as they are. A copy of a network has no history.
"""

from __future__ import annotations

import hashlib
import inspect
import weakref
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


@dataclass(eq=False)
class History:
    """Each step has its function's name and arguments, and each input a ``path`` and its ``sha256``."""

    steps: list[dict[str, Any]] = field(default_factory=list)
    inputs: list[dict[str, str]] = field(default_factory=list)

    def read(self, path: str | Path) -> None:
        """Note an input file, or a folder of CSV files."""
        with suppress(OSError):  # it has just been read, so only a pipe or a race leads here
            entry = {"path": str(path), "sha256": file_digest(Path(path).expanduser())}
            self.inputs += [] if entry in self.inputs else [entry]


_HISTORIES: dict[int, History] = {}
_WITHIN_A_STEP = ContextVar("within_a_step", default=False)


def history(n: object) -> History:
    """That of a network, for as long as the network lives."""
    if id(n) not in _HISTORIES:
        _HISTORIES[id(n)] = History()
        weakref.finalize(n, _HISTORIES.pop, id(n))
    return _HISTORIES[id(n)]


def file_digest(path: Path) -> str:
    """The SHA-256 of a file. That of a folder is taken over the names and digests of its CSV files."""
    if path.is_dir():
        files = sorted(file for file in path.rglob("*.csv") if file.is_file())
        listed = "".join(f"{file_digest(file)}  {file.relative_to(path).as_posix()}\n" for file in files)
        return hashlib.sha256(listed.encode()).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def recorded(function: Callable[P, T]) -> Callable[P, T]:
    """Note each call that succeeds in the history of its argument ``n``, or else of the network that it returns."""

    @wraps(function)
    def step(*values: P.args, **keywords: P.kwargs) -> T:
        token = _WITHIN_A_STEP.set(True)
        try:
            result = function(*values, **keywords)
        finally:
            _WITHIN_A_STEP.reset(token)
        signature = inspect.signature(function)
        arguments = dict(signature.bind(*values, **keywords).arguments)
        n = arguments.pop("n", None) if "n" in signature.parameters else result
        if n is not None and not _WITHIN_A_STEP.get():
            stated = {name: _in_brief(value) for name, value in arguments.items() if value is not None}
            history(n).steps.append({"step": function.__name__, **stated})
            if (
                isinstance(path := next(iter(arguments.values()), None), str | Path)
                and Path(path).expanduser().exists()
            ):
                history(n).read(path)
        return result

    return step


def _in_brief(value: Any) -> Any:
    """An argument for a reader of the record. Nothing is run again from it."""
    if isinstance(value, list | tuple):
        return [_in_brief(entry) for entry in value]
    if type(value) is dict:
        return {str(key): _in_brief(entry) for key, entry in value.items()}
    if type(value) in (bool, int, float):
        return value
    return (
        str(value)
        if isinstance(value, str) or not hasattr(value, "__len__")
        else f"{type(value).__name__} of {len(value)}"
    )

"""Files that must survive a run that is killed."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from pypsa_rocof.errors import InputError


def checkpoint_folder(path: str | Path) -> Path:
    """The folder, which is made if it is not there."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"checkpoint is {path!r}. Name a folder.")
    folder = Path(path).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot use '{path}' for checkpoints: {error.strerror}. Name a folder.") from None
    return folder


@contextmanager
def written_whole(path: Path) -> Iterator[BinaryIO]:
    """A file that appears under its name only once all of it is on the disk."""
    handle, temporary = tempfile.mkstemp(suffix=".part", dir=path.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)

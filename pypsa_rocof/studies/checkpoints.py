"""Finished study points on disk, each under a digest of everything that went into it."""

from __future__ import annotations

import json
import logging
from pathlib import Path
from typing import Any

from pypsa_rocof.support.files import checkpoint_folder, written_whole

logger = logging.getLogger(__name__)

FORMAT = 1
EDITION = "2"  # a change lets every point lapse; corrections.py does that for only some


class Checkpoints:
    """A folder with one small JSON file per finished point."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = checkpoint_folder(folder)

    def load(self, key: str) -> dict[str, Any] | None:
        """The saved figures of a point, if there are any."""
        file = self.folder / f"{key}.json"
        try:
            content = json.loads(file.read_text(encoding="utf-8"))
            return dict(content["figures"]) if content["format"] == FORMAT and content["key"] == key else None
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError):
            logger.warning("The checkpoint '%s' is damaged, so its point is solved again.", file)
            return None

    def save(self, key: str, figures: dict[str, Any]) -> None:
        """Write the whole file or nothing."""
        with written_whole(self.folder / f"{key}.json") as file:
            file.write(json.dumps({"format": FORMAT, "key": key, "figures": figures}, indent=1).encode())

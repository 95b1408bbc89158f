"""Six operators' rules as YAML files, each with the source and the date of its figures."""

from __future__ import annotations

from importlib.resources import files
from typing import Any

import yaml

from pypsa_rocof.settings import Settings
from pypsa_rocof.support.choices import PRESETS
from pypsa_rocof.support.values import choice


def read_preset(name: Any) -> dict[str, Any]:
    """Its ``title``, ``settings``, ``sources``, what is ``left_out``, and perhaps ``regions``."""
    choice("preset", name, PRESETS)
    return yaml.safe_load((files(__name__) / f"{name}.yaml").read_text(encoding="utf-8"))


def describe_preset(settings: Settings) -> list[str]:
    """What an assessment says of the preset that its settings start from, if there is one."""
    if settings.preset is None:
        return []
    preset = read_preset(settings.preset)
    present = {type(own).__name__ for own in (*settings.rules, *settings.events)} | {
        own.kind for own in settings.relays
    }
    present |= {name for name, value in vars(settings).items() if value is not None and not _is_zero(value)}
    missing = [own["what"] for own in preset["left_out"] if own["unless"] not in present]
    text = (
        f"These rules start from the preset '{settings.preset}', for {preset['title']}. It is a starting point, and "
        "not the operator's word."
    )
    return [f"{text} It leaves out {'; and '.join(missing)}." if missing else text]


def _is_zero(value: Any) -> bool:
    return isinstance(value, float) and value == 0

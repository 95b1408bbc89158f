"""What the pages are made of: sections, tables and pictures, and the template that takes them."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import pypsa
from matplotlib.figure import Figure

from pypsa_rocof.settings import Settings

_SETTING_UNITS = {"frequency": "Hz", "rocof_limit": "Hz/s", "window": "s", "damping": "1/s", "min_inertia": "MWs"}
_SETTING_UNITS |= {"transient_time": "s", "reserve_duration": "h", "penalty": "per MW per hour"}
_SETTING_UNITS |= {"nadir_limit": "Hz", "zenith_limit": "Hz", "settling_limit": "Hz", "load_damping": "per Hz"}


@dataclass
class Section:
    title: str
    lead: str = ""
    tables: list[dict[str, Any]] = field(default_factory=list)
    figures: list[tuple[str, str]] = field(default_factory=list)


def as_table(frame: pd.DataFrame, heads: Mapping[str, str] | None = None, alarms: Any = None) -> dict[str, Any]:
    if heads is not None:
        frame = frame[[name for name in heads if name in frame]].rename(columns=heads)
    numeric = [pd.api.types.is_float_dtype(kind) or pd.api.types.is_integer_dtype(kind) for kind in frame.dtypes]
    columns = []
    for (_, values), is_number in zip(frame.items(), numeric, strict=True):
        if is_number:
            known = values[np.isfinite(values)]
            top = known.abs().max()
            digits = 0 if top >= 1000 or (known == known.round()).all() else 1 if top >= 20 else 3
            columns.append(["" if pd.isna(v) else "∞" if np.isinf(v) else f"{v:,.{digits}f}" for v in values])
        else:
            columns.append([f"{v:%Y-%m-%d %H:%M}" if isinstance(v, pd.Timestamp) else str(v) for v in values])
    marked = [False] * len(frame) if alarms is None else list(alarms)
    return {
        "heads": list(frame.columns),
        "numeric": numeric,
        "rows": list(zip(*columns, strict=True)),
        "alarms": marked,
    }


def amounts(values: pd.Series, head: str) -> dict[str, Any]:
    names = [str(name).replace("_", " ").capitalize() for name in values.index]
    return as_table(pd.DataFrame({head: names, "Amount": values.to_numpy(float)}))


def picture(draw: Callable[..., Any], height: float = 3.3) -> str:
    figure, buffer = Figure(figsize=(8.6, height), layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables still show such a name in full
        figure.savefig(buffer, format="png", dpi=130)
    return base64.b64encode(buffer.getvalue()).decode()


def settings_section(security: Settings) -> Section:
    rows = []
    for name in (entry.name for entry in fields(security)):
        value = getattr(security, name)
        if isinstance(value, pd.Series):
            value = f"a series from {value.min():g} to {value.max():g}"
        for entry in (value or [None]) if name in ("response", "events", "rules", "relays") else [value]:
            rows.append((name, "none" if entry is None else f"{entry} {_SETTING_UNITS.get(name, '')}"[:400]))
    return Section("Settings", tables=[as_table(pd.DataFrame(rows, columns=["Setting", "Value"]))])


def scope_of(security: Settings | None, *, nadir: bool) -> str:
    """What the assessment rests on, and what it leaves out."""
    text = "Machines are classical, with no exciter."
    if security is not None and security.has_exciters:
        text = "Machines have their own field and exciter from the dyr data, or else typical ones."
    if security is not None and security.andes is not None:
        text = "ANDES ran the trips near a limit with the units' own models; the others are by the AC physics."
    if security is not None and security.ac is None:
        text += " The grid is linear and lossless, so the AC network can give a higher RoCoF or a lower one."
    if nadir:
        return f"{text} For the nadir, a unit follows its own governor, if any. Other response comes in as scheduled."
    return f"{text} The nadir is not assessed, as no limit was set for it."


def render(n: pypsa.Network, **content: Any) -> str:
    template = (Path(__file__).parent / "page.html.j2").read_text(encoding="utf-8")
    title = f"Frequency security of {n.name or 'the network'}"
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(template).render(title=title, **content)

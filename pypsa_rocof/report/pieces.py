"""What the pages are made of: sections, tables and pictures, and the template that takes them."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import pypsa
from matplotlib.figure import Figure

from pypsa_rocof.report.words import when

MOST_ROWS, FEW_ROWS = 12, 6
_LONG_WORD = 12  # letters: a longer one may be broken, so that its table fits the page


@dataclass
class Section:
    """A heading with its text, a command to type, a list, tables and figures, in that order."""

    title: str
    lead: str = ""
    tables: list[dict[str, Any]] = field(default_factory=list)
    figures: list[tuple[str, str]] = field(default_factory=list)
    points: list[str] = field(default_factory=list)
    command: str = ""


def as_table(frame: pd.DataFrame, heads: Mapping[str, str] | None = None, alarms: Any = None) -> dict[str, Any]:
    """The columns that have one of the ``heads``, as text. The rows that ``alarms`` marks are shown in red."""
    if heads is not None:
        frame = frame[[name for name in heads if name in frame]].rename(columns=heads)
    numeric = [pd.api.types.is_float_dtype(kind) or pd.api.types.is_integer_dtype(kind) for kind in frame.dtypes]
    columns = [
        _figures(values) if is_number else [when(value) for value in values]
        for (_, values), is_number in zip(frame.items(), numeric, strict=True)
    ]
    return {
        "heads": list(frame.columns),
        "numeric": numeric,
        "rows": list(zip(*columns, strict=True)),
        "alarms": [False] * len(frame) if alarms is None else list(alarms),
    }


def _figures(values: pd.Series) -> list[str]:
    """A column of numbers, all with the same decimals."""
    known = values[np.isfinite(values)]
    top = known.abs().max()
    digits = 0 if top >= 1000 or (known == known.round()).all() else 1 if top >= 20 else 3
    return ["" if pd.isna(v) else "∞" if np.isinf(v) else f"{round(v, digits) + 0.0:,.{digits}f}" for v in values]


def kinds_in_words(kinds: pd.Index) -> list[str]:
    """The names of kinds of cost or payment, for the first column of a table."""
    return [str(name).replace("_", " ").capitalize() for name in kinds]


def amounts(values: pd.Series, head: str, value_head: str) -> dict[str, Any]:
    """A table of money by kind."""
    return as_table(pd.DataFrame({head: kinds_in_words(values.index), value_head: values.to_numpy(float)}))


def picture(draw: Callable[..., Any], height: float = 3.0) -> str:
    """What a plot draws, as a PNG file in base 64."""
    figure, buffer = Figure(figsize=(7.4, height), layout="constrained"), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables still show such a name in full
        draw(ax=figure.subplots())
        figure.savefig(buffer, format="png", dpi=140)
    return base64.b64encode(buffer.getvalue()).decode()


def render(n: pypsa.Network, verdict: str, tone: str, answers: Mapping[str, str], sections: list[Section]) -> str:
    """The page. ``tone`` is good, bad or plain, and ``answers`` are the first screen, each under its question."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["has_long_word"] = lambda text: any(len(word) > _LONG_WORD for word in text.split())
    template = environment.from_string((Path(__file__).parent / "page.html.j2").read_text(encoding="utf-8"))
    title = f"Frequency security of {n.name or 'the network'}"
    return template.render(title=title, verdict=verdict, tone=tone, answers=answers, sections=sections)

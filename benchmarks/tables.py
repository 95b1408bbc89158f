"""Tables in Markdown, and their places in the docs: after a line ``<!-- table: NAME -->``."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
Tables = Iterable[tuple[str, pd.DataFrame]]  # each with its mark


def figure(value: object) -> str:
    """Three digits, or a whole number from 100 up. A figure that is missing leaves its cell empty."""
    if not isinstance(value, float):
        return str(value)
    return "" if not np.isfinite(value) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def spread(values: pd.Series) -> str:
    """The median, with the least and the most."""
    return f"{figure(values.median())} ({figure(values.min())} to {figure(values.max())})"


def ends(values: pd.Series, digits: int = 2) -> str:
    """The least and the most, or one figure if they round alike."""
    return " to ".join(dict.fromkeys(f"{end:.{digits}f}".replace("-", "−") for end in (values.min(), values.max())))


def once(column: pd.Series) -> pd.Series:
    """A column in which a cell that repeats the one above it is empty."""
    return column.where(column != column.shift(), "")


def markdown(table: pd.DataFrame) -> str:
    rows = [[figure(cell) for cell in row] for row in table.itertuples(index=False)]
    numbers = [
        all(re.match(r"(\*\*|over )?[-−]?\d|$", row[k]) for row in rows) and k > 0 for k in range(table.shape[1])
    ]
    lines = [map(str, table.columns), ("---:" if own else "---" for own in numbers), *rows]
    return "".join(f"| {' | '.join(line)} |\n".replace("|  ", "| ") for line in lines)


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n### {title}\n\n{markdown(table)}", end="", flush=True)


def pages(root: Path = ROOT) -> list[Path]:
    return [*root.glob("*.md"), *sorted((root / "docs").rglob("*.md"))]


def write(name: str, table: pd.DataFrame, root: Path = ROOT) -> None:
    """Put a table in the place of the one that follows its mark."""
    mark = f"<!-- table: {name} -->\n"
    found = [page for page in pages(root) if mark in page.read_text("utf-8")]
    if len(found) != 1:
        raise SystemExit(f"{len(found)} pages of {root} have the line {mark.strip()}. Put it above the table, in one.")
    before, after = found[0].read_text("utf-8").split(mark)
    rest = re.sub(r"\A\n*(\|.*\n)*\n*", "", after)
    found[0].write_text(f"{before}{mark}\n{markdown(table)}" + f"\n{rest}" * bool(rest), "utf-8")

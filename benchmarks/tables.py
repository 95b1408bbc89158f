"""Tables in Markdown, and their places in the docs: after a line ``<!-- table: NAME -->``."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

DOCS = Path(__file__).parents[1] / "docs"


def figure(value: object) -> str:
    """Three digits, or a whole number from 100 up. A figure that is missing leaves its cell empty."""
    if not isinstance(value, float):
        return str(value)
    return "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def spread(values: pd.Series) -> str:
    """The median, with the least and the most."""
    return f"{figure(values.median())} ({figure(values.min())} to {figure(values.max())})"


def markdown(table: pd.DataFrame) -> str:
    rows = [[figure(cell) for cell in row] for row in table.itertuples(index=False)]
    numbers = [all(re.match(r"[-−]?\d|over |$", row[k]) for row in rows) for k in range(table.shape[1])]
    lines = [map(str, table.columns), ("---:" if own else "---" for own in numbers), *rows]
    return "".join(f"| {' | '.join(line)} |\n".replace("|  ", "| ") for line in lines)


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n### {title}\n\n{markdown(table)}", end="", flush=True)


def write(name: str, table: pd.DataFrame, docs: Path = DOCS) -> None:
    """Put a table in the place of the one that follows its mark."""
    mark = f"<!-- table: {name} -->\n"
    pages = [page for page in sorted(docs.rglob("*.md")) if mark in page.read_text("utf-8")]
    if len(pages) != 1:
        raise SystemExit(f"{len(pages)} pages of {docs} have the line {mark.strip()}. Put it above the table, in one.")
    before, after = pages[0].read_text("utf-8").split(mark)
    rest = re.sub(r"\A\n*(\|.*\n)*", "", after)
    pages[0].write_text(f"{before}{mark}\n{markdown(table)}{rest}", "utf-8")

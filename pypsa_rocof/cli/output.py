"""What the command prints and saves."""

from __future__ import annotations

import logging
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

import pypsa_rocof as pr
from pypsa_rocof.cli.bars import Bars
from pypsa_rocof.cli.lines import Lines
from pypsa_rocof.report.findings import same_topic
from pypsa_rocof.support import progress

logger = logging.getLogger(__name__)

_MOST_ROWS = 48


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


class _Once(logging.Filter):
    """Lets each warning pass once. The notes of a result wait for :func:`with_notes`."""

    def __init__(self) -> None:
        super().__init__()
        self.said: set[str] = set()
        self.holds_notes = True

    def filter(self, record: logging.LogRecord) -> bool:
        if self.holds_notes and getattr(record, "is_note", False):
            return False
        known = len(self.said)
        self.said |= {record.getMessage()} if record.levelno >= logging.WARNING else set()
        return record.levelno < logging.WARNING or len(self.said) > known


def quieten_libraries() -> None:
    for name in ("pypsa", "linopy", "pandapower"):
        logging.getLogger(name).setLevel(logging.ERROR)
    logging.getLogger("andes").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore", FutureWarning)


@contextmanager
def messages(args: Namespace) -> Iterator[None]:
    """Progress and warnings on standard error while the command runs: bars on a terminal, and else plain lines."""
    bars, root = sys.stderr.isatty() and not args.quiet, logging.getLogger()
    lines = logging.StreamHandler if args.verbose else Lines
    handler = Bars(sys.stderr, verbose=args.verbose) if bars else lines(sys.stderr)
    handler.setFormatter(_Plain())
    handler.addFilter(_Once())
    loggers = [logging.getLogger(name) for name in ("pypsa_rocof", "pypsa", "linopy", "pandapower", "andes")]
    loggers.append(progress.logger)
    levels = [own.level for own in loggers]
    root.addHandler(handler)
    try:
        with warnings.catch_warnings(), pypsa.option_context("general.allow_network_requests", False):
            for own in loggers:
                own.setLevel(logging.WARNING if args.quiet else logging.INFO)
            if bars:
                progress.logger.setLevel(logging.DEBUG)
            if not args.verbose:
                quieten_libraries()
            yield
    finally:
        root.removeHandler(handler)
        handler.close()
        for own, level in zip(loggers, levels, strict=True):
            own.setLevel(level)


def pass_notes() -> None:
    """From now on, warn of each result's notes as they come. A study prints no verdict that could take them."""
    for own in (own for handler in logging.getLogger().handlers for own in handler.filters if isinstance(own, _Once)):
        own.holds_notes = False


def clear_bars() -> None:
    """Make way for what is printed next."""
    for handler in logging.getLogger().handlers:
        handler.flush()


def with_notes(lines: list[str], notes: Iterable[str]) -> list[str]:
    """Warn of the notes that the ``lines`` of a verdict do not have. The others take the place of their brief form."""
    lines = list(lines)
    for note in notes:
        place = next((place for place, line in enumerate(lines) if line and same_topic(line, note)), None)
        if place is None:
            logger.warning("%s", note)
        else:
            lines[place] = note
    return lines


def show(title: str, table: pd.DataFrame, *, index: bool = True) -> None:
    def text(value: float) -> str:
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:,.1f}" if abs(value) >= 20 else f"{value:.3f}"

    print(f"{title}\n{table.to_string(index=index, max_rows=_MOST_ROWS, float_format=text, na_rep='-')}\n")


def save(args: Namespace, n: pypsa.Network, outcome: Any, **more: Any) -> str:
    """Write before printing, so that a closed pipe cannot lose a long solve."""
    clear_bars()
    if args.out is None:
        return ""
    files = pr.save_results(n, outcome, args.out, overwrite=args.overwrite, currency=args.currency, **more)
    if len(files) == 1:
        return f"Wrote {files[0]}.\n"
    return f"Wrote {len(files)} files; start with {Path(args.out) / 'report.html'}.\n"

"""What the command prints and saves."""

from __future__ import annotations

import logging
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

import pypsa_rocof as pr
from pypsa_rocof.cli.bars import Bars
from pypsa_rocof.support import progress

_MOST_ROWS = 48


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


class _Once(logging.Filter):
    """The report's simulations would repeat the warnings of the assessment."""

    def __init__(self) -> None:
        super().__init__()
        self.said: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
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
    handler = Bars(sys.stderr, verbose=args.verbose) if bars else logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Plain())
    handler.addFilter(_Once())
    loggers = [logging.getLogger(name) for name in ("pypsa_rocof", "pypsa", "linopy", "pandapower", "andes")]
    loggers.append(progress.logger)
    levels = [logger.level for logger in loggers]
    root.addHandler(handler)
    try:
        with warnings.catch_warnings(), pypsa.option_context("general.allow_network_requests", False):
            for logger in loggers:
                logger.setLevel(logging.WARNING if args.quiet else logging.INFO)
            if bars:
                progress.logger.setLevel(logging.DEBUG)
            if not args.verbose:
                quieten_libraries()
            yield
    finally:
        root.removeHandler(handler)
        handler.close()
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def clear_bars() -> None:
    """Make way for what is printed next."""
    for handler in logging.getLogger().handlers:
        handler.flush()


def show(title: str, table: pd.DataFrame, *, index: bool = True) -> None:
    def text(value: float) -> str:
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:,.1f}" if abs(value) >= 20 else f"{value:.3f}"

    print(f"{title}\n{table.to_string(index=index, max_rows=_MOST_ROWS, float_format=text, na_rep='-')}\n")


def save(args: Namespace, n: pypsa.Network, outcome: Any, **more: Any) -> str:
    """Write before printing, so that a closed pipe cannot lose a long solve."""
    clear_bars()
    if args.out is None:
        return ""
    files = pr.save_results(n, outcome, args.out, overwrite=args.overwrite, **more)
    if len(files) == 1:
        return f"Wrote {files[0]}.\n"
    return f"Wrote {len(files)} files; start with {Path(args.out) / 'report.html'}.\n"

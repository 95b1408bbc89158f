"""Progress bars for a terminal."""

from __future__ import annotations

import logging
import math
import os
import threading
from typing import TextIO

from tqdm import tqdm

from pypsa_rocof.support.progress import Best, Count, Stage

_REDRAW = 0.5  # s: the clock moves even while a solver is silent
_COUNT = "{desc}: {n}/{total} |{bar}| {elapsed}, {remaining} left"
_SOLVE = "{elapsed} |{bar:12}| {desc}"


class Bars(logging.Handler):
    """A bar for the points of a study, one for the windows, and one that fills as the gap closes on its target.

    Warnings are written above them, and so is every other line if ``verbose``.
    """

    def __init__(self, stream: TextIO, *, verbose: bool) -> None:
        super().__init__()
        self.stream, self.verbose, self.process = stream, verbose, os.getpid()
        self.bars: dict[str, tqdm] = {}
        self.stage, self.best = "", ""
        self.closing = threading.Event()
        self.clock = threading.Thread(target=self._keep_time, daemon=True)
        self.clock.start()

    def emit(self, record: logging.LogRecord) -> None:
        news = getattr(record, "progress", None)
        if record.levelno >= (logging.INFO if self.verbose else logging.WARNING):
            tqdm.write(self.format(record), self.stream)
        if os.getpid() != self.process:  # a forked worker has no line of its own
            return
        if isinstance(news, Count):
            self._close_bar("solve")
            bar = self._bar(news.what, _COUNT, news.total, news.done)
            bar.n = news.done
            bar.set_description_str(news.what)
            if news.done == news.total:
                self._close_bar(news.what)
        elif isinstance(news, Stage | Best):
            self._show_solve(news)

    def _show_solve(self, news: Stage | Best) -> None:
        bar = self._bar("solve", _SOLVE, 1.0)
        if isinstance(news, Best):
            self.best = f": {'best' if news.checked else 'trial'} {news}"
            bar.n = 0.0 if math.isnan(news.gap) else 1.0 if news.gap <= news.target else news.target / news.gap
        else:
            self.stage = news.name if self.verbose else news.in_plain_words
            if news.first:
                self.best, bar.n = "", 0.0
        bar.set_description_str(self.stage + self.best)

    def _bar(self, name: str, layout: str, total: float, done: int = 0) -> tqdm:
        if name not in self.bars:
            self.bars[name] = tqdm(
                total=total, initial=done, file=self.stream, bar_format=layout, leave=False, dynamic_ncols=True
            )
        return self.bars[name]

    def _close_bar(self, name: str) -> None:
        if name in self.bars:
            self.bars.pop(name).close()

    def _keep_time(self) -> None:
        while not self.closing.wait(_REDRAW):
            self.acquire()
            try:
                for bar in self.bars.values():
                    bar.refresh()
            finally:
                self.release()

    def flush(self) -> None:
        """Take the bars off the screen, so that results can be printed. The next news brings them back."""
        self.acquire()
        try:
            for name in reversed(list(self.bars)):
                self._close_bar(name)
        finally:
            self.release()

    def close(self) -> None:
        self.closing.set()
        self.flush()
        super().close()

"""Progress as a few plain lines, for a file or a pipe."""

from __future__ import annotations

import logging
import math
from typing import TextIO

from pypsa_rocof.support.progress import Best, Count, Stage

_FIRST_WAIT, _LONGEST_WAIT = 30.0, 900.0  # s
_STEPS = 10  # the most lines for the windows of a run, or the points of a study
_DETAILED = tuple(f"pypsa_rocof.{name}" for name in ("progress", "search", "simulators", "assessment"))


class Lines(logging.StreamHandler):
    """Warnings, the first stage, each tenth of the windows or points, and a sign of life at ever longer intervals."""

    def __init__(self, stream: TextIO) -> None:
        super().__init__(stream)
        self.began, self.wait, self.due = math.nan, _FIRST_WAIT, _FIRST_WAIT
        self.stage, self.best, self.counted, self.tenth = "", "", "", -1

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING or not record.name.startswith(_DETAILED):
            super().emit(record)
            return
        news, is_first = getattr(record, "progress", None), math.isnan(self.began)
        self.began = record.created if is_first else self.began
        if isinstance(news, Stage):
            self.stage, self.best = news.in_plain_words, "" if news.first else self.best
        elif isinstance(news, Best) and news.checked:
            self.best = f": best {news}"
        seconds = record.created - self.began
        if (isinstance(news, Count) and self._is_next_tenth(news)) or (is_first and isinstance(news, Stage)):
            super().emit(record)
            self.due = seconds + self.wait
        elif seconds >= self.due and self.stage:
            super().emit(
                logging.makeLogRecord({"levelno": logging.INFO, "msg": f"{seconds:.0f} s. {self.stage}{self.best}."})
            )
            self.wait = min(2 * self.wait, _LONGEST_WAIT)
            self.due = seconds + self.wait

    def _is_next_tenth(self, count: Count) -> bool:
        """Only what is counted first has lines: the points of a study, and not the windows of each."""
        self.counted = self.counted or count.what
        tenth = _STEPS * count.done // max(count.total, 1)
        if count.what != self.counted or tenth <= self.tenth:
            return False
        self.tenth = tenth
        return True

"""Ctrl-C as a request to stop searching and keep the best schedule so far."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Interrupt:
    """One per call of ``solve``. Until it is ``armed`` there is nothing to keep, so Ctrl-C raises at once."""

    def __init__(self) -> None:
        self.armed = self.requested = False
        self.cancel: Callable[[], None] | None = None  # stops the solver that is running

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Take over Ctrl-C, unless the program has its own handler or this is not its main thread."""
        ours = threading.current_thread() is threading.main_thread()
        ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if ours:
            signal.signal(signal.SIGINT, self._heard)
        try:
            yield
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)

    def _heard(self, *_: object) -> None:
        if self.requested or not self.armed:
            raise KeyboardInterrupt
        self.requested = True
        if self.cancel is not None:
            self.cancel()

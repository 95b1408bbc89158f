"""Progress: bars on a terminal, and plain lines elsewhere."""

import io
import logging
import sys

import pytest
from helpers import machine, one_bus

from pypsa_rocof.cli import main
from pypsa_rocof.cli.bars import Bars
from pypsa_rocof.cli.lines import Lines
from pypsa_rocof.support import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def run(tmp_path, monkeypatch, stream, *arguments):
    machine(one_bus(100, 2), "g").export_to_netcdf(tmp_path / "n.nc")
    monkeypatch.setenv("COLUMNS", "200")
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, stream)
    case = [str(tmp_path / "n.nc"), "--frequency", "50", "--rocof-limit", "1", "--no-reserve"]
    assert main([arguments[0], *case, *arguments[1:]]) == 0
    return stream.getvalue()


def test_a_terminal_gets_bars_that_are_gone_before_the_results(tmp_path, monkeypatch):
    shown = run(tmp_path, monkeypatch, Terminal(), "study", "--models", "machine", "--horizon", "1")
    bars, results = shown.split("Study\n")
    for part in ("Points: 0/1", "Windows: 1/2", "| Building the model", "best cost 2,7"):
        assert part in bars
    assert "Round 1" not in bars and not bars.rstrip("\r").split("\r")[-1].strip() and "\r" not in results
    assert not progress.logger.isEnabledFor(logging.DEBUG)


@pytest.mark.thorough
def test_a_file_gets_every_step_if_asked(tmp_path, monkeypatch):
    shown = run(tmp_path, monkeypatch, io.StringIO(), "solve", "--verbose")
    assert "Building the model.\n" in shown and "Best secure schedule: cost" in shown and "\r" not in shown


def test_the_bar_fills_as_the_gap_closes_and_warnings_get_a_line_of_their_own():
    stream = Terminal()
    bars = Bars(stream, verbose=False)
    for news in (progress.Stage("Searching", False), progress.Best(1234.0, 0.02, 0.01, checked=False)):
        bars.handle(logging.makeLogRecord({"levelno": logging.DEBUG, "progress": news}))
    assert bars.bars["solve"].n == 0.5 and "Searching: trial cost 1,234, gap 2.00% (target 1.00%)" in stream.getvalue()
    bars.handle(logging.makeLogRecord({"levelno": logging.WARNING, "msg": "take care"}))
    bars.close()
    bars.clock.join()
    assert "\rtake care\n" in stream.getvalue() and not bars.bars


def lines_of(news_by_second):
    stream = io.StringIO()
    lines = Lines(stream)
    for second, news in news_by_second:
        record = {"name": progress.logger.name, "levelno": logging.INFO, "msg": str(news), "progress": news}
        lines.handle(logging.makeLogRecord(record | {"created": second}))
    return stream.getvalue().splitlines()


def test_a_long_run_writes_few_lines_and_none_of_the_searchs_own_words():
    begun = [(0, progress.Stage("Building the model", True)), (1, progress.Best(1234.0, 0.02, 0.01, checked=True))]
    hour = lines_of([*begun, *((second, progress.Stage("Rounding", False, True)) for second in range(2, 3600))])
    assert len(hour) == 8 and hour[1] == "30 s. Searching: best cost 1,234, gap 2.00% (target 1.00%)."
    assert len(lines_of((0, progress.Count("Windows", done, 366)) for done in range(367))) == 11

"""Progress: bars on a terminal, and plain lines elsewhere."""

import io
import logging
import sys

import pytest
from helpers import machine, one_bus

from pypsa_rocof.cli import main
from pypsa_rocof.cli.bars import Bars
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
def test_a_file_gets_plain_lines(tmp_path, monkeypatch):
    shown = run(tmp_path, monkeypatch, io.StringIO(), "solve")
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

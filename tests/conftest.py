"""Shared set-up. PYPSA_ROCOF_SEMANTICS=v1 runs the tests under linopy's strict alignment."""

import gc
import logging
import os
from dataclasses import replace
from pathlib import Path

os.environ["PYPSA_GENERAL__ALLOW_NETWORK_REQUESTS"] = "false"
os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import linopy
import pytest
from hypothesis import HealthCheck, settings

import pypsa_rocof as pr
from pypsa_rocof.search import options

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
for library in ("pypsa", "linopy"):
    logging.getLogger(library).setLevel(logging.ERROR)
if os.environ.get("PYPSA_ROCOF_SEMANTICS"):
    linopy.options["semantics"] = os.environ["PYPSA_ROCOF_SEMANTICS"]

# Building a model makes many small objects, and collecting after every few hundred is a good part of its time.
gc.freeze()
gc.set_threshold(100_000)

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """Tests differ much in length, so a worker that runs out takes over some of the other's."""
    from xdist.scheduler import WorkStealingScheduling

    return WorkStealingScheduling(config, log) if config.option.dist == "load" else None


def _reference(name, origin):
    if not (REFERENCE / name).exists():
        pytest.skip(f"needs ../shared/reference/{name}, from {origin}")
    return REFERENCE / name


@pytest.fixture(scope="session")
def paper_file():
    return _reference("rts24-paper/dataFile24BusAllinertia41sen_T.dat", "github.com/rpglab/LRC_SCUC")


@pytest.fixture(scope="session")
def gmlc_folder():
    return _reference("rts-gmlc", "github.com/GridMod/RTS-GMLC")


@pytest.fixture
def paper(paper_file):
    return pr.read_network(paper_file)


@pytest.fixture(scope="session")
def reference():
    """Finds a file of outside data, or skips the test."""
    return lambda name: _reference(name, "the source that docs/reference/files.md names")


@pytest.fixture
def tune(monkeypatch):
    """Changes the search's options, so that a small network takes the way of a large one."""
    return lambda **changes: monkeypatch.setattr(options, "DEFAULTS", replace(options.DEFAULTS, **changes))

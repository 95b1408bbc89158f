"""A Dask worker on loopback is killed, and then a whole run. Both end with the schedule of an undisturbed run."""

import logging
import os
import subprocess
import sys
import threading
import time

import pandas as pd
import pytest
from helpers import optimise, rules, thorough
from whole_horizon import market

import pypsa_rocof as pr
from pypsa_rocof.cli import main

pytestmark = pytest.mark.lengthy

FLAGS = ["--frequency", "50", "--rocof-limit", "1", "--no-reserve", "--model", "coi", "--horizon", "4"]
COMMANDS = {"redispatch": ["redispatch"], "solve": ["solve", "--windows", "parallel"]}


@pytest.fixture(scope="module", params=["redispatch", thorough("solve")])
def run(request, tmp_path_factory):
    """The command's words, and the dispatch that it ends with."""
    file = tmp_path_factory.mktemp("killed") / "market.nc"
    optimise(market(2, 12), None).export_to_netcdf(file)
    n = pr.read_network(file)
    if request.param == "redispatch":
        assert len(pr.redispatch(n, rules(), horizon=4).windows) >= 3
    else:
        pr.solve(n, rules(), horizon=4, windows="parallel")
    return [*COMMANDS[request.param], str(file), *FLAGS], n.generators_t.p


def assert_dispatch(file, expected):
    got = pr.read_network(file).generators_t.p.reindex_like(expected).fillna(0.0)
    pd.testing.assert_frame_equal(got, expected, atol=1e-9, rtol=0, check_freq=False)


def test_a_lost_dask_worker_loses_nothing(run, tmp_path):
    distributed, (words, expected) = pytest.importorskip("distributed"), run
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        ended, pids = [], client.run(os.getpid)

        def end_the_worker_in_a_window():
            for _ in range(12000):
                busy = [
                    address for address, tasks in client.processing().items() if any("_run" in key for key in tasks)
                ]
                if busy:
                    os.kill(pids[busy[0]], 9)
                    return ended.append(busy[0])
                time.sleep(0.01)

        watcher = threading.Thread(target=end_the_worker_in_a_window)
        watcher.start()
        main([*words, "--scheduler", cluster.scheduler_address, "--out", str(tmp_path / "new.nc")])
        watcher.join()
        assert ended and ended[0] not in client.run(os.getpid)
    assert_dispatch(tmp_path / "new.nc", expected)


def test_a_killed_run_resumes_from_its_checkpoint(run, tmp_path, capsys):
    words = [*run[0], "--checkpoint", str(tmp_path / "work"), "--out", str(tmp_path / "new.nc")]
    with subprocess.Popen([sys.executable, "-m", "pypsa_rocof", *words, "--quiet"]) as process:
        while process.poll() is None and not list(tmp_path.glob("work/*.npz")):
            time.sleep(0.01)
        process.kill()
    saved = len(list(tmp_path.glob("work/*.npz")))
    assert saved and not (tmp_path / "new.nc").exists()
    main(words)
    said = capsys.readouterr().err
    assert said.count("taken from the checkpoint") == saved and ": solved" in said
    assert_dispatch(tmp_path / "new.nc", run[1])

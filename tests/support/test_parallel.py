import logging
import multiprocessing
import os
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import pandas as pd
import pytest
from helpers import machine, one_bus, random_network, random_schedule, rules

import pypsa_rocof as pr
from pypsa_rocof.cli import main
from pypsa_rocof.support.parallel import completed

distributed = pytest.importorskip("distributed")


@pytest.mark.thorough
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_results(tmp_path, capsys):
    n, prices = machine(one_bus(), "g"), [0.5, 1, 1.5, 9]
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        ended, pids = [], client.run(os.getpid)

        def end_a_busy_worker():
            for _ in range(6000):
                busy = [address for address, tasks in client.processing().items() if tasks]
                if busy:
                    os.kill(pids[busy[0]], 9)
                    return ended.append(busy[0])
                time.sleep(0.01)

        watcher = threading.Thread(target=end_a_busy_worker)
        watcher.start()
        table = pr.sweep_virtual_inertia(
            n, rules(), prices, executor=client.get_executor(pure=False), checkpoint=tmp_path / "points"
        )
        watcher.join()
        assert ended and ended[0] not in client.run(os.getpid)
        assert (
            list(table["cost"]) == pytest.approx([1250, 1500, 1750, 2800])
            and len(list(tmp_path.glob("points/*.json"))) == 4
        )

        big = random_schedule(random_network(0, machines=9, snapshots=80), 0)
        here = pr.assess(big, rules())
        pd.testing.assert_frame_equal(pr.assess(big, rules(), executor=client.get_executor()).trips, here.trips)
        big.export_to_netcdf(tmp_path / "n.nc")
        options = ["--frequency", "50", "--rocof-limit", "1", "--scheduler", cluster.scheduler_address]
        assert main(["assess", str(tmp_path / "n.nc"), *options]) == 1
        assert capsys.readouterr().out.startswith("\n".join(here.sentences()))
        with pytest.raises(pr.InputError, match="get_executor"):
            pr.assess(big, rules(), executor=client)


def test_a_process_pool_that_breaks_is_a_clear_error():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.raises(pr.SolveError, match="worker died"),
    ):
        list(completed(os._exit, [(1,)], pool))

"""The options that HiGHS is run with. The user's own go before any of these."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np

from pypsa_rocof.errors import InputError

DEFAULT_GAP = highspy.HighsOptions().mip_rel_gap
# With a good start, time is better spent on the bound than on finding more schedules.
WITH_START = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_effort": 0.0,
    # Many quick nodes also prove more than a few with a large pool of cuts.
    "mip_pool_soft_limit": 1,
    "mip_pool_age_limit": 3,
    "mip_allow_cut_separation_at_nodes": False,
}
# But a search of all commitments ends sooner with the one heuristic that improves its start, and without restarts.
FROM_START = {"mip_heuristic_run_rins": True, "mip_heuristic_effort": 0.05, "mip_allow_restart": False}
LINEAR = {"simplex_dual_edge_weight_strategy": 1}  # Devex: steepest-edge weights are slow to rebuild after each cut
ALWAYS = {"mip_pscost_minreliable": 1, "mip_find_analytic_centre": False}


def configured(options: Mapping[str, Any], tuning: Mapping[str, Any]) -> highspy.Highs:
    """A HiGHS with our ``tuning`` and, over that, the user's ``options``, which must all be known to it."""
    highs = highspy.Highs()
    highs.setOptionValue("log_to_console", False)
    for name, value in tuning.items():
        highs.setOptionValue(name, value)  # a release that lacks one of these just runs without it
    for name, value in options.items():
        try:
            known = highs.setOptionValue(name, value.item() if isinstance(value, np.generic) else value)
        except TypeError:
            known = None
        if known != highspy.HighsStatus.kOk:
            raise InputError(
                f"HiGHS does not accept {name}={value!r}, and it is no keyword of solve or n.optimize. "
                "Check its spelling and value; common options are mip_rel_gap, time_limit and threads."
            )
    return highs

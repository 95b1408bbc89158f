"""Frequency security in PyPSA-Eur. Copy this file over its data/custom_extra_functionality.py.

PyPSA-Eur calls the function that has the name of the file, so keep the two alike.
"""

from typing import Any

import pandas as pd
import pypsa

import pypsa_rocof as pr


def custom_extra_functionality(n: pypsa.Network, snapshots: pd.Index, snakemake: Any) -> None:
    config = snakemake.config["frequency_security"]
    if config["typical_dynamics"]:
        pr.fill_typical_dynamics(n)
    pr.FrequencySecurity.from_dict(config["settings"])(n, snapshots)

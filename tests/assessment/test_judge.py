import numpy as np
import pytest
from helpers import machine, one_bus, rules

import pypsa_rocof as pr
from pypsa_rocof.assessment import physics
from pypsa_rocof.assessment.judge import Findings, Judge


class Flat(Judge):
    """Every trip gives 0.02 Hz/s per MW, so each cap is 50 MW."""

    def judge(self, running, asked):
        return Findings(0.02 * asked, np.zeros(asked.shape, int), np.zeros(asked.shape))


def test_assess_and_the_machine_loop_ask_the_same_judge(monkeypatch):
    monkeypatch.setattr(physics, "LinearJudge", Flat)
    n = machine(one_bus(), "g")
    result = pr.solve(n, rules("machine"))
    assert n.generators_t.p["g"].iloc[0] == pytest.approx(50) and result.assessment.worst == pytest.approx(1)

"""What compat/andes.py relies on. A failure here means that it must follow a change in ANDES, or can drop a patch."""

import pytest
from andes_models import grid, security

import pypsa_rocof as pr
from pypsa_rocof.compat import andes as patches

andes = pytest.importorskip("andes")


def test_the_names_that_are_patched_are_there():
    system = andes.System(default_config=True, no_output=True)
    assert all(hasattr(system.PQ.config, name) for name in ("p2p", "p2i", "p2z", "q2q", "q2i", "q2z"))
    assert all(hasattr(getattr(system, kind), name) for kind, name in patches._CEILINGS)
    assert all(any(hasattr(own, name) for own in system.Exciter.models.values()) for name in patches._MEASURED)
    assert system.ESST3A.VB_lim.allow_adjust and system.ESST4B.VB_lim.allow_adjust and system.BusFreq.fn.default == 60
    assert (
        all(hasattr(system.REECA1, name) for name in ("SWV", "Vref1", "Vsel_x")) and not system.SEXS.config.adjust_lower
    )


@pytest.mark.parametrize(("model", "changes"), [("IEEEVC", {}), ("EXAC4", {"VRMAX": 1.0})])
def test_andes_cannot_start_these_by_itself(monkeypatch, model, changes):
    monkeypatch.setattr(patches.Start, "__init__", lambda *_: None)
    n = grid(model, **changes)
    with pytest.raises(pr.InputError, match="does not start at rest"):
        pr.simulate(n, security(), n.snapshots[0], "T", duration=0.1)

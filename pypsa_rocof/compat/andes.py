"""The patches of ANDES 2.0.

What it cannot start at rest as it stands is started in a simpler form, and completed before any step.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pypsa_rocof.support.arrays import Floats

# The variables and the set point by which an exciter follows its measured voltage, whichever of them a model has
_MEASURED = ("v", "LG_y", "LS_y", "LP_y", "vref", "vref0")
# ANDES raises most ceilings that a regulator starts above, but not these. With each is what it must be to start.
_CEILINGS: dict[tuple[str, str], Callable[[Any], Floats]] = {
    ("IEEET3", "VBMAX"): lambda model: model.VB_y.v,
    ("EXAC4", "VIMAX"): lambda model: model.vi.v,
    ("EXAC4", "VRMAX"): lambda model: model.vout.v + model.KC.v * model.XadIfd.v,
    ("ESST1A", "VIMAX"): lambda model: model.vi.v,
    ("ESST1A", "VAMAX"): lambda model: model.LA_y.v,
    ("ESST1A", "VRMAX"): lambda model: (model.vout.v + model.KC.v * model.XadIfd.v) / model.v.v,
    ("ESST3A", "VIMAX"): lambda model: model.vi.v,
    ("ESDC2A", "VRMAXc"): lambda model: model.vfe0.v / model.v.v,
}
_LIFTED, _ROOM = 999.0, 1e-6


def set_up(system: Any, plain_loads: str, frequency: float) -> None:
    """Set up a system whose PQ devices keep their power ("p") or their current ("i") after the power flow."""
    # As options, these would make ANDES write its code for PQ anew, while another process may be reading it.
    for name in ("p2p", "p2i", "p2z", "q2q", "q2i", "q2z"):
        setattr(system.PQ.config, name, float(name in (("p2p", "q2q") if plain_loads == "p" else ("p2i", "q2i"))))
    for exciter in (system.ESST3A, system.ESST4B):  # their source may well start at its limit, which ANDES would raise
        exciter.VB_lim.allow_adjust = False
    system.setup()
    if system.BusFreq.n:  # ANDES adds these meters for the stabilisers by itself, and always for 60 Hz
        system.BusFreq.fn.v[:] = system.BusFreq.fn.vin[:] = frequency


class Start:
    """Make it before the simulation is initialised, and call :meth:`finish` afterwards."""

    def __init__(self, system: Any) -> None:
        model = system.IEEEVC
        self.compensation = np.array(model.rc.v, float), np.array(model.xc.v, float)
        if model.n:
            model.rc.v[:] = model.xc.v[:] = 0.0
        self.ceilings = {}
        for kind, name in (key for key in _CEILINGS if getattr(system, key[0]).n):
            stated = getattr(getattr(system, kind), name.removesuffix("c")).v
            self.ceilings[kind, name], stated[:] = stated.copy(), _LIFTED
        for kind, exciter in system.Exciter.models.items():
            exciter.config.adjust_lower = int(kind != "ESST1A")  # whose field current limiter rests on its floor

    def finish(self, system: Any) -> None:
        for (kind, name), stated in self.ceilings.items():
            model = getattr(system, kind)
            getattr(model, name).v[:] = np.maximum(stated, _CEILINGS[kind, name](model) + _ROOM)
        _close_voltage_loops(system)
        self._compensate(system)

    def _compensate(self, system: Any) -> None:
        """ANDES starts an exciter from its terminal voltage, so its set point must move by what IEEEVC adds."""
        if not (model := system.IEEEVC).n:
            return
        model.rc.v[:], model.xc.v[:] = self.compensation
        drop = (model.rc.v + 1j * model.xc.v) * (model.Id.v + 1j * model.Iq.v)
        model.vcomp.v[:] = np.abs(model.vd.v + 1j * model.vq.v + drop) - model.v.v
        for name, added in zip(model.avr.v, model.vcomp.v, strict=True):
            exciter = system.Exciter.idx2model(name)
            for variable in (getattr(exciter, own) for own in _MEASURED if hasattr(exciter, own)):
                variable.v[exciter.idx2uid(name)] += added


def _close_voltage_loops(system: Any) -> None:
    """Under QFLAG 1 and VFLAG 1, ANDES leaves the voltage out of REECA1's inner loop."""
    if (model := system.REECA1).n:
        both = (model.QFLAG.v == 1) & (model.VFLAG.v == 1)
        model.SWV.s0[both] = 1
        model.Vref1.v[both] = (model.v.v - model.Qref.v)[both]
        model.Vsel_x.v[both] = model.Vsel_y.v[both] = model.v.v[both]
        system.dae.y[model.Vsel_x.a[both]] = model.v.v[both]  # the model has only a copy of what the solver starts from

"""Units of a plant with no status that spin at part load: capacity beyond the output, with no binary."""

from __future__ import annotations

import numpy as np

from pypsa_rocof.constraints.builder import Affine, Builder
from pypsa_rocof.grid.system import System


def limit_spare(system: System, builder: Builder, spare: Affine, output: Affine, built: Affine) -> Affine:
    """w = output + spare, with minimum x w <= output and w <= what is available. Returns w, in the terms of p_nom."""
    units, chosen = system.units, system.units.part_loads
    spinning = output + spare * np.divide(1, np.abs(units.gain), out=np.zeros(chosen.shape), where=chosen)
    least = np.where(chosen, units.part_load_min, 0.0)
    builder.constrain("part_load-minimum", spinning * least - output, "<=", units.label, least > 0)
    builder.constrain("part_load-available", spinning - built * units.available, "<=", units.label, chosen)
    builder.charge(spare, units.part_load_cost)
    return spinning.packed()

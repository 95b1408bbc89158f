"""One disturbance of the network's schedule, for ``simulate`` and ``andes_case``."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np
import pandas as pd

from pypsa_rocof.assessment.andes_case import to_system
from pypsa_rocof.assessment.detailed.case import Detailed
from pypsa_rocof.assessment.detailed.review import Review, bus_weights, fine_step, sampled
from pypsa_rocof.assessment.detailed.run import prepared, run
from pypsa_rocof.assessment.judge import Running
from pypsa_rocof.assessment.nadir import Responding, Stage
from pypsa_rocof.errors import InsecureError
from pypsa_rocof.grid.areas import Area
from pypsa_rocof.grid.event_points import points_for
from pypsa_rocof.grid.operating_point import Dispatch
from pypsa_rocof.grid.reduction import MachineGrid
from pypsa_rocof.grid.response import list_providers
from pypsa_rocof.grid.snapshot_state import Disturbance, SnapshotState
from pypsa_rocof.support.arrays import Floats, Ints

logger = logging.getLogger(__name__)

_OPEN_ENDED = 20.0  # s for which a case is set up that the user will run


class DetailedRun:
    """Reserve with no governor behind it ramps in only if the run is ``ramped``."""

    def __init__(
        self, moment: SnapshotState, area: Area, event: Disturbance | None, duration: float, *, ramped: bool
    ) -> None:
        system, schedule, settings, notes = moment.system, moment.schedule, moment.system.settings, list[str]()
        assert settings.ac is not None
        self.moment, providers = moment, list_providers(system, notes, timed=ramped)
        state = Responding.read(system, providers, schedule, notes)
        self.stage = Stage(system, area, providers, MachineGrid(system, area, spread=True))
        self.review = Review(self.stage, points_for(system, area, settings.ac))
        losses = moment.on_ac_network(area, event)[1]
        running = Running.of(system, schedule, Dispatch.of(system, schedule))
        describer = self.review.describer(running, state, moment.step)
        described = describer.describe(losses, -1 if event is None else event.trip, ramped=ramped)
        watched = min(settings.transient_time, duration) + settings.window
        self.case = Detailed(*described, fine_step(settings.window), watched, duration + settings.window, False)
        for note in self.review.differences(running, state):
            logger.warning("%s", note)

    def traces(self, buses: Ints, times: Floats) -> tuple[Floats, Floats, Floats, pd.DataFrame]:
        """In Hz from nominal, the buses and the centre; then the voltages, and the governors' MW against the loss."""
        record, drives, area = run(self.case, every_bus=True), self.case.drives, self.stage.area
        record.require_start(self.moment.snapshot)
        if record.failure:
            raise InsecureError(
                f"This disturbance at {self.moment.snapshot} ends in a {record.failure} after "
                f"{record.times.max(initial=0.0):.2f} s. A shorter duration shows the way there."
            )
        clock = np.r_[0.0, record.times]
        rotors, governed = (
            sampled(clock, np.vstack([0 * part[0], part]), times) for part in (record.speeds, record.governed)
        )
        nodes, weights = bus_weights(self.stage.grid, self.moment.step, drives)
        at_buses = rotors @ weights[np.searchsorted(nodes, area.topology.node[buses])].T
        voltage = sampled(record.times, record.voltages, times)[:, self.review.points.grid.node[buses]]
        response = pd.DataFrame(drives.sign * governed, columns=[drives.names[k] for k in drives.governed])
        return (
            area.frequency * at_buses,
            area.frequency * rotors @ drives.stored / drives.stored.sum(),
            voltage,
            response,
        )


def detailed_system(moment: SnapshotState, area: Area, event: Disturbance | None) -> Any:
    """An ``andes.System``, whose ``TDS.callpert`` steps the governors."""
    ramped = bool(moment.system.responding[moment.step, area.column])
    case = DetailedRun(moment, area, event, _OPEN_ENDED, ramped=ramped).case
    system = to_system(case.andes)
    prepared(case, system, stops=False)
    return system

"""Kron reduction, Fiedler data and the paper's frequency expressions, for any network and without a solve."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from numpy.typing import ArrayLike

from pypsa_rocof.dynamics import modal
from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.reduction import modal_grid
from pypsa_rocof.grid.system import System
from pypsa_rocof.settings import Settings, count, number, require_settings
from pypsa_rocof.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Modes:
    """The modes of one synchronous island, with its inertia spread evenly over its machine buses.

    Attributes
    ----------
    island
        The name of the island's first bus.
    laplacian
        The susceptance Laplacian reduced to the machine buses, in MW/rad.
    eigenvalues
        In MW/rad, indexed by mode from 1.
    shapes
        Bus x mode, at every bus of the island. At the machine buses these are the orthonormal eigenvectors.
    """

    island: str
    laplacian: pd.DataFrame
    eigenvalues: pd.Series
    shapes: pd.DataFrame

    @property
    def fiedler_value(self) -> float:
        """λ2 in MW/rad; NaN with a single machine bus, which has no second mode."""
        return float(self.eigenvalues.get(2, np.nan))

    @property
    def fiedler_vector(self) -> pd.Series:
        """β2 at the machine buses; zero with a single one. It is not unique if λ2 is repeated."""
        return self.shapes.reindex(index=self.laplacian.index, columns=[2], fill_value=0.0)[2].rename("fiedler")

    def frequency_deviation(
        self, security: Settings, bus: str, loss: float, inertia: float, times: ArrayLike, modes: int | None = None
    ) -> pd.DataFrame:
        """Equation (6) in Hz, time x bus, after losing ``loss`` MW at ``bus`` with ``inertia`` MWs left.

        ``modes`` keeps only the first few; a repeated eigenvalue is kept whole.
        """
        return -self._response(security, bus, loss, inertia, times, modes, windowed=False)

    def rocof(
        self, security: Settings, bus: str, loss: float, inertia: float, times: ArrayLike, modes: int | None = None
    ) -> pd.DataFrame:
        """The magnitude of (7) and (8) in Hz/s, time x bus. One mode gives (9), and two give (11)."""
        return self._response(security, bus, loss, inertia, times, modes, windowed=True).abs()

    def two_mode_rocof(self, security: Settings, bus: str, loss: float, inertia: float) -> float:
        """What the ``fiedler`` model limits: the largest (11), at T1 over local buses and at T2 over the others."""
        eigenvalues, at_trip = self._prepare(security, bus, inertia)
        second = slice(1, modal.whole_eigenspaces(eigenvalues, 2))
        coupling = self.shapes.loc[self.laplacian.index].to_numpy()[:, second] @ at_trip[second]
        formula = self._formula(security, eigenvalues)
        return abs(loss) * float(formula.per_mw(inertia, modal.probes(coupling)))

    def _prepare(self, security: Settings, bus: str, inertia: float) -> tuple[Floats, Floats]:
        require_settings(security)
        number("inertia", inertia, 0, 1e15, "the MWs left after the trip", above=True)
        if str(bus) not in self.shapes.index:
            raise InputError(f"Bus '{bus}' is not in this island. Choose from {listing(self.shapes.index)}.")
        scale = 100 if security.fiedler.units == "paper" else 1
        return self.eigenvalues.to_numpy() / scale, self.shapes.loc[str(bus)].to_numpy()

    def _formula(self, security: Settings, values: Floats) -> modal.TwoModes:
        second = float(values[1]) if len(values) > 1 else 0.0
        timing = (security.frequency, security.damping, security.window, security.fiedler.times)
        return modal.TwoModes(second, len(values), *timing)

    def _response(
        self, s: Settings, bus: str, loss: float, inertia: float, times: ArrayLike, modes: int | None, *, windowed: bool
    ) -> pd.DataFrame:
        values, at_trip = self._prepare(s, bus, inertia)
        kept = len(values) if modes is None else modal.whole_eigenspaces(values, count("modes", modes, 1))
        mass, time = self._formula(s, values).mass(inertia), np.atleast_1d(np.asarray(times, float))
        arguments = (values[:kept] / mass, s.damping, time[:, None])
        course = modal.slope(*arguments, s.window) if windowed else modal.impulse(*arguments)
        response = (course * at_trip[:kept]) @ self.shapes.to_numpy()[:, :kept].T * loss / (2 * np.pi * mass)
        return pd.DataFrame(response, index=pd.Index(time, name="time"), columns=self.shapes.index)


def island_modes(n: pypsa.Network, *, period: Any = None, scenario: Any = None) -> list[Modes]:
    """The modes of each synchronous island that has a machine, in the order of the islands' first buses.

    With investment periods or scenarios, the grid is that of the first one unless another is named.
    """
    # The modes depend on the grid alone: these settings only let the network be read.
    system = System(n, Settings(model="none", frequency=50, rocof_limit=1))
    frames = [f for f in system.frames if period in (None, f.period) and scenario in (None, f.scenario)]
    if not frames:
        raise InputError(f"The network has no period {period!r} with scenario {scenario!r}. Name one that it has.")
    found = []
    for area in system.areas:
        if area.frame is frames[0] and (area.sources < system.sources.first_virtual).any():
            grid, names = modal_grid(system, area, spread=True), system.buses.names.rename("bus")
            members = area.buses
            machines = names[grid.nodes[grid.reduced.kept]]
            numbers = pd.RangeIndex(1, len(grid.values) + 1, name="mode")
            laplacian = pd.DataFrame(grid.reduced.matrix, machines, machines)
            shapes = pd.DataFrame(grid.shapes(area, members), names[members], numbers)
            found.append(Modes(area.name, laplacian, pd.Series(grid.values, numbers, name="eigenvalue"), shapes))
    return found

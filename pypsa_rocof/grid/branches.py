"""The lines and transformers that are really there, with their impedances."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.buses import Buses
from pypsa_rocof.grid.tables import Table, at_step, side_by_side
from pypsa_rocof.support.arrays import Array, Flags, Floats, Ints

UNBUILT_MW = 1e-3  # a rating up to this is a solver's rounding of zero
_PER_UNIT = ("resistance", "reactance", "conductance", "charging", "tap", "tap_at_end", "shift", "t_model")


@dataclass(frozen=True)
class Branches:
    """The AC lines and transformers in service, per unit on 1 MVA. ``shift`` is in degrees."""

    label: Array
    row: Ints  # in the BranchTables
    start: Ints
    end: Ints
    resistance: Floats
    reactance: Floats
    conductance: Floats
    charging: Floats
    tap: Floats
    tap_at_end: Flags
    shift: Floats
    t_model: Flags  # the shunt admittance sits in the middle, and not half at each end

    def __getitem__(self, chosen: Flags) -> Branches:
        return Branches(*(getattr(self, own.name)[chosen] for own in fields(self)))


class BranchTables:
    """Lines, then transformers. ``present`` is step x branch, with one row if it never changes.

    A schedule is assessed on the sizes that were built. While ``planning``, they are not known yet: a branch that may
    be built is taken to be there, and ``undecided`` marks it.
    """

    def __init__(self, n: pypsa.Network, buses: Buses, notes: list[str], *, planning: bool) -> None:
        self.buses, self.tables = buses, (buses.lines, buses.transformers)
        self.types = [Table(n, f"{table.component}Type", table.steps).static for table in self.tables]
        self.name = np.concatenate([table.names.to_numpy(object) for table in self.tables])
        self.component = np.repeat([table.component for table in self.tables], [len(table) for table in self.tables])
        self.start, self.end = (np.concatenate([buses.find(t, end) for t in self.tables]) for end in ("bus0", "bus1"))
        wired = side_by_side([table.active() for table in self.tables])
        wired = wired & buses.alternating[self.start] & buses.alternating[self.end]
        extendable = np.concatenate([table.switch("s_nom_extendable") for table in self.tables])
        stated, solved = self._numbers("s_nom", 0.0), planning or n.is_solved
        # A standard type brings a transformer's rating with it.
        typed = np.r_[np.zeros(len(buses.lines), bool), buses.transformers.text("type") != ""]

        shifts = buses.transformers.numbers("phase_shift_min") < buses.transformers.numbers("phase_shift_max")
        self.optimised = bool(extendable.any() or shifts.any())  # whether a solve chooses any size or phase shift
        self.undecided = np.zeros(len(self.name), bool)
        if planning:
            chosen = self._numbers("s_nom_set", np.nan)
            least, most = (self._numbers(f"s_nom_{end}", open_) for end, open_ in (("min", 0.0), ("max", np.inf)))
            least, most = (np.where(np.isnan(chosen), bound, chosen) for bound in (least, most))
            self.size = np.where(extendable & (least == most), most, stated)
            unbuilt = np.where(extendable, most <= UNBUILT_MW, (stated <= UNBUILT_MW) & ~typed)
            self.undecided = (wired & extendable & (least <= UNBUILT_MW) & ~unbuilt).any(axis=0)
        else:
            built = self._numbers("s_nom_opt", 0.0)
            self.size = np.where(extendable & (solved | (built > 0)), built, stated)
            unbuilt = (self.size <= UNBUILT_MW) & (extendable | ~typed)
            if (unbuilt & wired).any():
                unbuilt = unbuilt & ~self._unrated(unbuilt & wired & ~extendable, solved, notes)
        self.wired = wired  # active, whatever its size
        self.present = wired & ~unbuilt & (self._numbers("s_max_pu", 1.0) > 0)
        absent = (wired & ~self.present).any(axis=0)
        if absent.any():
            notes.append(
                f"The branches {listing(self.name[absent])} have a size or an s_max_pu of 0. Wherever they can carry "
                "nothing, they join nothing and pass no inertia."
            )

    def _numbers(self, column: str, default: float) -> Floats:
        return side_by_side([table.numbers(column, default) for table in self.tables])

    def _unrated(self, sizeless: Flags, solved: bool, notes: list[str]) -> Flags:
        """The branches whose s_nom of 0 only means that nobody gave one, as in data made for a power flow."""
        flow = side_by_side([table.series("p0") for table in self.tables])
        unrated: Array = np.any(sizeless & (np.abs(flow) > 10 * UNBUILT_MW), axis=0).reshape(-1)
        if not solved and not self.size[:, : len(self.buses.lines)].any():
            unrated |= (sizeless & (self._numbers("capital_cost", 0.0) == 0)).any(axis=0)
        if unrated.any():
            notes.append(
                f"The branches {listing(self.name[unrated])} have no s_nom, but this schedule was not optimised under "
                "that limit, so they count as in service. Set active to False if they are not."
            )
        return unrated

    @property
    def shifting(self) -> bool:
        """Whether a phase shift can differ from step to step."""
        table = self.buses.transformers
        chosen = table.numbers("phase_shift_min") < table.numbers("phase_shift_max")
        return bool(chosen.any() or table.varies("phase_shift").any())

    def chosen_shifts(self) -> Floats:
        """Step x transformer: the degrees that a solve chose. PyPSA's files leave out a series that is all zero."""
        return np.nan_to_num(self.buses.transformers.series("phase_shift_opt"))

    def at(self, step: int, shifts: Floats | None = None) -> Branches:
        """The branches that are there in one step. ``shifts`` stands for that step's :meth:`chosen_shifts`."""
        lines, transformers = self.tables
        live, size = at_step(self.present, step).copy(), at_step(self.size, step)[len(lines) :]
        with np.errstate(divide="ignore", invalid="ignore"):
            parts = [self._line_data(lines, step), self._transformer_data(transformers, size, step, shifts)]
        data = {name: np.concatenate([part[name] for part in parts]) for name in _PER_UNIT}
        for table, part, own in zip(self.tables, parts, np.split(live, [len(lines)]), strict=True):
            # A typed branch with no circuit in parallel has an infinite reactance: it is open.
            own &= ~(np.isinf(part["reactance"]) & (table.text("type") != ""))
            fix = "Give it a finite x, a positive tap_ratio, and a positive v_nom (line) or s_nom (transformer)."
            usable = np.isfinite(part["reactance"]) & (part["tap"] > 0)
            table.refuse(own & ~usable, "a per-unit reactance of", part["reactance"], fix)
        data |= {"row": np.arange(len(live)), "start": self.start, "end": self.end}
        data["label"] = self.component.astype(object) + " " + self.name
        return Branches(**{name: values[live] for name, values in data.items()})

    def _standard_types(self, table: Table) -> tuple[Flags, pd.DataFrame]:
        names, types = table.text("type"), self.types[table.component == "Transformer"]
        unknown = (names != "") & ~pd.Index(names, dtype=object).isin(types.index)
        if unknown.any():
            name, kind = table.names[unknown][0], names[unknown][0]
            raise InputError(
                f"{table.component} '{name}' has the unknown type '{kind}'. Add the type, or give x instead."
            )
        return names != "", types.select_dtypes("number").reindex(names)

    def _line_data(self, lines: Table, step: int) -> dict[str, Array]:
        r, x, g, b = (at_step(lines.numbers(column), step) for column in "rxgb")
        if (lines.text("type") != "").any():
            typed, types = self._standard_types(lines)
            length, parallel = (at_step(lines.numbers(column), step) for column in ("length", "num_parallel"))
            r = np.where(typed, types["r_per_length"] * length / parallel, r)
            x = np.where(typed, types["x_per_length"] * length / parallel, x)
            b = np.where(typed, 2e-9 * np.pi * types["f_nom"] * types["c_per_length"] * length * parallel, b)
        base = at_step(self.buses.table.numbers("v_nom"), step)[self.start[: len(lines)]] ** 2
        never = np.zeros(len(lines), bool)
        values = (r / base, x / base, g * base, b * base, np.ones(len(lines)), never, np.zeros(len(lines)), never)
        return dict(zip(_PER_UNIT, values, strict=True))

    def _transformer_data(self, table: Table, rating: Floats, step: int, shifts: Floats | None) -> dict[str, Array]:
        columns = ("r", "x", "g", "b", "tap_ratio", "tap_side", "phase_shift")
        r, x, g, b, tap, side, shift = (at_step(table.numbers(column), step) for column in columns)
        if (table.text("type") != "").any():
            typed, types = self._standard_types(table)
            position, parallel = (at_step(table.numbers(column), step) for column in ("tap_position", "num_parallel"))
            iron = types["pfe"] / 1000 / types["s_nom"]
            r = np.where(typed, types["vscr"] / 100 / parallel, r)
            x = np.where(typed, np.sqrt(types["vsc"] ** 2 - types["vscr"] ** 2) / 100 / parallel, x)
            g = np.where(typed, iron * parallel, g)
            b = np.where(typed, -np.sqrt(((types["i0"] / 100) ** 2 - iron**2).clip(lower=0)) * parallel, b)
            rating, shift = np.where(typed, types["s_nom"], rating), np.where(typed, types["phase_shift"], shift)
            tap = np.where(typed, 1 + (position - types["tap_neutral"]) * types["tap_step"] / 100, tap)
            side = np.where(typed, types["tap_side"], side)
        chosen = at_step(table.numbers("phase_shift_min") < table.numbers("phase_shift_max"), step)
        if chosen.any():
            shift = np.where(chosen, self.chosen_shifts()[step] if shifts is None else shifts, shift)
        values = (r / rating, x / rating, g * rating, b * rating, tap, side == 1, shift, table.text("model") == "t")
        return dict(zip(_PER_UNIT, values, strict=True))

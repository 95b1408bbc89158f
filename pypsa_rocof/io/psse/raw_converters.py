"""A raw file's HVDC lines, FACTS devices and induction machines.

The file gives their controls and not their MW and Mvar. In a solved case, those are what their buses lack.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd
import pypsa

from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.io.psse.raw_balance import Balance
from pypsa_rocof.io.psse.raw_branches import distinct
from pypsa_rocof.io.psse.raw_file import RawFile

_SETS_POWER = "2"  # a VSC converter's TYPE


class _Line(NamedTuple):
    name: str
    sending: str
    receiving: str
    sent: float
    received: float


def add_converters(n: pypsa.Network, raw: RawFile, live: pd.Series, balance: Balance, notes: list[str]) -> None:
    """Two-terminal lines become Links. What else these devices draw becomes fixed Loads."""
    try:
        lines = [line for line in (*_line_commutated(raw), *_voltage_source(raw)) if live[[*line[1:3]]].all()]
        others = {kind: [bus for bus in buses if live.get(bus, False)] for kind, buses in _other_terminals(raw).items()}
    except (IndexError, KeyError, ValueError) as error:
        raise InputError(
            f"'{raw.path}' has an HVDC, FACTS or induction machine record that is short or names no bus ({error}). "
            "Fix it."
        ) from None
    if lines:
        _add_links(n, pd.DataFrame(lines), balance)
        notes.append(
            f"The HVDC lines {listing(line.name for line in lines)} become links that carry up to their scheduled MW. "
            "Set contingency to True on one to have its trip checked."
        )
    kinds = (["HVDC converters"] if lines else []) + [kind for kind, buses in others.items() if buses]
    terminals = [bus for line in lines for bus in line[1:3]] + [bus for buses in others.values() for bus in buses]
    if not terminals:
        return
    what, terminals = " and ".join(kinds), list(dict.fromkeys(terminals))
    if not balance.explains(terminals):
        notes.append(
            f"The case is not solved, so what its {what} draw at {listing(terminals)} is not known. But for the MW of "
            "the links, it is left out: save a solved case, or add it as loads."
        )
        return
    for bus in terminals:
        drawn = -balance.at(bus)
        balance.enter([bus], [-drawn])
        n.add("Load", f"{bus} converters", bus=bus, p_set=drawn.real, q_set=drawn.imag)
    notes.append(
        f"The {what} keep the MW and Mvar of the solved case, as the loads "
        f"{listing(f'{bus} converters' for bus in terminals)}. Their controls do not act."
    )


def _add_links(n: pypsa.Network, lines: pd.DataFrame, balance: Balance) -> None:
    lines = lines.set_index(distinct(lines["name"]))
    efficiency = (lines["received"] / lines["sent"]).where(lines["sent"] > 0, 1.0)
    ends = {"bus0": lines["sending"], "bus1": lines["receiving"]}
    n.add("Link", lines.index, **ends, p_nom=lines["sent"], efficiency=efficiency, carrier="DC")
    for column, mw in (("p0", lines["sent"]), ("p1", -lines["received"])):
        n.links_t[column] = pd.DataFrame([mw.to_numpy()], n.snapshots, n.links.index)
    balance.enter([*lines["sending"], *lines["receiving"]], [*-lines["sent"], *lines["received"]])


def _line_commutated(raw: RawFile) -> Iterator[_Line]:
    for record in (record for record in raw.data["hvdc"] if record["in_service"]):
        name, sent = " ".join(str(record["extras"].get("psse_dc_name", record["uid"])).split()), abs(record["pf"])
        # Data that would lose more than they send are no operating point.
        received = record["pt"] if 0 < record["pt"] <= sent else sent
        yield _Line(name, str(record["from"]), str(record["to"]), sent, received)


def _voltage_source(raw: RawFile) -> Iterator[_Line]:
    records = raw.records("VSC DC LINE")
    for head, one, other in zip(records[::3], records[1::3], records[2::3], strict=True):
        if head[1:2] == ["0"] or "0" in (one[1], other[1]):
            continue
        setting, slack = (one, other) if one[1] == _SETS_POWER else (other, one)
        fed = float(setting[3])
        ends = (slack[0], setting[0]) if fed > 0 else (setting[0], slack[0])
        yield _Line(" ".join(head[0].split()), *ends, abs(fed), abs(fed))


def _other_terminals(raw: RawFile) -> dict[str, list[str]]:
    multi_terminal, records = [], raw.records("MULTI-TERMINAL DC")
    while records:
        converters, buses, links, mode = map(int, records[0][1:5])
        multi_terminal += [record[0] for record in records[1 : 1 + converters] if mode]
        records = records[1 + converters + buses + links :]
    generic = (record for record in raw.records("GNE") if len(record) > 3 and not record[1][-1:].isdigit())
    return {
        "multi-terminal converters": multi_terminal,
        "FACTS devices": [bus for record in raw.records("FACTS DEVICE") if record[3:4] != ["0"] for bus in record[1:3]],
        "induction machines": [record[0] for record in raw.records("INDUCTION MACHINE") if record[2:3] != ["0"]],
        "GNE devices": [bus for record in generic if record[2].isdigit() for bus in record[3 : 3 + int(record[2])]],
    }

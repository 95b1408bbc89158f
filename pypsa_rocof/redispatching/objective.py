"""A window's objective as the cost of its redispatch, so that the solver's gap is one on that cost."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.constraints.builder import PREFIX, Affine, Builder
from pypsa_rocof.constraints.formulation import Formulation
from pypsa_rocof.grid.curves import curve_cost
from pypsa_rocof.grid.output_range import read_statuses
from pypsa_rocof.grid.steps import Steps
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.grid.timing import SWITCHES, initial_status
from pypsa_rocof.redispatching.offers import Offers, Purchase, Tariff

_TIE = 1e-4  # per MWh, or hour online: of two schedules that cost the same, the one that changes less is taken


def state_offers(n: pypsa.Network, steps: Steps, tariff: Tariff) -> None:
    """Make the offers a window's marginal costs, and take out the running costs that a redispatch does not pay."""
    for offers in tariff.offers:
        table, component = Table(n, offers.component, steps), n.c[offers.component]
        straight = table.names[~offers.on_curve[0]]
        if table.curved("marginal_cost").any():
            curves = component.piecewise["marginal_cost"]
            component.piecewise["marginal_cost"] = curves.drop(columns=straight, level="name", errors="ignore")
        unpaid = {"marginal_cost_quadratic": straight} | dict.fromkeys(
            ("marginal_cost_storage", "spill_cost"), table.names
        )
        for column, names in ((column, names) for column, names in unpaid.items() if column in component.static):
            component.static.loc[component.static.index.get_level_values(-1).isin(names), column] = 0.0
            series = component.dynamic[column]
            component.dynamic[column] = series.loc[:, ~series.columns.get_level_values(-1).isin(names)]
        component.static["marginal_cost"] = 0.0
        table = Table(n, offers.component, steps)
        stated = ~table.curved("marginal_cost")
        table.only(stated).set_series("marginal_cost", (offers.offer * ~_charged_here(table))[:, stated])


def _charged_here(table: Table) -> np.ndarray:
    """PyPSA reads no marginal cost beside a curve, and charges a storage unit only for discharging."""
    return table.curved("marginal_cost") | (table.component == "StorageUnit")


def output(builder: Builder, table: Table) -> Affine:
    """The model's ``p``."""
    if table.component != "StorageUnit":
        return Affine.of(builder.existing(f"{table.component}-p", table.names))
    given, taken = (Affine.of(builder.existing(f"StorageUnit-p_{way}", table.names)) for way in ("dispatch", "store"))
    return given - taken


def define_prices(formulation: Formulation, tariff: Tariff, switching: float) -> None:
    """offer x up - bid x down = offer x (p - given) + (offer - bid) x down, where down >= given - p.

    A fixed variable takes off what the given schedule costs, with the ``switching`` of its starts and stops.
    """
    system, builder = formulation.system, formulation.builder
    builder.costs, given = [], switching
    for offers in tariff.offers:
        given += _define_energy(builder, system.table(offers.component), offers)
    for purchase in tariff.purchases:
        given += _define_purchase(builder, system.table(purchase.component), purchase)
    builder.finish()
    one = builder.model.add_variables(1.0, 1.0, [pd.RangeIndex(1, name="given")], name=f"{PREFIX}given_schedule")
    builder.add_cost(Affine.of(one.labels.values) * -given)


def _define_energy(builder: Builder, table: Table, offers: Offers) -> float:
    """Returns what the model's objective charges for the given output and status."""
    p, name = output(builder, table), f"redispatch-{table.component}"
    moves = p.varies & offers.movable
    if moves.any():
        down = builder.variable(f"{PREFIX}{name}-down", table.names, np.where(moves, np.inf, 0.0))
        builder.constrain(f"{name}-down", p + down - offers.p, ">=", table.names, moves)
        spread = offers.offer - offers.bid
        builder.charge(down, np.maximum(spread, 2 * _TIE * np.abs(table.numbers("sign", 1.0))))
    builder.charge(p, offers.offer * _charged_here(table))
    status = Affine.of(builder.existing(f"{table.component}-status", table.names))
    tie = _TIE * np.where(offers.status > 0, -1.0, 1.0) * (table.numbers("p_nom_mod", 0.0) == 0)
    builder.charge(status, tie)
    hourly = (offers.offer * offers.p + curve_cost(table, offers.p)) * p.varies
    hourly += (table.numbers("stand_by_cost", 0.0) + tie) * offers.status * status.varies
    return float(table.steps.weights @ hourly.sum(axis=1))


def _define_purchase(builder: Builder, table: Table, purchase: Purchase) -> float:
    """Our constraints charge for all that is held. Of that, what the given schedule had is free."""
    name = f"{table.component}-{purchase.attribute}"
    held = Affine.of(builder.existing(name, table.names))
    free, used = purchase.free * held.varies, held.varies.any(axis=0)
    if purchase.refunded or not used.any():
        return float(table.steps.weights @ (free * purchase.price).sum(axis=1))
    extra = builder.variable(f"{PREFIX}redispatch-{name}", table.names[used], np.inf)
    builder.constrain(
        f"redispatch-{name}", held[:, used] - extra - free[:, used], "<=", table.names[used], held.varies[:, used]
    )
    builder.charge(held, -purchase.price)
    builder.charge(extra, np.maximum(np.broadcast_to(purchase.price, free.shape)[:, used], _TIE))
    return 0.0


def switching_cost(tables: list[Table], span: range, given: Tariff | None = None) -> float:
    """What the statuses in a ``span``, or the ``given`` ones, cost in starts and stops, with those at its two seams.

    The tables have all the snapshots of the window's network, and their statuses around it.
    """
    cost, statuses = 0.0, {offers.component: offers.status for offers in (given.offers if given else ())}
    for table in tables:
        steps, status = table.steps, np.array(table.steps.by_scenario(read_statuses(table)))
        if given is not None:
            status[:, span] = statuses[table.component].reshape(len(status), len(span), -1)
        before = np.concatenate([initial_status(table)[:, None], status[:, :-1]], axis=1)
        for switch in SWITCHES:
            price = steps.by_scenario(
                table.numbers(f"{switch.event}_cost", 0.0) * table.active() * steps.probability[:, None]
            )
            cost += (switch.between(status, before) * price)[:, span.start : span.stop + 1].sum()
    return float(cost)

"""The paper's studies on any network. Each returns a DataFrame with a row per point, and leaves the network alone."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.checkpoints import Checkpoints, digest, network_digest
from pypsa_rocof.errors import InfeasibleError, InputError, InsecureError, SolveError, listing
from pypsa_rocof.grid.steps import Steps, locate
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.parallel import completed
from pypsa_rocof.settings import Fiedler, Settings, VirtualInertia, number, require_settings
from pypsa_rocof.solving.driver import solve
from pypsa_rocof.solving.ledger import KINDS
from pypsa_rocof.solving.result import Result
from pypsa_rocof.solving.state import clone

logger = logging.getLogger(__name__)

_MONEY = ("load_payment", "generator_revenue", "generator_cost", "generator_rent", "congestion_revenue", "make_whole")
COLUMNS = (
    *("status", "cost", "gap", "secure", "worst_rocof", "violations", "trips"),
    *(f"cost_{kind}" for kind in KINDS),
    *("inertia", "virtual_inertia", "largest_loss", "largest_loss_rocof"),
    *("nodal_price", "energy_price", "congestion_price", "reserve_price", "inertia_price"),
    *_MONEY,
    "message",
)
_VARIABLE_CARRIERS = ("wind", "solar", "pv")
Models = Iterable[str | Fiedler]


@dataclass(frozen=True, eq=False)
class _Point:
    label: dict[str, Any]
    security: Settings
    scaled: tuple[str, ...] = ()  # generators whose size is multiplied by the factor
    factor: float = 1.0


def compare_models(
    n: pypsa.Network, security: Settings, models: Models | None = None, *, at: Any = None, **options: Any
) -> pd.DataFrame:
    """The models side by side, as in the paper's Tables II, VI and VII, indexed by model.

    Each is run without virtual inertia. If ``security`` offers some, all but ``none`` are run with it too, as
    ``coi+vi`` and so on. docs/studies.md lists the columns.

    Parameters
    ----------
    models
        By default ``none``, ``coi``, ``fiedler`` (with the options of ``security``) and ``machine``.
    at
        The snapshot for the inertia and largest-loss columns. By default they are means over the horizon.
    **options
        ``checkpoint``, a folder in which finished points are kept; ``executor``; and the keywords of ``solve``.
    """
    points = []
    for name, own in _models(security, models).items():
        points.append(_Point({"model": name}, replace(own, virtual_inertia=None)))
        if own.virtual_inertia is not None and own.model != "none":
            points.append(_Point({"model": f"{name}+vi"}, own))
    return _run(n, points, at, **options).set_index("model")


def sweep_renewable_share(
    n: pypsa.Network,
    security: Settings,
    shares: Iterable[float] = (0.2, 0.4, 0.6, 0.8),
    models: Models | None = None,
    *,
    renewables: Sequence[str] | None = None,
    at: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Scale wind and solar together, as in the paper's Tables III to V, with the options of :func:`compare_models`.

    A share is the renewable power available over the load: in the snapshot ``at`` (the paper takes hour 12), or else
    in energy over the horizon. ``renewables`` names generators or carriers; by default, the carriers with 'wind',
    'solar' or 'pv' in their name.
    """
    system = System(n, security, options.get("snapshots") if at is None else [at])
    table = _renewables(Table(n, "Generator", system.steps), renewables)
    available = (table.numbers("p_nom") * table.numbers("p_max_pu") * table.active()).sum(axis=1)
    supply, demand = ((system.steps.weights * values).sum() for values in (available, system.demand(electric=True)))
    if not supply > 0 or not demand > 0:
        raise InputError(
            f"{listing(table.names)} offer {supply:g} MWh against {demand:g} MWh of load, so no share can be set. "
            "Give them a p_nom, or choose another snapshot with at=."
        )
    wanted = [number("A renewable share", share, 0, 5, "a fraction (0.6 for 60 %)") for share in shares]
    points = [
        _Point({"share": share, "model": name}, own, tuple(table.names), float(share * demand / supply))
        for share in wanted
        for name, own in _models(security, models).items()
    ]
    return _run(n, points, at, **options)


def sweep_virtual_inertia(
    n: pypsa.Network,
    security: Settings,
    prices: Iterable[float],
    budgets: Iterable[float] = (math.inf,),
    models: Models | None = None,
    *,
    at: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Every price with every budget, as in the paper's Figs. 12 and 13; by default for the model of ``security``.

    The candidate buses are those of ``security.virtual_inertia``. The options are those of :func:`compare_models`.
    """
    require_settings(security)
    buses = None if security.virtual_inertia is None else security.virtual_inertia.buses
    prices, budgets = list(prices), list(budgets)
    offers = [VirtualInertia(price=price, budget=budget, buses=buses) for budget in budgets for price in prices]
    points = [
        _Point({"model": name, "price": offer.price, "budget": offer.budget}, replace(own, virtual_inertia=offer))
        for name, own in _models(security, [security.model] if models is None else models).items()
        for offer in offers
    ]
    return _run(n, points, at, **options)


def _models(security: Settings, models: Models | None) -> dict[str, Settings]:
    require_settings(security)
    chosen = (
        [models]
        if isinstance(models, str | Fiedler)
        else ["none", "coi", "fiedler", "machine"]
        if models is None
        else models
    )
    named = {}
    for model in chosen:
        own = replace(security, model=security.fiedler if model == "fiedler" else model)
        changed = [f"{key}={value}" for key, value in vars(own.fiedler).items() if value != getattr(Fiedler(), key)]
        named[f"fiedler({', '.join(changed)})" if changed else own.model_name] = own
    return named


def _renewables(generators: Table, wanted: Sequence[str] | None) -> Table:
    carriers = pd.Index(generators.text("carrier"), dtype=object)
    if wanted is None:
        chosen = np.array([any(word in carrier.lower() for word in _VARIABLE_CARRIERS) for carrier in carriers], bool)
    else:
        wanted = [wanted] if isinstance(wanted, str) else list(wanted)
        unknown = [name for name in wanted if name not in carriers and name not in generators.names]
        if unknown:
            raise InputError(f"renewables names {listing(unknown)}, which is no generator and no generator's carrier.")
        chosen = carriers.isin(wanted) | generators.names.isin(wanted)
    if not chosen.any():
        raise InputError(
            f"No generator is wind or solar. Name them with renewables=; the carriers are {listing(carriers.unique())}."
        )
    table = generators.only(chosen)
    mend = "The study sets the size of wind and solar, so make it fixed."
    table.refuse(table.switch("p_nom_extendable"), "p_nom_extendable", table.switch("p_nom_extendable"), mend)
    return table


def _run(
    n: pypsa.Network,
    points: list[_Point],
    at: Any,
    checkpoint: str | Path | None = None,
    executor: Executor | None = None,
    **keywords: Any,
) -> pd.DataFrame:
    if not points:
        raise InputError("The study has no point. Give at least one model and one value to sweep.")
    steps = Steps(n, keywords.get("snapshots"))
    at = None if at is None else steps.snapshots[locate(steps.snapshots, [at])[0]]
    figures: dict[int, dict[str, Any]] = {}
    keys, store = [], None
    if checkpoint is not None:
        network, options = network_digest(n, with_results=bool(steps.positions[0])), pypsa.options.params.optimize
        solver = (options.solver_name, options.solver_options, options.model_kwargs, options.include_objective_constant)
        keys = [digest(network, p.security.key(), p.scaled, p.factor, at, keywords, solver) for p in points]
        store = Checkpoints(checkpoint)
        figures = {k: saved for k, key in enumerate(keys) if (saved := store.load(key)) is not None}
        logger.info("%d of %d points are taken from '%s'.", len(figures), len(points), checkpoint)

    todo = [k for k in range(len(points)) if k not in figures]
    for position, found in completed(_solve_point, ((clone(n), points[k], at, keywords) for k in todo), executor):
        k = todo[position]
        figures[k] = found
        if store is not None and found["status"] != "failed":
            store.save(keys[k], found)
        logger.info("Point %d of %d, %s: %s", len(figures), len(points), points[k].label, found["status"])
    rows = [point.label | figures[k] for k, point in enumerate(points)]
    return pd.DataFrame(rows, columns=[*points[0].label, *COLUMNS])


def _solve_point(n: pypsa.Network, point: _Point, at: Any, keywords: Mapping[str, Any]) -> dict[str, Any]:
    static = n.c["Generator"].static
    static.loc[static.index.get_level_values(-1).isin(point.scaled), "p_nom"] *= point.factor
    try:
        result = solve(n, point.security, **keywords)
    except SolveError as error:
        kinds = ((InfeasibleError, "infeasible"), (InsecureError, "insecure"), (SolveError, "failed"))
        status = next(name for kind, name in kinds if isinstance(error, kind))
        return {"status": status, "secure": False, "message": str(error)}
    return summarise(result, System(n, point.security, keywords.get("snapshots")), at)


def summarise(result: Result, system: System, at: Any) -> dict[str, Any]:
    """The figures of one solved point, as plain values."""
    check, prices, steps = result.assessment, result.prices, system.steps
    chosen = np.ones(steps.size, bool) if at is None else np.tile(steps.snapshots.isin([at]), len(steps.scenarios))

    def mean(values: Any, rows: Any = slice(None)) -> float:
        weights = steps.weights[rows]
        return (
            float(np.average(np.asarray(values)[rows][weights > 0], weights=weights[weights > 0]))
            if weights.any()
            else math.nan
        )

    # Of the largest trips in a step, equal within rounding, the worst counts.
    size, rocof = np.zeros(steps.size), np.zeros(steps.size)
    keys = [key for key in ("scenario", "snapshot") if key in check.trips]
    for key, trips in check.trips.groupby(keys, sort=False):
        step = steps.scenarios.index(key[0] if steps.has_scenarios else None) * steps.length + steps.snapshots.get_loc(
            key[-1]
        )
        size[step] = trips["mw"].abs().max()
        rocof[step] = trips["rocof"][trips["mw"].abs() >= size[step] - 1e-4].max()
    electric, money = system.buses.alternating, result.settlement
    return {
        "status": "shortfall" if len(result.shortfall) else result.status,
        "cost": result.cost,
        "gap": float(result.gap),
        "secure": check.secure,
        "worst_rocof": check.worst,
        "violations": len(check.violations),
        "trips": len(check.trips),
        **{f"cost_{kind}": float(cost) for kind, cost in result.costs.items()},
        "inertia": mean(check.inertia.sum(axis=1), chosen),
        "virtual_inertia": mean(check.virtual_inertia.sum(axis=1), chosen),
        "largest_loss": mean(size, chosen),
        "largest_loss_rocof": mean(rocof, chosen),
        **{
            f"{name}_price": mean(getattr(prices, name).loc[:, electric].mean(axis=1))
            for name in ("nodal", "energy", "congestion")
        },
        "reserve_price": mean(prices.reserve.mean(axis=1)),
        "inertia_price": mean(prices.inertia.mean(axis=1)),
        **{name: float(money.totals[name] / (money.hours or math.nan)) for name in _MONEY},
        "message": "",
    }

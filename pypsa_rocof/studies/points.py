"""Solving the points of a study, on any executor and with checkpoints, and summing each up in a row."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.assessment.snapshots import insecure_steps, weights_of
from pypsa_rocof.compat.copies import clone
from pypsa_rocof.errors import InfeasibleError, InputError, InsecureError, SolveError
from pypsa_rocof.grid.digest import digest, network_inputs
from pypsa_rocof.grid.steps import Steps, locate
from pypsa_rocof.grid.system import System, asks_for_response
from pypsa_rocof.market.costs import KINDS
from pypsa_rocof.settings import Settings
from pypsa_rocof.solving.driver import solve
from pypsa_rocof.solving.result import Result
from pypsa_rocof.studies import first_edition
from pypsa_rocof.studies.checkpoints import EDITION, Checkpoints
from pypsa_rocof.studies.corrections import corrections, settings_key
from pypsa_rocof.support import progress
from pypsa_rocof.support.parallel import completed

logger = logging.getLogger(__name__)

_MONEY = ("load_payment", "generator_revenue", "generator_cost", "generator_rent", "congestion_revenue", "make_whole")
COLUMNS = (
    *("status", "cost", "gap", "secure", "worst_rocof", "violations", "trips"),
    *(f"cost_{kind}" for kind in KINDS if kind != "response"),
    *("inertia", "virtual_inertia", "largest_loss", "largest_loss_rocof"),
    *("nodal_price", "energy_price", "congestion_price", "reserve_price", "inertia_price"),
    *_MONEY,
    "message",
    *("worst_nadir", "worst_settling", "response", "cost_response"),
    *("insecure_hours", "unchecked_infeeds"),
)


@dataclass(frozen=True, eq=False)
class Point:
    label: dict[str, Any]
    security: Settings
    scaled: tuple[str, ...] = ()  # generators whose size is multiplied by the factor
    factor: float = 1.0


def run_points(
    n: pypsa.Network,
    points: list[Point],
    at: Any,
    checkpoint: str | Path | None = None,
    executor: Executor | None = None,
    **keywords: Any,
) -> pd.DataFrame:
    """A row for each point, in their order. ``keywords`` are those of ``solve``."""
    if not points:
        raise InputError("The study has no point. Give at least one model and one value to sweep.")
    steps = Steps(n, keywords.get("snapshots"))
    at = None if at is None else steps.snapshots[locate(steps.snapshots, [at])[0]]
    figures: dict[int, dict[str, Any]] = {}
    keys, store = [], None
    if checkpoint is not None:
        keys = _keys(EDITION, n, points, at, keywords)
        store = Checkpoints(checkpoint)
        figures = _from_first_edition(store, n, points, at, keywords)
        figures |= {k: saved for k, key in enumerate(keys) if (saved := store.load(key)) is not None}
        if figures:
            logger.info("%d of %d points are taken from '%s'.", len(figures), len(points), checkpoint)

    todo = [k for k in range(len(points)) if k not in figures]
    progress.tell(progress.Count("Points", len(figures), len(points)), "%d points to solve.", len(todo))
    for position, found in completed(_solve_point, ((clone(n), points[k], at, keywords) for k in todo), executor):
        k = todo[position]
        figures[k] = found
        if store is not None and found["status"] != "failed":
            store.save(keys[k], found)
        news = progress.Count("Points", len(figures), len(points))
        label = ", ".join(f"{name.replace('_', ' ')} {value}" for name, value in points[k].label.items())
        progress.tell(news, "Point %d of %d (%s): %s.", news.done, news.total, label, found["status"])
    # A point that was saved before there were products bought none.
    none = {"response": 0.0, "cost_response": 0.0}
    rows = [point.label | (none if "cost" in figures[k] else {}) | figures[k] for k, point in enumerate(points)]
    table = pd.DataFrame(rows, columns=[*points[0].label, *COLUMNS])
    table.attrs |= {"physics": points[0].security.physics_in_words, "secure_by": points[0].security.secure_by}
    return table


def _keys(edition: str, n: pypsa.Network, points: list[Point], at: Any, keywords: Mapping[str, Any]) -> list[str]:
    starts_part_way = bool(Steps(n, keywords.get("snapshots")).positions[0])
    inputs = network_inputs(n, with_results=starts_part_way, responds=asks_for_response(n, points[0].security))
    network, options = digest(edition, inputs), pypsa.options.params.optimize
    if points[0].security.ac is not None:  # only then does it matter which generators hold their voltage
        control = n.c["Generator"].static["control"]
        network = digest(edition, network, control.isin(("PV", "Slack")) & (control == "PV").any())
    if corrected := corrections(System(n, points[0].security, keywords.get("snapshots"), planning=True), keywords):
        network = digest(edition, network, *corrected)
    solver = (options.solver_name, options.solver_options, options.model_kwargs, options.include_objective_constant)
    return [
        digest(edition, network, settings_key(p.security), p.scaled, p.factor, at, keywords, solver) for p in points
    ]


def _from_first_edition(
    store: Checkpoints, n: pypsa.Network, points: list[Point], at: Any, keywords: Mapping[str, Any]
) -> dict[int, dict[str, Any]]:
    figures = {}
    given = {name: value for name, value in keywords.items() if value is not None}
    options = {"solver_name": pypsa.options.params.optimize.solver_name} | given
    for edition in first_edition.EDITIONS:
        for k, key in enumerate(_keys(edition, n, points, at, keywords)):
            if (saved := store.load(key)) is not None:
                scaled = _scaled(clone(n), points[k])
                system = System(scaled, points[k].security, keywords.get("snapshots"), planning=True)
                if (kept := first_edition.migrated(saved, system, options)) is not None:
                    figures[k] = kept
                else:
                    logger.info("Release 0.1 may have been wrong about the point %s.", points[k].label)
    return figures


def _scaled(n: pypsa.Network, point: Point) -> pypsa.Network:
    static = n.c["Generator"].static
    static.loc[static.index.get_level_values(-1).isin(point.scaled), "p_nom"] *= point.factor
    return n


def _solve_point(n: pypsa.Network, point: Point, at: Any, keywords: Mapping[str, Any]) -> dict[str, Any]:
    try:
        result = solve(_scaled(n, point), point.security, **keywords)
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
        counted = np.asarray(values)[rows][weights > 0]
        return float(np.average(counted, weights=weights[weights > 0])) if weights.any() else math.nan

    # Of the largest trips in a step, equal within rounding, the worst counts.
    size, rocof = np.zeros(steps.size), np.zeros(steps.size)
    keys = [key for key in ("scenario", "snapshot") if key in check.trips]
    losses = check.trips[check.trips["unit"].isin(system.trips.label[system.trips.covered])]
    for key, trips in losses.groupby(keys, sort=False):
        scenario = steps.scenarios.index(key[0] if steps.has_scenarios else None)
        step = scenario * steps.length + steps.snapshots.get_loc(key[-1])
        size[step] = trips["mw"].abs().max()
        rocof[step] = trips["rocof"][trips["mw"].abs() >= size[step] - 1e-4].max()
    electric, money = system.buses.alternating, result.settlement
    series = [system.buses.table.series(name) for product in result.security.response for name in product.series]
    bought = sum((np.nansum(mw, axis=1) for mw in series), np.zeros(steps.size))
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
        "worst_nadir": check.worst_nadir,
        "worst_settling": check.worst_settling,
        "response": mean(bought, chosen),
        "insecure_hours": float(weights_of(check) @ insecure_steps(check)),
        "unchecked_infeeds": len(check.unchecked),
    }

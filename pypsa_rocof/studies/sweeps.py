"""The paper's studies on any network. Each returns a DataFrame with a row per point, and leaves the network alone."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.settings import Fiedler, Settings, VirtualInertia, number, require_settings
from pypsa_rocof.studies.points import Point, run_points
from pypsa_rocof.studies.repeatable import repeatable
from pypsa_rocof.support.choices import MODELS

_VARIABLE_CARRIERS = ("wind", "solar", "pv")
Models = Iterable[str | Fiedler]


@repeatable
def compare_models(
    n: pypsa.Network, security: Settings, models: Models | None = None, *, at: Any = None, **options: Any
) -> pd.DataFrame:
    """The models side by side, as in the paper's Tables II, VI and VII, indexed by model.

    Each is run without virtual inertia. If ``security`` offers some, all but ``none`` are run with it too, as
    ``coi+vi`` and so on. docs/reference/studies.md lists the columns.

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
        points.append(Point({"model": name}, replace(own, virtual_inertia=None)))
        if own.virtual_inertia is not None and own.model != "none":
            points.append(Point({"model": f"{name}+vi"}, own))
    return run_points(n, points, at, **options).set_index("model")


@repeatable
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
        Point({"share": share, "model": name}, own, tuple(table.names), float(share * demand / supply))
        for share in wanted
        for name, own in _models(security, models).items()
    ]
    return run_points(n, points, at, **options)


@repeatable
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
        Point({"model": name, "price": offer.price, "budget": offer.budget}, replace(own, virtual_inertia=offer))
        for name, own in _models(security, [security.model] if models is None else models).items()
        for offer in offers
    ]
    return run_points(n, points, at, **options)


@repeatable
def sweep_response(
    n: pypsa.Network,
    security: Settings,
    prices: Iterable[float] | None = None,
    budgets: Iterable[float] | None = None,
    models: Models | None = None,
    *,
    product: str | None = None,
    at: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Every price with every budget for one of ``security.response``; by default for the model of ``security``.

    ``product`` names it, where there are several. What is not swept stays as the product has it. The options are those
    of :func:`compare_models`.
    """
    require_settings(security)
    names = [offer.name for offer in security.response]
    if not names:
        raise InputError("There is no product to sweep. Add response=[Response(...)] to the settings, or --response.")
    if product not in names and (product is not None or len(names) > 1):
        raise InputError(f"product is {product!r}. Choose one of {listing(names)}.")
    if prices is None and budgets is None:
        raise InputError("This study needs prices, budgets or both, such as budgets of 0, 50 and 100 MW.")
    swept = security.response[0 if product is None else names.index(product)]
    prices, budgets = (
        [own] if given is None else list(given) for given, own in ((prices, swept.price), (budgets, swept.budget))
    )
    points = []
    for name, own in _models(security, [security.model] if models is None else models).items():
        for offer in (replace(swept, price=price, budget=budget) for budget in budgets for price in prices):
            label = {"response_price": float(np.mean(offer.price)), "response_budget": float(np.mean(offer.budget))}
            products = [offer if other is swept else other for other in security.response]
            points.append(Point({"model": name, **label}, replace(own, response=products)))
    return run_points(n, points, at, **options)


def _models(security: Settings, models: Models | None) -> dict[str, Settings]:
    require_settings(security)
    chosen = MODELS if models is None else [models] if isinstance(models, str | Fiedler) else models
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
    fix = "The study sets the size of wind and solar, so make it fixed."
    table.refuse(table.switch("p_nom_extendable"), "p_nom_extendable", table.switch("p_nom_extendable"), fix)
    return table

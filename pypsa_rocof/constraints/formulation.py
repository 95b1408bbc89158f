"""The whole model as a short list of constraint families."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_rocof.compat.pypsa import BuiltModel
from pypsa_rocof.constraints.builder import PREFIX, Affine, Builder
from pypsa_rocof.constraints.checks import check_model, check_reachable
from pypsa_rocof.constraints.inertia import Inertia, define_inertia
from pypsa_rocof.constraints.linearisation import Planes, linearise
from pypsa_rocof.constraints.losses import Losses, define_losses
from pypsa_rocof.constraints.nadir import Deviations, define_deviations
from pypsa_rocof.constraints.online import Online, define_online
from pypsa_rocof.constraints.presence import define_presence, shed_load
from pypsa_rocof.constraints.products import define_products
from pypsa_rocof.constraints.reserve import Reserve, define_reserve
from pypsa_rocof.constraints.rocof import CapConstraints, define_coi, define_fiedler
from pypsa_rocof.constraints.rule_model import Requirement, RuleModel
from pypsa_rocof.constraints.safe_nadir import define_safe_nadir
from pypsa_rocof.constraints.shortfall import define_shortfall
from pypsa_rocof.constraints.virtual import define_bought_inertia, define_hosted_inertia
from pypsa_rocof.grid.system import System
from pypsa_rocof.rules import ReserveRule, rules_of


@dataclass(frozen=True, eq=False)
class Formulation:
    """What was added to the model, for those who go on to solve and price it."""

    system: System
    builder: Builder
    online: Online
    losses: Losses
    source_mva: Affine
    shed: Affine  # by island, MW
    inertia: Inertia
    reserve: Reserve
    rocof_short: Affine
    machine_short: Affine  # by island: the MW served with no machine online
    cap_constraints: CapConstraints
    planes: Planes | None
    deviations: Deviations | None  # under a nadir or settling limit
    slack_cost: Affine  # by step: under `machine` with hard limits, the search makes its cuts elastic through this
    requirements: list[Requirement]  # of the rules
    exact: bool  # whether no constraint is stricter than the assessment
    intact: bool = True  # whether the user has only added to the model since

    @property
    def reserve_rule(self) -> Requirement | None:
        """Its constraints are by trip, so the search can hold them back and lift them."""
        return next((own for own in self.requirements if isinstance(own.rule, ReserveRule)), None)

    @property
    def is_closed_loop(self) -> bool:
        """Whether curves, triggers or relays act, so that the constraints over time have to come from simulations."""
        return self.deviations is not None and self.deviations.choices is not None

    @property
    def curved(self) -> list[Requirement]:
        """The requirements that a solution may call for more cuts of."""
        return [own for own in self.requirements if own.curved is not None]


def formulate(system: System, built: BuiltModel, *, searched: bool = True) -> Formulation:
    """Add the constraints of the system's model to PyPSA's. For ``machine``, these are those that it starts from.

    A model that is to be ``searched`` gets lazy constraints for the nadir. Any other needs safe ones from the start.
    """
    system = system.for_model()
    check_model(system)
    name, integer_status = system.settings.model_name, built.integer_status
    planes = linearise(system, integer_status=integer_status) if name == "fiedler" else None
    check_reachable(system, planes, integer_status=integer_status)

    builder, sources = Builder(built, system.steps), system.sources
    online = define_online(system, builder)
    hosted = define_hosted_inertia(system, builder, online.built)
    virtual = hosted[:, sources.hosts].beside(define_bought_inertia(system, builder))
    source_mva = online.mva.beside(virtual * (1 / sources.constant[:, sources.first_virtual :]))
    losses = define_losses(system, builder, online, source_mva)
    inertia = define_inertia(system, builder, online, losses, virtual)
    reserve = define_reserve(system, builder, online, losses, hosted, define_products(system, builder))
    rules = [RuleModel(rule, system, builder, online, losses, inertia, reserve) for rule in rules_of(system)]
    for own in rules:
        own.rule.constrain(own)
    responds, shed = system.responding.any(), shed_load(system, builder)
    deviations = define_deviations(system, builder, online, losses, inertia.left, reserve, shed) if responds else None
    if deviations is not None and not searched:
        define_safe_nadir(system, builder, deviations)
    short = define_shortfall(system, builder, "rocof", system.trips.possible & (name != "none"))
    caps: CapConstraints = []
    if planes is not None:
        caps = define_fiedler(system, builder, losses, inertia.left, short, planes)
    elif name != "none":
        caps = define_coi(system, builder, losses, inertia.left, short)
    absent = Affine.fixed(np.zeros(system.floor.shape))
    if name == "machine":
        absent = define_presence(system, builder, online, source_mva)
    slack_cost = Affine.fixed(np.zeros((system.steps.size, 1)))
    if name == "machine" and system.settings.penalty is None:
        builder.charge(slack_cost := builder.variable(PREFIX + "slack_cost", ["all"], np.inf, dim="island"), 1.0)
    builder.finish()

    if planes is not None and (planes.errors["under_estimate"] > 0).any():
        worst = planes.errors.loc[planes.errors["under_estimate"].idxmax()]
        system.notes.append(
            f"The least-squares fit under-estimates RoCoF by up to {worst['under_estimate']:.1%} "
            f"(for '{worst['unit']}', "
            f"from {worst['inertia_from']:,.0f} to {worst['inertia_to']:,.0f} MWs), so (11) may not hold. "
            "pwl='safe' never does."
        )
    common = system, builder, online, losses, source_mva, shed, inertia, reserve
    requirements = [requirement for own in rules for requirement in own.requirements]
    exact = losses.exact and all(own.exact for own in rules) and (deviations is None or deviations.exact)
    return Formulation(*common, short, absent, caps, planes, deviations, slack_cost, requirements, exact)

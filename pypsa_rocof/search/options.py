"""Every figure that steers the search."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_rocof.engines import highs
from pypsa_rocof.engines.matrix import Matrix
from pypsa_rocof.support.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """None of these decides what is secure, which ``assess`` does, or what a bound proves.

    They trade time against cost, and were chosen on the cases in benchmarks/. A cap is a trip's largest secure loss.
    """

    # Sizes of the MILP, by its integer variables
    small_model: int = highs.SMALL  # up to this, branch and bound needs no start
    huge_model: int = 1500  # above this, a short branch and bound would get no further than its root
    vast_model: int = 4000  # above this, units are rounded in batches
    few_machines: int = 10  # in an island: with no more, a small model's commitments are enumerated
    large_plan: int = 20_000  # constraints: a larger LP with capacities or indicators starts by interior points
    short_search: int = 100  # nodes
    near_bound: float = 0.01  # a search that starts within this gap can finish, and gets ten times the nodes

    # The first solve of a long horizon
    first_solve_size: int = 20_000  # components times steps, past which it is averaged; a committable one counts thrice

    # Lazy constraints
    many_constraints: int = 5000  # a model with no more gets them all from the start
    many_branches: int = 200  # with more, KVL and the angles are worked out sparsely
    dense_limits: float = 2.0  # times the network's own entries: if the violated limits have more, the flows stay
    limits_per_round: int = 20  # the most branch limits that one step is given at once
    near_rating: float = 0.9  # a MILP starts with the limits of the branches that are loaded above this share
    near_rating_after_outage: float = 0.97
    near_cover: float = 0.7  # and with the constraints of the trips that can reach this share of their cap or reserve
    rule_rounds: int = 100  # of the bare hook, which solves the whole model again after each round of a rule's cuts

    # A start by rounding
    few_fractional: int = 100  # statuses, which a short search can settle
    rounded_at_once: float = 0.3  # of the fractional units, in a vast model
    round_up_from: tuple[float, ...] = (0.5, 0.02, 0.9)
    finer_rounding: tuple[float, ...] = (0.2, 0.3, 0.4, 0.6, 0.7, 0.8, 0.87, 0.99)
    most_rounded: int = 60  # units
    fair_start: float = 0.006  # above the relaxation: past this gap, and past the next, one more rounding is tried
    poor_start: float = 0.02
    probes: int = 16  # statuses that are tried the other way, after a poor start

    # The indicator variables of aggregated plants
    few_indicators: int = 100  # with no more, branch and bound settles them
    many_indicators: int = 1000  # with more, it is not tried even where nothing else has found a schedule
    indicator_nodes: int = 2000
    indicator_rounds: int = 6  # of solving and setting them in turn
    indicator_rest: float = 1.0  # times the gap: many are improved again only once the cost has moved by more
    indicator_saving: float = 1e-7  # of the cost: a change of less is none

    # The price per MW of slack, where a constraint is made elastic
    slack_factor: float = 100.0  # times the highest cost
    slack_prices: tuple[float, float] = (1e3, 1e6)  # the least and the most

    # Lifted cuts
    lifting_rounds: int = 30
    worthwhile_lift: float = 3e-4  # of the bound: a round that raises it by less is the last
    lifted_slack_mw: float = 0.05  # a cut that is violated by less is not added, and one that is slacker is dropped

    # Cuts on the linear model's caps, as shares of the cap
    cap_tolerance: float = 2e-7  # a loss that is further above it is a violation. assess allows five times this.
    relaxed_tolerance: float = 2e-3  # the same for a relaxation, and for its nadirs
    near_cap: float = 0.7  # a smaller loss gets no cut
    rough_nodes: int = 100  # with more machine buses, a relaxation's caps are not worked out again for the trips
    rough_share: float = 0.5  # that were under this share of theirs
    least_status: float = 0.3  # a fractional status scales the cap for that test, but by no less than this
    mostly_held: float = 0.7  # of its excess: a trip that another's cut holds back this much needs none of its own
    worth_copying: float = 0.85  # a cut is copied to the steps and trips whose loss can get this far
    first_linear_backoff: float = 1e-6  # it doubles in each round
    large_linear_backoff: float = 2e-4  # the same in a ``large_plan``, where each round takes seconds

    # The search for a commitment
    max_rounds: int = 12  # commitments from branch and bound
    coi_cuts: bool = True  # whether a large model is first searched under the full centre-of-inertia constraints
    relaxation_rounds: int = 12
    rounded_rounds: int = 5
    neighbourhoods: int = 4  # searches between the incumbent and the relaxation
    agreeing_status: float = 0.1  # there, a status is fixed if the two are this close
    span: int = 8  # steps whose statuses are searched together, where those searches leave a poor schedule
    wide_gap: float = 3.0  # times the gap that was asked for: a schedule with more counts as poor there
    span_tries: int = 3
    span_search: int = 50  # nodes
    spare_rounds: int = 2  # more commitments of a small model, after the first secure one
    repairs: int = 3  # of one commitment that has no secure dispatch
    failed_roundings: int = 2  # after so many with no secure schedule, the next commitment gets the most repairs
    failed_vast_roundings: int = 1  # the same in a vast model
    most_repairs: int = 12
    repair_backoff: float = 0.015  # of the cap
    repair_reach: tuple[int, ...] = (2, 6)  # steps on each side of a violation whose statuses may change, in turn
    few_failing: float = 0.35  # of the steps: with more, a new commitment is sought and not a repair
    proof_rounds: int = 5  # times max_rounds: the commitments of a small model that are enumerated
    proof_nodes: int = 500  # once there is an incumbent, a MILP that needs more is the last of them
    enumerated_steps: int = 8  # times max_rounds, over the steps: the same where each must be simulated
    least_coi_share: float = 0.6  # of the centre of inertia's RoCoF: there, no simulator is expected to give less

    # The secure dispatch of one commitment. A margin, tolerance or back-off is a share of the limit.
    dispatch_rounds: int = 24
    patience: int = 2  # rounds in which cuts are also eased. After those, they only tighten and the back-off doubles.
    least_saving: float = 2e-4  # of the cost: a secure dispatch is the last, unless the next would save more
    tolerance: float = 1e-4  # a simulated trip passes with this margin, which is well beyond the simulation's noise
    backoff: float = 5e-4  # the margin that cuts aim for at first
    backoff_per_gap: float = 2.0  # on a large grid it is this many times the gap, up to ``repair_backoff``
    last_backoff: float = 0.03
    close_margin: float = 0.03  # with less, a trip gets a new cut whenever one in its step fails
    near_margin: float = 0.15  # with less, its cuts are kept for the next commitment
    far_margin: float = 0.7  # with more, it gets no cut
    critical_rocof: float = 0.85  # on a large grid, only trips that go further are followed until a dispatch passes
    most_room: float = 0.25  # of the cap: by so much, at the most, the MILP's cuts then lie further inside
    informative: float = 0.3  # of the limit: a trip that goes less far gives no correction
    collapse: float = 0.3  # the margin that a trip is taken to lack if the island does not survive it
    less_sag: float = 0.03  # of the voltage: its cut then asks for a sag that is this much smaller
    least_sensitivity: float = 2e-4  # an injection that cannot move a margin by more is left out of its cut
    event_ratios: tuple[float, float] = (0.3, 3.0)  # the range of the factor that fits a linear cut to a simulation
    support_mva: float = 50.0  # that count as a machine started, where there was no power flow
    hopeless_commitments: int = 2  # with no power flow even with every machine on: a large search then ends
    correction_backoff: float = 0.005  # since a detailed simulator's ratio to its surrogate moves a little

    # The nadir's lazy constraints
    nadir_tolerance: float = 1e-7  # a solution that is further over gets another. assess allows ten times this.
    nadir_bracket: tuple[float, ...] = (0.0, -0.7, 0.7)  # their times from the worst, in roots of the violation
    nadir_ladder: float = 1.12  # a MILP starts with them at these powers of this factor, around the binding time
    nadir_rungs: tuple[int, ...] = (-2, -1, 0, 1, 2)
    kept_apart: float = 0.015  # of their time: closer ones are not written again when the corrections change
    wasted_nadir: float = 1.5e-3  # a dispatch that is held further inside the limit is made again
    clear_violation: float = 0.01  # a solution that is further over shows that the corrections were wrong
    watched_nadir: float = 0.6  # a trip that goes further is simulated in every round
    runaway_nadir: float = 2.0  # how far a trip is taken to go if its governors never stop it

    # The cuts of a closed loop, as shares of a limit or of a relay's setting
    loop_tolerance: float = 3e-4  # the centre of inertia passes with this margin, which covers the length of its steps
    loop_backoff: float = 8e-4  # the margin that cuts aim for at first
    loop_rounds: int = (
        8  # of one linear programme, after which the back-off doubles in each. It ends at five times this.
    )
    loop_easings: int = 3  # of those rounds may take back cuts that proved too strict
    seeding_rounds: int = 5  # of relaxations are simulated. Later ones make do with the tangents found so far.
    on_boundary: float = 0.03  # a point that is further from the limit has its loss scaled before a tangent is taken
    optimism: float = 0.1  # by so much a far point's tangent overrates the response that it holds none of
    untried_cover: float = 0.5  # of its true weight: what a relay that a tangent's point keeps closed counts in it
    shared_level: float = 1.3  # a tangent serves other trips whose limit is within this factor of its own
    most_tangents: int = 200  # that are taken in one round
    tangents_near_cap: int = 3  # that a MILP starts with, for each trip that can get near its cap
    largest_factor: float = 4.0  # of a bus over the centre: beyond it, response is no use and the loss itself is held

    def slack_price(self, matrix: Matrix, weights: Floats) -> float:
        """The price per MW and hour that outweighs every cost of a model whose steps have these ``weights``."""
        highest = np.abs(matrix.cost).max() / weights[weights > 0].min(initial=1.0)
        return float(np.clip(self.slack_factor * highest, *self.slack_prices))


DEFAULTS = SearchOptions()

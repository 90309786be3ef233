"""The reference rows of a comparison: their names and their policies."""

from collections.abc import Callable

import solvers
from baselines.policies import heuristics
from baselines.policies.tuned_rule import RULE_ROW, tuned_rule_policy
from ehdd_gym.errors import TooLargeError
from ehdd_gym.model import build_model
from ehdd_gym.scenario import Scenario
from solvers.core.policy import Policy
from solvers.local.dual import cached_suboptimal
from solvers.local.mixed import cached_mixed
from solvers.solve import optimum_in_reach
from solvers.team.search import NO_TEAM_UNDER_MEAN

BOUND_ROW, CHAIN_OPTIMUM_ROW = "upper bound", "chain optimal"
# These rows stand only in some comparisons.
J_OPTIMUM_ROW, MIXED_ROW, OVERSPENDING_ROW = "J-optimal", "trimmed mixed suboptimal", "overspending lookahead"
TEAM_ROW = "team"
REFERENCE_POLICIES: dict[str, Callable[[Scenario], Policy]] = {
    "lookahead": solvers.solve_lookahead,
    "myopic": heuristics.myopic_policy,
    "greedy": heuristics.greedy_policy,
    "trimmed suboptimal": heuristics.trimmed_suboptimal_policy,
    "suboptimal": lambda scenario: cached_suboptimal(build_model(scenario)),
}
RESERVED_NAMES = (
    "optimal",
    BOUND_ROW,
    CHAIN_OPTIMUM_ROW,
    J_OPTIMUM_ROW,
    MIXED_ROW,
    OVERSPENDING_ROW,
    *REFERENCE_POLICIES,
    "random",
)
_MOST_UNUSED_SHARE = 0.05


def j_optimum(scenario: Scenario) -> Policy | None:
    """The paper's optimal policy: the best for the divergence within the budget. None where that is out of reach."""
    constraint = "mean" if scenario.constraint == "mean" else "hard"
    return optimum_in_reach(scenario.replace(objective="divergence", constraint=constraint, multiplier=None))


def trimmed_mixed_policy(scenario: Scenario) -> Policy:
    return heuristics.TrimmedMix(cached_mixed(build_model(scenario)))


def _reason_to_mix(scenario: Scenario) -> str:
    """Why a comparison has the mixed policy's row; empty where it has none."""
    if (unused := cached_suboptimal(build_model(scenario)).unused_budget_share()) <= _MOST_UNUSED_SHARE:
        return ""
    mixed = "solve_suboptimal(mix=True)" if scenario.constraint == "mean" else f"The row {MIXED_ROW!r}"
    return (
        f"The suboptimal policy leaves {unused:.0%} of a binding budget unused, because it spends whole units and "
        f"takes the lower-power one of two tied policies. {mixed} mixes the two."
    )


def _reason_to_overspend(scenario: Scenario) -> str:
    """Why a comparison has the row of the lookahead that may overspend; empty where it has none."""
    model = build_model(scenario)
    if scenario.constraint in ("hard", "mean") or model.multiplier >= model.safe_multiplier:
        return ""
    return (
        f"The multiplier is below the safe one ({model.safe_multiplier:.3g} per mW), so passing the budget can pay. "
        f"Lookahead keeps the budget, and the row {OVERSPENDING_ROW!r} need not."
    )


def _team_reference(scenario: Scenario) -> tuple[dict[str, Policy], str]:
    """The team's row, and a note on it."""
    if scenario.constraint == "mean":
        return {}, f"The team is left out. {NO_TEAM_UNDER_MEAN}"
    try:
        team = solvers.solve_team(scenario)
    except TooLargeError as error:
        return {}, f"The team is left out. {error}"
    note = f"The row {TEAM_ROW!r} is the best team that we find, whose sensors each see only their own state."
    return {TEAM_ROW: team}, f"{note} It is a team to beat, and no proven optimum."


def references_below_the_top(
    scenario: Scenario, with_team: bool, with_rule: bool
) -> tuple[dict[str, Policy], list[str]]:
    """Return the policies between the top row and the random one, in order, and notes on the unusual ones."""
    why_mixed, why_overspending = _reason_to_mix(scenario), _reason_to_overspend(scenario)
    references = {}
    if scenario.objective == "detection" and (for_divergence := j_optimum(scenario)):
        references[J_OPTIMUM_ROW] = for_divergence
    if why_overspending:
        references[OVERSPENDING_ROW] = solvers.solve_lookahead(scenario, overspend=True)
    for name, make in REFERENCE_POLICIES.items():
        try:
            references[name] = make(scenario)
        except TooLargeError:
            if name != "myopic":
                raise
    # Under a limit on the mean power, the mixed policy has the row of the optimum, or of that for the divergence.
    if why_mixed and scenario.constraint != "mean":
        references[MIXED_ROW] = trimmed_mixed_policy(scenario)
    if with_rule:
        references[RULE_ROW] = tuned_rule_policy(scenario)
    team_row, on_team = _team_reference(scenario) if with_team else ({}, "")
    return references | team_row, [note for note in (why_overspending, why_mixed, on_team) if note]

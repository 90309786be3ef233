"""What a curve can show, and whose it can be."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

import solvers
from baselines.policies.heuristics import random_policy
from baselines.policies.references import MIXED_ROW, REFERENCE_POLICIES, trimmed_mixed_policy
from ehdd_gym.errors import InputError
from ehdd_gym.model import build_model
from ehdd_gym.scenario import Scenario
from solvers.adapters.target import Target
from solvers.core.criterion import criterion_of
from solvers.core.hints import PolicyLike
from solvers.core.policy import Policy
from solvers.evaluation.fusion_error import measure_errors
from solvers.evaluation.plan import EvaluationPlan, Scoring
from solvers.evaluation.value import score
from solvers.local.mixed import cached_mixed
from solvers.solve import optimum_in_reach
from solvers.subgradient import inner_sweeps

POLICIES: dict[str, Callable[[Scenario], Policy]] = {
    "optimal": lambda scenario: optimum_in_reach(scenario) or solvers.solve_optimal(scenario),
    **REFERENCE_POLICIES,
    "mixed suboptimal": lambda scenario: cached_mixed(build_model(scenario)),
    MIXED_ROW: trimmed_mixed_policy,
    "random": random_policy,
}
# In the paper's figures, the sub-optimal policy is the mixed one.
AS_IN_THE_PAPER = {"suboptimal": "mixed suboptimal", "trimmed suboptimal": MIXED_ROW}
METRIC_LABELS = {
    "J": "mean total J per slot",
    "divergence": "mean reward before penalty per slot",
    "error_probability": "error probability $P_e$",
    "consumed_power_mw": "consumed power (mW)",
    "sweeps": "value-iteration sweeps",
}
# Sensors times networks that a point simulates.
_QUICK_SENSORS, _FULL_SENSORS = 400, 15_000


def is_enforced(scenario: Scenario, name: str, agent: PolicyLike | None = None) -> bool:
    """Whether a curve is sure to keep the budget.

    A budget for each slot is enforced by the hard constraint, on a user's agent too, whatever its name. Nothing can
    enforce a limit on the mean, so only the reference policies, which are made to keep it, are sure to.
    """
    if scenario.constraint == "mean":
        return agent is None
    return agent is not None or name not in ("suboptimal", "mixed suboptimal")


def measure(
    name: str, agent: PolicyLike | None, metric: str, scenario: Scenario, view: Target, quick: bool
) -> dict[str, Any]:
    """One point's CSV columns: the metric, its error bound or 95% half-width as `error`, and what came with it."""
    if scenario.constraint != "mean":
        constraint = "hard" if is_enforced(scenario, name, agent) else "penalty"
        scenario = scenario.replace(constraint=constraint, multiplier=None)
    policy = POLICIES[name](scenario) if agent is None else agent
    # A reference policy is made for each point, whatever its sizes, and needs none of the env's encodings.
    target = Target(scenario) if agent is None else replace(view, scenario=scenario, env=None)
    episodes = max((_QUICK_SENSORS if quick else _FULL_SENSORS) // scenario.n_sensors, 16)
    plan = EvaluationPlan(policy, target, Scoring(method="simulate" if quick else "auto", episodes=episodes))
    model = build_model(scenario)
    if metric == "sweeps":
        return {"sweeps": inner_sweeps(model)}
    if metric in ("error_probability", "consumed_power_mw"):
        figures = dict(vars(measure_errors(plan)))
        return {"error_probability": figures.pop("value"), "error": figures.pop("error_bound"), **figures}

    if metric == "J" and (scenario.reward_table is not None or not model.has_summed_reward):
        raise InputError('metric: "J" is not the reward of this scenario. Use "divergence", its reward before penalty.')
    if metric == "J" and np.ptp(model.transmit_probability) > 0:
        raise InputError('metric: "J" needs sensors that transmit equally often. Use "divergence".')
    result = score(plan)
    per_slot = criterion_of(scenario).per_slot(1.0) / (model.transmit_probability[0] if metric == "J" else 1.0)
    usage = {"mean_power_mw": result.mean_power_mw, "violation_rate": result.violation_rate, "exact": result.exact}
    return {metric: per_slot * result.divergence, "error": per_slot * result.error_bound, **usage}

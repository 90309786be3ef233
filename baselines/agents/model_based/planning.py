"""From estimates to a policy, by the solvers that also know the true problem."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from baselines.agents.model_based import rewards
from baselines.agents.model_based.briefing import Briefing, Experience
from baselines.agents.model_based.dynamics import estimate_dynamics
from ehdd_gym.errors import TooLargeError
from ehdd_gym.model import Model, build_model
from ehdd_gym.scenario import Scenario
from solvers.core.criterion import criterion_of
from solvers.core.policy import SolvedPolicy
from solvers.joint.optimal import value_iteration
from solvers.joint.sizing import sweep_cost
from solvers.local.knapsack_policy import knapsack_on
from solvers.local.lagrangian import budget_lagrangian
from solvers.local.priced import solve_priced
from solvers.mean_limit.optimum import constrained_optimum
from solvers.planner.lookahead import lookahead

_MOST_TERMS, _MOST_SLOPES = 3_000, 20_000_000
# The operations in a sweep. A plan that only explores is made often, and so must be quick.
_QUICK_SWEEP, _BEARABLE_SWEEP = 3e7, 3e9
# As shares of the value of a slot's largest gain.
_TOLERANCE, _EXPLORING_TOLERANCE = 1e-4, 3e-3


@dataclass(frozen=True, eq=False)
class _RewardByCase:
    """What the joint solvers ask of a reward. Idling is paid 0."""

    cases: rewards.Cases
    gains: np.ndarray  # [case]
    idle = error_bound = 0.0

    @property
    def gain_range(self) -> float:
        return float(np.ptp(self.gains))

    largest_gain = largest_unit_gain = gain_range

    def joint_gains(self, levels: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self.gains[self.cases.number(levels, actions[:, None])]

    def mean_gain(self, levels: np.ndarray, units: np.ndarray, shares: np.ndarray) -> tuple[float, float]:
        return float(shares @ self.gains[self.cases.number(levels, units)]), 0.0


@dataclass(frozen=True, eq=False)
class _ModelByCase(Model):
    estimate: Any

    @property
    def slot_reward(self) -> Any:
        return self.estimate


class Planner:
    def __init__(self, briefing: Briefing) -> None:
        """It refuses at once a problem that it could not plan for."""
        self.briefing, n_terms = briefing, rewards.count_terms(briefing)
        if n_terms > _MOST_TERMS:
            raise TooLargeError(
                f"algo: model-based would have {n_terms:,} rewards to learn (sensors × channel levels × units), and "
                f"takes {_MOST_TERMS:,}. Use fewer, or the shared-ppo recipe."
            )
        # No two sensors are estimated to be quite alike, so the solvers can use no symmetry.
        blank = self._scenario({"snr_db": np.linspace(0, 1, briefing.n_sensors), "leakage": 0.5}, None)
        try:
            self._sweep_operations = sweep_cost(model := build_model(blank), model.kind, briefing.most_total_units)
        except TooLargeError:
            self._sweep_operations = np.inf
        if briefing.has_summed_reward:
            return
        if self._sweep_operations > _BEARABLE_SWEEP or self._cases.terms_used.shape[0] * n_terms > _MOST_SLOPES:
            raise TooLargeError(
                'algo: under objective="detection", model-based solves the joint problem many times, and this one is '
                'too large. Use fewer sensors, levels or units, objective="divergence", or the pooled-ppo recipe.'
            )

    @cached_property
    def _cases(self) -> rewards.Cases:
        return rewards.Cases(self.briefing)

    def _scenario(self, estimates: dict[str, Any], multiplier: float | None) -> Scenario:
        told = self.briefing
        structure: dict[str, Any] = {
            "n_sensors": told.n_sensors,
            "battery_capacity": told.battery_capacity,
            "channel_levels": told.channel_levels,
            "channel_matrix": np.eye(told.channel_levels),
            "harvest_units": [0] * told.harvest_levels,
            "harvest_matrix": np.eye(told.harvest_levels),
            "shared_harvest": told.shared_harvest,
            "criterion": told.criterion,
            "discount": told.discount,
            "energy_unit_mj": told.unit_mw,
            "power_budget_mw": told.power_budget_mw,
            "constraint": told.constraint if told.may_overspend else "hard",
            "multiplier": multiplier or 0.0 if told.may_overspend and told.constraint != "mean" else None,
        }
        return Scenario(**structure | estimates)

    def _multiplier(self, seen: Experience) -> float | None:
        """One slot off the budget shows it."""
        excess_mw = (seen.applied.sum(axis=1) - float(self.briefing.budget_units)) * self.briefing.unit_mw
        (charged,) = np.nonzero(seen.penalties)
        return float(seen.penalties[charged[0]] / excess_mw[charged[0]]) if len(charged) else None

    def plan(self, seen: Experience, limit_mw: float, optimism: float | None = None) -> SolvedPolicy:
        """With `optimism`, each reward is taken to be so many standard deviations higher, so that the plan explores."""
        told, explores = self.briefing, optimism is not None
        estimates = estimate_dynamics(told, seen) | ({"power_budget_mw": limit_mw} if told.constraint == "mean" else {})
        if told.has_summed_reward:
            mean, doubt = rewards.summed_reward(told, seen)
            larger_plans = (0, 0), (0, 0), (0, told.battery_capacity - told.largest_plan)
            estimates["reward_table"] = np.pad(mean + (optimism or 0) * doubt, larger_plans, "edge")
            return self._solve(build_model(self._scenario(estimates, self._multiplier(seen))), explores)
        mean, doubt = rewards.joint_reward(told, seen, self._cases)
        gains = np.append(0, (mean + (optimism or 0) * doubt)[1:])
        # The mean gains have no effect here, but to keep the solvers from taking two sensors to be alike.
        estimates |= {"objective": "detection", "mean_gain": range(1, told.n_sensors + 1)}
        model = build_model(self._scenario(estimates, self._multiplier(seen)))
        tables = {field.name: getattr(model, field.name) for field in fields(model)}
        return self._solve(_ModelByCase(**tables, estimate=_RewardByCase(self._cases, gains)), explores)

    def _solve(self, model: Model, explores: bool) -> SolvedPolicy:
        largest_value = criterion_of(model.scenario).value_of(model.slot_reward.largest_gain or 1.0)
        tolerance = (_EXPLORING_TOLERANCE if explores else _TOLERANCE) * largest_value
        if model.limits_mean:
            return constrained_optimum(model, tolerance, show_progress=False)
        if model.splits_by_sensor:
            return solve_priced(model, model.multiplier)
        if self._sweep_operations <= (_QUICK_SWEEP if explores and model.has_summed_reward else _BEARABLE_SWEEP):
            return value_iteration(model, tolerance, show_progress=False)
        if explores and not self.briefing.may_overspend:
            return knapsack_on(model, budget_lagrangian(model).values)
        return solve_priced(model, model.multiplier) if explores else lookahead(model, self.briefing.may_overspend)

"""The rule by which `DualAscent` moves its multiplier, which its three kinds of wrapper share."""

import math
from typing import Any

import numpy as np

from ehdd_gym.dynamics import episode_slots
from ehdd_gym.envs import nesting
from ehdd_gym.errors import InputError, check_count, check_positive
from ehdd_gym.model import build_model
from ehdd_gym.scenario import Scenario


def _problem_of(copy: Any) -> tuple[Scenario, str]:
    if (networks := nesting.networks_of(copy)) is None:
        raise InputError(f"DualAscent: give an EHDD env, or a vector env of them, not {type(copy).__name__}.")
    return networks.model.scenario, networks.lifetime


class LearntMultiplier:
    """Whatever is about one copy's episode is a plain number for a single env, and an array for a vector env."""

    def _begin(
        self,
        env: Any,
        count: int,
        multiplier: float = 0.0,
        step_size: float | None = None,
        decay: float = 0.7,
        episodes_per_update: int = 1,
    ) -> None:
        if nesting.has_workers(core := nesting.layers_of(env)[0]):
            nesting.check_workers(core)
        (scenario, lifetime), *others = dict.fromkeys(nesting.visit_copies(core, _problem_of))
        if others:
            raise InputError("DualAscent: the copies differ in their scenario or lifetime. Wrap each on its own.")
        if scenario.constraint == "hard":
            raise InputError('DualAscent: under constraint="hard" no excess is ever seen. Use "mean".')
        if not (0 <= multiplier < math.inf and 0 <= decay <= 1):
            raise InputError("DualAscent: give a finite multiplier of at least 0, and a decay from 0 to 1.")
        is_mean = scenario.constraint == "mean"
        self._limit_mw = scenario.power_budget_mw if is_mean else scenario.budget_units * scenario.unit_mw
        default_step = build_model(scenario).safe_multiplier / max(self._limit_mw, scenario.unit_mw) / 2
        self._step_size = default_step if step_size is None else check_positive("step_size", step_size)
        self._decay, self._batch = decay, count * check_count("episodes_per_update", episodes_per_update)
        self._is_long_run, self._discount = scenario.criterion == "average", scenario.discount
        # A geometric lifetime does the discounting itself.
        self._weight_decay = 1.0 if lifetime == "geometric" else scenario.discount
        self._most_slots = episode_slots(scenario.discount) if lifetime == "continuing" else math.inf
        self._slots: Any = 0
        self._own_excess_mw: Any = 0.0
        # Of the episodes that have ended since the last update.
        self._episodes, self._excess_mw, self._total_slots = 0, 0.0, 0
        self.multiplier, self.is_learning = float(multiplier), True  # It does not learn while a policy is scored.
        self.history = [self.multiplier]

    def _penalty(self, power_mw: Any) -> Any:
        return self.multiplier * (power_mw - self._limit_mw)

    def _restart(self, ended: Any = True) -> None:
        self._slots, self._own_excess_mw = self._slots * (1 - ended), self._own_excess_mw * (1 - ended)

    def _count(self, power_mw: Any, ended: Any, played: Any = True) -> None:
        """Take in a slot of each copy that played one, and move the multiplier if enough episodes have ended."""
        if not self.is_learning:
            return
        weights = 1.0 if self._is_long_run else self._weight_decay**self._slots * (1 - self._discount)
        self._own_excess_mw += weights * (power_mw - self._limit_mw) * played
        self._slots += played
        ended = ended | (self._slots >= self._most_slots)
        if ended is False or not np.any(ended):
            return
        self._episodes += int(np.sum(ended))
        self._excess_mw += float(np.sum(self._own_excess_mw * ended))
        self._total_slots += int(np.sum(self._slots * ended))
        self._restart(ended)
        if self._episodes >= self._batch:
            mean_excess_mw = self._excess_mw / (self._total_slots if self._is_long_run else self._episodes)
            step = self._step_size / len(self.history) ** self._decay
            self.multiplier = max(0.0, self.multiplier + step * mean_excess_mw)
            self.history.append(self.multiplier)
            self._episodes, self._excess_mw, self._total_slots = 0, 0.0, 0

"""The priced values as a control variate for simulated returns.

For any function Ṽ, E Ṽ(s_0) + Σ η^t (η E[Ṽ(s_{t+1}) | s_t, a_t] − Ṽ(s_t)) has mean 0. Adding it to an episode's return,
with Ṽ the sum of the sensors' priced values, removes most of the variance and adds no bias. That holds only where the
start and the dynamics are the model's, and the policy cannot see the future. The priced values say nothing of the
detection reward, so that goes without.

Under the long-run criterion the terms are those of its own Bellman equation. They add up to the change in what the
stored energy is worth, which the long run averages away, less a function of the levels whose mean is known.
"""

import numpy as np

from ehdd_gym.model import Model
from ehdd_gym.spaces import split_states
from solvers.local.lagrangian import scenario_lagrangian
from solvers.local.spending import mean_after_spending
from solvers.local.tables import later_values, start_values


class PricedControl:
    def __init__(self, model: Model) -> None:
        self._model, self._values = model, scenario_lagrangian(model).values_with_refunds()
        self._after = later_values(model, self._values)
        self.start_value = float(start_values(model, self._values)[model.kind].sum())

    def slot_terms(self, states: np.ndarray, applied: np.ndarray) -> np.ndarray:
        model = self._model
        expected_next = mean_after_spending(model, self._after, (model.kind, *split_states(states)), applied)
        return (expected_next - model.sensor_entries(self._values, states)).sum(axis=1)

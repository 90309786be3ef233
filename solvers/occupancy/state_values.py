"""A fixed policy's V, Q and occupancy in every joint state.

V solves v = r + η P v on the states that can occur after the first slot. P never increases a largest entry, so a
residual of at most δ leaves v within δ / (1 − η) of the truth. One more step from v gives V and Q everywhere.

Under the long-run criterion V is the bias, which `poisson` finds, and the state's gain is taken from each reward.
"""

from functools import cached_property

import numpy as np

from ehdd_gym.compiling import compiled
from ehdd_gym.model import Model
from ehdd_gym.resources import check_memory, spell_count
from ehdd_gym.spaces import sizes_of, split_states
from solvers.core.criterion import criterion_of, idle_value, reward_error_bound
from solvers.core.series import EPSILON
from solvers.joint.layout import strides
from solvers.joint.transitions import Outcomes, count_outcomes, spending_outcomes
from solvers.occupancy.chain import PolicyChain
from solvers.occupancy.limit import CesaroLimit
from solvers.occupancy.moves import count_reachable
from solvers.occupancy.numbering import Numbering
from solvers.occupancy.poisson import solve_poisson
from solvers.occupancy.solver import OccupancySolver
from solvers.occupancy.value import later_visits, reward_sizes

_TOLERANCE = 4e-7
_BYTES_PER_STATE, _BYTES_PER_REACHABLE_STATE = 32, 100


def check_size(model: Model) -> None:
    n_states, level_vectors = model.scenario.n_states, sizes_of(model.scenario).channel_levels ** len(model.kind)
    needed = _BYTES_PER_STATE * n_states + _BYTES_PER_REACHABLE_STATE * level_vectors * count_reachable(model)
    needed *= 2 if criterion_of(model.scenario).is_long_run else 1
    job = f"Keeping the values of {spell_count(n_states)} joint states"
    check_memory(needed, job, "Use fewer sensors or levels, or solvers.evaluate for the value from the start.")


@compiled(nogil=True)
def _fill_means(
    after: np.ndarray, outcomes: Outcomes, numbers: np.ndarray, chosen: np.ndarray, means: np.ndarray
) -> None:
    for row, number in enumerate(numbers):
        for column, action in enumerate(chosen[row]):
            mean = 0.0
            for outcome in range(outcomes.starts[action], outcomes.starts[action + 1]):
                mean += outcomes.probabilities[outcome] * after[number - outcomes.drops[outcome]]
            means[row, column] = mean


class StateValues:
    """Its tables are [block, state], as in `Numbering`, and leave out the value of idling."""

    def __init__(self, chain: PolicyChain) -> None:
        self.model, self._own_chain = chain.model, chain
        # A policy may ignore the channels, but its values do not.
        self._chain = chain if chain.numbering.by_channel else PolicyChain(Numbering(chain.model), chain.table)
        self.numbering, self._criterion = self._chain.numbering, criterion_of(chain.model.scenario)
        self._discount, self._channel_levels = self._criterion.discount, self.numbering.channel_levels()
        self.values, (_, _, self._unit) = self._slot_gains(), reward_sizes(chain)
        rewards = self.values.take(chain.reachable, axis=1)
        # The long-run mean reward in each state, less the idle one. With a discount, nothing is taken from a reward.
        self._long_run_means: np.ndarray | float = 0.0
        if self._criterion.is_long_run:
            self._idle_value, (self._reachable_values, self.error_bound) = 0.0, self._solve_for_bias(rewards)
            self.values -= self._long_run_means
        else:
            self._idle_value, (self._reachable_values, self.error_bound) = idle_value(self.model), self._solve(rewards)
        self._after = self._chain.add_next_values(self._reachable_values, self.values)

    def _slot_gains(self) -> np.ndarray:
        """The policy's mean reward in each state, after the penalty."""
        model, table, numbering = self.model, self._chain.table, self.numbering
        by_action = model.slot_reward.joint_gains(self._channel_levels, table.actions).T
        by_action -= model.penalty(table.actions.sum(axis=1))
        gains = np.empty((numbering.n_blocks, numbering.block_size))
        n_cases = (model.scenario.battery_capacity + 1) ** len(model.kind) if table.by_row else numbering.block_size
        indices = numbering.rows_of(np.arange(numbering.block_size)) if table.by_row else slice(None)
        for block, own in enumerate(by_action):
            gains[block] = table.means(own, 0 if table.by_row else block * n_cases, n_cases)[indices]
        return gains

    def _solve(self, gains: np.ndarray) -> tuple[np.ndarray, float]:
        criterion, model = self._criterion, self.model
        guess, day = gains + criterion.value_of(gains.mean() * self._discount), self._chain.day
        solver = OccupancySolver(
            self._chain.expect, self._discount, gains, guess, day_pass=day.backwards if day else None
        )
        largest = solver.solve_entrywise(criterion.per_slot(_TOLERANCE * self._unit), "Finding the values")
        rounding = 16 * (len(model.kind) + 2) * EPSILON * (np.abs(solver.x).max() + np.abs(gains).max())
        error = criterion.value_of(largest + rounding) + 1e-13 * (abs(idle_value(model)) + np.abs(self.values).max())
        return solver.x, float(error) + reward_error_bound(model)

    def _solve_for_bias(self, rewards: np.ndarray) -> tuple[np.ndarray, float]:
        limit = CesaroLimit(self._chain)
        solution, self._settled = solve_poisson(self._chain, limit, rewards, self._unit), limit.distribution
        if isinstance(solution.gain, float):
            self._long_run_means = solution.gain
        else:
            self._long_run_means = np.zeros_like(self.values)
            self._chain.add_next_values(solution.gain, self._long_run_means)
        return solution.bias, solution.bias_error + solution.gain_error

    @cached_property
    def occupancy(self) -> np.ndarray:
        """The share of the time, weighed as the value is. With a discount it takes a solve of its own."""
        if self._criterion.is_long_run:
            shares = np.zeros_like(self.values)
            shares[:, self._chain.reachable] = self._settled
            return shares
        chain = self._own_chain
        shares = self._criterion.per_slot(chain.with_the_start(later_visits(chain)[0]))
        if chain.numbering.by_channel:
            return shares
        return self.model.channel_start[self.model.kind, self._channel_levels].prod(axis=1)[:, None] * shares

    def one_step_before(self, other: "StateValues") -> np.ndarray:
        """The value of following this policy for one slot, and the other from then on."""
        values = self._slot_gains() - other._long_run_means
        self._chain.add_next_values(other._reachable_values, values)
        return values

    def state_values(self, states: np.ndarray) -> np.ndarray:
        return self.values.take(states @ self.numbering.strides) + self._idle_value

    def occupancies(self, states: np.ndarray) -> np.ndarray:
        return self.occupancy.take(states @ self.numbering.strides)

    def action_values(self, states: np.ndarray, requested: np.ndarray) -> np.ndarray:
        """For one request in each state. Both are batches."""
        actions, chosen = self._distinct(self.model.applied_actions(states, requested))
        return self._values_of(states, actions, chosen[:, None])[:, 0]

    def all_action_values(self, states: np.ndarray, requests: np.ndarray) -> np.ndarray:
        """For each of these requests in each state, as [batch, request]."""
        return self.values_of_changes(states, np.zeros((len(states), len(self.model.kind)), np.int64), requests)

    def values_of_changes(self, states: np.ndarray, plans: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """For each state's own plan plus each of the changes, as [batch, change]. No request goes below 0."""
        # What becomes of a request depends on the batteries alone.
        rows = self.numbering.rows_of(states @ self.numbering.strides)
        cases = self._numbers_of(plans) * self.numbering.block_size + rows
        _, examples, index = np.unique(cases, return_index=True, return_inverse=True)
        requests = np.maximum(plans[examples, None] + changes, 0).reshape(-1, plans.shape[1])
        applied = self.model.applied_actions(np.repeat(states[examples], len(changes), axis=0), requests)
        actions, chosen = self._distinct(applied)
        return self._values_of(states, actions, chosen.reshape(-1, len(changes))[index])

    def _numbers_of(self, actions: np.ndarray) -> np.ndarray:
        return actions @ strides(self.model.scenario.battery_capacity + 1, len(self.model.kind))

    def _distinct(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, examples, index = np.unique(self._numbers_of(actions), return_index=True, return_inverse=True)
        return actions[examples], index

    def _values_of(self, states: np.ndarray, actions: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """`chosen` is [batch, any number] of indices into the applied `actions`."""
        model, numbers = self.model, states @ self.numbering.strides
        check_memory(80 * int(count_outcomes(actions).sum()), "This batch of actions", "Use smaller batches.")
        outcomes, means = spending_outcomes(model, actions, self.numbering.battery_strides), np.empty(chosen.shape)
        _fill_means(self._after.ravel(), outcomes, numbers, chosen, means)
        # A detection reward is slow to find, so only those that are needed are asked for, and each once.
        _, examples, block = np.unique(numbers // self.numbering.block_size, return_index=True, return_inverse=True)
        pairs, rewards = block[:, None] * len(actions) + chosen, np.zeros(len(examples) * len(actions))
        rewards[pairs] = 1.0
        (needed,) = np.nonzero(rewards)
        levels, units = (
            split_states(states[examples]).channel_levels[needed // len(actions)],
            actions[needed % len(actions)],
        )
        rewards[needed] = model.slot_reward.of_network(levels, units) - model.penalty(units.sum(axis=1))
        if self._criterion.is_long_run:
            own = self._long_run_means if np.isscalar(self._long_run_means) else np.take(self._long_run_means, numbers)
            return rewards[pairs] - np.reshape(own, (-1, 1)) - idle_value(model) + means
        return rewards[pairs] + self._discount * (means + idle_value(model))

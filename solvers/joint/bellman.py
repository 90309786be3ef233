"""The joint Bellman operator on the factored model.

    (TV)(b, x) = max over allowed a of  r(x, a) − penalty(a) + η Σ_S P(S) W(b − drain(a, S), x)

S is the set of sensors that transmit, and W is the expected next V from what is left in the batteries. Rewards are
taken less the idle reward.

In the paper: Section III, equations (35) and (37), with the transitions of Section II-B, equation (7).
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ehdd_gym import spaces
from ehdd_gym.model import Model
from solvers.core.criterion import criterion_of
from solvers.core.threads import split
from solvers.joint import kernels
from solvers.joint.layout import Layout
from solvers.joint.levels import LevelMixer
from solvers.joint.sizing import sweep_cost
from solvers.joint.transitions import Outcomes, in_groups_of, spending_outcomes


class Expectation:
    """Maps V to its mean over the next levels and harvests, as [sorted batteries kept, any conditions].

    That is W, but for the batteries' losses. Each call reuses one buffer.
    """

    def __init__(self, layout: Layout) -> None:
        batteries, self._mix = layout.batteries, LevelMixer(layout.chains)
        self._after = np.empty((len(batteries.sorted_vectors), len(layout.column_rank)))
        self._operations = 30.0 * self._after.size * len(layout.groups)
        _, examples, pattern = np.unique(
            np.hstack([layout.harvest_levels, layout.column_places]), axis=0, return_index=True, return_inverse=True
        )
        self._refilling = kernels.Refilling(
            batteries=batteries.sorted_vectors,
            refill=layout.refill,
            harvest_levels=layout.harvest_levels[examples],
            battery_strides=batteries.strides[layout.column_places[examples]],
            pattern=pattern.ravel(),
            column_rank=layout.column_rank,
        )

    def __call__(self, values: np.ndarray) -> np.ndarray:
        split(self._fill_rows, len(self._after), self._operations, values)
        return self._after

    def _fill_rows(self, first: int, stop: int, values: np.ndarray) -> None:
        next_rows = np.empty(len(self._refilling.harvest_levels), np.int64)
        kernels.refill_rows(first, stop, self._refilling, values, self._after, next_rows)
        self._mix(self._after[first:stop])


class Change(NamedTuple):
    """TV − V in each column, at its extremes over the batteries."""

    least: np.ndarray
    greatest: np.ndarray


class Bellman:
    """Holds `values` and `choice` (an index into `actions`), and applies T to them in place."""

    def __init__(self, model: Model, groups: np.ndarray, most_units: int, own_multipliers: bool = False) -> None:
        """With `own_multipliers`, each state prices its excess by `multipliers` in place of the penalty."""
        scenario, self._criterion = model.scenario, criterion_of(model.scenario)
        self._operations = sweep_cost(model, groups, most_units, 80 if own_multipliers else 12)
        self.layout = layout = Layout(model, groups)
        self.actions = spaces.joint_actions(scenario.n_sensors, scenario.battery_capacity, most_units)
        self.values, self.choice = np.zeros(layout.shape), np.zeros(layout.shape, dtype=np.int32)
        self.multipliers = np.zeros(layout.shape if own_multipliers else (0, 0))
        self.excess_mw = model.excess_mw(self.actions.sum(axis=1))
        self.tie = 1e-13 * model.slot_reward.largest_gain
        self._expectation = Expectation(layout)
        self._idle_tiles: list[kernels.Tile] = []  # Each thread borrows one for a sweep.
        self._choices = self._list_choices(is_penalised=not own_multipliers)
        self._unpriced_rewards = self._choices.rewards
        condition_strides = layout.conditions.strides[layout.batteries.place]
        self._sorting = kernels.Sorting(
            battery_rank=layout.batteries.rank,
            condition_strides=condition_strides,
            conditions=layout.sorted_conditions,
            sun_offsets=layout.suns * len(layout.conditions.vectors),
            is_sorted_anew=np.count_nonzero(np.diff(condition_strides, axis=0, prepend=-1), axis=1) > 0,
            is_idle=len(set(groups)) == len(groups),
        )

    def _list_choices(self, is_penalised: bool) -> kernels.Choices:
        layout, model = self.layout, self.layout.model
        level_vectors, vector_of_column = layout.distinct_channel_levels()
        rewards = model.slot_reward.joint_gains(level_vectors, self.actions)
        if is_penalised:
            rewards -= model.penalty(self.actions.sum(axis=1))[:, None]
        starts, drops, probabilities = in_groups_of(4, spending_outcomes(model, self.actions))
        return kernels.Choices(
            actions=self.actions,
            most_units=model.battery.most_units[model.kind, layout.batteries.vectors],
            rewards=rewards,
            vector_of_column=vector_of_column,
            excess_mw=self.excess_mw,
            outcomes=Outcomes(starts, drops * kernels.LANES, self._criterion.discount * probabilities),
            retention=layout.retention,
            tie=self.tie,
        )

    def sweep(self, keeps_choice: bool = False, extrapolation: float = 0.0) -> Change:
        """V ← TV + extrapolation · (TV − V). With `keeps_choice`, T takes the last actions, which is far cheaper.

        Under the long-run criterion V is first made relative, and then takes a step that is a little shorter.
        """
        if self._criterion.is_long_run:
            self.values -= self.values[0].copy()
            extrapolation = self._criterion.step_size * (1 + extrapolation) - 1
        return self._apply(self.values, self._choices, keeps_choice, extrapolation)

    def expect(self, table: np.ndarray) -> np.ndarray:
        """Return η P · table, where P is the chain of the last actions and the table is laid out as V is."""
        result = table.copy()
        self._apply(result, self._choices._replace(rewards=np.zeros_like(self._choices.rewards)), True, 0.0)
        return result

    def set_price(self, price: float) -> None:
        """From now on, charge this much for each mW that is planned."""
        power_mw = self.actions.sum(axis=1) * self.layout.model.scenario.unit_mw
        self._choices = self._choices._replace(rewards=self._unpriced_rewards - price * power_mw[:, None])

    def where_as_good(self, preferred: np.ndarray, allowed_loss: float) -> np.ndarray:
        """Return the last choice, but with the preferred action wherever that is worth at most so much less."""
        own, action_values = self.choice, []
        for choice in (preferred, own):
            self.choice = choice
            action_values.append(self._criterion.relative(self.values[None])[0].copy())
            self._apply(action_values[-1], self._choices, True, 0.0)
        return np.where(action_values[0] >= action_values[1] - allowed_loss, preferred, own)

    def policy_table(self, batches: Iterable[np.ndarray], choices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the actions that some choices take in these states, and an index into those for [state, choice]."""
        to_number, numbers = self.layout.batteries.strides, []
        for rows, columns, places in map(self.layout.locate, batches):
            units = self.actions[choices[:, rows, columns].T[..., None], places[:, None]]  # [state, choice, sensor]
            numbers.append((units @ to_number).astype(np.int32))
        used, entries = np.unique(np.concatenate(numbers), return_inverse=True)
        return self.layout.batteries.vectors[used], entries.reshape(-1, len(choices)).astype(np.int32)

    def _apply(self, values: np.ndarray, choices: kernels.Choices, keeps_choice: bool, extrapolation: float) -> Change:
        after, (_, n_columns) = self._expectation(values), self.layout.shape
        change = Change(np.full(n_columns, np.inf), np.full(n_columns, -np.inf))
        iterate = kernels.Iterate(
            values, self.choice, self.multipliers, change.least, change.greatest, keeps_choice, extrapolation
        )
        operations = min(self._operations, 50.0 * values.size) if keeps_choice else self._operations
        split(self._improve, n_columns, operations, choices, after, iterate, block=kernels.LANES)
        return change

    def _improve(
        self, first: int, stop: int, choices: kernels.Choices, after: np.ndarray, iterate: kernels.Iterate
    ) -> None:
        try:
            tile = self._idle_tiles.pop()
        except IndexError:
            tile = kernels.new_tile(len(self.values), len(self.actions))
        kernels.improve(first, stop, self._sorting, choices, after, iterate, tile)
        self._idle_tiles.append(tile)

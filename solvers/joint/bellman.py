"""The joint Bellman operator on the factored model.

    (TV)(b, x) = max over allowed a of  r(x, a) − penalty(a) + η Σ_S P(S) W(b − a_S, x)

S is the set of sensors that transmit, and W(b, x) = E V(min(b + harvest, K), x'). Rewards are taken less the
idle reward.
"""

import math

import numpy as np

from ehdd_gym import spaces
from ehdd_gym.compiling import compiled
from ehdd_gym.errors import TooLargeError
from ehdd_gym.model.arrays import Model
from ehdd_gym.resources import check_memory, core_count, spell_count
from solvers.core.threads import split
from solvers.joint.layout import Layout, count_sorted
from solvers.joint.transitions import mix_rows, spending_outcomes
from solvers.priced import reward_gains

# Columns that the best-action loop treats at once, as vector lanes.
LANES = 64
MAX_SWEEP_OPERATIONS = 2e12
_ALTERNATIVE = (
    "Use solvers.solve_lookahead with solvers.upper_bound, as `ehdd compare` does, or set "
    'constraint="price" and a multiplier, which is exact at any size.'
)


@compiled(nogil=True)
def _refill(
    first: int, stop: int, after: np.ndarray, values: np.ndarray, batteries: np.ndarray, arriving: np.ndarray,
    battery_strides: np.ndarray, condition_rank: np.ndarray, capacity: int,
) -> None:  # fmt: skip
    for row in range(first, stop):
        for column in range(after.shape[1]):
            filled = 0
            for sensor in range(batteries.shape[1]):
                units = min(batteries[row, sensor] + arriving[column, sensor], capacity)
                filled += units * battery_strides[column, sensor]
            after[row, column] = values[np.uint64(filled), np.uint64(condition_rank[column])]


@compiled(nogil=True, fastmath={"contract"})
def _improve(
    first: int, stop: int, values: np.ndarray, choice: np.ndarray, changes: np.ndarray, after: np.ndarray,
    batteries: np.ndarray, battery_rank: np.ndarray, condition_strides: np.ndarray, conditions: np.ndarray,
    levels: np.ndarray, gains: np.ndarray, actions: np.ndarray, penalty: np.ndarray, excess_mw: np.ndarray,
    multipliers: np.ndarray, starts: np.ndarray, drops: np.ndarray, weights: np.ndarray, tie: float,
) -> None:  # fmt: skip
    """Replace columns of `values` by TV; `changes` gets each column's least and greatest change."""
    n_rows, n_sensors = batteries.shape
    tile, reward = np.zeros((n_rows, LANES)), np.zeros((len(actions), LANES))
    worth, best, chosen = np.empty(LANES), np.empty(LANES), np.empty(LANES, np.int64)
    for left in range(first, stop, LANES):
        used = min(LANES, stop - left)
        for row in range(n_rows):
            for lane in range(used):
                column = 0
                for sensor in range(n_sensors):
                    column += conditions[np.uint64(left + lane), sensor] * condition_strides[row, sensor]
                tile[row, lane] = after[np.uint64(battery_rank[row]), np.uint64(column)]
        for action in range(len(actions)):
            for lane in range(used):
                total = -penalty[action]
                for sensor in range(n_sensors):
                    total += gains[sensor, levels[left + lane, sensor], actions[action, sensor]]
                reward[action, lane] = total
        for lane in range(used):
            changes[0, left + lane], changes[1, left + lane] = np.inf, -np.inf

        for row in range(n_rows):
            for lane in range(LANES):
                best[lane], chosen[lane] = -np.inf, 0
            for action in range(len(actions)):
                affordable = True
                for sensor in range(n_sensors):
                    affordable &= actions[action, sensor] <= batteries[row, sensor]
                if not affordable:
                    continue
                # An action has one outcome or an even number, and the first spends nothing.
                begin, end = starts[action], starts[action + 1]
                second = min(begin + 1, end - 1)
                p, q, other = weights[begin], weights[second] * (second - begin), np.uint64(row - drops[second])
                for lane in range(LANES):
                    worth[lane] = reward[action, lane] + p * tile[row, lane] + q * tile[other, lane]
                for outcome in range(begin + 2, end, 2):
                    p, one = weights[outcome], np.uint64(row - drops[outcome])
                    q, other = weights[outcome + 1], np.uint64(row - drops[outcome + 1])
                    for lane in range(LANES):
                        worth[lane] += p * tile[one, lane] + q * tile[other, lane]
                if len(multipliers):
                    for lane in range(used):
                        worth[lane] -= multipliers[row, left + lane] * excess_mw[action]
                for lane in range(LANES):
                    better = worth[lane] > best[lane] + tie
                    best[lane] = worth[lane] if better else best[lane]
                    chosen[lane] = action if better else chosen[lane]
            for lane in range(used):
                own = np.uint64(left + lane)
                change = best[lane] - values[row, own]
                changes[0, own], changes[1, own] = min(changes[0, own], change), max(changes[1, own], change)
                values[row, own], choice[row, own] = best[lane], chosen[lane]


def most_useful_units(model: Model) -> int:
    """The largest total worth trying: the budget, unless the penalty is too weak to enforce it."""
    scenario = model.scenario
    enforced = scenario.constraint == "hard" or (
        scenario.constraint == "penalty" and model.multiplier >= model.safe_multiplier
    )
    return model.spendable_units if enforced else scenario.n_sensors * scenario.battery_capacity


def sweep_cost(model: Model, groups: np.ndarray, most_units: int, bytes_per_state: int = 12) -> float:
    """The operations in one sweep. Raises `TooLargeError` where the solve would not fit or not end."""
    scenario, n_sensors = model.scenario, len(groups)
    batteries, levels, harvests = scenario.sensor_shape
    job = f"The joint solve ({spell_count(scenario.n_states)} states)"
    rows, columns = batteries**n_sensors, (levels * harvests) ** n_sensors
    sorted_columns, after_size = count_sorted(levels * harvests, groups), count_sorted(batteries, groups) * columns
    needed = bytes_per_state * rows * sorted_columns + 8 * after_size + 8 * n_sensors * (levels * harvests) ** 2
    needed += 40 * (n_sensors + 1) * (rows + columns) + 8 * LANES * rows * core_count()
    check_memory(needed, job, _ALTERNATIVE)

    def over_actions(weight_by_units: np.ndarray) -> float:
        by_total = np.ones(1)
        for _ in range(n_sensors):
            by_total = np.convolve(by_total, weight_by_units)[: most_units + 1]
        return float(by_total.sum())

    branches = np.minimum(np.arange(batteries) + 1.0, 2)
    n_actions = over_actions(np.ones(batteries))
    check_memory(needed + int(80 * over_actions(branches) + 8 * LANES * core_count() * n_actions), job, _ALTERNATIVE)
    per_tile = LANES * over_actions(branches * np.arange(batteries, 0, -1)) + 4 * rows * n_actions * n_sensors
    operations = per_tile * math.ceil(sorted_columns / LANES) + after_size * n_sensors * levels * harvests
    if operations > MAX_SWEEP_OPERATIONS:
        raise TooLargeError(
            f"{job} needs {operations:.1e} operations a sweep, over the limit of {MAX_SWEEP_OPERATIONS:.0e}. "
            + _ALTERNATIVE
        )
    return operations


class Expectation:
    """Maps V to W, as [sorted batteries, any conditions], in a buffer that each call reuses."""

    def __init__(self, layout: Layout) -> None:
        batteries, conditions = layout.batteries, layout.conditions
        self._after, self._chains = np.empty((len(batteries.sorted_vectors), len(conditions.vectors))), layout.chains
        self._tables = (
            batteries.sorted_vectors, layout.arriving, batteries.strides[conditions.place], conditions.rank,
            layout.model.scenario.battery_capacity,
        )  # fmt: skip

    def __call__(self, values: np.ndarray) -> np.ndarray:
        split(self._fill_rows, len(self._after), 30.0 * self._after.size * len(self._chains), values)
        return self._after

    def _fill_rows(self, first: int, stop: int, values: np.ndarray) -> None:
        _refill(first, stop, self._after, values, *self._tables)
        mix_rows(first, stop, self._after, self._chains)


class Bellman:
    """Holds `values` and `choice` (an index into `actions`), and applies T to them in place."""

    def __init__(self, model: Model, groups: np.ndarray, most_units: int, own_multipliers: bool = False) -> None:
        """With `own_multipliers`, each state prices its excess by `multipliers` in place of the penalty."""
        scenario = model.scenario
        self._operations = sweep_cost(model, groups, most_units, 80 if own_multipliers else 12)
        self.layout = layout = Layout(model, groups)
        self.actions = spaces.joint_actions(scenario.n_sensors, scenario.battery_capacity, most_units)
        self.values, self.choice = np.zeros(layout.shape), np.zeros(layout.shape, dtype=np.int32)
        self.multipliers = np.zeros(layout.shape if own_multipliers else (0, 0))
        self.excess_mw = model.excess_mw(self.actions.sum(axis=1))
        gains = reward_gains(model)[model.kind]
        self.tie = 1e-13 * float(gains.max())
        penalty = model.penalty(self.actions.sum(axis=1)) * (not own_multipliers)
        outcomes = spending_outcomes(model, self.actions)
        self._expectation = Expectation(layout)
        self._tables = (
            layout.batteries.vectors, layout.batteries.rank, layout.conditions.strides[layout.batteries.place],
            layout.conditions.sorted_vectors, layout.levels, gains, self.actions, penalty, self.excess_mw,
            self.multipliers, outcomes.starts, outcomes.drops, scenario.discount * outcomes.probabilities, self.tie,
        )  # fmt: skip

    def sweep(self) -> np.ndarray:
        """V ← TV. Returns the least and the greatest change over the batteries, as [2, column]."""
        after, n_columns = self._expectation(self.values), self.layout.shape[1]
        changes = np.empty((2, n_columns))
        arguments = self.values, self.choice, changes, after, *self._tables
        split(_improve, n_columns, self._operations, *arguments, block=LANES)
        return changes

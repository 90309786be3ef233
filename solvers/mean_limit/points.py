"""The best policy at a price for power, as a point of mean power and value."""

from typing import NamedTuple

import numpy as np

from ehdd_gym.errors import TooLargeError
from ehdd_gym.model import Model
from ehdd_gym.resources import check_memory, spell_count
from solvers.core.criterion import criterion_of, idle_value, reward_error_bound
from solvers.joint.bellman import Bellman
from solvers.joint.optimal import settle
from solvers.joint.policy import JointPolicy
from solvers.local.demand import mean_units
from solvers.local.solver import LocalSolver
from solvers.occupancy.chain import PolicyChain
from solvers.occupancy.kernels import PolicyTable
from solvers.occupancy.limit import UnprovenError
from solvers.occupancy.numbering import Numbering
from solvers.occupancy.value import TableValue, value_of

_MOST_STATES, _BYTES_PER_STATE = 30_000_000, 200
# On a policy's value. The mean power is then right to about the same, in units.
_VALUE_TOLERANCE = 1e-8


class Point(NamedTuple):
    """Under "detection" the figures are for the reward as it is computed, and leave out its own error."""

    price: float  # per mW
    power_mw: float
    value: float
    error_bound: float  # on `value`
    most_priced_value: float  # No policy has more value less price than this.
    choice: np.ndarray  # the policy, in its solver's own form


def priced_value(model: Model, point: Point, price: float) -> float:
    """Return a point's value less the price of its power."""
    return point.value - criterion_of(model.scenario).value_of(price * point.power_mw)


def crossing_price(model: Model, lower: Point, higher: Point) -> float:
    """Return the price at which a lower-power point and a higher-power one are equally good."""
    slope = criterion_of(model.scenario).per_slot(higher.value - lower.value) / (higher.power_mw - lower.power_mw)
    return float(np.clip(slope, higher.price, lower.price))


def idle_point(model: Model, choice: np.ndarray) -> Point:
    """Return the point of never sending, which is the best at the safe multiplier. `choice` gives the shape."""
    return Point(model.safe_multiplier, 0.0, idle_value(model), 0.0, idle_value(model), np.zeros_like(choice))


class LocalPoints:
    """For a reward that is a sum, where each kind of sensor is solved alone."""

    def __init__(self, model: Model) -> None:
        self._model, self._solver = model, LocalSolver(model, budget_units=0)
        self.idle = idle_point(model, self._solver.choice)
        self.state_action_pairs = self._solver.choice.size * (model.scenario.battery_capacity + 1)

    def at(self, price: float) -> Point:
        solver, scenario = self._solver, self._model.scenario
        solver.solve(price)
        power_mw, priced = mean_units(self._model, [solver.choice]) * scenario.unit_mw, solver.dual_value(price)
        value, error = priced + criterion_of(scenario).value_of(price * power_mw), solver.error_bound()
        return Point(price, power_mw, value, error, priced + error, solver.choice.copy())


class JointPoints:
    """For any reward. Each solve starts from the values of the last, which `solved` holds."""

    solved: JointPolicy

    def __init__(self, model: Model, tolerance: float) -> None:
        n_states = model.scenario.n_states
        job = f"A joint solve under a limit on the mean power ({spell_count(n_states)} states)"
        remedy = "Use solvers.solve_lookahead with solvers.upper_bound, as `ehdd compare` does without --frontier."
        if n_states > _MOST_STATES:
            raise TooLargeError(f"{job} is over the limit of {_MOST_STATES:,}. {remedy}")
        check_memory(_BYTES_PER_STATE * n_states, job, remedy)
        self._model, self._tolerance, self._numbering = model, tolerance, Numbering(model)
        self.bellman = Bellman(model, model.kind, model.all_units)
        self.idle = idle_point(model, self.bellman.choice)
        self.state_action_pairs = n_states * len(self.bellman.actions)

    def at(self, price: float) -> Point:
        self.bellman.set_price(price)
        self.solved = settle(self.bellman, self._tolerance, show_progress=False)
        own_error = reward_error_bound(self._model)
        choice, figures = self.bellman.choice.copy(), self.figures(self.bellman.choice)
        most = self.solved.value + self.solved.error_bound - own_error
        return Point(price, figures.mean_power_mw, figures.value, figures.error_bound - own_error, most, choice)

    def figures(
        self, choice: np.ndarray, other: np.ndarray | None = None, other_probability: float = 0.0
    ) -> TableValue:
        """Return the exact figures of a choice, or of one that is replaced by the other with this probability."""
        choices = np.array([choice] if other is None else [choice, other])
        table = self.bellman.policy_table(self._numbering.in_batches(2**16), choices)
        policy = PolicyTable(table[0], by_row=False, entries=table[1].ravel())
        if other is not None:
            n_states = len(table[1])
            probabilities = np.tile([1 - other_probability, other_probability], n_states)
            policy = policy._replace(starts=2 * np.arange(n_states + 1), probabilities=probabilities)
        try:
            return value_of(PolicyChain(self._numbering, policy), tolerance=_VALUE_TOLERANCE)
        except UnprovenError:
            raise TooLargeError(
                'The batteries settle too slowly for a mean power to be proven. Use criterion="discounted".'
            ) from None

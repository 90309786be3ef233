"""`policy_values`: a policy's true V, Q and occupancy, in an env's own encodings."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ehdd_gym.errors import InputError, TooLargeError, check_count
from ehdd_gym.progress import reporting
from ehdd_gym.resources import check_memory, spell_count
from solvers.adapters.target import inspect_env
from solvers.core.hints import EnvLike, PolicyLike
from solvers.evaluation.decoding import Decoder
from solvers.evaluation.plan import EvaluationPlan, Scoring
from solvers.evaluation.table import check_state_count
from solvers.occupancy.limit import UnprovenError
from solvers.occupancy.state_values import StateValues, check_size

_VALUES_AT_ONCE = 500_000


class PolicyValues:
    """A policy's true values, in the scenario's own reward.

    Under `criterion="average"`, V is the *bias* h: the solution of g + h = r + P h whose long-run mean is 0. Q is then
    r − g + P h for one action, and the occupancy is that of the long run.

    Attributes:
        error_bound: Proven, on every state value and action value.
        note: What the values leave out of the env.
    """

    def __init__(self, values: StateValues, decoder: Decoder, note: str) -> None:
        self._values, self._decoder, self.error_bound, self.note = values, decoder, values.error_bound, note

    def __repr__(self) -> str:
        n_states = spell_count(self._values.model.scenario.n_states)
        return f"PolicyValues({n_states} states, error_bound={self.error_bound:.1e})"

    def _look_up(self, function: Callable[..., np.ndarray], *batches: np.ndarray, width: tuple[int, ...] = ()) -> Any:
        """The batches have the same leading axes, and one more."""
        leading, rows = batches[0].shape[:-1], [batch.reshape(-1, batch.shape[-1]) for batch in batches]
        n_values = int(np.prod(width))
        check_memory(8 * len(rows[0]) * n_values, "observations: this batch", "Use smaller batches.")
        found, step = np.empty((len(rows[0]), *width)), max(_VALUES_AT_ONCE // n_values, 1)
        for first in range(0, len(found), step):
            found[first : first + step] = function(*(own[first : first + step] for own in rows))
        return found.reshape(leading + width) if leading + width else float(found[0])

    def state_value(self, observations: Any) -> Any:
        """Look up V, the expected discounted reward from a state, or its bias in the long run.

        Args:
            observations: One of the env's observations, or a batch.

        Returns:
            A number for one observation, and an array for a batch.

        Example:
            >>> values = policy_values(lambda seen: seen[:, ::3], {"n_sensors": 1})
            >>> round(values.state_value([5, 2, 1]), 3)
            23.659
        """
        return self._look_up(self._values.state_values, self._decoder.states(observations))

    def action_value(self, observations: Any, actions: Any = None) -> Any:
        """Look up Q, the value of taking one action and then following the policy.

        The action is clipped, trimmed or penalised as the env's `step` would do it.

        Args:
            observations: One of the env's observations, or a batch.
            actions: One of its actions, or a batch. Under a `Discrete` space, leave it out to get [batch, action].

        Returns:
            A number for one observation and action, and otherwise an array.

        Example:
            >>> values = policy_values(lambda seen: seen[:, ::3], {"n_sensors": 1})
            >>> values.action_value([5, 2, 1], [[0], [5]]).round(3)
            array([22.468, 23.659])
        """
        states, every_action = self._decoder.states(observations), self._decoder.joint_actions
        if actions is None:
            if every_action is None:
                raise InputError("actions: give them, or pass an env behind ehdd_gym.wrappers.DiscreteActions.")
            return self._look_up(
                lambda own: self._values.all_action_values(own, every_action), states, width=(len(every_action),)
            )
        requests = self._decoder.requests(actions, states.shape[:-1])
        shapes = states.shape[:-1], requests.shape[:-1]
        if all(shapes) and shapes[0] != shapes[1]:
            raise InputError(
                f"actions: are a batch of {shapes[1]}, and the observations of {shapes[0]}. Give one each."
            )
        batches = (np.broadcast_to(own, (*max(shapes), own.shape[-1])) for own in (states, requests))
        return self._look_up(self._values.action_values, *batches)

    def occupancy(self, observations: Any) -> Any:
        """Look up the discounted or long-run share of the time that the policy spends in a state.

        The policy begins at the env's own start.
        The shares of all the states sum to 1. The first call takes about as long as `evaluate`.

        Args:
            observations: One of the env's observations, or a batch.

        Returns:
            A share for one observation, and an array for a batch.

        Example:
            >>> values = policy_values(lambda seen: seen[:, ::3], {"n_sensors": 1})
            >>> round(float(sum(values.occupancy(batch).sum() for batch in values.observations())), 6)
            1.0
        """
        return self._look_up(self._values.occupancies, self._decoder.states(observations))

    def observations(self, batch_size: int = 65_536) -> Iterator[np.ndarray]:
        """List every state once, as the env would show it.

        Args:
            batch_size: The most observations in a batch.

        Returns:
            An iterator over batches of observations.

        Example:
            >>> values = policy_values(lambda seen: seen[:, ::3], {"n_sensors": 1})
            >>> [batch.shape for batch in values.observations()]
            [(72, 3)]
        """
        return map(self._decoder.encode, self._values.numbering.in_batches(check_count("batch_size", batch_size)))


def state_values_by(plan: EvaluationPlan) -> StateValues:
    check_state_count(plan.model)
    check_size(plan.model)
    try:
        return StateValues(plan.exact_chain())
    except UnprovenError:
        raise TooLargeError(
            "policy: has no proven bias, as the batteries settle too slowly for the long run to be proven. "
            "Use a discounted value, or fewer and larger energy units."
        ) from None


@reporting("Finding the values")
def policy_values(policy: PolicyLike, env: EnvLike, deterministic: bool = True) -> PolicyValues:
    """Find a policy's true V and Q in every state. Those of `solve_optimal(env)` are V* and Q*.

    Args:
        policy: Any policy that `evaluate` scores exactly.
        env: An env with known wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file. The
            result takes this env's observations and actions, with a normaliser's statistics as they stand now.
        deterministic: False gives the values of an agent's sampled actions.

    Returns:
        A `PolicyValues`, in which to look up `.state_value`, `.action_value` and `.occupancy`.

    Raises:
        InputError: Where `evaluate` would simulate, with its reason.
        TooLargeError: At once, if there are too many states.

    Example:
        >>> import solvers
        >>> best = policy_values(solvers.solve_optimal("EHDD-Pair-v0"), "EHDD-Pair-v0")
        >>> round(best.action_value([6, 2, 1, 6, 2, 1], [4, 6]), 3)
        39.429
    """
    target = inspect_env(env)
    # V* is a yardstick, whatever the env's encoding loses. An observation that is in doubt is refused at its look-up.
    plan = EvaluationPlan(policy, replace(target, is_yardstick=True), Scoring(deterministic))
    target.warn_of_changes()
    check_state_count(plan.model)
    decoder = Decoder(target)  # It may refuse the env, which is better known before the long part.
    return PolicyValues(state_values_by(plan), decoder, plan.note)

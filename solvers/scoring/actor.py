"""Any policy, seen as a map from raw states to requested units."""

import inspect as signatures
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ehdd_gym import spaces
from ehdd_gym.errors import InputError
from ehdd_gym.wrappers.encodings import RawActions
from solvers import targets
from solvers.joint.layout import all_vectors
from solvers.policy import MixedPolicy, Policy
from solvers.scoring import sb3
from solvers.targets import Target

_PROBE_STATES = 2048


class Caller:
    """Calls a `predict` object or a function on a batch, carrying a recurrent policy's memory."""

    def __init__(self, policy: Any, deterministic: bool) -> None:
        if isinstance(policy, type) or not (hasattr(policy, "predict") or callable(policy)):
            raise InputError(
                "policy: give an object with predict(obs), or a function from a batch of observations to a "
                f"batch of actions, not {type(policy).__name__}."
            )
        self.policy, self.deterministic, self.memory = policy, deterministic, None
        self.keywords: set[str] = set()
        if hasattr(policy, "predict"):
            parameters = signatures.signature(policy.predict).parameters
            takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
            self.keywords = set(parameters) | ({"deterministic", "state", "episode_start"} if takes_any else set())

    def __call__(self, observations: Any, starts: np.ndarray, masks: Any = None) -> Any:
        """`masks` is called only if the policy takes action masks."""
        if not hasattr(self.policy, "predict"):
            return self.policy(observations)
        offered = {"deterministic": self.deterministic, "state": self.memory, "episode_start": starts}
        if "action_masks" in self.keywords and masks is not None:
            offered["action_masks"] = masks()
        result = self.policy.predict(observations, **{k: v for k, v in offered.items() if k in self.keywords})
        if not (isinstance(result, tuple) and len(result) == 2):
            raise InputError("policy: predict must return (actions, None), as in Stable-Baselines3.")
        actions, self.memory = result
        return actions


class Actor:
    """`target` is the env being scored, with the wrappers that this policy is to be judged through."""

    def __init__(self, policy: Any, env: Any, deterministic: bool = True, seed: int = 0) -> None:
        target = targets.inspect(env)
        self.scenario = target.scenario
        if isinstance(policy, Policy) and not deterministic:
            policy = policy._sampler()
        self.policy = policy._reseeded(seed) if isinstance(policy, MixedPolicy) else policy
        self.deterministic = deterministic
        self._per_sensor = isinstance(policy, list | tuple | Mapping)
        self.ignores_levels = isinstance(policy, Policy) and policy._ignores_levels
        if isinstance(policy, Policy):
            _check_fit(policy.scenario, target, "was made for")
        if isinstance(policy, Policy) or self._per_sensor:
            if self._per_sensor and target.unknown and hasattr(target.env, "possible_agents"):
                raise InputError(f"env: cannot see through {target.unknown[0]}. Apply it inside each policy.")
            target = replace(target, encoders=[], action_encoding=None, unknown=[])
        else:
            target = _trained_view(policy, target)
        self.target = target
        self.encoding = target.action_encoding or RawActions(self.scenario)
        members = self._sensor_policies(policy) if self._per_sensor else [self.policy]
        self.callers = [Caller(member, deterministic) for member in members]
        if not (self._per_sensor or isinstance(policy, Policy)):
            self._check_spaces()

    def _sensor_policies(self, policies: Any) -> list[Any]:
        names = spaces.agent_names(self.scenario)
        if len(policies) != len(names) or (isinstance(policies, Mapping) and set(policies) != set(names)):
            raise InputError(f"policy: give {len(names)} per-sensor policies, as a list or keyed 'sensor_0', ….")
        return [policies[name] for name in names] if isinstance(policies, Mapping) else list(policies)

    def _check_spaces(self) -> None:
        env = self.target.env if not self.target.is_raw else None
        for name in ("observation_space", "action_space"):
            own = getattr(self.policy, name, None)
            raw = getattr(spaces, name)(self.scenario)
            offered = raw if env is None else getattr(env, f"single_{name}", None) or getattr(env, name)
            if own is not None and not sb3.same_space(own, offered):
                raise InputError(
                    f"policy: its {name} is {own}, but the env's is {offered}. "
                    "Pass an env of the same size, behind the wrappers that it was trained behind."
                )

    def observe(self, states: np.ndarray) -> np.ndarray:
        observations = states.copy()
        for encode in self.target.encoders:
            observations = encode(observations)
        return observations

    def act(self, states: np.ndarray, first: bool = True) -> np.ndarray:
        """`first` marks the start of an episode in every row."""
        if isinstance(self.policy, Policy):
            return self.policy._act(states)
        if first:
            for caller in self.callers:
                caller.memory = None
        starts, shape = np.full(len(states), first), (len(states), self.scenario.n_sensors)
        if self._per_sensor:
            own_actions = [
                self._act_alone(caller, states[:, 3 * n : 3 * n + 3], starts) for n, caller in enumerate(self.callers)
            ]
            requested = np.column_stack(own_actions)
        else:
            requested = self.encoding.decode(
                self.callers[0](self.observe(states), starts, lambda: self.encoding.masks(states))
            )
        if requested.shape != shape and not (shape[1] == 1 and requested.shape == shape[:1]):
            raise InputError(
                f"policy: gave actions of shape {requested.shape} for {shape[0]} observations of {shape[1]} "
                "sensors. It must take a batch and return a row for each."
            )
        return spaces.check_range(requested.reshape(shape), self.scenario.battery_capacity + 1, "policy's action")

    def _act_alone(self, caller: Caller, own_states: np.ndarray, starts: np.ndarray) -> np.ndarray:
        view = spaces.agent_view(own_states.copy(), self.scenario.battery_capacity)
        # A model trained on the bare state, as on a one-sensor env, gets the bare state.
        bare = getattr(getattr(caller.policy, "observation_space", None), "shape", None) == (3,)
        actions = caller(view["observation"] if bare else view, starts, lambda: view["action_mask"].astype(bool))
        actions = spaces.as_integers(actions, "policy's action").ravel()
        if len(actions) != len(own_states):
            raise InputError("policy: a per-sensor policy must take a batch and return one action for each row.")
        return actions

    @property
    def is_mixed(self) -> bool:
        """Whether it draws its actions from a law that `law` can state."""
        if isinstance(self.policy, MixedPolicy):
            return True
        stated = hasattr(self.policy, "action_probabilities") or sb3.states_its_law(self.policy)
        return stated and not self.deterministic

    def law(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Joint actions, and their probabilities as [batch, action]."""
        if isinstance(self.policy, MixedPolicy):
            return self.policy._law(states)
        if hasattr(self.policy, "action_probabilities"):
            law = np.array(self.policy.action_probabilities(self.observe(states)), dtype=float)
        else:
            masks = self.encoding.masks(states) if "action_masks" in self.callers[0].keywords else None
            law = sb3.action_probabilities(self.policy, self.observe(states), masks)
        n_sensors, choices = self.scenario.n_sensors, self.scenario.battery_capacity + 1
        table = getattr(self.encoding, "table", None)
        shape = (len(states), n_sensors, choices) if table is None else (len(states), len(table))
        if law.shape != shape or not ((law >= 0).all() and np.allclose(law.sum(axis=-1), 1, atol=1e-4)):
            raise InputError(f"policy: action_probabilities must have shape {shape} and sum to 1 on the last axis.")
        law /= law.sum(axis=-1, keepdims=True)
        if table is not None:
            return table, law
        # Requests above the battery are clipped to it, so fold them in before multiplying out.
        units, batteries = np.arange(choices), states[:, ::3, None]
        at_least = np.cumsum(law[..., ::-1], axis=-1)[..., ::-1]
        law = np.where(units < batteries, law, at_least * (units == batteries))
        joint = law[:, 0]
        for sensor in range(1, n_sensors):
            joint = (joint[:, :, None] * law[:, None, sensor]).reshape(len(states), -1)
        return all_vectors(choices, n_sensors), joint

    def obstacle(self) -> str | None:
        """Why the policy is not a fixed rule on the current state, if it is not."""
        if self.target.unknown:
            return f"it acts through {', '.join(self.target.unknown)}"
        if isinstance(self.policy, Policy):
            return None
        sizes = spaces.state_sizes(self.scenario)
        generator = np.random.default_rng(0)
        probe = generator.integers(sizes, size=(_PROBE_STATES, len(sizes)))
        first = self.act(probe)
        if any(caller.memory is not None for caller in self.callers):
            return "the policy has memory"
        if self.is_mixed or (self.deterministic and sb3.is_model(self.policy)):
            return None
        for _ in range(8):
            order = generator.permutation(len(probe))
            if not np.array_equal(self.act(probe[order]), first[order]):
                return "the policy is random or has memory"
        # A draw can be too rare for the probe to meet.
        return "the policy draws its actions" if sb3.is_model(self.policy) else None


def _check_fit(own: Any, target: Target, relation: str) -> None:
    scenario = target.scenario
    if (own.n_sensors, own.sensor_shape) != (scenario.n_sensors, scenario.sensor_shape):
        raise InputError(
            f"policy: {relation} other spaces ({targets.differing_fields(own, scenario)}). "
            "Use it on its own scenario, or make one for this env."
        )


def _trained_view(policy: Any, target: Target) -> Target:
    """A model that still has its training env is judged through that env's wrappers."""
    training_env = policy.get_env() if sb3.is_model(policy) else None
    if training_env is None or training_env is target.env:
        return target
    try:
        trained = targets.inspect(training_env)
    except InputError:
        return target
    if trained.is_raw or (trained.unknown and target.unknown):
        return target
    _check_fit(trained.scenario, target, "was trained on")
    if trained.unknown and (trained.scenario != target.scenario or trained.replay_options or target.replay_options):
        raise InputError(f"policy: was trained behind {', '.join(trained.unknown)}. Pass an env wrapped the same way.")
    return replace(trained, scenario=target.scenario, networks=trained.networks if trained.unknown else target.networks)

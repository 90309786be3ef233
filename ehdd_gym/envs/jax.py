"""The env as pure functions of JAX arrays, with the names and the order of gymnax 1.x."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from gymnasium.spaces import Space
from jax.scipy.special import ndtri

from ehdd_gym import spaces
from ehdd_gym.dynamics.networks import LIFETIMES, check_reward_option, episode_slots, scenario_with_options
from ehdd_gym.dynamics.plain_step import Draws, first_state, plain_step
from ehdd_gym.dynamics.step_count import count_steps, note_first_step, open_counts
from ehdd_gym.dynamics.step_tables import Array, Tables, tables_of
from ehdd_gym.encodings import BoxActions, JointActions, OneHotStates, action_encoding, observation_encoding
from ehdd_gym.errors import InputError, check_choice, check_count, check_flag
from ehdd_gym.model import Model, build_model
from ehdd_gym.registry import ScenarioLike

_NEVER = 2**31 - 1
# What 32-bit floats must resolve, as a share of the idle reward or of all draws. Their own step is 1e-7.
_LEAST_SHARE = 1e-5
_NEEDS_64_BITS = 'Call jax.config.update("jax_enable_x64", True) first, or use gym.make_vec.'


class EnvState(NamedTuple):
    sensors: Array  # the raw observation
    time: Array  # the slots of this episode so far


class EnvParams(NamedTuple):
    tables: Tables
    survival: Array  # the chance that an episode outlives a slot
    max_steps_in_episode: Array


@jax.custom_batching.custom_vmap
def _count(steps: Array) -> tuple[()]:
    jax.debug.callback(lambda taken: count_steps(int(taken)), steps)
    return ()


@_count.def_vmap
def _count_batch(size: int, is_batched: list[bool], steps: Array) -> tuple[tuple[()], tuple[()]]:
    """One call for a whole batch, where JAX would make one for each copy."""
    return _count(steps.sum()), ()


class EHDDJaxEnv:
    """The env that `ehdd_gym.jax_env` makes. It holds no state, so its methods work under `jit`, `vmap` and `scan`.

    Attributes:
        scenario: The scenario of `default_params`.
        default_params: A pytree of that scenario's tables. Those of any site of the same shape can take its place.
        joint_actions: Under `actions="discrete"`, each numbered action's units, as [action, sensor].
    """

    def __init__(
        self, scenario: ScenarioLike | None, arguments: Mapping[str, Any], *, counts_steps: bool = True
    ) -> None:
        own_names = ("actions", "observations", "max_episode_steps", "render_mode")
        self.scenario, options = scenario_with_options(scenario, arguments, own_names)
        for name, default in (("replay", None), ("shared_sun", True), ("render_mode", None)):
            if options.get(name, default) is not default:
                raise InputError(f"{name}: the JAX env neither replays a trace nor renders. Use gym.make_vec.")
        check_choice("lifetime", lifetime := options.get("lifetime", "fixed"), LIFETIMES)
        check_reward_option(self.scenario, reward := options.get("reward", "expected"))
        self._samples_reward, self._counts_steps = reward == "sampled", counts_steps
        self._hidden_info = () if check_flag("fusion", options.get("fusion", False)) else ("hypothesis", "decision")
        self._actions = action_encoding(options.get("actions", "raw"), self.scenario)
        self._observations = observation_encoding(options.get("observations", "raw"), self.scenario)
        self.joint_actions = self._actions.table if isinstance(self._actions, JointActions) else None

        horizon = min(episode_slots(self.scenario.discount), _NEVER) if lifetime == "fixed" else _NEVER
        if options.get("max_episode_steps") not in (None, -1):
            horizon = min(horizon, check_count("max_episode_steps", options["max_episode_steps"]))
        survival = self.scenario.discount if lifetime == "geometric" else 1.0
        tables = tables_of(model := build_model(self.scenario), self._samples_reward, self.joint_actions is not None)
        if not jax.config.jax_enable_x64:
            _check_32_bits_suffice(model, tables, survival)
        self.default_params = jax.tree.map(jnp.asarray, EnvParams(tables, np.float64(survival), np.int32(horizon)))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.scenario!r})"

    def observation_space(self, params: EnvParams | None = None) -> Space:
        """Give the observations' space, as Gymnasium's."""
        return self._observations.space

    def action_space(self, params: EnvParams | None = None) -> Space:
        """Give the actions' space, as Gymnasium's."""
        return self._actions.space

    def _checked(self, params: EnvParams | None) -> EnvParams:
        if params is not None and jax.tree.map(jnp.shape, params) != jax.tree.map(jnp.shape, self.default_params):
            raise InputError(
                "params: do not fit this env. Give those of one site with the same sizes, sun and form of reward. "
                "For a batch of sites, use jax.vmap."
            )
        return self.default_params if params is None else params

    @partial(jax.jit, static_argnums=0)
    def reset(self, key: Array, params: EnvParams | None = None) -> tuple[Array, EnvState]:
        """Begin an episode, with uniform batteries and stationary levels.

        Args:
            key: A JAX random key.
            params: The site's tables. By default the env's own.

        Returns:
            The observation and the state.

        Example:
            >>> import ehdd_gym
            >>> env, params = ehdd_gym.jax_env("EHDD-Pair-v0")
            >>> env.reset(jax.random.key(0), params)[0].shape
            (6,)
        """
        uniforms = jax.random.uniform(key, (spaces.STATE_PARTS, self.scenario.n_sensors))
        sensors = first_state(jnp, self._checked(params).tables, uniforms)
        return self._observe(sensors), EnvState(sensors, jnp.int32(0))

    def step(
        self, key: Array, state: EnvState, action: Array, params: EnvParams | None = None
    ) -> tuple[Array, EnvState, Array, Array, Array, dict[str, Array]]:
        """Play a slot. If the episode then ends, the observation and the state are those of a new one.

        Traced code cannot raise an error, so an action outside the space is paid NaN, and leaves the state as it was.

        Args:
            key: A new JAX random key.
            state: What `reset` or the last `step` gave.
            action: An action of `action_space()`.
            params: The site's tables. By default the env's own.

        Returns:
            The observation, the state, the reward, `terminated`, `truncated` and the info. The info has the keys of
            the Gymnasium env's, and `final_observation`, which is the observation before any reset.

        Example:
            >>> import ehdd_gym
            >>> env, params = ehdd_gym.jax_env("EHDD-Pair-v0")
            >>> _, state = env.reset(jax.random.key(0), params)
            >>> *_, info = env.step(jax.random.key(1), state, jnp.array([0, 0]), params)
            >>> float(info["power_mw"])
            0.0
        """
        stepped = self._step(key, state, jnp.asarray(action), params)
        if open_counts and self._counts_steps:
            note_first_step(self._samples_reward)
            _count((stepped[1].sensors[0] >= 0).astype(int))  # It is 1, with every axis that a `vmap` has added.
        return stepped

    @partial(jax.jit, static_argnums=0)
    def _step(self, key: Array, state: EnvState, action: Array, params: EnvParams | None) -> Any:
        params, n_sensors = self._checked(params), self.scenario.n_sensors
        uniforms = jax.random.uniform(key, (2 + 9 * n_sensors,))
        event, lifetime, own = uniforms[0], uniforms[1], uniforms[2:].reshape(9, n_sensors)
        (fire, loss, channel, harvest, gain, noise), restart = own[:6], own[6:]
        draws = Draws(event, fire, loss, channel, harvest, gain, ndtri(jnp.maximum(noise, jnp.finfo(own.dtype).eps)))
        requested, is_in_space = self._decode(action)
        sensors, reward, info = plain_step(jnp, params.tables, state.sensors, requested, draws)

        played = EnvState(sensors, state.time + 1)
        terminated = is_in_space & (lifetime >= params.survival)
        truncated = is_in_space & (played.time >= params.max_steps_in_episode) & (played.time < _NEVER)
        played = _either(is_in_space, played._replace(time=jnp.minimum(played.time, _NEVER - 1)), state)
        fresh = EnvState(first_state(jnp, params.tables, restart), jnp.int32(0))
        state = _either(terminated | truncated, fresh, played)
        info = {name: value for name, value in info.items() if name not in self._hidden_info}
        info["final_observation"] = self._observe(played.sensors)
        return self._observe(state.sensors), state, jnp.where(is_in_space, reward, jnp.nan), terminated, truncated, info

    def action_masks(self, state: EnvState, params: EnvParams | None = None) -> Array:
        """Mark the actions that the batteries can pay for.

        Args:
            state: What `reset` or `step` gave.
            params: The site's tables. By default the env's own.

        Returns:
            A flag for each numbered joint action or, with raw actions, K + 1 flags for each sensor.

        Example:
            >>> import ehdd_gym
            >>> env, params = ehdd_gym.jax_env("EHDD-Pair-v0", actions="discrete")
            >>> env.action_masks(env.reset(jax.random.key(0))[1]).shape
            (46,)
        """
        batteries = spaces.split_states(state.sensors).batteries
        most_units = self._checked(params).tables.most_units[jnp.arange(len(batteries)), batteries]
        return self._actions.masks_for(most_units[None])[0]

    def _observe(self, sensors: Array) -> Array:
        if isinstance(self._observations, OneHotStates):
            sizes = spaces.state_sizes(self.scenario)
            return (sensors.repeat(sizes) == np.concatenate(list(map(np.arange, sizes)))).astype(np.float32)
        return self._observations.encode(sensors)

    def _decode(self, action: Array) -> tuple[Array, Array]:
        """Return the units that are requested, and whether the action is in the space."""
        space, capacity = self._actions.space, self.scenario.battery_capacity
        if action.shape != space.shape:
            raise InputError(f"action: has shape {action.shape}. Give {space.shape}, and use jax.vmap for a batch.")
        if isinstance(self._actions, BoxActions):
            return self._actions.units_of(action), self._actions.holds(action)
        whole, choices = action.astype(int), capacity + 1 if self.joint_actions is None else len(self.joint_actions)
        is_in_space = ((whole == action) & (whole >= 0) & (whole < choices)).all()
        whole = whole.clip(0, choices - 1)
        return whole if self.joint_actions is None else jnp.asarray(self.joint_actions)[whole], is_in_space


def _either(condition: Array, first: EnvState, second: EnvState) -> EnvState:
    return jax.tree.map(partial(jnp.where, condition), first, second)


def _check_32_bits_suffice(model: Model, tables: Tables, survival: float) -> None:
    """Most of a reward is paid for doing nothing, so rounding can take all that a plan adds."""
    idle, spread = abs(model.slot_reward.idle), model.slot_reward.gain_range
    largest = max(idle + spread, float(np.abs(tables.penalty).max()), float(model.unit_snr.max()) * model.all_units)
    if 0 < spread < max(_LEAST_SHARE * idle, 1e-30) or largest > 1e30:
        raise InputError(
            f"scenario: 32-bit floats cannot hold its rewards, which are {idle:.3g} and differ by {spread:.3g}. "
            + _NEEDS_64_BITS
        )
    if 0 < 1 - survival < _LEAST_SHARE:
        raise InputError(f"discount: 32-bit draws cannot end a geometric lifetime so rarely. {_NEEDS_64_BITS}")

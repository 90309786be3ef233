"""The Gymnasium environment."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ehdd_gym import spaces
from ehdd_gym.dynamics import Networks, stream_keys
from ehdd_gym.envs.nesting import visit_outermost
from ehdd_gym.envs.render import RENDER_METADATA, Renderer
from ehdd_gym.envs.spec import JsonSpec
from ehdd_gym.errors import InputError
from ehdd_gym.registry import ScenarioLike
from ehdd_gym.scenario import Scenario


class EHDDEnv(JsonSpec, gym.Env[np.ndarray, np.ndarray]):
    """The Gymnasium env that `gym.make` makes for each id.

    Sensors harvest energy, and report an event over fading channels under one power budget.

    **Observation**: `MultiDiscrete`, `[b1, g1, e1, b2, …]`: each sensor's battery in units, and its
    channel and harvest levels in the last slot, all from 0. With `feedback_delay=0` the channel level is this slot's.

    **Action**: `MultiDiscrete`, the units 0..K that each sensor spends if it transmits. It is clipped to
    what the battery can pay for, and under `constraint="hard"` trimmed to the budget.

    **Start**: uniform batteries and stationary levels, or `reset(options={"state": obs})`.

    **Reward**: the J-divergence that the applied action delivers to the fusion centre, less the penalty. A
    `reward_table` replaces J, and so does the probability of a right decision under `objective="detection"`.

    **Episode end**: `lifetime="fixed"` truncates after round(10 / (1 − η)) slots; train with gamma = η.
    `lifetime="geometric"` terminates with probability 1 − η; train with gamma = 1.
    `lifetime="continuing"` never ends an episode, unless you set `max_episode_steps`, which truncates it.

    **Info**: `divergence`, `penalty`, `cost` (mW over budget, or all the planned mW under `constraint="mean"`),
    `power_mw`, `action` (as applied) and `transmitted`; with `fusion=True` also `hypothesis` and `decision`.

    Args:
        scenario: A `Scenario`, a dict of fields, an id or a scenario file. By default that of `EHDD-v0`.
        render_mode: `"ansi"`, `"rgb_array"` or `"human"`.
        **fields: Scenario fields to change, and the options `lifetime`, `reward` (`"expected"` or `"sampled"`),
            `fusion`, `replay` (a trace to drive the harvest) and `shared_sun`.

    Example:
        >>> env = gym.make("ehdd_gym:EHDD-v0", n_sensors=2)
        >>> _ = env.reset(seed=0, options={"state": [5, 2, 1, 1, 0, 1]})
        >>> _, reward, _, _, info = env.step([3, 2])
        >>> info["action"].tolist(), round(reward, 4)
        ([3, 1], 4.2156)
    """

    metadata = RENDER_METADATA

    def __init__(self, scenario: ScenarioLike | None = None, render_mode: str | None = None, **fields: Any) -> None:
        self._renderer = Renderer(render_mode)
        self._networks = Networks.from_arguments(scenario, 1, fields)
        self._stream_source: np.random.Generator | None = None
        self._last_applied: np.ndarray | None = None
        # Its own copy, since Gymnasium's vector envs write into it.
        self.metadata, self.render_mode = dict(self.metadata), render_mode
        self.observation_space = spaces.observation_space(self.scenario)
        self.action_space = spaces.action_space(self.scenario)
        self._action_shape = self.action_space.shape

    @property
    def scenario(self) -> Scenario:
        return self._networks.model.scenario

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.scenario!r})"

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        start = self._networks.start_states(options)
        # Minari needs the keys of a step here too. But a vector env restarts a copy with a bare reset() and merges
        # this info into its step's, where zeros would pass for a slot that was played.
        is_bare_restart = seed is None and options is None and self._networks.ages[0] > 0
        info = {} if is_bare_restart else self._networks.blank_info()
        super().reset(seed=seed)
        # The stream runs on across episodes, as a vector env's does, until the generator is replaced.
        if self._stream_source is not self.np_random:
            self._stream_source = self.np_random
            self._networks.streams[:] = stream_keys(self.np_random, 1)
        self._networks.restart(states=start)
        self._last_applied = None
        if self.render_mode == "human":
            self.render()
        return self._networks.states[0].copy(), info

    def step(self, action: ArrayLike) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._stream_source is None:
            raise gym.error.ResetNeeded("Call reset() before step().")
        requested = spaces.as_integers(action, "action")
        if requested.shape != self._action_shape:
            raise InputError(f"action: has shape {requested.shape}. Give {self._action_shape}: one per sensor.")
        slot = self._networks.step(requested[None])
        reward, terminated, truncated, info = slot.of_only_network()
        if self.render_mode is not None:
            self._last_applied = slot.applied[0].copy()
            if self.render_mode == "human":
                self.render()
        return self._networks.states[0].copy(), reward, terminated, truncated, info

    def action_masks(self) -> np.ndarray:
        """Mark the plans that each battery can pay for, in one flat array with K + 1 entries for each sensor."""
        return self._networks.action_masks()[0]

    def render(self) -> Any:
        return self._renderer.render(self._networks, 0, self._last_applied)

    def close(self) -> None:
        self._renderer.close()

    def _visit_outermost(self, visitor: Callable[..., Any], *arguments: Any) -> Any:
        """Called by name in a worker process; see `nesting.visit_copies`."""
        return visit_outermost(self, visitor, *arguments)

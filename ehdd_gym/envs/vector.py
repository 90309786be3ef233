"""The native Gymnasium vector environment."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from ehdd_gym import spaces
from ehdd_gym.dynamics import Networks, stream_keys
from ehdd_gym.envs.render import RENDER_METADATA, Renderer
from ehdd_gym.envs.spec import JsonSpec
from ehdd_gym.errors import InputError, check_choice, check_count
from ehdd_gym.registry import ScenarioLike
from ehdd_gym.scenario import Scenario


class EHDDVectorEnv(JsonSpec, VectorEnv):
    """The vector env that `gym.make_vec` makes. Its copies of `EHDDEnv` step in one compiled loop.

    Given a list of seeds, each copy runs exactly as a single env with its seed. One seed gives all copies
    unrelated streams.

    Args:
        num_envs: The number of copies.
        scenario: A `Scenario`, a dict of fields, an id or a scenario file. By default that of `EHDD-v0`.
        autoreset_mode: `"NextStep"`, `"SameStep"` or `"Disabled"`, as in Gymnasium.
        max_episode_steps: Shortens episodes, as a `TimeLimit` does for the single env.
        render_mode: `"ansi"`, `"rgb_array"` or `"human"`.
        disable_env_checker: Not used. It is taken so that the arguments of `gym.make` fit.
        **fields: Scenario fields to change, and the options of `EHDDEnv`.

    Example:
        >>> observations, _ = gym.make_vec("ehdd_gym:EHDD-v0", num_envs=4).reset(seed=0)
        >>> observations.shape
        (4, 9)
    """

    metadata = {**RENDER_METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
        disable_env_checker: bool | None = None,
        **fields: Any,
    ) -> None:
        if not isinstance(autoreset_mode, AutoresetMode):
            check_choice("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self._renderer = Renderer(render_mode)
        self._networks = Networks.from_arguments(scenario, num_envs, fields)
        if max_episode_steps not in (None, -1):
            self._networks.shorten_episodes(check_count("max_episode_steps", max_episode_steps))
        self._started = False
        self._last_applied: np.ndarray | None = None
        self.num_envs, self.render_mode = num_envs, render_mode
        self.single_observation_space = spaces.observation_space(self.scenario)
        self.single_action_space = spaces.action_space(self.scenario)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    @property
    def scenario(self) -> Scenario:
        return self._networks.model.scenario

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.scenario!r}, num_envs={self.num_envs})"

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        networks = self._networks
        start = networks.start_states(options, "reset_mask")
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise InputError(f"reset_mask: give a boolean array of shape ({self.num_envs},).")
        if not self._started and not mask.all():
            raise gym.error.ResetNeeded("Reset every env once before using reset_mask.")
        networks.streams[mask] = self._streams(seed)[mask]
        networks.restart(np.flatnonzero(mask), start)
        self._started, self._last_applied = True, None
        return networks.states.copy(), {}

    def _streams(self, seed: int | Sequence[int | None] | None) -> np.ndarray:
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            return stream_keys(self.np_random, self.num_envs)
        streams = self._networks.streams.copy() if self._started else stream_keys(self.np_random, self.num_envs)
        if seed is not None:
            if len(seed) != self.num_envs:
                raise InputError(f"seed: give one seed, or one for each of the {self.num_envs} envs.")
            for row, own_seed in enumerate(seed):
                if own_seed is not None:
                    streams[row] = stream_keys(seeding.np_random(int(own_seed))[0], 1)[0]
        return streams

    def step(self, actions: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        networks = self._networks
        restarting = np.flatnonzero(networks.resting)
        if not self._started or (len(restarting) and self.autoreset_mode is AutoresetMode.DISABLED):
            raise gym.error.ResetNeeded("Call reset() before step(), and for envs whose episode has ended.")
        slot = networks.step(spaces.as_integers(actions, "action"))
        info: dict[str, Any] = slot.info()
        played = ~networks.resting
        info.update({f"_{key}": played.copy() for key in info})
        terminated, truncated = slot.terminated, slot.truncated
        ended = terminated | truncated
        if self.autoreset_mode is not AutoresetMode.SAME_STEP:
            if len(restarting):
                networks.restart(restarting)
            networks.resting[:] = ended
        elif ended.any():
            info = self._with_final_step(info, ended)
            networks.restart(np.flatnonzero(ended))
        if self.render_mode is not None:
            self._last_applied = slot.applied.copy()
            if self.render_mode == "human":
                self.render()
        return networks.states.copy(), slot.rewards, terminated, truncated, info

    def _with_final_step(self, info: dict[str, Any], ended: np.ndarray) -> dict[str, Any]:
        final_obs = np.full(self.num_envs, None, dtype=object)
        for row in np.flatnonzero(ended):
            final_obs[row] = self._networks.states[row].copy()
        # A key with an underscore marks the copies that have the entry without it.
        final_info = {key: (ended if key.startswith("_") else value).copy() for key, value in info.items()}
        final = {"final_obs": final_obs, "final_info": final_info}
        return {**info, **final, "_final_obs": ended.copy(), "_final_info": ended.copy()}

    def action_masks(self) -> np.ndarray:
        return self._networks.action_masks()

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        # One window shows the first env.
        rows = range(1 if self.render_mode == "human" else self.num_envs)
        last = self._last_applied
        return tuple(self._renderer.render(self._networks, row, None if last is None else last[row]) for row in rows)

    def close_extras(self, **ignored: object) -> None:
        self._renderer.close()

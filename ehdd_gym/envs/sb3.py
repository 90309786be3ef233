"""The native Stable-Baselines3 vector environment."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

from ehdd_gym.dynamics import Networks, stream_keys
from ehdd_gym.encodings import action_encoding, observation_encoding
from ehdd_gym.envs.render import RENDER_METADATA, Renderer
from ehdd_gym.errors import check_count
from ehdd_gym.registry import ScenarioLike


class EHDDVecEnv(VecEnv):
    """`num_envs` networks in one compiled loop.

    `actions` is `"raw"`, `"discrete"` or `"box"`, and `observations` is `"raw"`, `"scaled"` or `"one-hot"`: the
    encodings of `ehdd_gym.wrappers`, applied to the whole batch. The reward paid is
    (reward − `reward_offset`) · `reward_scale`; both are attributes, at first 0 and 1.
    """

    def __init__(
        self,
        scenario: ScenarioLike | None = None,
        num_envs: int = 1,
        actions: str = "raw",
        observations: str = "raw",
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        **fields: Any,
    ) -> None:
        self._renderer = Renderer(render_mode)
        self._networks = Networks.from_arguments(scenario, num_envs, fields)
        if max_episode_steps is not None:
            self._networks.shorten_episodes(check_count("max_episode_steps", max_episode_steps))
        self.scenario = self._networks.model.scenario
        self.action_encoding = action_encoding(actions, self.scenario)
        self.observation_encoding = observation_encoding(observations, self.scenario)
        self._networks.streams[:] = stream_keys(np.random.default_rng(), num_envs)
        self._started = False
        self._last_applied = np.zeros((num_envs, self.scenario.n_sensors), dtype=np.int64)
        self._actions: Any = None
        self.reward_offset, self.reward_scale = 0.0, 1.0
        self.num_envs, self.render_mode = num_envs, render_mode
        super().__init__(num_envs, self.observation_encoding.space, self.action_encoding.space)
        self.metadata = dict(RENDER_METADATA)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.scenario!r}, num_envs={self.num_envs})"

    def _observe(self) -> np.ndarray:
        return self.observation_encoding.encode(self._networks.states.copy())

    def reset(self) -> np.ndarray:
        networks = self._networks
        starts = [networks.start_states(options) for options in self._options]
        if self._seeds[0] is not None or not self._started:
            # SB3 hands out seed + i, which runs with neighbouring seeds would share. With no seed the first
            # reset draws anew, so that copies made by pickling differ.
            networks.streams[:] = stream_keys(np.random.default_rng(self._seeds[0]), self.num_envs)
        networks.restart()
        self._started = True
        for row, start in enumerate(starts):
            if start is not None:
                networks.states[row] = start[row]
        self._reset_seeds()
        self._reset_options()
        return self._observe()

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        self.action_encoding.check_shape(self._actions, (self.num_envs,))
        slot = self._networks.step(self.action_encoding.decode(self._actions))
        self._last_applied = slot.applied.copy()
        terminated, truncated = slot.terminated, slot.truncated
        infos = slot.infos()
        for info, timed_out in zip(infos, (truncated & ~terminated).tolist(), strict=True):
            info["TimeLimit.truncated"] = timed_out
        ended = terminated | truncated
        if ended.any():
            rows, final = np.flatnonzero(ended), self._observe()
            for row in rows:
                infos[row]["terminal_observation"] = final[row]
            self._networks.restart(rows)
        rewards = (slot.rewards - self.reward_offset) * self.reward_scale
        return self._observe(), rewards.astype(np.float32), ended, infos

    def action_masks(self) -> np.ndarray:
        return self.action_encoding.masks(self._networks.states)

    def _frame(self, row: int) -> Any:
        return self._renderer.render(self._networks, row, self._last_applied[row])

    def get_images(self) -> list[Any]:
        return [self._frame(row) for row in range(self.num_envs)]

    def render(self, mode: str | None = None) -> Any:
        return self._frame(0) if self.render_mode in ("ansi", "human") else super().render(mode)

    def close(self) -> None:
        self._renderer.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        value = getattr(self, attr_name)
        return [value for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        if attr_name == "scenario" or len(list(self._get_indices(indices))) != self.num_envs:
            raise AttributeError("The envs share one fixed scenario and all attributes; make another VecEnv.")
        setattr(self, attr_name, value)

    def env_method(self, method_name: str, *args: object, indices: VecEnvIndices = None, **kwargs: object) -> list[Any]:
        rows = list(self._get_indices(indices))
        if method_name == "action_masks":
            return list(self.action_masks()[rows])
        if method_name == "render":
            return [self._frame(row) for row in rows]
        raise AttributeError(f"The envs have no method {method_name!r} to call one by one.")

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

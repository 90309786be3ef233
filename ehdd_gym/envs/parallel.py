"""The decentralised problem, for PettingZoo."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from pettingzoo import ParallelEnv

from ehdd_gym import spaces
from ehdd_gym.dynamics import Networks, stream_keys
from ehdd_gym.envs.render import RENDER_METADATA, Renderer
from ehdd_gym.errors import InputError


class EHDDParallelEnv(ParallelEnv):
    """Agents `sensor_0`, `sensor_1`, …, on the dynamics of `EHDDEnv` and with its arguments.

    An agent sees `{"observation": [battery, channel level, harvest level], "action_mask": …}` and picks
    its units from `Discrete(K + 1)`. The rewards sum to the network's: each agent gets its own divergence,
    less the price of its own power over an even share of the budget (`"price"`) or an even share of the
    penalty. With `team_reward=True` each gets that sum. `state()` is the single env's observation.
    """

    metadata = {**RENDER_METADATA, "name": "ehdd_v0", "is_parallelizable": True}  # noqa: RUF012

    def __init__(
        self, scenario: Any = None, render_mode: str | None = None, team_reward: bool = False, **arguments: Any
    ) -> None:
        self._renderer = Renderer(render_mode)
        self._networks = Networks.from_arguments(scenario, 1, arguments)
        self._started = False
        self._team_reward = team_reward
        self._last_applied: np.ndarray | None = None
        self.scenario = self._networks.model.scenario
        self.render_mode = render_mode
        self.possible_agents = spaces.agent_names(self.scenario)
        self.agents: list[str] = []
        self.state_space = spaces.observation_space(self.scenario)
        self.observation_spaces = {name: spaces.agent_space(self.scenario) for name in self.possible_agents}
        choices = self.scenario.battery_capacity + 1
        self.action_spaces = {name: gym.spaces.Discrete(choices) for name in self.possible_agents}

    def observation_space(self, agent: str) -> gym.Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space:
        return self.action_spaces[agent]

    def state(self) -> np.ndarray:
        return self._networks.states[0].copy()

    def _observe(self) -> dict[str, Any]:
        if self.render_mode == "human":
            self.render()
        views = spaces.agent_view(self.state().reshape(-1, 3), self.scenario.battery_capacity)
        return {name: {key: rows[n] for key, rows in views.items()} for n, name in enumerate(self.agents)}

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict, dict]:
        start = self._networks.start_states(options)
        # The stream is drawn here and not when the env is made, so that copies made by pickling differ.
        if seed is not None or not self._started:
            self._networks.streams[:] = stream_keys(np.random.default_rng(seed), 1)
        self._networks.restart(states=start)
        self._started = True
        self.agents, self._last_applied = list(self.possible_agents), None
        return self._observe(), {name: {} for name in self.agents}

    def step(self, actions: Mapping[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        agents, model = self.agents, self._networks.model
        if not agents:
            raise gym.error.ResetNeeded("Call reset() before step(), and after an episode ends.")
        if set(actions) != set(agents):
            odd = sorted(map(str, set(actions) ^ set(agents)))
            raise InputError(f"actions: give one for each agent and no other; check {', '.join(odd[:5])}.")
        before = self._networks.states.copy()
        slot = self._networks.step(spaces.as_integers([[actions[name] for name in agents]], "action"))
        self._last_applied = applied = slot.applied[0]
        sampled = slot.sampled_rewards
        divergence = (model.sensor_rewards(before, slot.applied) if sampled is None else sampled)[0]
        power_mw = applied * self.scenario.unit_mw
        penalty = np.full(len(agents), slot.figures[2, 0] / len(agents))
        if self.scenario.constraint == "price":
            penalty += model.multiplier * (power_mw - power_mw.mean())
        rewards = np.full(len(agents), slot.figures[0, 0]) if self._team_reward else divergence - penalty

        shared = slot.info_of(0, slot.figures[:, 0].tolist())
        own = {"divergence": divergence, "penalty": penalty, "power_mw": power_mw, "action": applied}
        own["transmitted"] = slot.transmitted[0]
        infos = {name: shared | {key: own[key][n].item() for key in own} for n, name in enumerate(agents)}
        observations = self._observe()
        terminated, truncated = slot.flags[:2, 0].tolist()
        if terminated or truncated:
            self.agents = []
        by_agent = dict(zip(agents, rewards.tolist(), strict=True))
        return observations, by_agent, dict.fromkeys(agents, terminated), dict.fromkeys(agents, truncated), infos

    def render(self) -> Any:
        return self._renderer.render(self._networks, 0, self._last_applied)

    def close(self) -> None:
        self._renderer.close()

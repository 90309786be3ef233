"""The decentralised problem, for PettingZoo."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from ehdd_gym import spaces
from ehdd_gym.dynamics import Networks, Slot, stream_keys
from ehdd_gym.envs.render import RENDER_METADATA, Renderer
from ehdd_gym.errors import InputError, check_flag
from ehdd_gym.registry import ScenarioLike


class EHDDParallelEnv(ParallelEnv):
    """Agents `sensor_0`, `sensor_1`, …, on the dynamics of `EHDDEnv` and with its arguments.

    An agent sees `{"observation": [battery, channel level, harvest level], "action_mask": …}` and picks
    its units from `Discrete(K + 1)`. The rewards sum to the network's: each agent gets its own divergence,
    or an even share of the detection reward, less the price of its own power over an even share of the budget
    (`"price"`) or an even share of the penalty. With `team_reward=True` each gets that sum.
    `state()` is the single env's observation.
    """

    metadata = {**RENDER_METADATA, "name": "ehdd_v0", "is_parallelizable": True}  # noqa: RUF012

    def __init__(
        self,
        scenario: ScenarioLike | None = None,
        render_mode: str | None = None,
        team_reward: bool = False,
        **fields: Any,
    ) -> None:
        check_flag("team_reward", team_reward)
        self._renderer = Renderer(render_mode)
        self._networks = Networks.from_arguments(scenario, 1, fields)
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

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.scenario!r})"

    def observation_space(self, agent: str) -> gym.Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space:
        return self.action_spaces[agent]

    def state(self) -> np.ndarray:
        return self._networks.states[0].copy()

    def _observe(self) -> dict[str, Any]:
        if self.render_mode == "human":
            self.render()
        state = self.state()
        most_units = self._networks.model.most_units(state)
        views = spaces.agent_view(spaces.by_sensor(state), most_units, self.scenario.battery_capacity)
        return {name: {key: rows[sensor] for key, rows in views.items()} for sensor, name in enumerate(self.agents)}

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict, dict]:
        # PettingZoo's own tests pass this to see that options are taken.
        start = self._networks.start_states(None if options and list(options) == ["options"] else options)
        # The stream is drawn here and not when the env is made, so that copies made by pickling differ.
        if seed is not None or not self._started:
            self._networks.streams[:] = stream_keys(np.random.default_rng(seed), 1)
        self._networks.restart(states=start)
        self._started = True
        self.agents, self._last_applied = list(self.possible_agents), None
        return self._observe(), {name: {} for name in self.agents}

    def step(self, actions: Mapping[str, ArrayLike]) -> tuple[dict, dict, dict, dict, dict]:
        agents = self.agents
        if not agents:
            raise gym.error.ResetNeeded("Call reset() before step(), and after an episode ends.")
        if set(actions) != set(agents):
            odd = sorted(map(str, set(actions) ^ set(agents)))
            raise InputError(f"actions: give one for each agent and no other; check {', '.join(odd[:5])}.")
        before = self._networks.states.copy()
        slot = self._networks.step(spaces.as_integers([[actions[name] for name in agents]], "action"))
        self._last_applied = slot.applied[0]
        team_reward, terminated, truncated, team_info = slot.of_only_network()
        own = self._own_figures(before, slot, team_info["penalty"])
        rewards, infos = {}, {}
        for sensor, name in enumerate(agents):
            infos[name] = info = team_info | {key: by_sensor[sensor].item() for key, by_sensor in own.items()}
            rewards[name] = team_reward if self._team_reward else info["divergence"] - info["penalty"]
        observations = self._observe()
        if terminated or truncated:
            self.agents = []
        return observations, rewards, dict.fromkeys(agents, terminated), dict.fromkeys(agents, truncated), infos

    def _own_figures(self, states_before: np.ndarray, slot: Slot, team_penalty: float) -> dict[str, np.ndarray]:
        """The entries of the info that differ by sensor."""
        model, n_sensors = self._networks.model, self.scenario.n_sensors
        divergence = slot.sampled_rewards
        if divergence is None:
            divergence = model.slot_reward.of_sensors(spaces.split_states(states_before).channel_levels, slot.applied)
        power_mw = slot.applied[0] * self.scenario.unit_mw
        penalty = np.full(n_sensors, team_penalty / n_sensors)
        if self.scenario.constraint == "price":
            penalty += model.multiplier * (power_mw - power_mw.mean())
        return {
            "divergence": divergence[0],
            "penalty": penalty,
            "power_mw": power_mw,
            "action": slot.applied[0],
            "transmitted": slot.transmitted[0],
        }

    def render(self) -> Any:
        return self._renderer.render(self._networks, 0, self._last_applied)

    def close(self) -> None:
        self._renderer.close()

"""Reads whatever a user calls an env into a `Target`: the scenario, and the layers around it."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import create_empty_array

from ehdd_gym import spaces
from ehdd_gym.dynamics import episode_slots
from ehdd_gym.envs import nesting
from ehdd_gym.errors import ChangedProblemWarning, InputError, warn
from ehdd_gym.registry import make_own_env, make_scenario, own_spec
from ehdd_gym.scenario import Scenario, differing_fields
from ehdd_gym.traces import Trace
from ehdd_gym.wrappers.multiplier import LearntMultiplier
from solvers.adapters.arrays import as_array, map_arrays
from solvers.adapters.layers import Layer, Part, describe, names_of, space_of
from solvers.core.hints import EnvLike
from solvers.core.notes import join_notes

Stack = tuple[Layer, ...]  # From the inside out.

SIDES = (Part.OBSERVATIONS, Part.ACTIONS)
_PART_NAMES = {Part.REWARDS: "the rewards", Part.ACTIONS: "the actions", Part.DYNAMICS: "the start or the dynamics"}
_FIELDS_FOR = {
    Part.REWARDS: 'reward_table sets the reward, and constraint="price" with a multiplier charges for power',
    Part.ACTIONS: 'constraint="hard" trims actions to power_budget_mw',
    Part.DYNAMICS: "battery_capacity, wake_cost_units, leakage, harvest_units, harvest_matrix, shared_harvest, "
    "mean_gain, doppler and channel_matrix set the dynamics",
}
_ANOTHER_PROBLEM = Part.ACTIONS | Part.DYNAMICS


def _changes_by(layers: list[Layer], consequence: str) -> str:
    parts = [part for part in _PART_NAMES if any(part in layer.may_change for layer in layers)]
    return (
        f"{names_of(layers)} may change {', '.join(_PART_NAMES[part] for part in parts)}. {consequence} "
        f"A change made by a scenario field stays exact: {'; '.join(_FIELDS_FOR[part] for part in parts)}."
    )


class Replayed(NamedTuple):
    """The env options that drive the harvest from a trace."""

    trace: Trace
    shared_sun: bool


@dataclass(frozen=True)
class Target:
    """`stacks` has the layers of each of the env's copies; an env with no copies has one."""

    scenario: Scenario
    env: Any = None
    stacks: tuple[Stack, ...] = ((),)
    spaces: Mapping[Part, gym.Space] = field(default_factory=dict)  # outermost; the raw ones if left out
    replay: Replayed | None = None
    time_limit_note: str = ""
    samples_reward: bool = False  # in any copy. That changes no value, but it does change what an agent learns from.
    learns_multiplier: bool = False  # whether any copy is behind `DualAscent`
    is_yardstick: bool = False  # whether our policies see the true state on it, as the reference rows do

    @property
    def layers(self) -> list[Layer]:
        """Those of every copy, each once."""
        return list(dict.fromkeys(layer for stack in self.stacks for layer in stack))

    @property
    def unknown(self) -> list[Layer]:
        return [layer for layer in self.layers if not layer.is_known]

    @property
    def may_play_differently(self) -> bool:
        """Whether the env may be another problem than its scenario. A map is a part of the policy, and is no change."""
        return any(layer.may_change & _ANOTHER_PROBLEM for layer in self.layers if not layer.is_map)

    @property
    def hidden_by(self) -> str:
        """The names of the layers that may show another state than the true one."""
        return names_of(layer for layer in self.layers if Part.OBSERVATIONS in layer.may_change)

    @property
    def actions_changed_by(self) -> str:
        return names_of(layer for layer in self.layers if Part.ACTIONS in layer.may_change)

    def as_yardstick(self) -> "Target":
        """The env on which the reference policies are scored."""
        if self.may_play_differently:
            return replace(self, is_yardstick=True)
        return replace(self, env=None, stacks=((),), spaces={})

    @property
    def multiplier_note(self) -> str:
        """Where an agent learns to keep the mean power, and is scored on another problem, a note that says so."""
        if not self.learns_multiplier or self.scenario.constraint == "mean":
            return ""
        return (
            f'DualAscent trains for a limit on the mean power, but this is scored under constraint="'
            f'{self.scenario.constraint}". Set constraint="mean" to score that problem.'
        )

    def space(self, side: Part) -> gym.Space:
        return self.spaces[side] if self.spaces else raw_spaces(self.scenario)[side]

    def describe_changes(self, consequence: str = "Values are counted in the scenario's own reward.") -> str:
        """Names the layers that may change the problem, and what follows from that. Empty if there are none."""
        changing = [layer for layer in self.layers if layer.may_change & ~Part.OBSERVATIONS and not layer.is_map]
        return _changes_by(changing, consequence) if changing else ""

    def warn_of_changes(self, *consequence: str) -> str:
        """Gives `describe_changes` as a warning too."""
        if message := self.describe_changes(*consequence):
            warn(message, ChangedProblemWarning)
        return message

    def scenario_alone(self) -> tuple[Scenario, str]:
        """For a solver or a recipe, which sees only the scenario: that, and a note on what it leaves out."""
        if changing := [layer for layer in self.layers if layer.may_change & _ANOTHER_PROBLEM]:
            consequence = (
                "A solver or a recipe sees only the scenario, and so would solve another problem. If you mean that "
                "one, pass env.unwrapped.scenario."
            )
            raise InputError(f"env: {_changes_by(changing, consequence)}")
        hidden = f"This result is for the true state, and not what {self.hidden_by} shows." if self.hidden_by else ""
        replay = "The replayed trace is left out: this result is for the scenario's chain." if self.replay else ""
        return self.scenario, join_notes(self.warn_of_changes(), hidden, replay, self.time_limit_note)


def raw_spaces(scenario: Scenario) -> dict[Part, gym.Space]:
    return {Part.OBSERVATIONS: spaces.observation_space(scenario), Part.ACTIONS: spaces.action_space(scenario)}


def _same_replay(first: Replayed | None, second: Replayed | None) -> bool:
    if first is None or second is None:
        return first is second
    same_options = len({(own.shared_sun, own.trace.step_s, own.trace.start_s) for own in (first, second)}) == 1
    return same_options and np.array_equal(first.trace.values, second.trace.values, equal_nan=True)


def inspect_env(env: EnvLike) -> Target:
    """It changes nothing, and warns of nothing."""
    if (spec := own_spec(env)) is not None:
        env = make_own_env(spec)
    if isinstance(env, Scenario | Mapping | str | os.PathLike):
        return Target(make_scenario(env))
    layers = nesting.layers_of(env)
    inside = _inspect_copies(layers[0]) if nesting.holds_copies(layers[0]) else _inspect_base(layers[0])
    added: list[Layer] = []
    outer_spaces = {side: inside.space(side) for side in SIDES}
    for layer in layers:
        added += describe(layer, outer_spaces)
        if not nesting.is_pettingzoo_env(layer):
            outer_spaces = {side: space_of(layer, side) for side in SIDES}
    return Target(
        inside.scenario,
        env,
        stacks=tuple((*stack, *added) for stack in inside.stacks),
        spaces=outer_spaces,
        replay=inside.replay,
        time_limit_note=inside.time_limit_note or _time_limit_note(layers, inside.scenario),
        samples_reward=inside.samples_reward,
        learns_multiplier=inside.learns_multiplier or any(isinstance(own, LearntMultiplier) for own in layers),
    )


def _inspect_base(base: Any) -> Target:
    networks = nesting.networks_of(base)
    if networks is None:
        library = type(base).__module__.partition(".")[0]
        way_round = (
            f" Pass the Gymnasium env that {library} was given, and the agent as a function of its observations."
        )
        raise InputError(
            f"env: give an EHDD env, a Scenario, a registered id or a TOML path, not {type(base).__name__}."
            + (way_round if library in ("tianshou", "skrl", "torchrl") else "")
        )
    replay = Replayed(networks.replay.trace, networks.replay.shared_sun) if networks.replay else None
    return Target(networks.model.scenario, replay=replay, samples_reward=networks.samples_reward)


def is_readable(env: Any) -> bool:
    """Whether it is an EHDD env, whose workers are not closed."""
    try:
        return bool(inspect_env(env))
    except InputError:
        return False


def _in_dtypes_of(space: gym.Space, encoder: Callable[[Any], Any], observations: Any) -> Any:
    def cast(blank: np.ndarray, part: Any) -> np.ndarray:
        return as_array(part).astype(blank.dtype).reshape(len(part), *blank.shape[1:])

    return map_arrays(cast, create_empty_array(space), encoder(observations))


def _inspect_copy(copy: gym.Env, is_in_worker: bool) -> Target:
    """Without the env itself. A worker's maps stay where they are, and so have to be played."""
    target = inspect_env(copy)
    layers = list(target.stacks[0])
    if is_in_worker:
        layers = [replace(own, wrapper=None, encoder=None, decoder=None) if own.is_map else own for own in layers]
    encoders = [place for place, layer in enumerate(layers) if layer.encoder]
    if encoders and (last := layers[encoders[-1]]).is_map and last.encoder:
        # A vector env writes what a copy shows into an array of the space's own type.
        encoder = partial(_in_dtypes_of, target.space(Part.OBSERVATIONS), last.encoder)
        layers[encoders[-1]] = replace(last, encoder=encoder)
    return replace(target, env=None, stacks=(tuple(layers),))


def _inspect_copies(core: Any) -> Target:
    if nesting.has_workers(core):
        nesting.check_workers(core)
    copies = nesting.visit_copies(core, _inspect_copy, nesting.has_workers(core))
    first = copies[0]
    for other in copies[1:]:
        if changes := differing_fields(first.scenario, other.scenario):
            raise InputError(f"env: its copies have different scenarios ({changes}). Pass one of them.")
        if not _same_replay(first.replay, other.replay):
            raise InputError("env: its copies differ in their replay. Pass one of them.")
    stacks = tuple(copy.stacks[0] for copy in copies)
    time_limit_note = max(copy.time_limit_note for copy in copies)
    samples_reward = any(copy.samples_reward for copy in copies)
    learns = any(copy.learns_multiplier for copy in copies)
    return Target(first.scenario, None, stacks, first.spaces, first.replay, time_limit_note, samples_reward, learns)


def _time_limit_note(layers: list[Any], scenario: Scenario) -> str:
    """A truncation is no part of the problem, but a user who sums a short episode would get another number."""
    networks = nesting.networks_of(layers[0])
    limits = [networks.horizon] if networks else []
    # Only an env from `gym.make` has a spec, which is where a limit can be read.
    specs = [layer.spec for layer in layers if type(layer) is gym.wrappers.TimeLimit]
    limits += [(spec.max_episode_steps or 0) if spec else 0 for spec in specs]
    if all(limit >= episode_slots(scenario.discount) for limit in limits):
        return ""
    return "The time limit is left out: a value counts the slots after a truncation too."

"""Sets a policy against an env, and refuses one that does not fit. Nothing of the user's is called yet."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gymnasium.spaces import Discrete

from ehdd_gym import spaces
from ehdd_gym.errors import InputError
from solvers.adapters import sb3
from solvers.adapters.actors import Actor, AgentActor, OwnActor, TeamActor, View
from solvers.adapters.caller import Caller
from solvers.adapters.layers import Layer, Part
from solvers.adapters.target import Target, names_of
from solvers.adapters.training_env import check_sizes, supplied_by_training, view_of_one_sensor
from solvers.core.hints import PolicyLike
from solvers.core.policy import Policy

LIST_IS_A_TEAM = (
    "A list or dict is taken as a team, with one policy for each sensor. To score several seeds, pass them one by "
    'one, or give each a name of its own: compare(env, {"seed 0": first, "seed 1": second}).'
)


@dataclass(frozen=True)
class Pairing:
    """`actor` holds the user's own agents, so it is only ever called through an `Isolation`."""

    actor: Actor
    target: Target
    reads_states: bool  # It needs no encoding, as our own policies and teams do not.
    reason_to_play: str = ""  # Why the model cannot stand in for the env's layers, if it cannot.
    note: str = ""
    warning: str = ""  # about a model's training env


def pair(policy: PolicyLike, target: Target, deterministic: bool = True, reason_to_play: str = "") -> Pairing:
    """With a `reason_to_play`, the env is played even if all its layers are known."""
    policy = sb3.uncompiled(policy)
    owner: Any = getattr(policy, "__self__", None)
    if (isinstance(owner, Policy) or sb3.network_of(owner) is not None) and policy == owner.predict:
        policy = owner
    if isinstance(policy, Policy) and getattr(policy.predict, "__func__", None) is Policy.predict:
        check_sizes(policy.scenario, target.scenario, "was made for")
        sampled = None if deterministic else policy.sampling_agent()
        actor = OwnActor(policy) if sampled is None else pair(sampled, Target(policy.scenario), False).actor
        return _pair_on_states(actor, target, reason_to_play)
    if isinstance(policy, list | tuple | Mapping):
        try:
            team = _team(policy, target, deterministic)
        except InputError as error:
            raise InputError(f"{error} {LIST_IS_A_TEAM}") from None
        return _pair_on_states(team, target, reason_to_play)
    return _pair_agent(policy, target, deterministic, reason_to_play)


def _check_copies_alike(stacks: list[list[Layer]]) -> None:
    if len(names := sorted({names_of(stack) or "none" for stack in stacks})) > 1:
        raise InputError(f"env: its copies have different wrappers ({' against '.join(names)}). Pass one of them.")


def _acts_through(target: Target) -> str:
    return f"it acts through {names_of(target.unknown)}" if target.unknown else "the copies differ"


def _pair_on_states(actor: Actor, target: Target, reason_to_play: str) -> Pairing:
    _check_copies_alike([[layer for layer in stack if layer.may_change_problem] for stack in target.stacks])
    note = f"This policy reads the true state, and not what {target.bypassed} shows." if target.bypassed else ""
    return Pairing(actor, target, True, _acts_through(target) if target.may_play_differently else reason_to_play, note)


def _team(agents: Any, target: Target, deterministic: bool) -> TeamActor:
    scenario, names = target.scenario, spaces.agent_names(target.scenario)
    if len(agents) != len(names) or (isinstance(agents, Mapping) and set(agents) != set(names)):
        raise InputError(f"policy: give {len(names)} per-sensor policies, as a list or keyed 'sensor_0', ….")
    callers, views = [], []
    for agent in map(sb3.uncompiled, [agents[name] for name in names] if isinstance(agents, Mapping) else agents):
        views.append(view := view_of_one_sensor(agent, scenario))
        space = view.action_encoding.space if view and view.action_encoding else Discrete(scenario.battery_capacity + 1)
        callers.append(Caller(agent, space, deterministic))
    return TeamActor(callers, views, scenario)


def _check_spaces(agent: Any, target: Target, supplied: tuple[Layer, ...]) -> None:
    for side, name in ((Part.OBSERVATIONS, "observation_space"), (Part.ACTIONS, "action_space")):
        own, is_supplied = getattr(agent, name, None), any(side in layer.encodes for layer in supplied)
        if own is not None and not is_supplied and not sb3.same_space(own, target.space(side)):
            raise InputError(
                f"policy: its {name} is {own}, but the env's is {target.space(side)}. "
                "Pass an env of the same size, behind the wrappers that it was trained behind."
            )


def _pair_agent(agent: Any, passed: Target, deterministic: bool, reason_to_play: str) -> Pairing:
    _check_copies_alike([list(stack) for stack in passed.stacks])
    supplied = supplied_by_training(agent, passed)
    _check_spaces(agent, passed, supplied.layers)
    target, note, warning = passed, "", supplied.warning
    if supplied.stand_in:
        target, warning = supplied.stand_in, supplied.stand_in.describe_changes()
        _check_copies_alike([list(stack) for stack in target.stacks])
        note = f"The model's training env is used in place of this one, which lacks {names_of(supplied.layers)}."
    # Known copies can still differ, in their running statistics.
    if target.unknown or len(target.stacks) > 1:
        reason_to_play = _acts_through(target)
    above_env = () if supplied.stand_in else supplied.layers
    view = View(above_env if reason_to_play else (*target.stacks[0], *above_env))
    space = view.action_encoding.space if view.action_encoding else target.space(Part.ACTIONS)
    actor = AgentActor(Caller(agent, space, deterministic), view, target.scenario)
    return Pairing(actor, target, False, reason_to_play, note, warning)

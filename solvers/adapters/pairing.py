"""Sets a policy against an env, and refuses one that does not fit. Nothing of the user's is called yet."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from gymnasium.spaces import Discrete

from ehdd_gym import spaces
from ehdd_gym.envs import nesting
from ehdd_gym.errors import InputError, UnplayableError
from solvers.adapters import sb3
from solvers.adapters.actors import Actor, AgentActor, StateActor, TeamActor
from solvers.adapters.caller import Caller
from solvers.adapters.layers import Part, names_of
from solvers.adapters.target import Stack, Target
from solvers.adapters.training_env import Supplied, check_sizes, supplied_by_training, view_of_one_sensor
from solvers.adapters.view import View
from solvers.core.hints import PolicyLike
from solvers.core.policy import Policy

LIST_IS_A_TEAM = (
    "A list or dict is taken as a team, with one policy for each sensor. To score several seeds, pass them one by "
    'one, or give each a name of its own: compare(env, {"seed 0": first, "seed 1": second}).'
)


class Pairing(NamedTuple):
    actor: Actor
    reason_to_play: str  # Why the model cannot stand in for the env's layers, if it cannot.
    supplied: Supplied = Supplied()


def pair(policy: PolicyLike, target: Target, deterministic: bool) -> Pairing:
    policy = sb3.uncompiled(policy)
    owner: Any = getattr(policy, "__self__", None)
    if (isinstance(owner, Policy) or sb3.network_of(owner) is not None) and policy == owner.predict:
        policy = owner
    if nesting.is_pettingzoo_env(target.env) and target.unknown:
        raise UnplayableError(
            f"env: cannot see through {names_of(target.unknown)} on a PettingZoo env. Pass ehdd_gym.parallel_env "
            "as it comes, and make the change inside each policy; or make it in a wrapper of the single env."
        )
    if isinstance(policy, Policy) and getattr(policy.predict, "__func__", None) is Policy.predict:
        check_sizes(policy.scenario, target.scenario, "was made for")
        sampled = None if deterministic else policy.sampling_agent()
        return _on_states(policy if sampled is None else pair(sampled, Target(policy.scenario), False).actor, target)
    if isinstance(policy, list | tuple | Mapping):
        return _on_states(_team(policy, target, deterministic), target)
    return _on_observations(policy, target, deterministic)


def _reason_to_play(target: Target, stacks: list[Stack]) -> str:
    """`stacks` has those layers of each copy that matter to the policy."""
    if len(names := sorted({names_of(stack) or "none" for stack in stacks})) > 1:
        raise InputError(f"env: its copies have different wrappers ({' against '.join(names)}). Pass one of them.")
    if played := [layer for layer in target.unknown if layer.wrapper is None]:
        return f"it acts through {names_of(played)}"
    # Known copies can still differ, in their running statistics.
    return "the copies differ" if len(set(stacks)) > 1 else ""


def _on_states(inner: Policy | Actor, target: Target) -> Pairing:
    if encodings := [layer for layer in target.unknown if Part.ACTIONS in layer.new_spaces]:
        raise UnplayableError(
            f"policy: gives units, and how to ask for those through {names_of(encodings)} is not known. "
            "Pass the env inside that wrapper, or the scenario."
        )
    reason = _reason_to_play(target, [tuple(own for own in stack if not own.is_known) for stack in target.stacks])
    return Pairing(StateActor(inner, target.stacks[0], target.is_yardstick), reason)


def _team(agents: Any, target: Target, deterministic: bool) -> TeamActor:
    scenario, names, callers, views = target.scenario, spaces.agent_names(target.scenario), [], []
    try:
        if len(agents) != len(names) or (isinstance(agents, Mapping) and set(agents) != set(names)):
            raise InputError(f"policy: give {len(names)} per-sensor policies, as a list or keyed 'sensor_0', ….")
        for agent in map(sb3.uncompiled, [agents[name] for name in names] if isinstance(agents, Mapping) else agents):
            views.append(view := view_of_one_sensor(agent, scenario))
            encoding = view and view.action_encoding
            space = encoding.space if encoding else Discrete(scenario.battery_capacity + 1)
            callers.append(Caller(agent, space, deterministic, view.layers if view else ()))
    except InputError as error:
        raise InputError(f"{error} {LIST_IS_A_TEAM}") from None
    return TeamActor(callers, views, scenario)


def _on_observations(agent: Any, target: Target, deterministic: bool) -> Pairing:
    reason, supplied = _reason_to_play(target, list(target.stacks)), supplied_by_training(agent, target)
    own_spaces: dict[Part, Any] = {}
    for side, name in ((Part.OBSERVATIONS, "observation_space"), (Part.ACTIONS, "action_space")):
        own, is_supplied = getattr(agent, name, None), any(side in layer.encodes for layer in supplied.stacks[0])
        own_spaces[side] = own if is_supplied else target.space(side)
        if own is not None and not sb3.same_space(own, own_spaces[side]):
            raise InputError(
                f"policy: its {name} is {own}, but the env's is {target.space(side)}. "
                "Pass an env of the same size, behind the wrappers that it was trained behind."
            )
    layers = [*target.layers, *supplied.stacks[0]]
    if (blank := [layer for layer in layers if layer.has_seen_no_data]) and not sb3.is_yet_to_learn(agent):
        raise InputError(
            f"env: its {names_of(blank)} has seen no observations, so it lacks the statistics that the policy was "
            "trained with. Load those, as with VecNormalize.load, or pass the env that it was trained on."
        )
    caller = Caller(agent, own_spaces[Part.ACTIONS], deterministic, layers)
    if "action_masks" in caller.keywords and (own := [one for one in layers if hasattr(one.wrapper, "action_masks")]):
        reason = reason or f"its masks come from {names_of(own)}"
    return Pairing(
        AgentActor(caller, View(target.stacks[0]), View(supplied.stacks[0]), target.scenario), reason, supplied
    )

"""Sets a policy against an env, and decides whether the model can stand in for that env.

It can only if every layer between the policy and the model is known. Otherwise the env itself is played.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ehdd_gym import spaces
from ehdd_gym.errors import ChangedProblemWarning, InputError, warn
from ehdd_gym.model import Model, build_model
from solvers.adapters.layers import Layer, Part
from solvers.adapters.target import Target, names_of
from solvers.core.hints import PolicyLike
from solvers.core.notes import join_notes
from solvers.core.policy import Policy
from solvers.evaluation import sb3
from solvers.evaluation.actors import Actor, AgentActor, Member, OwnActor, TeamActor, View
from solvers.evaluation.caller import Caller
from solvers.evaluation.exact import chain_of
from solvers.evaluation.training_env import check_sizes, supplied_by_training, view_of_one_sensor
from solvers.occupancy.chain import PolicyChain

ON_OWN_REWARD = "Values are those of play on this env, counted in the scenario's own reward."


@dataclass(frozen=True)
class Matchup:
    """With `is_played`, `target.env` has to be stepped; otherwise `actor.act` on the model is all there is to it."""

    actor: Actor
    target: Target
    is_played: bool
    reads_states: bool  # It needs no encoding, as our own policies and teams do not.
    note: str = ""
    warning: str = ""  # The part of the note that is about a model's training env.

    @property
    def model(self) -> Model:
        return build_model(self.target.scenario)

    @property
    def chain(self) -> PolicyChain:
        """Only for a policy that is a fixed rule on the state. It can be large, and lasts as long as the matchup."""
        # Python 3.11's cached_property has one lock for all objects, so rows scored side by side would take turns.
        if "_chain" not in vars(self):
            vars(self)["_chain"] = chain_of(self.model, self.actor)
        return vars(self)["_chain"]

    @property
    def reason_played(self) -> str:
        return f"it acts through {names_of(self.target.unknown)}" if self.target.unknown else "the copies differ"

    def warn(self) -> None:
        if self.warning:
            warn(self.warning, ChangedProblemWarning)


def match(policy: PolicyLike, target: Target, deterministic: bool = True, seed: int = 0) -> Matchup:
    """Refuses a policy that does not fit the env."""
    if isinstance(policy, Policy) and getattr(policy.predict, "__func__", None) is Policy.predict:
        check_sizes(policy.scenario, target.scenario, "was made for")
        sampled = None if deterministic else policy.sampling_agent()
        actor = OwnActor(policy, seed) if sampled is None else match(sampled, Target(policy.scenario), False).actor
        return _match_on_states(actor, target)
    if isinstance(policy, list | tuple | Mapping):
        return _match_on_states(_team(policy, target, deterministic), target)
    return _match_agent(Caller(policy, deterministic), target)


def _check_copies_alike(stacks: list[list[Layer]]) -> None:
    if len(names := sorted({names_of(stack) or "none" for stack in stacks})) > 1:
        raise InputError(f"env: its copies have different wrappers ({' against '.join(names)}). Pass one of them.")


def _note_on_env(target: Target, is_played: bool) -> str:
    return join_notes(target.describe_changes(ON_OWN_REWARD), "" if is_played else target.time_limit_note)


def _match_on_states(actor: Actor, target: Target) -> Matchup:
    _check_copies_alike([[layer for layer in stack if layer.may_change_problem] for stack in target.stacks])
    bypassed = [layer for layer in target.unknown if not layer.may_change_problem]
    bypass = f"This policy reads the true state, and not what {names_of(bypassed)} shows." if bypassed else ""
    is_played = target.may_play_differently
    return Matchup(actor, target, is_played, True, join_notes(_note_on_env(target, is_played), bypass))


def _team(agents: Any, target: Target, deterministic: bool) -> TeamActor:
    names = spaces.agent_names(target.scenario)
    if len(agents) != len(names) or (isinstance(agents, Mapping) and set(agents) != set(names)):
        raise InputError(f"policy: give {len(names)} per-sensor policies, as a list or keyed 'sensor_0', ….")
    in_order = [agents[name] for name in names] if isinstance(agents, Mapping) else agents
    members = [Member(Caller(agent, deterministic), view_of_one_sensor(agent, target.scenario)) for agent in in_order]
    return TeamActor(members, target.scenario)


def _check_spaces(agent: Any, target: Target, supplied: tuple[Layer, ...]) -> None:
    for side, name in ((Part.OBSERVATIONS, "observation_space"), (Part.ACTIONS, "action_space")):
        own, is_supplied = getattr(agent, name, None), any(side in layer.encodes for layer in supplied)
        if own is not None and not is_supplied and not sb3.same_space(own, target.space(side)):
            raise InputError(
                f"policy: its {name} is {own}, but the env's is {target.space(side)}. "
                "Pass an env of the same size, behind the wrappers that it was trained behind."
            )


def _match_agent(caller: Caller, passed: Target) -> Matchup:
    _check_copies_alike([list(stack) for stack in passed.stacks])
    supplied = supplied_by_training(caller.agent, passed)
    _check_spaces(caller.agent, passed, supplied.layers)
    if supplied.stand_in:
        target, view, is_played = supplied.stand_in, View(), True
        _check_copies_alike([list(stack) for stack in target.stacks])
        warning = target.describe_changes(ON_OWN_REWARD)
        note = f"The model's training env is played in place of this one, which lacks {names_of(supplied.layers)}."
    else:
        # Known copies can still differ, in their running statistics.
        target, is_played = passed, bool(passed.unknown) or len(passed.stacks) > 1
        view = View(supplied.layers if is_played else (*passed.stacks[0], *supplied.layers))
        warning, note = supplied.warning, _note_on_env(target, is_played)
    actor = AgentActor(caller, view, target.scenario)
    return Matchup(actor, target, is_played, False, join_notes(note, warning), warning)

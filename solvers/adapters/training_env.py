"""What a model's training env adds to the env that it is scored on.

The env that is passed is the one that is scored. The training env supplies only the encodings that the passed
one lacks, and where the two conflict the model is refused.
"""

from typing import Any, NamedTuple

from gymnasium.spaces import Box, Discrete, MultiDiscrete

from ehdd_gym import spaces
from ehdd_gym.errors import InputError
from ehdd_gym.scenario import Scenario, differing_fields
from solvers.adapters import sb3
from solvers.adapters.layers import Layer, Part, names_of
from solvers.adapters.target import SIDES, Stack, Target, inspect_env, is_readable
from solvers.adapters.view import View
from solvers.core.policy import Policy

_AS_A_FUNCTION = "lambda observations: model.predict(observations, deterministic=True)[0]"
REMEDY = (
    "Pass an env behind the wrappers that it was trained behind, with their statistics, such as model.get_env(). "
    f"To score it on this env regardless, pass {_AS_A_FUNCTION}."
)


class Supplied(NamedTuple):
    """`stacks` has the layers that go on top of the passed env, from each copy of the training env."""

    stacks: tuple[Stack, ...] = ((),)
    warning: str = ""


def check_sizes(own: Scenario, scenario: Scenario, relation: str) -> None:
    if (own.n_sensors, own.sensor_shape) != (scenario.n_sensors, scenario.sensor_shape):
        raise InputError(
            f"policy: {relation} other spaces ({differing_fields(own, scenario)}). "
            "Use it on its own scenario, or make one for this env."
        )


def training_target(agent: Any) -> Target | None:
    """None if the agent has no training env, or one that cannot be read, as when its workers are closed."""
    env: Any = agent.get_env() if sb3.is_model(agent) else None
    return inspect_env(env) if is_readable(env) else None


def _missing_encodings(trained: Stack, passed: Stack) -> Stack | None:
    """The encodings of `trained` that `passed` lacks, or None if the two conflict."""
    missing: list[Layer] = []
    for side in SIDES:
        wanted, offered = ([layer for layer in stack if side in layer.encodes] for stack in (trained, passed))
        lacking = [layer for layer in wanted if layer not in offered]
        extra = [layer for layer in offered if layer not in wanted]
        # A layer that keeps the space, such as noise, is a test and no rival, unless it is an encoding by design.
        lacks_own = any(not layer.is_known for layer in lacking)
        has_rival = any(layer.is_encoding or lacks_own or (lacking and layer.new_spaces) for layer in extra)
        if has_rival or wanted[len(wanted) - len(lacking) :] != lacking:
            return None
        missing += lacking
    return tuple(missing)


def supplied_by_training(agent: Any, target: Target) -> Supplied:
    if (sb3.is_model(agent) and agent.get_env() is target.env) or (trained := training_target(agent)) is None:
        return Supplied()
    check_sizes(trained.scenario, target.scenario, "was trained on")
    # Copies of the training env may differ in their statistics, and any one of them will do.
    by_copy = [_missing_encodings(stack, target.stacks[0]) for stack in trained.stacks]
    fitting = tuple(missing for missing in by_copy if missing is not None)
    if not fitting:
        behind = names_of(layer for layer in trained.layers if layer.encodes) or "no encoding"
        raise InputError(f"policy: was trained behind {behind}, which conflicts with this env's encoding. {REMEDY}")
    missing = min(fitting, key=len)
    if missing and (len(set(fitting)) > 1 or not all(own.is_known or own.wrapper for own in missing)):
        raise InputError(f"policy: was trained behind {names_of(missing)}, which this env lacks. {REMEDY}")
    dropped = [
        layer
        for layer in trained.unknown
        if not layer.encodes and layer.may_change is not Part.REWARDS and layer not in target.layers
    ]
    warning = f"The model was trained behind {names_of(dropped)}, which this env lacks, and is scored without that."
    return Supplied(fitting if missing else ((),), warning if dropped else "")


def view_of_one_sensor(agent: Any, scenario: Scenario) -> View | None:
    """How a member of a team sees its sensor: through a view of the bare state, or (None) as the multi-agent dict."""
    own_space, trained = getattr(agent, "observation_space", None), training_target(agent)
    made_for = agent.scenario if isinstance(agent, Policy) else trained and trained.scenario
    if made_for:
        if (made_for.n_sensors, made_for.sensor_shape) != (1, scenario.sensor_shape):
            raise InputError(
                "policy: a sensor's policy must be made for n_sensors=1, with this battery and these levels."
            )
        if trained is None:
            return View()
        if not trained.unknown and len(set(trained.stacks)) == 1:
            return View(trained.stacks[0])
    elif own_space is None:
        return None
    elif _picks_units(agent, scenario):
        agent_space = spaces.agent_space(scenario)
        if own_space == agent_space:
            return None
        if _holds_bare_states(own_space, scenario):
            return View()
    raise InputError(
        "policy: a sensor's model was trained behind wrappers that cannot be seen through here. In its place, pass "
        'a function that encodes seen["observation"] as in training, calls the model and returns units.'
    )


def _picks_units(agent: Any, scenario: Scenario) -> bool:
    choices = scenario.battery_capacity + 1
    space = getattr(agent, "action_space", Discrete(choices))
    return space == Discrete(choices) or sb3.same_space(space, MultiDiscrete([choices]))


def _holds_bare_states(space: object, scenario: Scenario) -> bool:
    if isinstance(space, Box):
        return space.low.tolist() == [0, 0, 0] and (space.high + 1).tolist() == list(scenario.sensor_shape)
    return sb3.same_space(space, MultiDiscrete(list(scenario.sensor_shape)))

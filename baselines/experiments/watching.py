"""What we can see of a user's training: its steps, and the envs that it takes them on."""

import copy
import inspect
from typing import Any

import gymnasium as gym

from ehdd_gym.dynamics import StepCount
from ehdd_gym.envs.nesting import is_env
from ehdd_gym.errors import InputError
from solvers.adapters.target import Target, inspect_env, is_readable
from solvers.adapters.training_env import training_target
from solvers.core.policy import Policy


def _stepping_envs() -> list[Any]:
    """Return the envs within whose `step` we are, from the inside out, unless it was a recipe that called it.

    Gymnasium gives an env no link to its wrappers, so they are found among its callers.
    """
    envs, frame = [], inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("baselines.agents."):
            return []
        if is_env(owner := frame.f_locals.get("self")):
            envs.append(owner)
        frame = frame.f_back
    return envs


def _encodings(target: Target) -> tuple[str, ...]:
    return tuple(sorted(layer.name for layer in target.stacks[0] if layer.encodes))


class Watch(StepCount):
    """`env` is the one that the training is given, and that its policies are scored on."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(self._note_first_step)
        self._given, self._saw_expected_reward = inspect_env(env), False
        self._stepped: dict[tuple[type, ...], list[Any]] = {}  # one example of each nest of wrappers

    def _note_first_step(self, samples_reward: bool) -> None:
        self._saw_expected_reward |= not samples_reward
        envs = _stepping_envs()
        self._stepped[tuple(map(type, envs))] = envs

    def check(self, policy: Any) -> None:
        """Refuse a policy whose score would not be what the report says."""
        if policy is None:
            raise InputError("train: returned None. Return or yield the trained policy, such as the model.")
        if self._given.samples_reward and self._saw_expected_reward:
            raise InputError(
                'train: stepped an env that pays the expected reward. Make your own envs with reward="sampled".'
            )
        if isinstance(policy, Policy) or training_target(policy) is not None:
            return  # These tell how they see the env.
        outermost = (next(filter(is_readable, reversed(envs)), None) for envs in self._stepped.values())
        seen, scored = {_encodings(inspect_env(env)) for env in outermost if env is not None}, _encodings(self._given)
        if seen and (scored not in seen or not all(set(own) <= set(scored) for own in seen)):
            trained = max(seen - {scored}, key=len)
            raise InputError(
                f"train: stepped an env behind {', '.join(trained) or 'no encoding'}, but its policy would be scored "
                f"behind {', '.join(scored) or 'none'}. Give those wrappers to score_suite as wrappers=[…], which "
                "applies them to training and to scoring. Put the same on any env that you make yourself."
            )


def env_to_score_on(policy: Any, env: gym.Env, is_paused: bool) -> tuple[Any, Any]:
    """Return it, and the env that scoring must leave alone if the training only `is_paused`."""
    scored: Any = env
    if (trained := training_target(policy)) is not None:
        given = inspect_env(env)
        # A model's own env is taken if it changes only what the model sees, as stacked frames do.
        is_the_problem = trained.scenario == given.scenario and not (trained.replay or trained.may_play_differently)
        scored = trained.env if is_the_problem and trained.hidden_by and not given.may_play_differently else env
    if not is_paused:
        return scored, None
    has_to_be_played = any(not layer.is_map for layer in inspect_env(scored).unknown)
    return copy.deepcopy(scored) if has_to_be_played else scored, scored

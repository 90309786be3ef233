"""What scoring changes for a while, and puts back: random generators, normalisers, and the state of an env."""

import copy
import os
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np

from ehdd_gym.dynamics import Networks
from ehdd_gym.envs import nesting
from ehdd_gym.spaces import random_states, split_states
from solvers.adapters import sb3
from solvers.adapters.layers import is_stock_class

# These stop Gymnasium's normalisers, VecNormalize and DualAscent from learning.
_FROZEN = {"_update_running_mean": False, "training": False, "is_learning": False}
# What the simulator and the known wrappers count as an episode goes on.
_COUNTERS = ("ages", "_elapsed_steps", "episode_lengths", "episode_returns", "total_steps", "multiplier")
# From a layer or a simulator to some of its attributes.
Settings = Callable[[Any], dict[str, Any]]


def global_generators() -> list[Any]:
    """A GPU's generator is among them once that GPU is in use."""
    torch = sys.modules.get("torch")
    of_torch = [torch.default_generator, *torch.cuda.default_generators] if torch else []
    return [random.random.__self__, np.random.random.__self__, *of_torch]  # type: ignore[attr-defined]


def state_of(generator: Any) -> Any:
    """Of a generator of Python, NumPy or PyTorch, in the form that its `__setstate__` takes."""
    return generator.__reduce__()[2]


@contextmanager
def rewinding(generators: list[Any]) -> Iterator[None]:
    with ExitStack() as undo:
        for generator in generators:
            undo.callback(generator.__setstate__, state_of(generator))
        yield


def _assign(env: Any, settings: Settings) -> dict[Any, dict[str, Any]]:
    """Set those of the attributes that each layer has. Return what they were, by the layer's process and id."""
    saved = {}
    for part in filter(None, [nesting.networks_of(env), *nesting.layers_of(env)]):
        own = {name: value for name, value in settings(part).items() if name in vars(part)}
        saved[os.getpid(), id(part)] = {name: copy.copy(vars(part)[name]) for name in own}
        for name, value in own.items():
            if isinstance(vars(part)[name], np.ndarray):  # Compiled loops hold these very arrays.
                vars(part)[name][...] = value
            else:
                vars(part)[name] = value
    return saved


def _as_saved(saved: list[dict[Any, dict[str, Any]]], part: Any) -> dict[str, Any]:
    return next((own[key] for own in saved if (key := (os.getpid(), id(part))) in own), {})


@contextmanager
def with_settings(env: Any, settings: Settings) -> Iterator[None]:
    """Meanwhile, all the layers of the env and of its copies have these attributes."""
    saved = [_assign(env, settings), *nesting.visit_copies(env, _assign, settings)]
    try:
        yield
    finally:
        nesting.visit_copies(env, _assign, partial(_as_saved, saved))
        _assign(env, partial(_as_saved, saved))


def _frozen(part: Any) -> dict[str, Any]:
    return _FROZEN if is_stock_class(type(part)) else {}


def _other_state(age: int, charge: int | None, part: Any) -> dict[str, Any]:
    settings: dict[str, Any] = dict.fromkeys(_COUNTERS, age) if is_stock_class(type(part)) else {}
    if isinstance(part, Networks):
        settings["states"] = random_states(part.model.scenario, np.random.default_rng(age), len(part.states))
        if charge is not None:
            split_states(settings["states"]).batteries[:] = charge * part.model.scenario.battery_capacity
    return settings


# With empty, full and random batteries, early and late in an episode.
OTHER_STATES = [partial(_other_state, *own) for own in ((0, 0), (999_999, 1), (7, None), (50, None))]


@contextmanager
def leaving_no_trace(seed: int, agents: list[Any], env: Any) -> Iterator[None]:
    """For calling a user's agents, or stepping their env. Meanwhile, the global generators follow from the seed."""
    # Threads take turns, since they share the global generators, and may share the env's workers.
    with nesting.WORKERS_LOCK, rewinding(global_generators()), ExitStack() as undo:
        seeds = np.random.default_rng([seed, 6])
        for generator in global_generators():
            getattr(generator, "manual_seed", generator.seed)(int(seeds.integers(2**31)))
        # A compiled function runs as plain PyTorch, so that our batches do not use up its recompilations.
        if set_stance := getattr(sys.modules.get("torch._dynamo"), "set_stance", None):
            undo.enter_context(set_stance("force_eager"))
        for distribution in filter(None, map(sb3.distribution_of, agents)):  # It holds the noise that we redraw.
            undo.callback(vars(distribution).update, dict(vars(distribution)))
        if env is not None:
            undo.enter_context(with_settings(env, _frozen))
        yield

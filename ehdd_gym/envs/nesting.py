"""Finds the layers of a wrapped or vector env, in this process or in its workers."""

import inspect
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import cloudpickle
import gymnasium as gym
import numpy as np

from ehdd_gym.dynamics import Networks
from ehdd_gym.errors import InputError

Answer = TypeVar("Answer")

SB3_VECTORS = "stable_baselines3.common.vec_env"
# A worker has one pipe, so two threads must not ask it at once.
WORKERS_LOCK = threading.RLock()


def loaded_classes(module_name: str, *names: str) -> tuple[type[Any], ...]:
    """An optional library's classes, or none if it is not imported, since no object can then be of them."""
    module = sys.modules.get(module_name)
    return () if module is None else tuple([getattr(module, name) for name in names if hasattr(module, name)])


def is_sb3_vec_env(env: object) -> bool:
    return isinstance(env, loaded_classes(SB3_VECTORS, "VecEnv"))


def is_pettingzoo_env(env: object) -> bool:
    return isinstance(env, loaded_classes("pettingzoo", "ParallelEnv", "AECEnv"))


def is_vector_env(env: object) -> bool:
    return isinstance(env, gym.vector.VectorEnv) or is_sb3_vec_env(env)


def is_env(env: object) -> bool:
    return isinstance(env, gym.Env) or is_vector_env(env) or is_pettingzoo_env(env)


def _inner(env: Any) -> Any:
    if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        return env.env
    if isinstance(env, loaded_classes(SB3_VECTORS, "VecEnvWrapper")):
        return env.venv
    return vars(env).get("env", vars(env).get("aec_env")) if is_pettingzoo_env(env) else None


def layers_of(env: Any) -> list[Any]:
    """From the core outwards. The core is a base env, or a vector env that holds whole envs as its copies."""
    layers = [env]
    while (inner := _inner(layers[0])) is not None:
        layers.insert(0, inner)
    return layers


def networks_of(env: Any) -> Networks | None:
    """The simulator at the core, if that is one of our envs."""
    networks = getattr(layers_of(env)[0], "__dict__", {}).get("_networks")
    return networks if isinstance(networks, Networks) else None


def own_networks(env: Any) -> Networks:
    """The same, for an env that is known to be ours."""
    networks = networks_of(env)
    assert networks is not None
    return networks


def states_of(env: Any) -> np.ndarray:
    """The true state of each of its copies."""
    return np.concatenate(visit_copies(env, _own_states))


def _own_states(env: Any) -> np.ndarray:
    return own_networks(env).states


def overlap(first: Any, second: Any) -> bool:
    """Whether stepping one of these envs would move the other."""
    return not set(map(id, _cores_of(first))).isdisjoint(map(id, _cores_of(second)))


def _cores_of(env: Any) -> list[Any]:
    core = layers_of(env)[0]
    return [layers_of(copy)[0] for copy in core.envs] if holds_copies(core) and not has_workers(core) else [core]


def has_workers(core: object) -> bool:
    return isinstance(core, (gym.vector.AsyncVectorEnv, *loaded_classes(SB3_VECTORS, "SubprocVecEnv")))


def holds_copies(core: object) -> bool:
    return has_workers(core) or isinstance(
        core, (gym.vector.SyncVectorEnv, *loaded_classes(SB3_VECTORS, "DummyVecEnv"))
    )


def _call_workers(core: Any, method: str, *arguments: Any) -> list[Any]:
    with WORKERS_LOCK:
        return list((core.env_method if is_sb3_vec_env(core) else core.call)(method, *arguments))


def check_workers(core: Any) -> None:
    """A request that a worker cannot answer would kill it, so this comes before any visit."""
    if core.closed:
        raise InputError("env: is closed, so its workers cannot be asked. Pass an open env or the scenario.")
    if not all(_call_workers(core, "has_wrapper_attr", "_visit_outermost")):
        raise InputError("env: its workers hold another env. Give a vector env whose copies are all EHDD envs.")


def visit_copies(env: Any, visitor: Callable[..., Answer], *arguments: Any) -> list[Answer]:
    """`visitor(copy, *arguments)` for each copy with its own wrappers, run where that copy lives.

    An env that holds no copies is visited itself. For workers, the visitor must pickle, and its answer cloudpickle.
    """
    core = layers_of(env)[0]
    if not has_workers(core):
        return [visitor(copy, *arguments) for copy in (core.envs if holds_copies(core) else [env])]
    answers = _call_workers(core, "_visit_outermost", visitor, *arguments)
    for answer in answers:
        if isinstance(answer, Exception):
            raise answer
    return list(map(cloudpickle.loads, answers))


def visit_outermost(base: gym.Env, visitor: Callable[..., Answer], *arguments: Any) -> bytes | Exception:
    """The worker's side of `visit_copies`. An error is returned, since raising it would kill the worker.

    Gymnasium gives a base env no link to its wrappers. But the worker's loop, which calls this, holds the
    outermost one in a variable, so the nearest caller that holds this env has it.
    """
    try:
        frame = inspect.currentframe()
        while frame is not None:
            if not frame.f_globals.get("__name__", "").startswith("ehdd_gym."):
                envs = [value for value in frame.f_locals.values() if isinstance(value, gym.Env)]
                if stacks := [layers for layers in map(layers_of, envs) if layers[0] is base]:
                    return cloudpickle.dumps(visitor(max(stacks, key=len)[-1], *arguments))
            frame = frame.f_back
        raise InputError("env: a worker's wrappers cannot be found. Pass one env, wrapped as the workers' are.")
    except Exception as error:
        return error if isinstance(error, InputError) else RuntimeError(f"In a worker: {error!r}")

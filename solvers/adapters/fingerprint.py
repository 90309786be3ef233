"""A hash of a policy's `cloudpickle`, which shows whether a call has changed anything in it. Nothing is unpickled."""

import hashlib
import io
import pickle
import random
import sys
from collections import deque
from contextlib import suppress
from functools import lru_cache
from itertools import product
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

from ehdd_gym.envs.nesting import is_env, layers_of, loaded_classes
from solvers.adapters import sb3
from solvers.adapters.arrays import as_array, is_tensor
from solvers.adapters.borrowing import global_generators, state_of

# Anything larger is taken for a store of data, such as a replay buffer.
_MOST_BYTES, _MOST_ENTRIES = 2**20, 20_000
_ATOMS, _LEFT_OUT = {type(None), bool, int, float, str, bytes, FunctionType, property}, "left out"
_GENERATORS = (np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random)


@lru_cache(maxsize=256)
def _names_in(code: CodeType) -> list[str]:
    return [*code.co_names, *(name for own in code.co_consts if isinstance(own, CodeType) for name in _names_in(own))]


def _variables_of(item: type | FunctionType) -> list[Any]:
    """The members of a class, or whatever a function can reach by name."""
    if isinstance(item, type):
        return [item.__bases__, *(own for name, own in vars(item).items() if callable(own) or name[:2] != "__")]
    used = map(item.__globals__.get, _names_in(item.__code__))
    return [*used, item.__closure__, item.__defaults__, item.__kwdefaults__, vars(item)]


class Fingerprint(cloudpickle.Pickler):
    """`digest` is the hash. It leaves out the `envs` that it meets, and the `generators`, whose states are `draws`."""

    def __init__(self, subjects: list[Any]) -> None:
        super().__init__(pickled := io.BytesIO())
        self.envs, self.generators, self.draws = list[Any](), global_generators(), list[bytes]()
        functions = [getattr(subject, "predict", getattr(subject, "func", subject)) for subject in subjects]
        self._own_modules = {getattr(function, "__module__", "") for function in functions}
        with suppress(Exception):  # What cannot be pickled counts as unchanged.
            self.dump(subjects)
        self.digest = hashlib.sha256(pickled.getvalue()).digest()
        for own in self.generators:
            self.draws.append(
                own.get_state().numpy().tobytes() if hasattr(own, "device") else pickle.dumps(state_of(own))
            )

    def persistent_id(self, item: Any) -> Any:
        """Return what is pickled in an object's place, or None for the object itself."""
        if type(item) in _ATOMS or isinstance(item, type):
            return None
        if isinstance(item, (list, tuple, dict, set, deque)):
            return len(item) if len(item) > _MOST_ENTRIES else None
        if isinstance(item, (np.ndarray, np.generic)):
            return _LEFT_OUT if item.nbytes > _MOST_BYTES else None if item.dtype == object else item.tobytes()
        if is_tensor(item) or isinstance(item, loaded_classes("jax", "Array")):
            return self._by_content(item)
        if isinstance(item, (*_GENERATORS, *loaded_classes("torch", "Generator"))):
            self.generators += [] if isinstance(item, random.SystemRandom) else [getattr(item, "bit_generator", item)]
        elif isinstance(item, loaded_classes("flax.nnx", "RngCount")):
            self.draws.append(as_array(item[...]).tobytes())
        elif isinstance(item, gym.Space):
            self.persistent_id(vars(item).get("_np_random"))
        elif is_env(item):
            self.envs.append(item)
            layers = list(map(vars, layers_of(item)))
            for layer, name in product(layers, ("_np_random", "action_space", "_action_space", "single_action_space")):
                self.persistent_id(layer.get(name))
            # A normaliser that learns from the policy's calls is a memory of the policy's.
            return [getattr(layer.get("obs_rms"), "count", 0) for layer in layers]
        elif not (isinstance(item, ModuleType) or sb3.holds_nothing_of_the_users(item)):
            return None
        return _LEFT_OUT

    def _by_content(self, array: Any) -> bytes | str:
        with suppress(Exception):  # A tensor may have no content, as in a lazy module.
            kind = str(array.dtype)
            if kind.startswith("key<") or (kind == "uint32" and array.shape[-1:] == (2,)):  # JAX's two forms of key
                self.draws.append(as_array(sys.modules["jax"].random.key_data(array)).tobytes())
            elif array.nbytes <= _MOST_BYTES:
                return as_array(array).tobytes()
        return _LEFT_OUT

    def reducer_override(self, item: Any) -> Any:
        """An object that refuses to be pickled, such as a lock, must not hide the rest."""
        if isinstance(item, type | FunctionType):
            # The code of the policy's own module would be pickled by its name alone, if that can be imported.
            is_own = item.__module__ in self._own_modules
            return (str, (), _variables_of(item)) if is_own else super().reducer_override(item)
        try:
            reduce = None if isinstance(item, io.IOBase) else self.dispatch_table.get(type(item))
            reduced = reduce(item) if reduce else item.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
        except Exception:
            return str, (), getattr(item, "__dict__", None)
        return (str, (reduced,)) if isinstance(reduced, str) else reduced

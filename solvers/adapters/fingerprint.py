"""A hash of a policy's `cloudpickle`, which shows whether a call has changed anything in it. Nothing is unpickled."""

import hashlib
import io
import pickle
import random
import sys
from collections import deque
from contextlib import ExitStack, suppress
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
_ATOMS, _LEFT_OUT = {type(None), bool, int, float, str, bytes, type, FunctionType, CodeType}, "left out"
_GENERATORS = (np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random)


class Fingerprint(cloudpickle.Pickler):
    """`digest` is the hash. It leaves out the `envs` that it meets, and the `generators`, whose states are `draws`."""

    def __init__(self, subjects: list[Any]) -> None:
        super().__init__(pickled := io.BytesIO())
        self.envs, self.generators, self.draws = list[Any](), global_generators(), list[bytes]()
        # An importable module's code would be pickled by its name, without the global variables that it uses.
        functions = [getattr(subject, "predict", getattr(subject, "func", subject)) for subject in subjects]
        names = {getattr(function, "__module__", "") for function in functions} & sys.modules.keys()
        with ExitStack() as registered, suppress(Exception):  # What cannot be pickled counts as unchanged.
            for name in names - cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(sys.modules[name])
                registered.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
            self.dump(subjects)
        self.digest = hashlib.sha256(pickled.getvalue()).digest()
        for own in self.generators:
            self.draws.append(
                own.get_state().numpy().tobytes() if hasattr(own, "device") else pickle.dumps(state_of(own))
            )

    def persistent_id(self, item: Any) -> Any:
        """Return what is pickled in an object's place, or None for the object itself."""
        if type(item) in _ATOMS:
            return None
        if isinstance(item, list | tuple | dict | set | deque):
            return len(item) if len(item) > _MOST_ENTRIES else None
        if isinstance(item, np.ndarray | np.generic):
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
            return super().reducer_override(item)
        try:
            reduce = None if isinstance(item, io.IOBase) else self.dispatch_table.get(type(item))
            reduced = reduce(item) if reduce else item.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
        except Exception:
            return str, (), getattr(item, "__dict__", None)
        return (str, (reduced,)) if isinstance(reduced, str) else reduced

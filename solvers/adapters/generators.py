"""Random generators for a copy. The process's global ones are never seeded or rewound, as other threads share them."""

import pickle
import random
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cached_property
from typing import Any

import numpy as np

from ehdd_gym.envs.nesting import loaded_classes

_TORCH_SAMPLERS = {
    *("rand", "randn", "randint", "randperm", "rand_like", "randn_like", "randint_like", "multinomial", "normal"),
    *("bernoulli", "binomial", "poisson", "_standard_gamma", "_sample_dirichlet", "bernoulli_", "cauchy_"),
    *("exponential_", "geometric_", "log_normal_", "normal_", "random_", "uniform_", "dropout"),
}
_PROCESS_TRIALS = 12


def _state(generator: Any) -> bytes:
    if isinstance(generator, loaded_classes("torch", "Generator")):
        return generator.get_state().numpy().tobytes()
    return pickle.dumps(generator)


def is_jax_key(item: Any) -> bool:
    """In JAX's typed form, or in its older one."""
    if not isinstance(item, loaded_classes("jax", "Array")):
        return False
    return str(item.dtype).startswith("key<") or (item.dtype == np.uint32 and item.shape == (2,))


class PrivateGenerators:
    """Makes generators whose draws all follow from one seed, and share nothing."""

    def __init__(self, seed: int) -> None:
        self.seeds = np.random.default_rng([seed, 4])
        self._first_states: list[tuple[Any, bytes]] = []
        self._torch_generators: dict[str, Any] = {}

    def _watched(self, generator: Any) -> Any:
        self._first_states.append((generator, _state(generator)))
        return generator

    def _seed(self) -> int:
        return int(self.seeds.integers(2**31))

    def like(self, item: Any) -> Any:
        """A new generator of this one's kind, or None if it is no generator."""
        if isinstance(item, np.random.BitGenerator | np.random.RandomState) or type(item) is random.Random:
            return self._watched(type(item)(self._seed()))
        if isinstance(item, loaded_classes("torch", "Generator")):
            return self._watched(type(item)(item.device).manual_seed(self._seed()))
        return None

    def for_numpy(self) -> np.random.Generator:
        return np.random.Generator(self._watched(np.random.PCG64(self._seed())))

    def jax_key_after(self, key: Any) -> Any:
        jax = sys.modules["jax"]
        is_batch = key.dtype != np.uint32 and key.ndim > 0
        return jax.vmap(self.jax_key_after)(key) if is_batch else jax.random.fold_in(key, self._seed())

    def have_drawn(self) -> bool:
        return any(_state(generator) != first for generator, first in self._first_states)

    def _sample(self, function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        torch = sys.modules["torch"]
        if function is torch.nn.functional.dropout and keywords["training"] and 0 < keywords["p"] < 1:
            # Dropout takes no generator, so its mask is drawn here.
            kept_share = 1 - keywords["p"]
            kept = self._sample(torch.bernoulli, (torch.full_like(arguments[0], kept_share),), {})
            return arguments[0] * kept / kept_share
        if function.__name__ != "dropout" and keywords.get("generator") is None:
            devices = [argument.device for argument in arguments if isinstance(argument, torch.Tensor)]
            device = str(keywords.get("device") or (devices[0] if devices else torch.get_default_device()))
            if device not in self._torch_generators:
                self._torch_generators[device] = self.like(torch.Generator(device))
            with suppress(TypeError):  # In older versions some of these take no generator.
                return function(*arguments, **keywords | {"generator": self._torch_generators[device]})
        return function(*arguments, **keywords)

    @cached_property
    def in_torch(self) -> AbstractContextManager[Any]:
        """Inside, PyTorch draws from one of these in place of its global generator, in this thread alone."""
        if "torch" not in sys.modules:
            return nullcontext()
        from torch.overrides import TorchFunctionMode

        sample = self._sample

        class PrivateDraws(TorchFunctionMode):
            def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
                if getattr(function, "__name__", "") in _TORCH_SAMPLERS:
                    return sample(function, args, kwargs or {})
                return function(*args, **kwargs or {})

        return PrivateDraws()


def _moved_by(job: Callable[..., object], *arguments: Any) -> np.ndarray:
    """Whether each of the process's global generators moves meanwhile."""
    torch = sys.modules.get("torch")

    def states() -> list[object]:
        return [random.getstate(), pickle.dumps(np.random.get_state(False)), torch and _state(torch.default_generator)]

    before = states()
    job(*arguments)
    return np.array([first != second for first, second in zip(before, states(), strict=True)])


def draws_from_process(job: Callable[[], object]) -> bool:
    """Whether a job draws from a global generator, as a library's code may.

    Another thread can move those too. So one must move in each of many runs, and in none of the pauses between them.
    """
    suspects = np.ones(3, dtype=bool)
    for _ in range(_PROCESS_TRIALS):
        started_s = time.perf_counter()
        suspects &= _moved_by(job)
        if not suspects.any():
            return False
        suspects &= ~_moved_by(time.sleep, time.perf_counter() - started_s)
    return bool(suspects.any())

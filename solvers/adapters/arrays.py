"""Observations and actions as batches: arrays or tensors, which can be nested in dicts and tuples."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from ehdd_gym.envs.nesting import loaded_classes


def map_arrays(function: Callable[..., Any], *values: Any) -> Any:
    """Apply it to the matching arrays of these values."""
    if isinstance(values[0], dict):
        return {key: map_arrays(function, *(value[key] for value in values)) for key in values[0]}
    if isinstance(values[0], tuple):
        return tuple(map_arrays(function, *parts) for parts in zip(*values, strict=True))
    return function(*values)


def rows_of(batch: Any, rows: Any) -> Any:
    return map_arrays(lambda part: part[rows], batch)


def is_tensor(value: object) -> bool:
    return isinstance(value, loaded_classes("torch", "Tensor"))


def as_array(value: Any) -> np.ndarray:
    """Return a new array, also from a tensor of any type or device, or from a list of tensors."""
    if is_tensor(value):
        tensor = (value.dequantize() if value.is_quantized else value).detach().to_dense().cpu()
        # NumPy has none of PyTorch's short floats, such as bfloat16.
        return (tensor.float() if tensor.is_floating_point() and tensor.itemsize < 4 else tensor.clone()).numpy()
    try:
        return np.array(value)
    except (RuntimeError, TypeError):
        return np.array([as_array(part) for part in value])


def batch_of_one(part: Any) -> Any:
    """Return a copy with a leading axis, since a wrapper may reuse its buffer. A tensor stays a tensor."""
    if isinstance(part, np.ndarray):
        return part[None].copy()
    if is_tensor(part):
        return part[None].clone()
    if isinstance(part, loaded_classes("jax", "Array")):
        return part[None]
    return np.array([part], dtype=object if isinstance(part, str | bytes) else None)


def joined(batches: list[Any]) -> Any:
    def join(*parts: Any) -> Any:
        return (sys.modules["torch"] if is_tensor(parts[0]) else parts[0].__array_namespace__()).concat(parts)

    return map_arrays(join, *batches)


def row_by_row(function: Callable[[Any], Any], batch: Any) -> Any:
    """Apply a function of one observation or action to each of a batch."""
    rows = batch if isinstance(batch, np.ndarray) else (rows_of(batch, row) for row in range(len(leaves(batch)[0])))
    return joined([map_arrays(batch_of_one, function(row)) for row in rows])


def leaves(batch: Any) -> list[Any]:
    found: list[Any] = []
    map_arrays(found.append, batch)
    return found


def agree(first: Any, second: Any) -> bool:
    """Whether two batches are equal but for a network's rounding. None stands for a failure, and equals nothing."""

    def are_close(own: np.ndarray, other: np.ndarray) -> bool:
        is_rounded = own.dtype.kind == "f" and own.shape == other.shape
        return np.array_equal(own, other) or (is_rounded and np.allclose(own, other, 0, 1e-4, equal_nan=True))

    if first is None or second is None:
        return False
    return all(map(are_close, map(as_array, leaves(first)), map(as_array, leaves(second))))

"""Arrays and tensors as ranges of memory, so that views of one buffer can be copied as views of one buffer."""

import sys
import zlib
from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds

from ehdd_gym.envs.nesting import loaded_classes

_LARGE_BYTES = 10**6
_WORDS_IN_ROW = 4093  # A prime, so that no table is likely to have rows of the same length.


def is_array(item: Any) -> bool:
    """Whether it is a PyTorch tensor, or a NumPy array that holds no Python objects."""
    if issubclass(type(item), np.ndarray):
        return not item.dtype.hasobject
    return issubclass(type(item), loaded_classes("torch", "Tensor"))


def is_large(array: Any) -> bool:
    """Whether it is taken for a store of data, such as a replay buffer. A network's weights are not."""
    if isinstance(array, np.ndarray):
        return array.nbytes >= _LARGE_BYTES
    if array.requires_grad or sys.modules["torch"].nn.parameter.is_lazy(array):
        return False
    return array.numel() * array.itemsize >= _LARGE_BYTES and not array.is_inference()


def _address_range(array: Any) -> tuple[int, int]:
    """The address of its first byte, and that after its last. Both are 0 unless it is a plain array on the CPU."""
    if isinstance(array, np.ndarray):
        return byte_bounds(array) if array.size else (0, 0)
    torch = sys.modules["torch"]
    is_plain = type(array) in (torch.Tensor, torch.nn.Parameter) and array.layout == torch.strided
    if not (is_plain and array.is_cpu and array.numel()) or array.is_nested or array.is_quantized:
        return 0, 0
    last_element = sum((size - 1) * stride for size, stride in zip(array.shape, array.stride(), strict=True))
    return array.data_ptr(), array.data_ptr() + (last_element + 1) * array.element_size()


def _bytes_at(start: int, stop: int, owners: list[Any]) -> np.ndarray:
    """A read-only view that keeps the owners' memory alive. `Tensor.numpy` would stop a tensor from being resized."""
    interface = {"data": (start, True), "shape": (stop - start,), "typestr": "|u1", "version": 3}
    held = [owner if isinstance(owner, np.ndarray) else owner.detach() for owner in owners]
    return np.asarray(SimpleNamespace(__array_interface__=interface, owners=held))


def checksum(array: Any) -> int:
    """A number that changes when the array's contents do."""
    if not isinstance(array, np.ndarray):
        array = array if array.is_meta else array.cpu()
    elif array.flags.c_contiguous and array.dtype.kind in "biuf" and not is_large(array):
        return zlib.crc32(array.data)
    start, stop = _address_range(array)
    if not start:
        return 0
    # Adding up rows first is three times as quick as a CRC of all the bytes.
    octets = _bytes_at(start, stop, [array])
    in_rows = len(octets) - len(octets) % (8 * _WORDS_IN_ROW)
    sums = octets[:in_rows].view(np.uint64).reshape(-1, _WORDS_IN_ROW).sum(axis=0)
    return zlib.crc32(octets[in_rows:].data, zlib.crc32(sums.data))


def shared_buffers(arrays: Iterable[Any]) -> dict[int, np.ndarray]:
    """For each array that overlaps another, by its id: the bytes of the whole buffer that they share."""
    plain = [own for own in arrays if not isinstance(own, np.ma.MaskedArray | np.matrix)]
    if all(isinstance(own, np.ndarray) and own.base is None for own in plain):
        return {}
    ranges = [(*_address_range(own), own) for own in plain]
    groups: list[tuple[int, int, list[Any]]] = []
    for start, stop, array in sorted(ranges, key=lambda entry: entry[0]):
        if groups and start < groups[-1][1]:
            first, last, members = groups[-1]
            members.append(array)
            groups[-1] = first, max(last, stop), members
        else:
            groups.append((start, stop, [array]))
    buffers = [(_bytes_at(start, stop, members), members) for start, stop, members in groups if len(members) > 1]
    return {id(array): buffer for buffer, members in buffers for array in members}


def view_in_copy(array: Any, buffer: np.ndarray, copied: np.ndarray) -> Any:
    """The view of `copied` that corresponds to `array`, which is a view of `buffer`."""
    if isinstance(array, np.ndarray):
        offset = array.ctypes.data - buffer.ctypes.data
        return np.ndarray(array.shape, array.dtype, copied, offset, array.strides)
    torch, (start, stop) = sys.modules["torch"], _address_range(array)
    place = {"offset": start - buffer.ctypes.data, "count": (stop - start) // array.element_size()}
    view = torch.frombuffer(copied, dtype=array.dtype, **place).as_strided(array.shape, array.stride())
    is_parameter = isinstance(array, torch.nn.Parameter)
    return torch.nn.Parameter(view, array.requires_grad) if is_parameter else view.requires_grad_(array.requires_grad)

"""Copy a large array for the device, and look for NaN in it, with one reading of it."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numbers import FLOAT, is_floating
from .._precision.scope import has_x64
from .._precision.words import Split, fits_float32, split

# Bytes to which XLA aligns its own buffers.
_ALIGNMENT = 64
# A thread is worth starting for this many bytes. It takes the second number at a time,
# which is still in the cache when it is checked.
_THREAD_BYTES, _BLOCK_BYTES = 2**24, 2**20


def copied(array: np.ndarray, may_be_compact: bool) -> tuple[np.ndarray | Split, bool]:
    """A copy that loses no digit on its way to a device, and whether it holds NaN.

    A CPU device adopts aligned memory as it is, and NumPy copies ten times faster.
    """
    dtype = np.dtype(FLOAT if array.itemsize > 8 else array.dtype).newbyteorder("=")
    is_split = dtype.itemsize == 8 and not has_x64()
    is_compact = is_split and may_be_compact and dtype == FLOAT
    is_compact = is_compact and not _in_any_block(
        lambda b: not fits_float32(array[b]), array
    )

    def parts_of(rows: np.ndarray) -> Sequence[np.ndarray]:
        if is_split:
            return split(np.ascontiguousarray(rows, dtype), is_compact)
        return [np.asarray(rows, dtype)]

    def copy(block: slice) -> bool:
        for part, values in zip(parts, parts_of(array[block]), strict=True):
            part[block] = values
        return _is_holed(parts[0][block])

    parts = [_aligned((len(array), *p.shape[1:]), p.dtype) for p in parts_of(array[:1])]
    is_holed = _in_any_block(copy, array)
    return Split(*parts) if is_split else parts[0], is_holed  # pyright: ignore


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def has_nan(leaf: Array | np.ndarray) -> bool:
    """NumPy reads a CPU's arrays in place, with nothing to compile. Others stay put."""
    if not is_floating(leaf):
        return False
    if isinstance(leaf, jax.Array) and not _is_on_cpu(leaf):
        with jax.ensure_compile_time_eval():
            return bool(jnp.any(jnp.isnan(leaf)))
    array = np.asarray(leaf)
    return _in_any_block(lambda block: _is_holed(array[block]), array)


def _is_holed(array: np.ndarray) -> bool:
    return is_floating(array) and bool(np.isnan(np.min(array, initial=0)))


def _is_on_cpu(leaf: Array) -> bool:
    return all(device.platform == "cpu" for device in leaf.devices())


def _in_any_block(test: Callable[[slice], bool], array: np.ndarray) -> bool:
    """Visit every block of rows. Threads share them, since one cannot fill the bus."""
    step = max(len(array) * _BLOCK_BYTES // max(array.nbytes, 1), 1)
    starts = np.arange(0, len(array), step)

    def count(starts: np.ndarray) -> int:
        return sum(test(slice(start, start + step)) for start in starts)

    threads = min(array.nbytes // _THREAD_BYTES, os.cpu_count() or 1)
    if threads < 2:
        return count(starts) > 0
    with ThreadPoolExecutor(threads) as pool:
        return sum(pool.map(count, np.array_split(starts, threads))) > 0

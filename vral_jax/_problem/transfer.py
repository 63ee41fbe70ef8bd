"""Put a large array on the device, and look for NaN in it, with one reading of it."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numbers import is_floating

# Bytes to which XLA aligns its own buffers.
_ALIGNMENT = 64
# A thread is worth starting for this many bytes. It takes the second number at a time,
# which is still in the cache when it is checked.
_THREAD_BYTES, _BLOCK_BYTES = 2**24, 2**20


def to_device(array: np.ndarray) -> tuple[Array, bool]:
    """A copy, and whether it holds NaN.

    A CPU device adopts aligned memory as it is, and NumPy copies ten times faster.
    """
    dtype = jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("="))
    size = array.size * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    aligned = memory[start : start + size].view(dtype).reshape(array.shape)

    def copy(block: slice) -> bool:
        np.copyto(aligned[block], array[block], "unsafe")
        return _is_holed(aligned[block])

    is_holed = _in_any_block(copy, array)
    return jax.device_put(aligned), is_holed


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

"""Functions of pytrees, compiled for flat lists of arrays, as bytes and back."""

import contextlib
import functools
import os
import pickle
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.sharding import NamedSharding
from jaxtyping import Array, PyTree

from .location import jax_cache_folder


class Frame(NamedTuple):
    """A pytree without its arrays."""

    tree: Any
    leaves: tuple[Any, ...]  # None where an array belongs, since None is never a leaf

    def filled(self, arrays: Sequence[Any]) -> PyTree:
        given = iter(arrays)
        return self.tree.unflatten([next(given) if v is None else v for v in self.leaves])

    @property
    def holes(self) -> int:
        return sum(leaf is None for leaf in self.leaves)


def split(value: PyTree) -> tuple[Frame, list[Array]]:
    leaves, tree = jax.tree.flatten(value)
    frame = Frame(tree, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves))
    return frame, [v for v, kept in zip(leaves, frame.leaves, strict=True) if kept is None]


class Executable(NamedTuple):
    compiled: jax.stages.Compiled
    result: Frame

    def __call__(self, arrays: list[Array], *carried: PyTree) -> PyTree:
        return self.result.filled(self.compiled(*arrays, *split(carried)[1]))


def build(
    fns: Sequence[Callable],
    frame: Frame,
    arrays: list[Array],
    options: Mapping[str, Any],
    is_kept: bool,
) -> list[Executable]:
    """Each later function also takes what the first returns.

    XLA needs no GIL, so it compiles one function while Python traces the next.
    """
    # A program that was loaded from JAX's own cache is serialised without its kernels, and
    # fails only when it is run. Under a new name it is sure to be compiled here.
    token = os.urandom(16).hex() if is_kept else ""
    results: list[Frame] = []

    def lower(fn: Callable, carried: list[jax.ShapeDtypeStruct]) -> jax.stages.Lowered:
        def flat(*inputs: Array) -> list[Array]:
            more = [first.filled(inputs[len(arrays) :]) for first in results[:1]]
            result, outputs = split(fn(*frame.filled(inputs), *more))
            results.append(result)
            return outputs

        flat.__name__ = fn.__name__ + token
        return jax.jit(flat, compiler_options=dict(options)).lower(*arrays, *carried)

    try:
        with ThreadPoolExecutor(len(fns)) as pool:
            first = lower(fns[0], [])
            jobs = [pool.submit(first.compile)]
            carried = [jax.ShapeDtypeStruct(v.shape, v.dtype) for v in first.out_info]
            jobs += [pool.submit(lower(fn, carried).compile) for fn in fns[1:]]
        return [Executable(job.result(), results[i]) for i, job in enumerate(jobs)]
    finally:
        if is_kept:
            _drop_copy_in_jax_cache(token)


def _drop_copy_in_jax_cache(token: str) -> None:
    """JAX files each program under its name, and nothing asks for this name again.

    Its cache can be turned off only for the whole process.
    """
    if (folder := jax_cache_folder()) is not None:
        with contextlib.suppress(OSError):
            for path in folder.glob(f"*{token}*"):
                path.unlink(missing_ok=True)


def to_bytes(executables: list[Executable]) -> bytes:
    """Raises if a program holds a callback, or its result cannot be rebuilt."""
    return pickle.dumps([_record(*executable) for executable in executables])


def _record(compiled: jax.stages.Compiled, result: Frame) -> tuple:
    code, inputs, _ = serialize_executable.serialize(compiled)
    # A pickled tree definition would lose the identity of Equinox's sentinels.
    outline = pickle.dumps(result.filled([np.zeros(())] * result.holes))
    if split(pickle.loads(outline))[0] != result:
        raise ValueError("The result does not survive pickling.")
    devices = _devices(compiled)
    place = devices[0].platform, [device.id for device in devices]
    return code, inputs.num_leaves, outline, *place


def from_bytes(content: bytes) -> list[Executable]:
    """Call `bind_lapack` before running them."""
    return [_loaded(*record) for record in pickle.loads(content)]


def _loaded(
    code: bytes, inputs: int, outline: bytes, platform: str, numbers: list[int]
) -> Executable:
    result, outputs = split(pickle.loads(outline))
    devices = {device.id: device for device in jax.devices(platform)}
    compiled = serialize_executable.deserialize_and_load(
        code,
        jax.tree.structure(((0,) * inputs, {})),
        jax.tree.structure(outputs),
        platform,
        [devices[number] for number in numbers],
    )
    return Executable(compiled, result)


def _devices(compiled: jax.stages.Compiled) -> list[Any]:
    """Those that the program runs on, in its order."""
    first = jax.tree.leaves(compiled.output_shardings)[0]
    if isinstance(first, NamedSharding):
        return list(np.ravel(first.mesh.devices))  # pyright: ignore
    (device,) = first.device_set
    return [device]


@functools.cache
def bind_lapack() -> None:
    """JAX looks up LAPACK's routines when it lowers one. Until then a call would crash."""
    factorise = functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)
    matrix = jax.ShapeDtypeStruct((2, 2), np.float32)
    jax.jit(factorise).trace(matrix).lower(lowering_platforms=("cpu",))

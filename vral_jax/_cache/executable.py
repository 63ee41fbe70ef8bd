"""A function of pytrees, compiled for flat lists of arrays, as bytes and back."""

import contextlib
import functools
import os
import pickle
from collections.abc import Callable, Mapping, Sequence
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

    def __call__(self, arrays: list[Array]) -> PyTree:
        return self.result.filled(self.compiled(*arrays))


def build(
    fn: Callable, frame: Frame, arrays: list[Array], options: Mapping[str, Any]
) -> Executable:
    results = []

    def flat(*inputs: Array) -> list[Array]:
        result, outputs = split(fn(*frame.filled(inputs)))
        results.append(result)
        return outputs

    # A program that was loaded from JAX's own cache is serialised without its kernels, and
    # fails only when it is run. Under a new name it is sure to be compiled here.
    token = os.urandom(16).hex()
    flat.__name__ = f"{fn.__name__}_{token}"
    lowered = jax.jit(flat, compiler_options=dict(options)).lower(*arrays)
    try:
        return Executable(lowered.compile(), results[-1])
    finally:
        _drop_copy_in_jax_cache(token)


def _drop_copy_in_jax_cache(token: str) -> None:
    """JAX files each program under its name, and nothing asks for this name again.

    Its cache can be turned off only for the whole process.
    """
    if (folder := jax_cache_folder()) is not None:
        with contextlib.suppress(OSError):
            for path in folder.glob(f"*{token}*"):
                path.unlink(missing_ok=True)


def to_bytes(executable: Executable) -> bytes:
    """Raises if the program holds a callback, or its result cannot be rebuilt."""
    compiled, result = executable
    code, inputs, _ = serialize_executable.serialize(compiled)
    # A pickled tree definition would lose the identity of Equinox's sentinels.
    outline = pickle.dumps(result.filled([np.zeros(())] * result.holes))
    if split(pickle.loads(outline))[0] != result:
        raise ValueError("The result does not survive pickling.")
    devices = _devices(compiled)
    place = devices[0].platform, [device.id for device in devices]
    return pickle.dumps((code, inputs.num_leaves, outline, *place))


def from_bytes(content: bytes) -> Executable:
    """Call `bind_lapack` before running the result."""
    code, inputs, outline, platform, numbers = pickle.loads(content)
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

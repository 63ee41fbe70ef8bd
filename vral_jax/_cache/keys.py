"""The name of an entry: a digest of its context, then one of its call."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from . import environment
from .digest import digest
from .executable import Frame


def entry_key(
    fn: Callable, frame: Frame, arrays: list[Array], options: Mapping[str, Any]
) -> str:
    """Raises `Undigestible`."""
    call = fn.__module__, fn.__qualname__, frame, array_types(arrays), dict(options)
    return context_key() + digest(call)


def context_key() -> str:
    return digest((environment.settings(), environment.surroundings()))[:32]


def array_types(arrays: list[Array]) -> tuple[Hashable, ...]:
    def describe(array: Any) -> Hashable:
        if type(array) is np.ndarray:
            # Much faster than `jax.typeof`, and every warm call comes here.
            return array.shape, jax.dtypes.canonicalize_dtype(array.dtype), False, None
        aval = jax.typeof(array)
        # Data that is not committed to a device may move to where the rest lies.
        is_placed = isinstance(array, jax.Array) and array.committed
        return aval.shape, aval.dtype, aval.weak_type, array.sharding if is_placed else None

    return tuple(map(describe, arrays))

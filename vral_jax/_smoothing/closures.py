"""The NumPy arrays behind the constants of a trace.

JAX narrows a 64-bit array once, and hands out that copy for as long as any trace holds it,
even after the array has changed in place. So the arrays themselves are looked up.
"""

import collections
import gc
import itertools
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from .._precision.words import is_wide

# The search ends after this many objects, the nearest first.
_MOST_OBJECTS = 10_000
# Their globals hold nothing of the user's.
_LIBRARIES = {"equinox", "flax", "jax", "jaxlib", "numpy", "optax", "scipy", "vral_jax"}


def originals_of(fn: Callable, constants: Iterable[Any]) -> dict[int, np.ndarray]:
    """By the `id` of each narrowed constant, a new view of the array that it copies."""
    copies = {id(c): c for c in constants if isinstance(c, np.ndarray) and not is_wide(c)}
    shapes, found = {copy.shape for copy in copies.values()}, {}
    for value in itertools.islice(_reachable(fn), _MOST_OBJECTS):
        if len(found) == len(copies):
            break
        if type(value) is np.ndarray and is_wide(value) and value.shape in shapes:
            consts = jax.make_jaxpr(lambda value=value: value)().consts
            found |= {id(copy): value.view() for copy in consts if id(copy) in copies}
    return found


def _reachable(root: Any) -> Iterator[Any]:
    queue, seen = collections.deque([root]), {id(root): root}
    while queue:
        yield (value := queue.popleft())
        for other in itertools.islice(_references(value), _MOST_OBJECTS):
            if id(other) not in seen:
                seen[id(other)] = other
                queue.append(other)


def _references(value: Any) -> Iterator[Any]:
    if isinstance(value, types.FunctionType):
        yield from (value.__closure__, value.__defaults__, value.__kwdefaults__)
        if _is_the_users(value.__module__):
            yield from _named(value.__globals__, set(_names(value.__code__)))
    elif isinstance(value, type):
        yield from vars(value).values() if _is_the_users(value.__module__) else ()
    elif not isinstance(value, jax.Array | types.ModuleType | types.FrameType):
        yield from gc.get_referents(value)


def _is_the_users(module: str | None) -> bool:
    return (module or "").partition(".")[0] not in {*_LIBRARIES, "builtins"}


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names(inner) if isinstance(inner, types.CodeType) else ()


def _named(scope: dict[str, Any], names: set[str]) -> Iterator[Any]:
    """The values with these names, also as attributes of the modules among them."""
    for name in names & scope.keys():
        yield (value := scope[name])
        if isinstance(value, types.ModuleType) and _is_the_users(value.__name__):
            yield from _named(vars(value), names - {name})

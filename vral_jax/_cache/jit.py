"""`eqx.filter_jit`, with programs that outlive the process."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .._numbers import is_transformed
from . import environment
from .digest import Undigestible
from .executable import Executable, Frame, bind_lapack, build, split, to_bytes
from .keys import array_types, entry_key
from .loading import load
from .location import cache_folder, open_store

Result = TypeVar("Result")
Options = dict[str, Any]

# Programs held in memory. One that is dropped can be loaded again.
_MOST_LOADED = 128
# With any of these, `jit` does more than run a compiled program.
_WATCHING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_enable_pgle")


class CachedJit(Generic[Result]):
    """`fn` belongs to this package, whose source is part of every key.

    A call that has no faithful key, or no folder to use, goes to `ordinary`.
    """

    def __init__(
        self, fn: Callable[..., Result], compiler_options: Callable[[], Options] = dict
    ) -> None:
        """The options are asked for at each call, since they depend on the device."""
        self._fn, self._get_options = fn, compiler_options
        self._jitted = functools.cache(self._jit)
        # Hashing a call is much faster than its digest, which is made only once.
        self._slot = functools.lru_cache(_MOST_LOADED)(lambda call: [])

    def _jit(self, **options: Any) -> Callable[..., Result]:
        return eqx.filter_jit(self._fn, compiler_options=options or None)  # pyright: ignore

    def ordinary(self, *arguments: PyTree) -> Result:
        # JAX refuses compiler options on a `jit` inside another.
        options = {} if is_transformed() else self._get_options()
        return self._jitted(**options)(*arguments)

    def __call__(self, *arguments: PyTree) -> Result:
        folder = cache_folder()
        if folder is None or is_transformed():
            return self.ordinary(*arguments)
        settings = environment.settings()
        if not _is_plain_context(settings):
            return self.ordinary(*arguments)
        frame, arrays = split(arguments)
        kinds = tuple(map(type, frame.leaves))
        slot = self._slot((folder, frame, kinds, array_types(arrays), *settings.values()))
        if not slot:
            slot.append(self._fetch(folder, frame, arrays))
        return self.ordinary(*arguments) if slot[0] is None else slot[0](arrays)

    def _fetch(self, folder: Path, frame: Frame, arrays: list[Array]) -> Executable | None:
        options = self._get_options()
        try:
            key = entry_key(self._fn, frame, arrays, options)
        except (Undigestible, RecursionError):
            return None
        if (store := open_store(folder)) is None:
            return None
        bind_lapack()
        if (executable := load(store, key)) is not None:
            return executable
        executable = build(self._fn, frame, arrays, options)
        # A program that cannot be written out can still be run.
        with contextlib.suppress(Exception):
            store.write(key, to_bytes(executable))
        return executable


def _is_plain_context(settings: Mapping[str, Any]) -> bool:
    return (
        not any(settings.get(name) for name in _WATCHING)
        and jax.sharding.get_abstract_mesh().empty
        # Processes must compile together, and one might have an entry that another lacks.
        and jax.process_count() == 1
    )

"""`eqx.filter_jit`, with programs that outlive the process."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.backend import register_backend_cache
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
# A host's array of more bytes is sent to the device once, and not for each function.
_LARGE = 4096
# With any of these, `jit` does more than run a compiled program.
_WATCHING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_enable_pgle")


class Bound(NamedTuple):
    calls: list[Callable]
    notes: dict[str, Any]  # the caller's own, kept for as long as these programs are loaded


class CachedJit(Generic[Result]):
    """`fn` belongs to this package, whose source is part of every key.

    The functions that come `then` take its arguments and one like its result, and share its
    entry. A call that has no faithful key, or no folder to use, is kept only in memory.
    """

    def __init__(
        self,
        fn: Callable[..., Result],
        compiler_options: Callable[[], Options] = dict,
        then: Sequence[Callable] = (),
    ) -> None:
        """The options are asked for at each call, since they depend on the device."""
        self._fns, self._get_options = [fn, *then], compiler_options
        self._jitted = functools.cache(self._jit)
        # Hashing a call is much faster than its digest, which is made only once.
        self._slot = functools.lru_cache(_MOST_LOADED)(lambda call: ([], {}))
        register_backend_cache(self._slot, fn.__qualname__)

    def _jit(self, **options: Any) -> list[Callable]:
        return [eqx.filter_jit(fn, compiler_options=options or None) for fn in self._fns]  # pyright: ignore

    def __call__(self, *arguments: PyTree) -> Result:
        return self.bound(*arguments).calls[0]()

    def bound(self, *arguments: PyTree) -> Bound:
        """Each function, with these as its first arguments."""
        settings = environment.settings()
        if is_transformed() or not _is_plain_context(settings):
            # JAX refuses compiler options on a `jit` inside another.
            options = {} if is_transformed() else self._get_options()
            fns = self._jitted(**options)
            return Bound([functools.partial(fn, *arguments) for fn in fns], {})
        folder, (frame, arrays) = cache_folder(), split(arguments)
        kinds = tuple(map(type, frame.leaves))
        call = folder, frame, kinds, array_types(arrays), *settings.values()
        executables, notes = self._slot(call)
        if not executables:
            executables[:] = self._fetch(folder, frame, arrays)
        arrays = [jax.device_put(v) if _is_large(v) else v for v in arrays]
        return Bound([functools.partial(each, arrays) for each in executables], notes)

    def _fetch(
        self, folder: Path | None, frame: Frame, arrays: list[Array]
    ) -> list[Executable]:
        options, key, store = self._get_options(), "", None
        if folder is not None:
            with contextlib.suppress(Undigestible, RecursionError):
                key = entry_key(self._fns[0], frame, arrays, options)
                store = open_store(folder)
        if store is None:
            return build(self._fns, frame, arrays, options, False)
        bind_lapack()
        if (executables := load(store, key)) is not None:
            return executables
        executables = build(self._fns, frame, arrays, options, True)
        # A program that cannot be written out can still be run.
        with contextlib.suppress(Exception):
            store.write(key, to_bytes(executables))
        return executables


def _is_large(array: Any) -> bool:
    return isinstance(array, np.ndarray) and array.nbytes > _LARGE


def _is_plain_context(settings: Mapping[str, Any]) -> bool:
    return (
        not any(settings.get(name) for name in _WATCHING)
        and jax.sharding.get_abstract_mesh().empty
        # Processes must compile together, and one might have an entry that another lacks.
        and jax.process_count() == 1
    )

"""Load the program that was used last, on the guess that it is wanted again.

XLA takes as long to load a solve as Python does to read a large file, and needs no GIL for
it. A guess is used only under its own key, so a wrong one costs nothing but that time.
"""

import contextlib
from concurrent.futures import Future, ThreadPoolExecutor

from .digest import Undigestible
from .executable import Executable, from_bytes
from .keys import context_key
from .location import cache_folder, open_store
from .store import Store

_loading: dict[str, Future[list[Executable] | None]] = {}


def preload_latest() -> None:
    folder = cache_folder()
    if folder is None or (store := open_store(folder)) is None:
        return
    # Code for another processor or another version of JAX must not even be loaded.
    with contextlib.suppress(Undigestible):
        if (key := store.latest(context_key())) is not None:
            worker = ThreadPoolExecutor(1)
            _loading[key] = worker.submit(_load, store, key)
            worker.shutdown(wait=False)


def load(store: Store, key: str) -> list[Executable] | None:
    early = _loading.pop(key, None)
    return _load(store, key) if early is None else early.result()


def _load(store: Store, key: str) -> list[Executable] | None:
    # Pickle and XLA raise errors of any kind, and each means that the entry is bad.
    with contextlib.suppress(Exception):
        if (content := store.read(key)) is not None:
            return from_bytes(content)
    return None

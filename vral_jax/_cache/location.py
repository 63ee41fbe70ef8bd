"""Where entries are kept: where the command says, or within JAX's own cache."""

import contextlib
from pathlib import Path

import jax

from .store import MOST_BYTES, Store

NAME = "vral-jax"

_chosen: Path | None = None


def choose_folder(folder: Path) -> None:
    """Keep entries here, although JAX has no cache of its own."""
    global _chosen
    _chosen = folder


def cache_folder() -> Path | None:
    if not jax.config.jax_enable_compilation_cache:  # pyright: ignore[reportAttributeAccessIssue]
        return None
    return _chosen or folder_within_jax_cache()


def folder_within_jax_cache() -> Path | None:
    folder = jax_cache_folder()
    return None if folder is None else folder / NAME


def jax_cache_folder() -> Path | None:
    """None also for a URL, of which nobody can tell here who may write to it."""
    given = str(jax.config.jax_compilation_cache_dir or "")  # pyright: ignore[reportAttributeAccessIssue]
    return Path(given) if given and "://" not in given else None


def open_store(folder: Path) -> Store | None:
    limit = jax.config.values["jax_compilation_cache_max_size"]
    with contextlib.suppress(OSError):
        return Store(folder, MOST_BYTES if limit < 0 else limit)
    return None

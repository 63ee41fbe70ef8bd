"""Keep compiled programs between runs of the command."""

import contextlib
import re
import sys
from pathlib import Path

import jax
import platformdirs

from .._cache.folder import UnsafeFolder, private_folder
from .._cache.location import NAME, choose_folder, folder_within_jax_cache
from .terminal import write

_JAX_ENTRY = re.compile(r".+-[0-9a-f]{64}-(cache|atime)")


def use_compilation_cache() -> None:
    """JAX's own variables come first. Without a usable folder, every run compiles."""
    settings = jax.config.values
    given = folder_within_jax_cache()
    is_remote = given is None and settings["jax_compilation_cache_dir"]
    if is_remote or not settings["jax_enable_compilation_cache"]:
        return
    # JAX would run what it finds there, whoever wrote it, and never repair or remove it.
    jax.config.update("jax_compilation_cache_dir", None)
    try:
        folder = private_folder(
            given or platformdirs.user_cache_path(NAME, appauthor=False)
        )
    except UnsafeFolder as cause:
        write(sys.stderr, [f"vral: compiled programs are not kept, as {cause}."])
        return
    except (OSError, RuntimeError):
        return
    choose_folder(folder)
    if given is None:
        _drop_jax_entries(folder)


def _drop_jax_entries(folder: Path) -> None:
    """Version 0.1.0 gave this folder to JAX's cache, whose files nothing reads now."""
    with contextlib.suppress(OSError):
        for path in folder.iterdir():
            if _JAX_ENTRY.fullmatch(path.name):
                path.unlink()

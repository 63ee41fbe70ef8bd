"""Keep the command's compiled programs in JAX's persistent cache."""

import contextlib
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import platformdirs

from .folder import UnsafeFolder, private_folder
from .terminal import write

_NAME = "vral-jax"
# Room for over a hundred solves.
_MOST_BYTES = 256 * 2**20


def use_compilation_cache() -> None:
    """JAX's own variables come first. Without a usable folder, every run compiles."""
    settings = jax.config.values
    given = settings["jax_compilation_cache_dir"] or ""
    if "://" in given or not settings["jax_enable_compilation_cache"]:
        return
    # JAX would run what it finds there, whoever wrote it.
    jax.config.update("jax_compilation_cache_dir", None)
    with contextlib.suppress(OSError, RuntimeError):
        own = Path(given, _NAME) if given else platformdirs.user_cache_path(_NAME, False)
        try:
            _keep_in(private_folder(own))
        except UnsafeFolder as cause:
            write(sys.stderr, [f"vral: compiled programs are not kept, as {cause}."])


def _keep_in(folder: Path) -> None:
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if jax.config.values["jax_compilation_cache_max_size"] < 0:
        jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
    show_other = warnings.showwarning

    def show(message: Warning | str, *details: Any) -> None:
        """JAX warns of a damaged entry and compiles, but would never replace it."""
        if "persistent compilation cache" not in str(message):
            return show_other(message, *details)
        for entry in folder.glob("jit_*"):
            with contextlib.suppress(OSError):
                entry.unlink()

    warnings.showwarning = show

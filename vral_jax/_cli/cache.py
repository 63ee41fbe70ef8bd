"""Keep compiled programs between runs of the command."""

import os
import warnings

import jax
import platformdirs


def use_compilation_cache() -> None:
    """JAX's own variables come first. Without a usable folder, every run compiles."""
    warnings.filterwarnings(
        "ignore", "Error (reading|writing) persistent compilation cache"
    )
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        # The small programs around a solve add up to more than loading them takes.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = platformdirs.user_cache_path("vral-jax", appauthor=False)
        # The cache holds machine code, so nobody else may write to it.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))

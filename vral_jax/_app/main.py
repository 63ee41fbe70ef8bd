"""Set the process up, run a command, and give its exit status."""

import gc
import sys
from collections.abc import Sequence

import jax
import platformdirs

from .._cache.folder import UnsafeFolder, private_folder
from .._cache.loading import preload_latest
from .._cache.location import NAME, choose_folder, folder_within_jax_cache
from .demo import run_demo
from .files import InputError
from .flags import parse
from .market import NotSolved
from .portfolio import run_portfolio
from .terminal import write

SOLVED, BAD_INPUT, NOT_SOLVED = 0, 2, 3


def main(argv: Sequence[str] | None = None) -> int:
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
    except SystemExit as stop:
        return BAD_INPUT if stop.code else SOLVED
    jax.config.update("jax_enable_x64", True)
    if argv is None:
        # Called with arguments, the command is a guest in somebody else's process.
        use_compilation_cache()
        # What the imports made stays to the end, so the collector need not visit it.
        gc.freeze()
        if args.command == "portfolio":
            preload_latest()
    try:
        run_demo() if args.command == "demo" else run_portfolio(args)
    except (InputError, ModuleNotFoundError, NotSolved) as error:
        write(sys.stderr, [f"vral: {error}"])
        return NOT_SOLVED if isinstance(error, NotSolved) else BAD_INPUT
    return SOLVED


def use_compilation_cache() -> None:
    """JAX's own variables come first. Without a usable folder, every run compiles."""
    settings, given = jax.config.values, folder_within_jax_cache()
    is_remote = given is None and settings["jax_compilation_cache_dir"]
    if is_remote or not settings["jax_enable_compilation_cache"]:
        return
    # JAX would run what it finds there, whoever wrote it, and never repair or remove it.
    jax.config.update("jax_compilation_cache_dir", None)
    try:
        folder = given or platformdirs.user_cache_path(NAME, appauthor=False)
        choose_folder(private_folder(folder))
    except UnsafeFolder as cause:
        write(sys.stderr, [f"vral: compiled programs are not kept, as {cause}."])
    except (OSError, RuntimeError):
        pass

"""Set the process up, run a command, and give its exit status."""

import gc
import sys
from collections.abc import Sequence

import jax

from .cache import use_compilation_cache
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
    try:
        run_demo() if args.command == "demo" else run_portfolio(args)
    except (InputError, ModuleNotFoundError, NotSolved) as error:
        write(sys.stderr, [f"vral: {error}"])
        return NOT_SOLVED if isinstance(error, NotSolved) else BAD_INPUT
    return SOLVED

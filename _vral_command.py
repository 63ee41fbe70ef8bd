"""The `vral` script. It stands outside the package, whose import takes a second."""

import signal
from collections.abc import Sequence


def main(argv: Sequence[str] | None = None) -> int:
    # Python's own handler prints a traceback, and waits for XLA to finish compiling.
    if argv is None and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    from vral_jax._app.main import main as run

    return run(argv)

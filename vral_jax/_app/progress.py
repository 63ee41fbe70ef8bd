"""Show a terminal that work is going on.

The bar of `solve` is a callback, and a program that holds one cannot be kept on disk. A
spinner on the host leaves the program alone, so pipes and terminals share it.
"""

import contextlib
import itertools
import sys
import threading
import time
from collections.abc import Iterator
from typing import TextIO

from .terminal import is_terminal

_SECONDS_PER_FRAME = 0.2


@contextlib.contextmanager
def spinner(task: str) -> Iterator[None]:
    if not is_terminal(sys.stderr):
        yield
        return
    done = threading.Event()
    thread = threading.Thread(target=_spin, args=(sys.stderr, task, done), daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _spin(stream: TextIO, task: str, done: threading.Event) -> None:
    began, line = time.monotonic(), ""
    # A terminal that has gone away is no reason to stop solving.
    with contextlib.suppress(OSError):
        for mark in itertools.cycle("|/-\\"):
            line = f"{mark} {task}: {time.monotonic() - began:.0f} s"
            print(f"\r{line}", end="", file=stream, flush=True)
            if done.wait(_SECONDS_PER_FRAME):
                break
        print(f"\r{' ' * len(line)}\r", end="", file=stream, flush=True)

"""The turns of run-time loops in each solve: `python -m benchmarks.turns`.

On a GPU each turn waits for the host, so their number is what a CPU can say of the time
there. Chunks have the lengths that they would have on an accelerator.
"""

import argparse
import itertools
from unittest import mock

import jax
import numpy as np

from vral_jax._rows import reader

from .speed.worker import RACES

_WHILE, _FORI = jax.lax.while_loop, jax.lax.fori_loop


def turns_of(name: str) -> int:
    """Loops of a fixed length, such as the scan over outer steps, need no host."""
    counter = itertools.count()

    def counted(body):
        def turn(*state):
            jax.debug.callback(lambda: next(counter) and None)
            return body(*state)

        return turn

    def fori(lower, upper, body, state):
        is_fixed = all(isinstance(bound, int | np.integer) for bound in (lower, upper))
        return _FORI(lower, upper, body if is_fixed else counted(body), state)

    def loop(test, body, state):
        return _WHILE(test, counted(body), state)

    with (
        mock.patch.multiple(jax.lax, while_loop=loop, fori_loop=fori),
        mock.patch.object(reader, "_ON_CPU", reader._ON_ACCELERATOR),
    ):
        RACES[name]().methods()["VR-AL"][0]()
    jax.effects_barrier()
    jax.clear_caches()
    return next(counter)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="PROBLEM", help="; ".join(RACES))
    jax.config.update("jax_enable_x64", True)
    for name in parser.parse_args().names or RACES:
        print(f"{name:20}{turns_of(name):9,}", flush=True)


if __name__ == "__main__":
    main()

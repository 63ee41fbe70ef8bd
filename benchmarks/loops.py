"""Count the turns of run-time loops, each of which waits for the host on a GPU."""

import itertools
from collections.abc import Callable
from typing import TypeVar
from unittest import mock

import jax
import numpy as np

from vral_jax import _numbers

Result = TypeVar("Result")

_WHILE, _FORI = jax.lax.while_loop, jax.lax.fori_loop


def count_turns(call: Callable[[], Result]) -> tuple[int, Result]:
    """Compile the call anew with an accelerator's chunks, and run it once.

    Loops of a fixed length, such as the scan over outer steps, need no host.
    """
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
        mock.patch.object(
            _numbers, "get_default_device", lambda: mock.Mock(platform="gpu")
        ),
    ):
        result = jax.block_until_ready(call())
    jax.effects_barrier()
    jax.clear_caches()
    return next(counter), result

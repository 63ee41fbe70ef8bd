"""How the members of a `vmap` are solved: together, or one after another."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
from jax.custom_batching import sequential_vmap
from jaxtyping import PyTree

from .._numbers import is_on_cpu
from .._oracle.oracle import Oracle
from .._solution import Solution
from .solver import AbstractSolver, run

Result = TypeVar("Result")

# Below this many numbers in a chunk and a Hessian, starting a kernel outweighs its work.
_LEAST_NUMBERS = 200


def gains_by_turns(oracle: Oracle) -> bool:
    """Together, each of a solve's nested loops waits for the slowest member.

    That pays only where there are idle lanes or devices to fill.
    """
    is_one_cpu = is_on_cpu() and jax.device_count("cpu") == 1
    return is_one_cpu and oracle.size * (oracle.size + oracle.reader.chunk) > _LEAST_NUMBERS


def by_turns(fn: Callable[..., Result], *arguments: PyTree) -> Result:
    """`fn(*arguments)`, which a `vmap` runs for one member after another."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    # The rule for `vmap` calls this again, and must not trace it again.
    traced = eqx.filter_closure_convert(lambda a: fn(*eqx.combine(a, rest)), arrays)
    return sequential_vmap(lambda arrays: traced(arrays))(arrays)


@eqx.filter_jit
def run_by_turns(solver: AbstractSolver, oracle: Oracle, start: PyTree) -> Solution:
    return by_turns(run, solver, oracle, start)

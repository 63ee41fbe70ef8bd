"""The error under `jit` comes from a callback, which must work without a second thread."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import os

os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import jax
import jax.numpy as jnp
import vral_jax as vral


def total(limit, rows):
    cost = lambda x, row, args: jnp.sum((x - row) ** 2)
    cap = vral.Mean(lambda x, row, args: x[0], limit)
    problem = vral.Problem(
        cost, constraints={"cap": cap}, data=vral.Dataset(rows), domain=vral.Box(0, 1)
    )
    return vral.solve(problem, jnp.zeros(20)).x.sum()


slopes = jax.jit(jax.vmap(jax.value_and_grad(total), (0, None)))
rows = jax.random.uniform(jax.random.key(0), (20_000, 20))
for second in (-1.0, 0.2, -1.0):
    try:
        # The rows are still being computed, so the call does not run on this thread.
        jax.block_until_ready(slopes(jnp.array([0.3, second]), jnp.sort(rows, axis=0)))
        print("solved")
    except Exception as error:
        print("infeasible" if "infeasible" in str(error) else error)


def free(centre):
    problem = vral.Problem(lambda x, *_: jnp.abs(x - centre).sum() + 1)
    return vral.solve(problem, jnp.zeros(2)).x.sum()


# Without constraints the program has empty arrays, on which XLA can trip.
slopes = jax.jit(jax.vmap(jax.grad(free)))
print(round(float(slopes(jnp.ones(2))[0])))
try:
    jax.block_until_ready(slopes(jnp.array([1, jnp.nan])))
except Exception as error:
    print("nonfinite" if "nonfinite" in str(error) else error)
"""


@pytest.mark.thorough
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cores cannot be chosen")
def test_a_failure_under_jit_raises_on_one_core():
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM], timeout=180)
    assert printed.split() == b"infeasible solved infeasible 2 nonfinite".split()

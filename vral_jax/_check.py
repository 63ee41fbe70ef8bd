"""`check`: how good any point is, on rows or draws that it has not seen."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from ._loop.solver import as_sample_count, run
from ._numbers import Scalar, Setting, as_setting, freeze
from ._oracle.inputs import as_start
from ._oracle.oracle import Oracle
from ._outer.vral import VRAL
from ._problem.problem import Problem
from ._solution import Solution
from ._verdict.comparison import examine


class Check(eqx.Module):
    """Estimates for the population, with bounds that hold together at the confidence.

    Attributes:
        objective: its estimate, and `objective_error` the standard error of that.
        constraints: the estimates of measure − limit by name, and `constraint_errors`
            their standard errors.
        constraint_bounds: upper bounds on measure − limit, or on its size for an equality.
        gap: an upper bound on how far the objective is above the optimum. It is infinite
            if it was not asked for, or if the sample's own problem was not solved.
        multiplier_bound: Slater's bound on the sum of the optimal multipliers. It is
            infinite unless every constraint is slack and there is no equality.
    """

    objective: Scalar
    objective_error: Scalar
    constraints: dict[str, Array]
    constraint_errors: dict[str, Array]
    constraint_bounds: dict[str, Array]
    gap: Scalar
    multiplier_bound: Scalar


def check(
    problem: Problem,
    x: PyTree | Solution,
    *,
    args: PyTree = None,
    key: PRNGKeyArray | None = None,
    samples: int = 2**20,
    confidence: Setting = 0.95,
    gap: bool = True,
) -> Check:
    """Judge `x`, taking the problem's data to be independent draws that `x` has not seen.

    The margins are normal ones, which need some hundreds of rows, and some tens in each
    condition and in the tail of each CVaR. The result has no derivatives.

    Args:
        problem: with a `Dataset` of held-out rows, or with a `Sampler`.
        x: a point of the domain, or a `Solution`.
        args, key: as for `solve`. The draws differ from those of a solve with that key.
        samples: how many draws to take from a `Sampler`.
        confidence: at which all the bounds hold together.
        gap: whether to bound the gap too, which takes a solve of the sample.
    """
    samples = as_sample_count(samples, "samples")
    confidence = as_setting(confidence, "confidence", below=1)
    x = as_start(x.x if isinstance(x, Solution) else x)
    oracle = Oracle(problem, x, args=args, key=key)
    noisy = problem.data is not None
    oracle, x, confidence = freeze((oracle, x, confidence))
    return _check(oracle, x, confidence, samples, bool(gap), noisy)


@eqx.filter_jit
def _check(
    oracle: Oracle, x: PyTree, confidence: Setting, samples: int, gap: bool, noisy: bool
) -> Check:
    oracle = oracle.with_reader(oracle.reader.on_fresh_draws(samples))
    point = jnp.pad(oracle.layout.flatten(x), (0, oracle.size - oracle.layout.size))
    best = run(VRAL(), oracle, x) if gap else None
    with jax.default_matmul_precision("highest"):
        found = examine(oracle, point, best, jnp.asarray(confidence, oracle.dtype), noisy)
    slack = -jnp.max(found.bounds, initial=-jnp.inf)
    return Check(
        objective=found.at.mean[0],
        objective_error=found.at.error[0],
        constraints=oracle.limits.by_name(found.at.mean[1:]),
        constraint_errors=oracle.limits.by_name(found.at.error[1:]),
        constraint_bounds=oracle.limits.by_name(found.bounds),
        gap=found.gap,
        multiplier_bound=jnp.where(
            (slack > 0) & jnp.isfinite(found.gap), found.gap / slack, jnp.inf
        ),
    )

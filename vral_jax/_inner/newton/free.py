"""Newton systems in which few variables are free, solved with a factor in those alone.

A variable that a bound or a kink holds has a diagonal entry far above its couplings. So
division by that entry, with that factor, preconditions conjugate gradients well.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int

from ..._numbers import anywhere, epsilon, ratio
from ..._problem.projections import Vector
from .model import JITTER, Operator, Solved

Places = Int[Array, " few"]

# A variable is held if what holds it is this many times stiffer than its own curvature.
_HELD = 4.0
# Shapes are static, so the small factor always has one variable in this many.
_FEW = 3


def if_few_are_free(
    curvature: Vector,
    holds: Vector,
    solve_in: Callable[[Places], Solved],
    solve_whole: Callable[[], Solved],
) -> Solved:
    """`solve_in` gets the free variables, filled up with those that are held least."""
    count, freedom = holds.size // _FEW, ratio(curvature, holds, jnp.inf)

    def in_few() -> Solved:
        # XLA selects quickly only among single-precision numbers.
        return solve_in(jax.lax.top_k(freedom.astype(jnp.float32), count)[1])

    are_many = anywhere(jnp.sum(_HELD * freedom > 1) > count)
    return jax.lax.cond(are_many, solve_whole, in_few)


def block_inverse(
    block: Float[Array, "few few"], places: Places, diagonal: Vector
) -> Operator:
    """Divide by the `block` in those `places`, and by the `diagonal` in the others."""
    jitter = JITTER * epsilon(block) * jnp.sum(jnp.abs(block), axis=1)
    factor = jnp.linalg.cholesky(block + jnp.diag(jitter), symmetrize_input=False)

    def divide(v: Vector) -> Vector:
        own = cho_solve((factor, True), v[places])
        return (v / diagonal).at[places].set(own, unique_indices=True)

    return divide

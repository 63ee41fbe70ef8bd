"""Small differentiation rules, which add no arithmetic to the values."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._numbers import Flag, Scalar


@jax.custom_jvp
def graft(value: PyTree, carrier: PyTree) -> PyTree:
    """`value`, with the derivatives of `carrier`, whose own value is never computed."""
    return value


@graft.defjvp
def _graft_jvp(primals: tuple, tangents: tuple) -> tuple:
    return graft(*primals), tangents[1]


@eqx.filter_custom_jvp
def is_differentiated(inputs: PyTree) -> Flag:
    """Whether any of `inputs` has a tangent. Under `jit` that is known only later."""
    return jnp.array(False)


@is_differentiated.def_jvp
def _is_differentiated_jvp(primals: tuple, tangents: tuple) -> tuple:
    return jnp.array(True), None


def witness(inputs: PyTree, like: Scalar) -> Scalar:
    """1, with derivatives of every order in every one of `inputs`."""
    zero = jnp.zeros_like(like)
    sums = [jnp.sum(leaf).astype(like.dtype) for leaf in jax.tree.leaves(inputs)]
    return jnp.exp(graft(zero, sum(sums, zero)))


@eqx.filter_custom_jvp
def void_if(values: PyTree, failed: Flag, inputs: Scalar) -> PyTree:
    """`values`, whose derivatives in all the `witness`ed inputs are NaN if `failed`.

    In reverse mode a cotangent of exactly 0 stays 0, so that a loss may mask out the
    failed members of a batch.
    """
    return values


@void_if.def_jvp
def _void_if_jvp(primals: tuple, tangents: tuple) -> tuple:
    values, failed, inputs = primals
    if tangents[2] is None or not jax.tree.leaves(values):
        return values, tangents[0]
    flat, unravel = ravel_pytree(tangents[0])

    def forward(_: object, both: Array) -> Array:
        return jnp.append(jnp.where(failed, jnp.nan, both[:-1]), 0)

    def backward(_: object, both: Array) -> Array:
        is_used = failed & jnp.any(both[:-1] != 0)
        return jnp.append(jnp.where(failed, 0, both[:-1]), jnp.where(is_used, jnp.nan, 0))

    # A linear solve is JAX's public way to give a linear map a transpose of one's own.
    # It takes one array, since its own rule fails on a pair of which one part is constant.
    both = jnp.append(flat, tangents[2])
    flat = jax.lax.custom_linear_solve(lambda both: both, both, forward, backward)[:-1]
    return void_if(values, failed, inputs), unravel(flat)

"""Small differentiation rules, which add no arithmetic to the values."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._numbers import FLOAT, Flag, Scalar, graft

# A sum is 0 if it is below this share of the sizes of its terms.
CANCELLED = 1e-3


@eqx.filter_custom_jvp
def is_differentiated(inputs: PyTree) -> Flag:
    """Whether any of `inputs` has a tangent. Under `jit` that is known only later."""
    return jnp.array(False)


@is_differentiated.def_jvp
def _is_differentiated_jvp(primals: tuple, tangents: tuple) -> tuple:
    return jnp.array(True), None


@eqx.filter_custom_jvp
def known(value: Array, arguments: tuple, *, fn: Callable) -> Array:
    """`value`, which is `fn(*arguments)`. Only a derivative of it traces `fn`."""
    return value


@known.def_jvp
def _known_jvp(primals: tuple, tangents: tuple, *, fn: Callable) -> tuple:
    return known(*primals, fn=fn), change_of(fn, primals[1], tangents[1])


def change_of(fn: Callable[..., Array], arguments: tuple, tangents: tuple) -> Array:
    with jax.default_matmul_precision("highest"):
        value, change = eqx.filter_jvp(fn, arguments, tangents)
    return jnp.zeros_like(value) if change is None else change


def witness(inputs: PyTree, like: Scalar) -> Scalar:
    """1, with derivatives of every order in every one of `inputs`."""
    zero = jnp.zeros_like(like)
    sums = [jnp.sum(leaf).astype(like.dtype) for leaf in jax.tree.leaves(inputs)]
    return jnp.exp(graft(zero, sum(sums, zero)))


@eqx.filter_custom_jvp
def void_if(values: PyTree, failed: Flag, free: PyTree, inputs: Scalar) -> PyTree:
    """`values`, whose derivatives in all the `witness`ed inputs are NaN if `failed`.

    So are those of whatever changes along `free`, in which direction the values are not
    unique. In reverse mode a cotangent of exactly 0 stays 0, so that a loss may mask out
    the failed members of a batch.
    """
    return values


@void_if.def_jvp
def _void_if_jvp(primals: tuple, tangents: tuple) -> tuple:
    values, failed, free, inputs = primals
    if tangents[3] is None or not sum(leaf.size for leaf in jax.tree.leaves(values)):
        return values, tangents[0]
    flat, unravel = ravel_pytree(tangents[0])
    direction = ravel_pytree(free)[0]

    def forward(both: Array) -> Array:
        return jnp.append(jnp.where(failed | (direction != 0), jnp.nan, both[:-1]), 0)

    def backward(both: Array) -> Array:
        changes = jnp.where(both[:-1] == 0, 0, both[:-1] * direction)
        is_unique = jnp.abs(jnp.sum(changes)) <= CANCELLED * jnp.sum(jnp.abs(changes))
        is_void = failed | ~is_unique
        is_used = is_void & jnp.any(both[:-1] != 0)
        return jnp.append(jnp.where(is_void, 0, both[:-1]), jnp.where(is_used, jnp.nan, 0))

    # It takes one array, since JAX's rule fails on a pair of which one part is constant.
    flat = _linear(jnp.append(flat, tangents[3]), forward, backward)[:-1]
    return void_if(values, failed, free, inputs), unravel(flat)


def void_along(tangents: PyTree, sources: list[Array]) -> PyTree:
    """`tangents`, plus NaN times the `sources`, where NaN times 0 counts as 0."""

    def spoil(tangent: Array) -> Array:
        def nan_unless_zero(values: Array) -> Array:
            return jnp.where(values == 0, values, jnp.nan)

        return _linear(tangent, nan_unless_zero, nan_unless_zero)

    if not sources:
        return tangents
    total = sum(jnp.sum(spoil(source)).astype(FLOAT) for source in sources)
    return jax.tree.map(lambda t: t + spoil(jnp.broadcast_to(total, t.shape)), tangents)


def _linear(tangent: Array, forward: Callable, backward: Callable) -> Array:
    """A linear solve is JAX's public way to give a linear map a transpose of one's own."""
    return jax.lax.custom_linear_solve(
        lambda same: same, tangent, lambda _, t: forward(t), lambda _, t: backward(t)
    )

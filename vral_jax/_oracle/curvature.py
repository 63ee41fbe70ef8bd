"""Hessians from the few rows that have curvature."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree

from .._numbers import Scalar, finite_or, ratio, zeros_from
from .._problem.projections import Vector
from .._rows.samples import Count, Sample, Weights, chunk_count
from .._smoothing.interpreter import PerSite
from .evaluation import Evaluation
from .neck import Neck
from .oracle import Oracle, PerMeasure, Placed
from .selection import CurvedRows, select_rows
from .shared import HeldKinks, SharedPart, Values

# A concave outer function counts in part, so that sampling leaves the Hessian definite.
_CONCAVE_SHARE = 0.9

Products = Callable[
    [Float[Array, "k n"], Float[Array, "k sites"] | None], Float[Array, "k n"]
]
# In the point and in the shared values, given those two and the widths.
_Gradient = Callable[..., tuple[Vector, Values]]


class Curvature(NamedTuple):
    products: Products
    rows: Count  # that each product reads
    kinks: HeldKinks | None  # those that the products leave out


def hessian_at(
    oracle: Oracle,
    sample: Sample,
    evaluation: Evaluation,
    multipliers: PerMeasure,
    holds_kinks: bool = False,
) -> Curvature:
    """Products with the Hessian of Σ multipliers · measures.

    The part that reads no sample is differentiated once, and not with each block of rows.
    """
    (count, weight), curved = oracle.on_devices(
        sample, select_rows, evaluation.curvature_scores
    )
    point, widths = evaluation.point, evaluation.widths
    bends = [
        _outer_bend(oracle, sample, placed, evaluation, multipliers[placed.measures])
        for placed in oracle.placed()
        if placed.term.outer is not None
    ]
    oracle = oracle.centred_at(sample, point, widths)
    shared = SharedPart(oracle, point, widths, holds_kinks)
    values, values_change = shared.linearised()

    def over_rows(of_gradient: Callable[[_Gradient], PyTree]) -> PyTree:
        def of_part(
            part: Oracle, sample: Sample, curved: CurvedRows
        ) -> tuple[PyTree, None]:
            return _sum_blocks(
                part, sample, curved, evaluation, multipliers, of_gradient
            ), None

        total = oracle.on_devices(sample, of_part, curved)[0]
        return jax.tree.map(lambda leaf: ratio(leaf, weight).astype(leaf.dtype), total)

    prices = values
    if jax.tree.leaves(values):
        prices = over_rows(lambda gradient: gradient(point, values, widths)[1])
    shared_change = shared.gradient_change(prices)

    def products(directions: Array, width_changes: Array | None) -> Float[Array, "k n"]:
        changes = width_changes
        if changes is None:
            changes = jnp.zeros((len(directions), widths.size), widths.dtype)
        along = directions, jax.vmap(values_change)(directions, changes), width_changes

        def of_gradient(gradient: _Gradient) -> tuple[Array, Values]:
            def change(*along: PyTree) -> tuple[Vector, Values]:
                if width_changes is None:
                    fixed = functools.partial(gradient, widths=widths)
                    return jax.jvp(fixed, (point, values), along[:2])[1]
                return jax.jvp(gradient, (point, values, widths), along)[1]

            return jax.vmap(change)(*along)

        total, price_changes = over_rows(of_gradient)
        total += jax.vmap(shared_change)(directions, changes, price_changes)
        total = sum(
            (directions @ slopes.T @ bend @ slopes for slopes, bend in bends), total
        )
        # Curvature can be infinite at the edge of a function's domain. Damping stands in.
        return finite_or(total, 0)

    return Curvature(products, count, shared.held_kinks(prices) if holds_kinks else None)


def _outer_bend(
    oracle: Oracle, sample: Sample, placed: Placed, at: Evaluation, multipliers: Array
) -> tuple[Float[Array, "inner n"], Float[Array, "inner inner"]]:
    """The inner mean's Jacobian and the outer function's Hessian, which no row holds."""

    def summarise(rows: PyTree, weights: Weights) -> tuple[PyTree, None]:
        def total(point: Vector) -> tuple[Array, Array]:
            mean = oracle.inner_mean(placed, point, at.widths, rows, weights)
            return mean.ravel(), mean

        differentiate = jax.jacfwd if oracle.needs_forward_mode else jax.jacrev
        return differentiate(total, has_aux=True)(at.point), None

    (slopes, mean), _ = oracle.mean(sample, summarise)

    def weighted(flat: Array) -> Scalar:
        widths, style = oracle.kink_widths(placed, at.widths), oracle.mode.style
        return multipliers @ placed.term.of_mean(flat.reshape(mean.shape), widths, style)[0]

    sizes, axes = jnp.linalg.eigh(jax.hessian(weighted)(mean.ravel()))
    return slopes, (
        axes * jnp.where(sizes < 0, _CONCAVE_SHARE * sizes, sizes)[None]
    ) @ axes.T


def _sum_blocks(
    oracle: Oracle,
    sample: Sample,
    curved: CurvedRows,
    at: Evaluation,
    multipliers: PerMeasure,
    of_gradient: Callable[[_Gradient], PyTree],
) -> PyTree:
    """Add up `of_gradient` for the gradient of Σ multipliers · measures on each block."""
    block = min(oracle.block, curved.positions.size)
    differentiate = jax.jacfwd if oracle.needs_forward_mode else jax.grad

    @jax.jit
    def of_block(index: Count) -> PyTree:
        rows = oracle.source.take(sample, curved.positions.reshape(-1, block)[index])
        weights = curved.weights.reshape(-1, block)[index]
        necks = {
            p.measures.start: Neck(oracle, p, rows, weights).quadratic(
                at.point, at.widths, multipliers[p.measures]
            )
            for p in oracle.placed()
            if p.term.has_neck
        }

        def lagrangian(point: Vector, values: Values, widths: PerSite) -> Scalar:
            total, split = jnp.zeros((), point.dtype), oracle.sharing(values)
            for placed in split.placed():
                if placed.term.has_neck:
                    total += necks[placed.measures.start](point, widths)
                else:
                    entries = split.rowwise(placed, point, widths, rows, block)[0]
                    total += weights @ entries @ multipliers[placed.measures]
            return total

        return of_gradient(
            lambda p, v, widths: differentiate(lagrangian, (0, 1))(p, v, widths)
        )

    if block == curved.positions.size:
        return of_block(jnp.int32(0))
    return jax.lax.fori_loop(
        jnp.int32(0),
        chunk_count(curved.count, block),
        lambda index, total: optax.tree.add(total, of_block(index)),
        zeros_from(lambda: of_block(jnp.int32(0))),
    )

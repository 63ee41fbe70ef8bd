"""Hessians from the few rows that have curvature."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._numbers import Scalar, finite_or, ratio, zeros_from
from ..._problem.projections import Vector
from ..._rows.reader import Reader
from ..._rows.sample import Chunk, Count, Sample, chunk_count
from ..._rows.selection import CurvedRows, select_rows
from ..._smoothing.interpreter import PerSite
from ..composites import centred_at
from ..evaluation import Evaluation
from ..functions import Functions, Placed
from ..limits import PerMeasure
from ..neck import Neck
from ..oracle import Oracle
from ..shares import normalised, with_shares
from .shared import HeldKinks, SharedPart, Values

# A concave outer function cancels curvature in the rows. It is weakened by this many
# standard errors of their sample, so that the Hessian stays definite.
_CONCAVE_MARGIN = 3.0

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
    turn: Count | int = 0,
) -> Curvature:
    """Products with the Hessian of Σ multipliers · measures.

    The part that reads no sample is differentiated once, and not with each block of rows.
    """
    select = functools.partial(select_rows, variables=oracle.size, turn=turn)
    totals, curved = oracle.reader.on_devices(sample, select, evaluation.curvature_scores)
    point, widths = evaluation.point, evaluation.widths
    sample = with_shares(oracle, sample)
    oracle = normalised(oracle, sample)
    bends = [
        _outer_bend(oracle, sample, placed, evaluation, multipliers, totals.error)
        for placed in oracle.functions.placed()
        if placed.term.outer is not None
    ]
    oracle = centred_at(oracle, sample, point, widths)
    shared = SharedPart(oracle, point, widths, holds_kinks)
    values, values_change = shared.linearised()

    def over_rows(of_gradient: Callable[[_Gradient], PyTree]) -> PyTree:
        def of_block(block: Chunk) -> PyTree:
            return of_gradient(_gradient(oracle.functions, block, evaluation, multipliers))

        def of_part(
            part: Reader, sample: Sample, curved: CurvedRows
        ) -> tuple[PyTree, None]:
            return _sum_blocks(part, sample, curved, of_block), None

        total = oracle.reader.on_devices(sample, of_part, curved)[0]
        share = ratio(1, totals.weight)
        return jax.tree.map(lambda leaf: leaf * share.astype(leaf.dtype), total)

    def prices_of(chunk: Chunk) -> tuple[Values, None]:
        gradient = _gradient(oracle.functions, chunk, evaluation, multipliers)
        return gradient(point, values, widths)[1], None

    prices = values
    if any(term.weighs_shared_part for term in oracle.functions.terms):
        # The one row that stands for all the flat ones has the wrong weight for most.
        prices = oracle.reader.mean(sample, prices_of)[0]
    elif jax.tree.leaves(values):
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

    kinks = shared.held_kinks(prices) if holds_kinks else None
    return Curvature(products, totals.kept, kinks)


def _outer_bend(
    oracle: Oracle,
    sample: Sample,
    placed: Placed,
    at: Evaluation,
    multipliers: PerMeasure,
    error: Scalar,
) -> tuple[Float[Array, "inner n"], Float[Array, "inner inner"]]:
    """The inner mean's Jacobian and the outer function's Hessian, which no row holds."""

    def summarise(chunk: Chunk) -> tuple[PyTree, None]:
        def total(point: Vector) -> tuple[Array, Array]:
            mean = placed.inner_mean(point, at.widths, chunk)
            return mean.ravel(), mean

        return oracle.functions.differentiate()(total, has_aux=True)(at.point), None

    (slopes, mean), _ = oracle.reader.mean(sample, summarise)

    def weighted(flat: Array) -> Scalar:
        values = placed.outer(flat.reshape(mean.shape), at.widths)
        return multipliers[placed.measures] @ values

    bend = jax.hessian(weighted)(mean.ravel())
    concave = jnp.minimum(jnp.diagonal(bend), 0)
    return slopes, bend - jnp.diag(_CONCAVE_MARGIN * error * concave)


def _gradient(
    functions: Functions, block: Chunk, at: Evaluation, multipliers: PerMeasure
) -> _Gradient:
    """That of Σ multipliers · measures on one block of rows."""
    necks = [
        Neck(p, block).quadratic(at.point, at.widths, multipliers[p.measures])
        for p in functions.placed()
        if p.term.has_neck
    ]

    def lagrangian(point: Vector, values: Values, widths: PerSite) -> Scalar:
        pairs = zip(functions.terms, values, strict=True)
        terms = [dataclasses.replace(term, shared=own) for term, own in pairs]
        parts = [neck(point, widths) for neck in necks] + [
            block.weights
            @ p.rowwise(point, widths, block).integrand
            @ multipliers[p.measures]
            for p in dataclasses.replace(functions, terms=terms).placed()
            if not p.term.has_neck
        ]
        return sum(parts[1:], parts[0])

    gradient = functions.differentiate()(lagrangian, (0, 1))
    return lambda point, values, widths: gradient(point, values, widths)


def _sum_blocks(
    reader: Reader, sample: Sample, curved: CurvedRows, of_block: Callable[[Chunk], PyTree]
) -> PyTree:
    size = min(reader.block, curved.positions.size)

    @jax.jit
    def visit(index: Count) -> PyTree:
        rows = reader.source.take(sample, curved.positions.reshape(-1, size)[index])
        return of_block(Chunk(rows, curved.weights.reshape(-1, size)[index]))

    if size == curved.positions.size:
        return visit(jnp.int32(0))
    return jax.lax.fori_loop(
        jnp.int32(0),
        chunk_count(curved.count, size),
        lambda index, total: jax.tree.map(jnp.add, total, visit(index)),
        zeros_from(lambda: visit(jnp.int32(0))),
    )

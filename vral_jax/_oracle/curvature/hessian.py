"""Hessians from the few rows that have curvature."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._numbers import Flag, Scalar, finite_or, ratio, zeros_from
from ..._problem.projections import Vector
from ..._rows.reader import Reader
from ..._rows.sample import Chunk, Count, Picks, Sample, chunk_count
from ..._rows.selection import select_rows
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


class Parts(NamedTuple):
    """The Hessian is that of the `mean` of each term `of_rows`, plus the `shared` one.

    That leaves out the outer functions of composites.
    """

    of_rows: Callable[[int, Vector, PerSite, Chunk], Scalar]
    mean: Callable[[Callable[[Chunk], PyTree]], PyTree]  # over the curved rows
    shared: Products
    is_whole: Flag  # whether that mean has every curved row


class Curvature(NamedTuple):
    products: Products
    rows: Count  # that each product reads
    kinks: HeldKinks | None  # those that the products leave out
    parts: Parts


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
    point, widths = evaluation.point, evaluation.widths
    sample = with_shares(oracle, sample)
    if evaluation.rows is not None:
        sample = dataclasses.replace(sample, picks=evaluation.rows.picks)
    totals, curved = oracle.reader.on_devices(sample, select, evaluation.curvature_scores)
    oracle = normalised(oracle, sample)
    bends = [
        _outer_bend(oracle, sample, placed, evaluation, multipliers, totals.error)
        for placed in oracle.functions.placed()
        if placed.term.outer is not None
    ]
    oracle = centred_at(oracle, sample, point, widths)
    shared = SharedPart(oracle, point, widths, holds_kinks)
    values, values_change = shared.linearised()

    def gradient_on(block: Chunk) -> _Gradient:
        lagrangian = _lagrangian(oracle.functions, block, evaluation, multipliers)
        gradient = oracle.functions.differentiate()(lagrangian, (0, 1))
        return lambda point, values, widths: gradient(point, values, widths)

    def over_rows(of_gradient: Callable[[_Gradient], PyTree]) -> PyTree:
        return mean(lambda block: of_gradient(gradient_on(block)))

    def mean(of_block: Callable[[Chunk], PyTree]) -> PyTree:
        def of_part(part: Reader, sample: Sample, curved: Picks) -> tuple[PyTree, None]:
            return _sum_blocks(part, sample, curved, of_block), None

        total = oracle.reader.on_devices(sample, of_part, curved)[0]
        share = ratio(1, totals.weight)
        return jax.tree.map(lambda leaf: leaf * share.astype(leaf.dtype), total)

    def prices_of(chunk: Chunk) -> tuple[Values, None]:
        return gradient_on(chunk)(point, values, widths)[1], None

    prices = values
    if any(term.weighs_shared_part for term in oracle.functions.terms):
        # The one row that stands for all the flat ones has the wrong weight for most.
        prices = oracle.reader.mean(sample, prices_of)[0]
    elif jax.tree.leaves(values):
        prices = over_rows(lambda gradient: gradient(point, values, widths)[1])
    shared_change = shared.gradient_change(prices)

    def products(directions: Array, width_changes: Array | None) -> Float[Array, "k n"]:
        changes = _or_none(width_changes, directions, widths)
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

    def of_rows(term: int, moved: Vector, new_widths: PerSite, block: Chunk) -> Scalar:
        change = values_change(moved - point, new_widths - widths)
        own = slice(term, term + 1)
        lagrangian = _lagrangian(oracle.functions, block, evaluation, multipliers, own)
        return lagrangian(moved, jax.tree.map(jnp.add, values, change), new_widths)

    def of_shared(directions: Array, width_changes: Array | None) -> Float[Array, "k n"]:
        along = directions, _or_none(width_changes, directions, widths)
        same = jax.tree.map(jnp.zeros_like, prices)
        return finite_or(jax.vmap(shared_change, (0, 0, None))(*along, same), 0)

    kinks = shared.held_kinks(prices) if holds_kinks else None
    parts = Parts(of_rows, mean, of_shared, totals.left_out == 0)
    return Curvature(products, totals.kept, kinks, parts)


def _or_none(width_changes: Array | None, directions: Array, widths: PerSite) -> Array:
    if width_changes is None:
        return jnp.zeros((len(directions), widths.size), widths.dtype)
    return width_changes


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


def _lagrangian(
    functions: Functions,
    block: Chunk,
    at: Evaluation,
    multipliers: PerMeasure,
    which: slice = slice(None),
) -> Callable[[Vector, Values, PerSite], Scalar]:
    """Σ multipliers · measures on one block of rows, for the terms in `which`."""
    necks = [
        Neck(p, block).quadratic(at.point, at.widths, multipliers[p.measures])
        for p in list(functions.placed())[which]
        if p.term.has_neck
    ]

    def lagrangian(point: Vector, values: Values, widths: PerSite) -> Scalar:
        pairs = zip(functions.terms, values, strict=True)
        terms = [dataclasses.replace(term, shared=own) for term, own in pairs]
        parts = [neck(point, widths) for neck in necks] + [
            block.weights
            @ p.rowwise(point, widths, block).integrand
            @ multipliers[p.measures]
            for p in list(dataclasses.replace(functions, terms=terms).placed())[which]
            if not p.term.has_neck
        ]
        return sum(parts[1:], parts[0])

    return lagrangian


def _sum_blocks(
    reader: Reader, sample: Sample, curved: Picks, of_block: Callable[[Chunk], PyTree]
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
        chunk_count(curved.length, size),
        lambda index, total: jax.tree.map(jnp.add, total, visit(index)),
        zeros_from(lambda: visit(jnp.int32(0))),
    )

"""A problem on rows that are all held at once, as Newton's method and the verdict see it.

The measures are the objective, the user's constraints and equalities, and then the limits
and sums of the domain, each less its limit. The verbs are `values`, `along`, `linearise`
and `minorant`.
"""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numbers import FLOAT, Scalar, finite_or, is_floating, safe_ratio, sums
from .._precision.words import widened
from .._problem.projections import Vector
from .._problem.standard_form import StandardForm, has_standard_form, standard_form
from .._rows.dataset import Rows
from .._rows.sample import Chunk, Sample
from .._smoothing.duals import (
    NEUTRAL,
    Duals,
    Local,
    Smoother,
    WithArguments,
    WithCurvature,
    WithDualSlopes,
)
from .._smoothing.interpreter import PerKink
from .exact import value_at_risk
from .functions import HAIRLINE
from .integrands import (
    AllDuals,
    Evaluation,
    Integrands,
    MakeSmoother,
    Part,
    Scores,
    scores_at,
)
from .limits import PerMeasure
from .oracle import Oracle

Matrix = Float[Array, "n n"]
Jacobian = Float[Array, "measures n"]

# Beyond these sizes, working sets and products with the Hessian cost less. The last two
# count the rows' derivatives, and the multiplications that make a Hessian of them.
_MOST_VARIABLES, _MOST_MEASURES, _MOST_NUMBERS, _MOST_PRODUCTS = 256, 1024, 2**20, 2**25


class Values(NamedTuple):
    """At each of many points."""

    measures: Float[Array, "points measures"]
    levels: Float[Array, "points measures"]  # the mean size of each integrand,
    responses: Float[Array, "points measures"]  # and of its change from the first point
    arguments: Float[Array, "points kinks"]  # the mean size of each kink's argument


class Linearised(NamedTuple):
    """Newton's model, in the coordinates of a basis and moved on to other widths."""

    measures: PerMeasure
    jacobian: Jacobian
    products: Matrix  # of the basis with the Hessian of the weighted sum of the measures
    predictor: Vector  # what the change of widths adds to that sum's gradient
    duals_after: Callable[[Vector], AllDuals]  # a step, in the point's own coordinates


class Minorant(NamedTuple):
    """A supporting hyperplane of each measure."""

    heights: PerMeasure
    jacobian: Jacobian
    smoothed: PerMeasure
    bias: Float[Array, "measures kinks"]  # η ∂measure/∂η
    arguments: PerKink


def fits_dense(oracle: Oracle) -> bool:
    """Whether all rows can be held at once, with a derivative in each variable."""
    source, functions, size = oracle.reader.source, oracle.functions, oracle.size
    if not isinstance(source, Rows) or not has_standard_form(oracle.domain):
        return False
    width = sum(max(term.fn.program.row_width, term.size) for term in functions.terms)
    directions = size**2 if functions.traits.needs_forward_mode else size
    numbers = source.size * max(width * directions, oracle.reader.row_size)
    return (
        size <= _MOST_VARIABLES
        and oracle.limits.size <= _MOST_MEASURES
        and numbers <= _MOST_NUMBERS
        and source.size * size**2 <= _MOST_PRODUCTS
    )


class DenseOracle:
    def __init__(self, oracle: Oracle, sample: Sample | None = None):
        """Without a `sample` it is on all rows."""
        source = oracle.reader.source
        assert isinstance(source, Rows)
        rows, weights = widened(jax.tree.map(jnp.asarray, source.rows)), source.row_weights
        if sample is not None:
            rows, weights = oracle.reader.take(
                sample, jnp.arange(source.size, dtype=jnp.int32)
            )
        self._chunk = Chunk.evenly(rows, source.size, FLOAT)
        if weights is not None:
            weights = weights.astype(FLOAT)
            self._chunk = Chunk(rows, safe_ratio(weights, jnp.sum(weights)))
        self._functions = oracle.functions
        self.form: StandardForm = standard_form(oracle.domain)
        balls = self.form.balls
        self.limits: PerMeasure = jnp.concatenate(
            [oracle.limits.value]
            + [(ball.radius**ball.order)[None] for ball in balls]
            + [each.totals for each in self.form.sums]
        )
        self.given: int = oracle.limits.size  # the measures that are the user's
        own = np.arange(1, self.limits.size)
        self.is_equality: Bool[np.ndarray, " constraints"] = np.where(
            own < self.given,
            own > oracle.limits.inequalities,
            own >= self.given + len(balls),
        )
        # How many kinks each site has.
        self.sites: list[int] = oracle.functions.entries + [
            ball.span.stop - ball.span.start for ball in balls if ball.order == 1
        ]

    @property
    def threshold_slopes(self) -> Float[np.ndarray, "measures thresholds"]:
        """1 where a CVaR meets its own threshold."""
        risks = [p.measures for p in self._functions.placed() if p.term.tail is not None]
        return np.eye(self.limits.size)[:, np.r_[(slice(0, 0), *risks)]]

    def shifted(self, offsets: PerMeasure | None) -> "DenseOracle":
        """The same with these added to its limits."""
        moved = copy.copy(self)
        moved.limits = self.limits if offsets is None else self.limits + offsets
        return moved

    def floors(self, smoothing: Scalar | float | None) -> PerKink | None:
        """The widths at a smoothing of the user's choice, which leaves the domain exact."""
        if smoothing is None:
            return None
        own = np.arange(sum(self.sites)) < sum(self._functions.entries)
        return jnp.where(own, smoothing, HAIRLINE)

    def measures(self, point: Vector, widths: PerKink | None = None) -> PerMeasure:
        """They are exact without `widths`, but for a CVaR's threshold."""
        return self._total(self._evaluate(point, widths).parts)

    def values(self, points: Float[Array, "points n"], widths: PerKink | None) -> Values:
        found = jax.vmap(lambda point: self._evaluate(point, widths))(points)
        columns = []
        for number, part in enumerate(jax.vmap(_weighted)(found.parts)):
            summed = sums(part, jnp.abs(part), jnp.abs(part - part[:1]), axis=1)
            total, level, response = (each.reshape(len(part), -1) for each in summed)
            if number in found.worths:
                level += found.worths[number]
            columns.append((total, level, response))
        totals, levels, responses = (
            jnp.hstack(each) for each in zip(*columns, strict=True)
        )
        measures = jax.vmap(self._less_limits)(totals)
        return Values(measures, levels, finite_or(responses, 0), found.arguments)

    def values_at(
        self, points: Array, widths: PerKink | None = None
    ) -> tuple[Array, Array]:
        """The user's own measures at any batch of points, and their levels."""
        own = copy.copy(self)
        own.form = self.form._replace(sums=[], balls=[])
        own.limits = self.limits[: self.given]
        found = own.values(points.reshape(-1, points.shape[-1]), widths)
        shape = *points.shape[:-1], self.given
        return found.measures.reshape(shape), found.levels.reshape(shape)

    def along(
        self, point: Vector, step: Vector, widths: PerKink
    ) -> Callable[[Scalar], tuple[PerMeasure, PerMeasure]]:
        """The smoothed measures and their slopes, at any multiple of a step.

        The objective's value only shows where it is defined, so a polynomial's is left out.
        """
        at = functools.partial(scores_at, self._functions, self._chunk)
        scores, rates = jax.jvp(at, (point,), (step,))

        def parts(length: Scalar) -> list[Array]:
            x, moved = jax.tree.map(
                lambda here, rate: here + length * rate, (point, scores), (step, rates)
            )
            return _weighted(self._evaluate(x, widths, scores=moved).parts)

        def measured(length: Scalar) -> tuple[PerMeasure, PerMeasure]:
            values, changes = jax.jvp(parts, (length,), (np.ones((), FLOAT),))
            if self._functions.traits.is_polynomial:
                values[0] = jnp.zeros_like(changes[0])
            return self._with_changes(values, changes)

        return measured

    def linearise(
        self,
        point: Vector,
        widths: PerKink,
        narrowing: PerKink,
        duals: AllDuals,
        weights: PerMeasure,
        basis: Matrix,
        caution: Scalar,
    ) -> Linearised:
        """The Hessian is that of the measures under these `weights`."""

        def lagrangian(point: Vector, widths: PerKink) -> tuple[Scalar, tuple]:
            found = self._evaluate(
                point, widths, duals, lambda d: WithCurvature(d, caution)
            )
            parts = _weighted(found.parts)
            return weights @ self._total(found.parts), (parts, found.noted)

        gradient = self._functions.differentiate()(lagrangian, has_aux=True)
        (_, (parts, slopes)), linear = jax.linearize(gradient, point, widths)
        # The last direction is that of the widths.
        moves = jnp.pad(basis.T, ((0, 1), (0, 0)))
        changes = jnp.pad(narrowing[None], ((point.size, 0), (0, 0)))
        products, (columns, _) = jax.vmap(linear)(moves, changes)
        products = self._without_fixed(products)
        measures, shifts = self._with_changes(parts, [each[-1] for each in columns])
        if self.limits.size > point.size or self._functions.traits.needs_forward_mode:
            jacobian = jax.vmap(self._summed, out_axes=1)(columns)[:, :-1]
        else:
            pull = jax.linear_transpose(
                lambda step: self._summed(linear(step, 0 * narrowing)[1][0]), point
            )
            rows = jax.vmap(pull)(np.eye(self.limits.size))[0]
            jacobian = self._without_fixed(rows) @ basis

        def duals_after(step: Vector) -> AllDuals:
            return jax.tree.map(jnp.add, slopes, linear(step, narrowing)[1][1])

        return Linearised(
            measures + shifts, jacobian, products[:-1], products[-1], duals_after
        )

    def minorant(self, point: Vector, widths: PerKink, duals: AllDuals | None) -> Minorant:
        """A measure is convex in the point and the widths together, so its tangent
        supports it at width 0. Without `duals` that tangent has the smoothing's slopes."""
        exact = duals is not None

        def parts(point: Vector, factors: PerKink, progress: Scalar) -> tuple:
            def make(own: Duals | None) -> Smoother:
                return WithDualSlopes(own, progress) if exact else Local()

            found = self._evaluate(point, factors * widths, duals, make, balances=exact)
            return _weighted(found.parts), found.arguments

        ones, zero = jnp.ones_like(widths), jnp.zeros((), FLOAT)
        *both, arguments = jax.jvp(
            functools.partial(parts, point), (ones, zero), (-ones, zero + 1), has_aux=True
        )
        smoothed, fall = self._with_changes(*both)
        differentiate = self._functions.differentiate(
            self.limits.size > point.size + widths.size
        )
        jacobian, bias = differentiate(
            lambda point, factors: self._summed(parts(point, factors, zero)[0]), (0, 1)
        )(point, ones)
        jacobian = self._without_fixed(jacobian)
        return Minorant(smoothed + fall, jacobian, smoothed, bias, arguments)

    def tangent(self, point: Vector, widths: PerKink) -> tuple[PerMeasure, Jacobian]:
        """The smoothed measures, and their Jacobian."""
        differentiate = self._functions.differentiate(self.limits.size > point.size)
        jacobian, measures = differentiate(
            lambda point: (self.measures(point, widths),) * 2, has_aux=True
        )(point)
        return measures, self._without_fixed(jacobian)

    def neutral_duals(self, point: Vector, widths: PerKink) -> AllDuals:
        like = jax.eval_shape(
            lambda: self._evaluate(point, widths, None, WithCurvature).noted
        )
        return jax.tree.map(lambda each: jnp.full(each.shape, NEUTRAL, each.dtype), like)

    def shared_corners(self, point: Vector, widths: PerKink) -> Float[Array, " corners"]:
        """The arguments of those that read no sample, over their widths."""
        noted = self._evaluate(point, widths, None, WithArguments).noted
        return _flat(
            [jnp.zeros(0, FLOAT), *(z for each in noted.values() for z in each.shared)]
        )

    @property
    def has_shared_corners(self) -> bool:
        has_ball = any(ball.order == 1 for ball in self.form.balls)
        return has_ball or bool(self._functions.held_sites.any())

    def with_best_thresholds(self, point: Vector) -> Vector:
        functions, chunk = self._functions, self._chunk
        if not functions.tails:
            return point
        weights, relative = chunk.weights[:, None], functions.loss_weights(chunk)
        weights = weights if relative is None else weights * relative
        edges = value_at_risk(functions.losses(point, chunk), weights, functions.tails)[1]
        size = functions.layout.size
        return jnp.concatenate([point[:size], finite_or(edges, 0)])

    def has_nan(self) -> Array:
        leaves = filter(is_floating, jax.tree.leaves(self._chunk.rows))
        return jnp.isnan(sum((jnp.vdot(leaf, leaf) for leaf in leaves), jnp.zeros(())))

    def _without_fixed(self, slopes: Float[Array, "rows n"]) -> Float[Array, "rows n"]:
        """A fixed variable may lie where its slope is infinite."""
        return jnp.where(self.form.is_fixed[None], 0, slopes)

    def _evaluate(
        self,
        point: Vector,
        widths: PerKink | None,
        duals: AllDuals | None = None,
        make: MakeSmoother = Local,
        balances: bool = False,
        scores: Scores | None = None,
    ) -> Integrands:
        evaluation = Evaluation(self._chunk, duals, make, balances)
        return evaluation(self._functions, self.form, point, widths, scores)

    def _total(self, parts: list[Part]) -> PerMeasure:
        return self._less_limits(_flat([part.total() for part in parts]))

    def _with_changes(
        self, parts: list[Array], changes: list[Array]
    ) -> tuple[PerMeasure, PerMeasure]:
        """The measures and their changes, from those of the weighted parts."""
        pairs = [sums(*pair, axis=0) for pair in zip(parts, changes, strict=True)]
        totals, summed = (_flat(each) for each in zip(*pairs, strict=True))
        return self._less_limits(totals), jnp.where(self.limits != jnp.inf, summed, 0)

    def _summed(self, parts: list[Array]) -> PerMeasure:
        """The same without the limits, and with derivatives."""
        summed = _flat([jnp.sum(each, axis=0) for each in parts])
        return jnp.where(self.limits != jnp.inf, summed, 0)

    def _less_limits(self, totals: PerMeasure) -> PerMeasure:
        """An infinite limit holds whatever the measure."""
        return jnp.where(self.limits != jnp.inf, totals - self.limits, -1)


def _weighted(parts: list[Part]) -> list[Array]:
    return [part.weighted() for part in parts]


def _flat(arrays: Sequence[Array]) -> Array:
    return jnp.concatenate([array.ravel() for array in arrays])

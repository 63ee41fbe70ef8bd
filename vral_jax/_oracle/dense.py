"""A problem on rows that are all held at once, as Newton's method and the verdict see it.

The measures are the objective, the user's constraints and equalities, and then the limits
and sums of the domain, each less its limit. There are three verbs: `values`, `linearise`
and `minorant`.

Under `vmap` the steps that read no sample run once, and a product with a row is one matrix
product for all rows. So a Hessian costs ZᵀWZ in the scores, and the shared part once.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._numbers import FLOAT, Scalar, finite_or, is_floating, ratio, safe_ratio
from .._precision.words import widened
from .._problem.layout import spans
from .._problem.projections import Vector
from .._problem.standard_form import StandardForm, has_standard_form, standard_form
from .._rows.dataset import Rows
from .._rows.sample import Chunk
from .._smoothing import kinks
from .._smoothing.duals import (
    NEUTRAL,
    PLAIN,
    Duals,
    Smoother,
    WithArguments,
    WithCurvature,
    WithDualSlopes,
)
from .._smoothing.interpreter import PerKink
from .exact import value_at_risk
from .functions import Placed
from .limits import PerConstraint, PerMeasure
from .oracle import Oracle

Matrix = Float[Array, "n n"]
Jacobian = Float[Array, "measures n"]
# By the place of a term or a ball, and then by its part.
AllDuals = dict[str, Duals]
_Make = Callable[[Duals | None], Smoother]

# Beyond these sizes, working sets and products with the Hessian cost less.
_MOST_VARIABLES, _MOST_MEASURES, _MOST_NUMBERS = 256, 1024, 2**21
# Too narrow to change a value, and yet a norm has a slope at 0.
HAIRLINE = float(np.finfo(FLOAT).tiny) ** 0.25


class Values(NamedTuple):
    measures: PerMeasure
    integrands: list[Float[Array, "rows entries"]]  # which add up to them, but for limits
    arguments: PerKink  # the mean size of each kink's argument
    noted: AllDuals
    inner: PerMeasure  # what a composite's inner mean is worth in its units

    @property
    def levels(self) -> PerMeasure:
        """The mean size of each integrand."""
        sizes = [jnp.sum(jnp.abs(part), -2) for part in self.integrands]
        return jnp.concatenate(sizes, -1) + self.inner

    def responses(self) -> PerMeasure:
        """The mean change of each integrand between the first two points of a batch."""
        changes = [jnp.sum(jnp.abs(part[1] - part[0]), 0) for part in self.integrands]
        return finite_or(jnp.concatenate(changes), 0)


class Linearised(NamedTuple):
    """Newton's model, in the coordinates of a basis and moved on to other widths."""

    measures: PerMeasure
    jacobian: Jacobian
    products: Matrix  # of the basis with the Hessian of the weighted sum of the measures
    drift: Vector  # what the change of widths adds to that sum's gradient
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
    )


class DenseOracle:
    def __init__(self, oracle: Oracle):
        source = oracle.reader.source
        assert isinstance(source, Rows)
        weights = jnp.full(source.size, 1 / source.size, FLOAT)
        if source.row_weights is not None:
            given = source.row_weights.astype(FLOAT)
            weights = safe_ratio(given, jnp.sum(given))
        self._chunk = Chunk(widened(jax.tree.map(jnp.asarray, source.rows)), weights)
        self._functions = oracle.functions
        self.form: StandardForm = standard_form(oracle.domain)
        balls, sums = self.form.balls, self.form.sums
        self.limits: PerMeasure = jnp.concatenate(
            [oracle.limits.value]
            + [(ball.radius**ball.order)[None] for ball in balls]
            + [each.totals for each in sums]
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

    def floors(self, smoothing: Scalar | float | None) -> PerKink | None:
        """The widths at a smoothing of the user's choice, which leaves the domain exact."""
        if smoothing is None:
            return None
        own = np.arange(sum(self.sites)) < sum(self._functions.entries)
        return jnp.where(own, smoothing, HAIRLINE)

    def values(self, point: Vector, widths: PerKink | None = None) -> Values:
        """They are exact without `widths`, but for a CVaR's threshold."""
        return self._evaluate(point, widths, None, lambda _: PLAIN)

    def values_at(
        self, points: Array, widths: PerKink | None = None
    ) -> tuple[Array, Array]:
        """The user's own measures at many points, and the sizes of their integrands."""
        flat = points.reshape(-1, points.shape[-1])
        found = jax.vmap(lambda point: self.values(point, widths))(flat)
        shape = *points.shape[:-1], self.given
        measures, levels = (
            v[:, : self.given].reshape(shape) for v in (found.measures, found.levels)
        )
        return measures, levels

    def linearise(
        self,
        point: Vector,
        widths: PerKink,
        narrowing: PerKink,
        duals: AllDuals,
        weights: PerMeasure,
        basis: Matrix,
    ) -> Linearised:
        def lagrangian(point: Vector, widths: PerKink) -> tuple[Scalar, tuple]:
            found = self._evaluate(point, widths, duals, WithCurvature)
            return weights @ found.measures, (found.measures, found.noted)

        gradient = self._functions.differentiate()(lagrangian, has_aux=True)
        (_, (measures, slopes)), linear = jax.linearize(gradient, point, widths)
        products, (columns, _) = jax.vmap(linear, (1, None))(basis, jnp.zeros_like(widths))
        drift, (change, _) = linear(jnp.zeros_like(point), narrowing)

        def duals_after(step: Vector) -> AllDuals:
            return jax.tree.map(jnp.add, slopes, linear(step, narrowing)[1][1])

        # A fixed variable may lie where its slope is infinite.
        products, drift = (jnp.where(self._is_fixed(v), 0, v) for v in (products, drift))
        return Linearised(measures + change, columns.T, products, drift @ basis, duals_after)

    def minorant(self, point: Vector, widths: PerKink, duals: AllDuals | None) -> Minorant:
        """A measure is convex in the point and the widths together, so its tangent
        supports it at width 0. Without `duals` that tangent has the smoothing's slopes."""
        exact = duals is not None

        def measures(point: Vector, factors: PerKink, progress: Scalar) -> tuple:
            def make(own: Duals | None) -> Smoother:
                return WithDualSlopes(own, progress) if exact else PLAIN

            found = self._evaluate(point, factors * widths, duals, make, balances=exact)
            return found.measures, (found.measures, found.arguments)

        differentiate = self._functions.differentiate(
            self.limits.size > point.size + widths.size
        )
        (jacobian, bias, rest), (smoothed, arguments) = differentiate(
            measures, (0, 1, 2), has_aux=True
        )(point, jnp.ones_like(widths), jnp.zeros((), FLOAT))
        jacobian = jnp.where(self._is_fixed(jacobian), 0, jacobian)
        if exact:
            jacobian = jacobian.at[:, self._functions.layout.size :].set(0)
        heights = smoothed - jnp.sum(bias, axis=1) + rest
        return Minorant(heights, jacobian, smoothed, bias, arguments)

    def neutral_duals(self, point: Vector, widths: PerKink) -> AllDuals:
        like = jax.eval_shape(
            lambda: self._evaluate(point, widths, None, WithCurvature).noted
        )
        return jax.tree.map(lambda each: jnp.full(each.shape, NEUTRAL, each.dtype), like)

    def shared_corners(self, point: Vector, widths: PerKink) -> tuple[Array, PerConstraint]:
        """The arguments of those that read no sample, over their widths, and the limits."""
        found = self._evaluate(point, widths, None, WithArguments)
        corners = [z.ravel() for duals in found.noted.values() for z in duals.shared]
        return jnp.concatenate([jnp.zeros(0, FLOAT), *corners]), self.values(
            point
        ).measures[1:]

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

    def _is_fixed(self, like: Array) -> Array:
        return jnp.broadcast_to(self.form.is_fixed, like.shape)

    def _evaluate(
        self,
        point: Vector,
        widths: PerKink | None,
        duals: AllDuals | None,
        make: _Make,
        balances: bool = False,
    ) -> Values:
        run = _Run(self._chunk, duals, make, balances)
        parts = [
            run.term(placed, point, None if widths is None else widths[placed.kinks])
            for placed in self._functions.placed()
        ]
        sizes = [sum(self._functions.entries), *self.sites[len(self._functions.entries) :]]
        places = itertools.islice(spans(sizes), 1, None)
        for number, ball in enumerate(self.form.balls):
            v = point[ball.span]
            if ball.order == 2:
                parts.append((v * v)[:, None])
            else:
                own = None if widths is None else widths[next(places)]
                parts.append(run.absolute(f"ball {number}", v, own)[:, None])
        parts += [point[each.entries.T] for each in self.form.sums]
        totals = jnp.concatenate([jnp.sum(part, axis=0) for part in parts])
        # An infinite limit holds whatever the measure.
        measures = jnp.where(self.limits != jnp.inf, totals - self.limits, -1)
        arguments = jnp.concatenate([jnp.zeros(0, FLOAT), *run.arguments])
        inner = np.zeros(self.limits.size)
        for span, worth in run.worths:
            inner = jnp.asarray(inner).at[span].set(worth)
        return Values(measures, parts, arguments, run.noted, inner)


class _Run:
    """One evaluation, which hands each part its duals and collects what they note."""

    def __init__(self, chunk: Chunk, duals: AllDuals | None, make: _Make, balances: bool):
        self._chunk, self._duals, self._make, self._balances = chunk, duals or {}, make, balances
        self.noted: AllDuals = {}
        self.arguments: list[PerKink] = []
        self.worths: list[tuple[slice, Array]] = []

    def term(
        self, placed: Placed, point: Vector, widths: PerKink | None
    ) -> Float[Array, "rows entries"]:
        term, functions, chunk = placed.term, placed.functions, self._chunk
        first = sum(term.fn.program.entries)
        own, last = (None, None) if widths is None else (widths[:first], widths[first:])
        weights = chunk.weights.reshape(-1, *[1] * len(term.inner_shape))
        if term.given is not None:
            weights = weights * chunk.map(lambda row: term.relative(row, functions.args))
        values = self._rows(placed, functions.layout.unflatten(point), own)
        if term.tail is not None:
            values = self._tail(placed, values, weights, point[placed.thresholds], last)
        parts = weights * values
        if term.outer is not None:
            name = f"outer {placed.number}"
            smoother = self._make(self._duals.get(name))
            mean = jnp.sum(parts, axis=0)
            self.worths += [(placed.measures, placed.worth(mean))] if widths is None else []
            parts, sizes = term.outer(
                mean, widths=last, style=functions.style, smoother=smoother
            )
            self._keep(name, smoother, sizes)
            parts = parts.astype(FLOAT)[None]
        if functions.pull is not None and term.role == "objective":
            pull = functions.pull.at(point[: functions.layout.size])
            parts = jnp.append(parts, pull)
        return parts.reshape(len(parts), -1)

    def absolute(self, name: str, z: Vector, widths: PerKink | None) -> Vector:
        if widths is None:
            return jnp.abs(z)
        smoother = self._make(self._duals.get(name))
        values = smoother.at(True).absolute(z, widths)
        self._keep(name, smoother, jnp.abs(z))
        return values

    def _rows(self, placed: Placed, x: PyTree, widths: PerKink | None) -> Array:
        term, functions, name = placed.term, placed.functions, f"rows {placed.number}"

        def of_row(row: PyTree, duals: Duals | None) -> tuple[Array, PerKink | None, Duals]:
            smoother, args = self._make(duals), functions.args
            value, sizes = term.fn(
                x,
                term.admitted(row, args),
                args,
                widths=widths,
                style=functions.style,
                smoother=smoother,
            )
            return term.by_group(value.astype(FLOAT)), sizes, _noted(smoother)

        duals, axes = self._duals.get(name), Duals(None, 0)  # pyright: ignore
        values, sizes, self.noted[name] = jax.vmap(
            of_row, (0, duals and axes), (0, 0, axes), axis_size=self._chunk.weights.size
        )(self._chunk.rows, duals)
        if sizes is not None and sizes.size:
            self.arguments.append(self._chunk.weights @ sizes)
        return values

    def _tail(
        self,
        placed: Placed,
        losses: Array,
        weights: Array,
        threshold: Array,
        widths: PerKink | None,
    ) -> Array:
        """t + (loss − t)₊ / (1 − level)."""
        term, name = placed.term, f"tail {placed.number}"
        assert term.tail is not None
        shape, like = (1, *term.shape), jnp.zeros((1,) * losses.ndim, FLOAT)
        threshold, tail = threshold.reshape(shape), term.tail.reshape(shape)
        excess = losses - threshold
        if widths is None:
            return threshold + jnp.maximum(excess, like) / tail
        duals, widths = self._duals.get(name), widths.reshape(shape)
        if self._balances and duals:
            duals = Duals([], [_with_mean(duals.own[0], weights, tail)])
        smoother = self._make(duals)
        beyond = smoother.at(False).maximum(excess, like, widths)
        size = jnp.sum(weights * jnp.abs(jax.lax.stop_gradient(excess)), axis=0)
        self._keep(name, smoother, size.ravel())
        if not placed.functions.style.centred:
            beyond -= kinks.MAXIMUM_BETA * widths
        return threshold + beyond / tail

    def _keep(self, name: str, smoother: Smoother, sizes: PerKink | None) -> None:
        self.noted[name] = _noted(smoother)
        self.arguments += [] if sizes is None else [sizes]


def _noted(smoother: Smoother) -> Duals:
    return getattr(smoother, "noted", Duals([], []))


def _with_mean(duals: Array, weights: Array, tail: Array) -> Array:
    """A CVaR is the largest mean over weights in [0, 1] that average `tail`.

    Such weights give a minorant in which the threshold does not appear.
    """
    mass = jnp.sum(weights * duals, axis=0, keepdims=True)
    raised = 1 - (1 - duals) * ratio(1 - tail, 1 - mass)
    return jnp.where(mass > tail, duals * ratio(tail, mass), raised)

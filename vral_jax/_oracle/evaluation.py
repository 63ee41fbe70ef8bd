"""Values, gradients and supporting planes of every measure, from one pass."""

import dataclasses
import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numbers import FLOAT, Flag, Scalar, epsilon, ratio
from .._problem.projections import Vector
from .._rows.sample import Sample
from .._smoothing.interpreter import PerSite
from .band import sparse_columns
from .composites import centred_at
from .functions import Placed
from .jacobians import Jacobian, stacked
from .limits import PerMeasure
from .oracle import Oracle
from .sums import Gauge, Linearised, Scores, read_sums
from .working_entries import Slack, is_thinned, with_near_slopes
from .working_rows import WorkingRows

# Rounding error of a mean, in units of machine epsilon times the size of its terms.
_ROUNDING = 4


class Evaluation(eqx.Module):
    """Every measure, less its limit, at one point and one smoothing.

    A smoothed measure is convex in the point and the widths together. So its tangent
    plane, followed to width 0, supports the exact measure: that is `lower` and
    `lower_jacobian`. For a CVaR, `exact` uses the point's threshold, so it is an upper
    bound, and the supporting plane holds whatever the threshold.
    """

    point: Vector
    widths: PerSite
    value: PerMeasure
    jacobian: Jacobian
    width_slope: Float[Array, "measures sites"]  # η ∂value/∂η
    exact: PerMeasure
    lower: PerMeasure
    lower_jacobian: Jacobian
    deviation: PerMeasure  # of the exact integrand over samples, under any condition
    magnitude: PerMeasure  # of the values, and of their slopes times the point
    level: PerMeasure  # of the exact values alone, which no wide band inflates
    curvature_scores: Scores  # of the working rows, if there are any
    floor_bias: PerMeasure  # how far `above_floor` has raised `lower`
    rows: WorkingRows | None = None

    @classmethod
    def blank(cls, oracle: Oracle, point: Vector, widths: PerSite) -> "Evaluation":
        """A point that has yet to be evaluated."""
        values = jnp.zeros_like(oracle.limits.value)
        columns, by_width = sparse_columns(oracle.functions), jnp.outer(values, widths)
        shapes = [
            (term.size, point.size) if own is None else own.variables.shape
            for term, own in zip(oracle.functions.terms, columns, strict=True)
        ]
        slopes = stacked([jnp.zeros(shape, point.dtype) for shape in shapes], columns)
        scores = jnp.zeros(oracle.reader.per_row, FLOAT)
        planes = (values, slopes, by_width, values, values, slopes)
        return cls(point, widths, *planes, values, values, values, scores, values)

    def with_working_rows(self, oracle: Oracle) -> "Evaluation":
        """A blank one, with room for them if the problem would gain."""
        if (rows := WorkingRows.blank(oracle, self.point, self.widths)) is None:
            return self
        scores = rows.trimmed(oracle, self.curvature_scores)
        return dataclasses.replace(self, curvature_scores=scores, rows=rows)

    def above_floor(self, floor: Scalar) -> "Evaluation":
        """The same, taking the measures smoothed at `floor` to be the exact ones."""
        below = self.width_slope * (floor / self.widths)[None]
        above = self.width_slope - below
        return dataclasses.replace(
            self,
            width_slope=above,
            exact=self.value,
            lower=self.value - jnp.sum(above, axis=1),
            lower_jacobian=self.jacobian,
            floor_bias=jnp.sum(below, axis=1),
        )

    @property
    def rounding(self) -> PerMeasure:
        return _ROUNDING * epsilon(self.point) * self.magnitude

    def exact_rounding(self, sizes: PerMeasure) -> PerMeasure:
        """That of the exact values, whose terms have these `sizes`."""
        return _ROUNDING * epsilon(sizes) * jnp.minimum(self.magnitude, self.level + sizes)

    @property
    def doubt(self) -> PerMeasure:
        """A plane above the exact value supports nothing, and may be as wrong again.

        That happens while a band is wide, if smoothing bends what is built on the kink.
        """
        return 2 * jnp.maximum(self.lower - self.exact - self.rounding, 0)

    @property
    def is_defined(self) -> Bool[Array, " measures"]:
        parts = (
            self.value,
            self.exact,
            self.lower,
            self.jacobian @ jnp.ones_like(self.point),
        )
        return jnp.all(jnp.isfinite(jnp.stack(parts)), axis=0)

    @property
    def is_spoilt(self) -> Flag:
        """Whether smoothing alone takes a function out of its domain, or overflows it."""
        smoothed = self.value + jnp.sum(self.width_slope, axis=1)
        return jnp.all(jnp.isfinite(self.exact)) & ~jnp.all(jnp.isfinite(smoothed))

    @property
    def is_finite(self) -> Flag:
        return jnp.all(self.is_defined)


def evaluate(
    oracle: Oracle,
    sample: Sample,
    point: Vector,
    widths: PerSite,
    emphasis: PerMeasure,
    probe: Vector,
    rows: WorkingRows | None = None,
    is_whole: Flag | bool = True,
    slack: Slack | None = None,
) -> Evaluation:
    """One pass, which also scores the rows: see `Gauge`.

    Given working `rows`, it reads only those, unless it `is_whole`. Given their `slack`,
    it may leave 0 as the slopes of constraints that are far from being active.
    """
    oracle = centred_at(oracle, sample, point, widths)
    terms, gauge = list(oracle.functions.placed()), Gauge(emphasis, probe)
    if rows is not None:
        sums, scores, rows = rows.read(oracle, sample, point, widths, gauge, is_whole)
    elif slack is None:
        sums, scores = read_sums(oracle, sample, point, widths, gauge)
    else:
        is_bare = functools.partial(is_thinned, oracle)
        sums, scores = read_sums(oracle, sample, point, widths, gauge, is_bare)
        sums = with_near_slopes(oracle, sample, point, widths, sums, slack)
    parts, exact, square = sums
    pieces = [_split(p, part, point) for p, part in zip(terms, parts, strict=True)]
    smoothed, lower, lower_slopes = zip(*pieces, strict=True)
    values, slopes, by_width = zip(*smoothed, strict=True)

    binds, less_limit = oracle.limits.value != jnp.inf, oracle.limits.subtract

    def masked(parts: Sequence[Array]) -> list[Array]:
        pairs = zip(terms, parts, strict=True)
        return [jnp.where(binds[p.measures, None], part, 0) for p, part in pairs]

    columns, width_slope = sparse_columns(oracle.functions), jnp.vstack(masked(by_width))
    jacobian = stacked(masked(slopes), columns)
    bands = jnp.sum(jnp.abs(width_slope), axis=1)
    level = jnp.sqrt(jnp.abs(square)) + jnp.concatenate([p.inner_size() for p in terms])
    size = level + abs(jacobian) @ jnp.abs(point) + bands
    return Evaluation(
        point=point,
        widths=widths,
        value=less_limit(jnp.concatenate(values)),
        jacobian=jacobian,
        width_slope=width_slope,
        exact=less_limit(exact),
        lower=less_limit(jnp.concatenate(lower)),
        lower_jacobian=stacked(masked(lower_slopes), columns),
        deviation=jnp.where(binds, jnp.sqrt(jnp.maximum(square - exact**2, 0)), 0),
        magnitude=jnp.where(binds, size, 0),
        level=level,
        curvature_scores=scores,
        floor_bias=jnp.zeros_like(size),
        rows=rows,
    )


def _split(
    placed: Placed, part: Linearised, point: Vector
) -> tuple[Linearised, Array, Array]:
    """A term's own linearisation, and the value and slope of its supporting plane."""
    size, tail = placed.term.size, placed.term.tail
    if tail is None:
        return part, part.at_zero_width, part.jacobian
    # The smoothed slopes weight the rows, and CVaR is the largest mean over weights in
    # [0, 1] with mean `tail`. Ours have mean `mass`, so scale them down or blend in the
    # plain mean. The plane that results does not depend on the threshold.
    own = jax.tree.map(lambda a: a[:size], part)
    plain = jax.tree.map(lambda a: a[size:], part)
    threshold = point[placed.thresholds]
    mass = tail * (1 - jnp.diagonal(own.jacobian[:, placed.thresholds]))
    blend = jnp.maximum(ratio(tail - mass, jnp.maximum(1 - mass, 0)), 0)
    keep = jnp.where(mass > tail, ratio(tail, mass), 1 - blend)
    blend /= tail
    value = keep * own.at_zero_width + blend * plain.at_zero_width
    value += (1 - keep - blend) * threshold
    slope = keep[:, None] * own.jacobian + blend[:, None] * plain.jacobian
    return own, value, slope.at[:, placed.thresholds].set(0)

"""A few rows, spread over the data, from which the start and the sizes are judged."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numbers import epsilon, finite_or, noise, safe_ratio
from .._problem.projections import Vector
from .._rows.sample import Chunk
from .limits import PerMeasure
from .oracle import Oracle
from .survey import PILOT_ROWS

# Random directions along which responses are averaged.
PROBES = 4
# A point at 0 has no size, so the scales follow it only this far down.
_MOST_SHRINK = 1e-4


def pilot_of(oracle: Oracle) -> Chunk:
    if oracle.survey is not None:
        return oracle.survey.pilot
    count = min(PILOT_ROWS, oracle.reader.source.tracked)
    sample = oracle.reader.choose(count)
    positions = (jnp.arange(count, dtype=jnp.int32) * sample.count) // count
    rows, weights = oracle.reader.take(sample, positions)
    return Chunk(rows, safe_ratio(weights, jnp.sum(weights), 1 / count))


def starting_point(oracle: Oracle, x: Vector) -> Vector:
    """`x` moved into the domain, followed by a first guess at each CVaR's threshold."""
    functions = oracle.functions
    point = oracle.domain.project(jnp.pad(x, (0, oracle.size - x.size)))
    if functions.traits.has_edge or functions.traits.has_unknown:
        point = oracle.domain.inward(point)
    if not functions.tails:
        return point
    pilot = pilot_of(oracle)
    losses = functions.losses(point, pilot)
    mean = functions.mean_loss(losses, pilot)
    # The quantile of a Laplace distribution with this mean and mean deviation.
    spread = functions.mean_loss(jnp.abs(losses - mean[None]), pilot)
    thresholds = mean - spread * jnp.log(2 * jnp.concatenate(functions.tails))
    return point.at[x.size :].set(finite_or(thresholds, 0))


def own_sizes(
    oracle: Oracle, point: Vector, variable: Vector, start: Vector | float = 0.0
) -> tuple[PerMeasure, PerMeasure]:
    """How large the parts of each measure are at `point`.

    The first is its mean magnitude plus its response to moving the variables by their
    own size. The second also moves variables that are 0, by their scale.
    """
    pilot, step = pilot_of(oracle), epsilon(point) ** 0.25
    # A distant start inflates the scales, so they shrink with the point.
    variable = variable * jnp.clip(jnp.max(jnp.abs(point) / variable), _MOST_SHRINK, 1)
    # Beside a term that is steep there, it inflates those of mild ones beyond any reason.
    most = jnp.maximum(jnp.abs(start), jnp.abs(point))
    variable = jnp.where(start == 0, variable, jnp.minimum(variable, most))
    moves = (
        step * noise((2, PROBES, point.size), point) * jnp.stack([point, variable])[:, None]
    )
    points = point[None] + jnp.pad(moves.reshape(-1, point.size), ((1, 0), (0, 0)))

    def plain(point: Vector) -> Float[Array, "rows measures"]:
        parts = [p.rowwise(point, None, pilot).weighted for p in oracle.functions.placed()]
        return jnp.concatenate(parts, axis=1)

    values = jax.vmap(plain)(points)
    changes = finite_or(jnp.abs(values[1:] - values[:1]), 0) / step
    means = jax.vmap(jnp.matmul)(jnp.tile(pilot.weights, (len(changes), 1)), changes)
    response = means.reshape(2, PROBES, -1).mean(1)
    size = pilot.weights @ finite_or(jnp.abs(values[0]), 0) + response[0]
    return size, size + response[1]

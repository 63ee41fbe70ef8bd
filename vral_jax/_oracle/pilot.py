"""A few rows, spread over the data, from which the start is judged."""

import jax
import jax.numpy as jnp
import numpy as np

from .._numbers import finite_or, safe_ratio
from .._problem.projections import Vector
from .._rows.sample import Chunk
from .oracle import Oracle
from .survey import PILOT_ROWS


def pilot_of(oracle: Oracle, count: int | None = None) -> Chunk:
    """A survey's own pilot is repeated to make up a `count`."""
    if oracle.survey is not None:
        rows, weights = oracle.survey.pilot
        places = np.arange(count or weights.size) % weights.size
        weights = weights[places] / np.bincount(places)[places]
        return Chunk(jax.tree.map(lambda leaf: leaf[places], rows), weights)
    count = count or min(PILOT_ROWS, oracle.reader.source.tracked)
    sample = oracle.reader.choose(count)
    positions = (jnp.arange(count, dtype=jnp.int64) * sample.count // count).astype(
        jnp.int32
    )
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

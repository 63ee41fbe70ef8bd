"""A few rows, spread over the data, from which the start is judged."""

import jax.numpy as jnp

from .._numbers import finite_or
from .._problem.projections import Vector
from .._rows.importance import even_picks, picked
from .._rows.sample import Chunk
from .oracle import Oracle
from .survey import PILOT_ROWS


def pilot_of(oracle: Oracle) -> Chunk:
    reader = oracle.reader
    if oracle.survey is not None:
        return oracle.survey.pilot
    count = min(PILOT_ROWS, reader.source.tracked)
    return picked(reader, reader.choose(count), even_picks(reader, count))[0]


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

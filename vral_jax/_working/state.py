"""The working sets of a solve, from which its restricted problem is built at each use."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

from .._numbers import FLOAT
from .._oracle.held import HeldOracle
from .._oracle.integrands import Chosen
from .._oracle.oracle import Oracle
from .._oracle.plan import Plan
from .._oracle.restriction import Correction, Restriction
from .._problem.projections import Vector
from .._rows.importance import Picks, even_picks, picked
from .._rows.sample import Count
from .entries import first_entries


class Working(NamedTuple):
    samples: Count  # for which it stands
    picks: Picks | None  # unless all rows are held
    chosen: Chosen
    shares: PyTree
    correction: Correction | None


def first_working(oracle: Oracle, plan: Plan, start: Vector) -> Working | None:
    """An even sample, with nothing to correct it."""
    if not plan.is_restricted:
        return None
    count = jnp.int32(plan.rows or oracle.reader.source.tracked)
    picks = None if plan.rows is None else even_picks(oracle.reader, plan.rows)
    shares = [given.share for given in oracle.functions.conditions] or None
    working = Working(count, picks, first_entries(plan), shares, None)
    zeros = jnp.zeros(oracle.functions.offsets, FLOAT)
    jacobian = held_of(oracle, plan, working).jacobian(
        lambda v: zeros * v[0], of_means=True
    )
    centre = jnp.pad(start, (0, oracle.size - start.size))
    return working._replace(correction=Correction(centre, zeros, jacobian))


def held_of(oracle: Oracle, plan: Plan, working: Working | None) -> HeldOracle:
    if working is None:
        return HeldOracle(oracle, Restriction.to_all(oracle), plan.band)
    if working.picks is None:
        chunk, own = Restriction.to_all(oracle).chunk, None
    else:
        chunk, own = picked(
            oracle.reader, oracle.reader.choose(working.samples), working.picks
        )
    restriction = Restriction(
        chunk, working.shares, own, working.correction, working.chosen
    )
    return HeldOracle(oracle, restriction, plan.band)

"""Conditions on one sample, where a measure is a ratio of two of that sample's means."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._numbers import finite_or
from .._rows.sample import Count, Sample, chunk_count
from .condition import PerGroup
from .functions import Placed
from .oracle import Oracle
from .survey import shares_of

# The factor between one size of sample and the next.
_GROWTH = 4
# A sampler's answer is judged by what it gains on the last one, which takes a few sizes.
_SIZES_TO_COME = 3


def with_shares(oracle: Oracle, sample: Sample) -> Sample:
    """Note each condition's share of a sample, so that no later reading takes that pass."""
    if oracle.survey is None or sample.shares is not None:
        return sample
    shares = shares_of(oracle.functions, oracle.reader, sample)
    return dataclasses.replace(sample, shares=shares)


def normalised(oracle: Oracle, sample: Sample) -> Oracle:
    """Make each condition's relative weights have mean 1 on `sample`."""
    if oracle.survey is None:
        return oracle
    return with_these_shares(oracle, with_shares(oracle, sample).shares)


def with_these_shares(oracle: Oracle, shares: list[PerGroup]) -> Oracle:
    """A group with no share is put at its limit, and so leaves its multiplier alone."""
    limits = finite_or(oracle.limits.value, 0)

    def centre(placed: Placed, share: PerGroup) -> Array | None:
        if (term := placed.term).outer is not None:
            return None
        own = limits[placed.measures].reshape(term.shape)
        return jnp.where(term.by_group(share == 0), own, 0)

    centres = list(map(centre, oracle.functions.conditioned(), shares))
    functions = oracle.functions.with_conditions(share=shares, centre=centres)
    return oracle.with_functions(terms=functions.terms)


def unseen(oracle: Oracle, sample: Sample) -> Bool[Array, " measures"]:
    """The measures that have no value on `sample`, which misses a group that they need."""
    flags, shares = jnp.zeros(oracle.limits.size, bool), with_shares(oracle, sample).shares
    for (_, term, measures, *_), share in zip(
        oracle.functions.conditioned(), shares, strict=True
    ):
        missed = jnp.any(share == 0) if term.outer else term.by_group(share == 0).ravel()
        flags = flags.at[measures].set(missed)
    return flags & (oracle.limits.value != jnp.inf)


def enough_rows(oracle: Oracle, count: Count | int, most: int | None = None) -> Count | int:
    """`count`, grown fourfold until the rarest group can expect a quarter of it."""
    if oracle.survey is None:
        return count
    most = oracle.reader.source.tracked if most is None else most
    rounds = jnp.floor(-jnp.log(jnp.min(oracle.survey.coverage)) / jnp.log(_GROWTH))
    grown = jnp.asarray(count, rounds.dtype) * _GROWTH**rounds
    return jnp.where(grown < most, grown.astype(jnp.int32), most)


def first_rows(oracle: Oracle, count: int, most: int) -> Count | int:
    """`enough_rows` for the first sample of a solve, which may grow to `most`."""
    if not oracle.reader.is_exact:
        most = max(chunk_count(most, _GROWTH**_SIZES_TO_COME), count)
    return enough_rows(oracle, count, most)

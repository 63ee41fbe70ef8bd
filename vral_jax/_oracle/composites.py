"""Functions of a mean, made into means by linearising their outer functions."""

import dataclasses

from .._problem.projections import Vector
from .._rows.sample import Chunk, Sample
from .._smoothing.interpreter import PerSite
from .oracle import Oracle
from .shares import normalised
from .terms import Centres


def centred_at(
    oracle: Oracle, sample: Sample, point: Vector, widths: PerSite | None
) -> Oracle:
    """Give each composite term its inner mean here, which takes a pass if there is one.

    The mean of its integrand then has the composite's value and slope at `point`. So
    has that of a term with a condition, which is given its share of this sample.
    """
    oracle = normalised(oracle, sample)
    if all(term.outer is None for term in oracle.functions.terms):
        return oracle
    centres = oracle.reader.mean(
        sample, lambda chunk: (_centres(oracle, chunk, point, widths), None)
    )
    return _with_centres(oracle, centres[0])


def _centres(
    oracle: Oracle, chunk: Chunk, point: Vector, widths: PerSite | None
) -> list[Centres | None]:
    return [
        p.term.outer and Centres(*(p.inner_mean(point, w, chunk) for w in (widths, None)))
        for p in oracle.functions.placed()
    ]


def _with_centres(oracle: Oracle, centres: list[Centres | None]) -> Oracle:
    pairs = zip(oracle.functions.terms, centres, strict=True)
    return oracle.with_functions(
        terms=[dataclasses.replace(t, centres=c) for t, c in pairs]
    )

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
    placed = [p for p in oracle.functions.placed() if p.term.outer is not None]
    if not placed:
        return oracle

    def summarise(chunk: Chunk) -> tuple[list[Centres], None]:
        means = [[p.inner_mean(point, w, chunk) for w in (widths, None)] for p in placed]
        return [Centres(*pair) for pair in means], None

    centres = iter(oracle.reader.mean(sample, summarise)[0])
    terms = [
        term if term.outer is None else dataclasses.replace(term, centres=next(centres))
        for term in oracle.functions.terms
    ]
    return oracle.with_functions(terms=terms)

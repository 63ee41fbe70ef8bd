"""The rows near a kink and a sample of the rest, standing in for all of them.

A pass over all the rows anchors them: what they miss of its values and slopes is added
back as a plane. So their problem is convex, agrees with the whole one at the anchor, and
stays exact while the only rows that cross a kink are those that were sure to be kept.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._numbers import Flag, only_if, select
from .._problem.projections import Vector
from .._rows.sample import Count, Integer, Picks, Sample, chunk_count
from .._rows.selection import working_count, working_picks
from .._smoothing.interpreter import PerSite
from .band import sparse_columns
from .oracle import Oracle
from .sums import Gauge, Linearised, Scores, Sums, read_sums

# A sample is thinned if it has this many rows for each that would be kept. The code for
# that is compiled only if the whole source has the second number, and this many in all.
_LEAST_GAIN, _GAIN_TO_COMPILE, _LEAST_NUMBERS = 4, 6, 2**22
# With fewer numbers in a row for each that it gives, scoring costs what thinning saves.
_LEAST_ROW = 20


class WorkingRows(NamedTuple):
    picks: Picks  # none, if the sample is too small to thin
    point: Vector  # the anchor,
    widths: PerSite
    missed: Sums  # and what the picks miss there

    @classmethod
    def blank(cls, oracle: Oracle, point: Vector, widths: PerSite) -> "WorkingRows | None":
        """None for a problem that would not gain. A composite's mean needs all rows."""
        terms, reader, measures = oracle.functions.terms, oracle.reader, oracle.limits.value
        rows, row = reader.source.tracked, reader.row_size
        if not (
            any(term.has_kinks_in_rows for term in terms)
            and all(term.outer is None for term in terms)
            and not any(sparse_columns(oracle.functions))
            and rows * oracle.size >= _LEAST_NUMBERS
            and row >= _LEAST_ROW * max(term.fn.program.row_width for term in terms)
            and _gains(oracle, rows, _GAIN_TO_COMPILE)
        ):
            return None
        shape = *reader.per_row[:-1], working_count(reader, oracle.size, reader.per_row[-1])
        picks = Picks(
            jnp.zeros(shape, jnp.int32), jnp.zeros(shape, point.dtype), jnp.int32(0)
        )
        values = [jnp.zeros(term.size + term.thresholds, point.dtype) for term in terms]
        parts = [Linearised(v, jnp.outer(v, point), jnp.outer(v, widths)) for v in values]
        return cls(
            picks, point, widths, Sums(parts, *jnp.zeros((2, measures.size), point.dtype))
        )

    def missed_at(self, oracle: Oracle, point: Vector, widths: PerSite) -> Sums:
        step, stretch = point - self.point, widths / self.widths
        rises = [part.jacobian @ step for part in self.missed.terms]
        parts = [
            Linearised(
                value + rise + by_width @ (stretch - 1), slopes, by_width * stretch[None]
            )
            for (value, slopes, by_width), rise in zip(
                self.missed.terms, rises, strict=True
            )
        ]
        own = [
            rise[: t.size] for rise, t in zip(rises, oracle.functions.terms, strict=True)
        ]
        return Sums(parts, self.missed.exact + jnp.concatenate(own), self.missed.square)

    def read(
        self,
        oracle: Oracle,
        sample: Sample,
        point: Vector,
        widths: PerSite,
        gauge: Gauge,
        is_whole: Flag | bool,
    ) -> tuple[Sums, Scores, "WorkingRows"]:
        """Read the picks or, if `is_whole`, all the rows and then new picks from them.

        The two readings are turns of one loop, so that a pass is compiled only once.
        """
        reader, thins = oracle.reader, _gains(oracle, sample.count)

        def pick(scores: Scores) -> Picks:
            of_part = functools.partial(working_picks, variables=oracle.size)
            picks = reader.on_devices(sample, of_part, scores)[1]
            return picks._replace(length=jnp.max(picks.length))

        def turn(index: Count, state: tuple) -> tuple:
            picks, whole, _, _ = state
            is_picking = (index == 0) & thins
            picks = picks._replace(length=jnp.where(index == 0, 0, picks.length))
            sums, scores = read_sums(
                oracle,
                dataclasses.replace(sample, picks=picks),
                point,
                widths,
                gauge._replace(by_nearness=is_picking),
            )
            picks = only_if(is_picking, lambda: pick(scores), lambda: picks)
            return picks, select(index == 0, sums, whole), sums, scores

        start = self.picks, self.missed, self.missed, jnp.zeros(reader.per_row, point.dtype)
        first, last = jnp.where(is_whole, 0, 1), jnp.where(thins, 2, 1)
        picks, whole, part, scores = jax.lax.fori_loop(first, last, turn, start)
        mended = jax.tree.map(jnp.add, part, self.missed_at(oracle, point, widths))
        anchor = point, widths, jax.tree.map(jnp.subtract, whole, part)
        rows = WorkingRows(picks, *select(is_whole, anchor, self[1:]))
        return select(is_whole, whole, mended), rows.trimmed(oracle, scores), rows

    def trimmed(self, oracle: Oracle, scores: Scores) -> Scores:
        """No more rows than this are scored for a Hessian, thinned or not."""
        chunk, most = oracle.reader.chunk, _LEAST_GAIN * self.picks.weights.shape[-1]
        return scores[..., : chunk_count(most, chunk) * chunk]


def _gains(oracle: Oracle, rows: Integer, least: int = _LEAST_GAIN) -> Flag | bool:
    """Each device keeps working rows of its own."""
    own = rows // math.prod(oracle.reader.per_row[:-1])
    return own >= least * working_count(oracle.reader, oracle.size, own)

"""One look at the data before a solve: how common each condition is, and where it holds."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._compiling import quick_jit
from .._numbers import Flag, freeze, is_traced, ratio, zeros_from
from .._problem.faults import condition_fault
from .._rows.importance import best_picks, picked
from .._rows.reader import Reader
from .._rows.sample import Chunk, Count, Sample
from .condition import PerGroup
from .functions import Functions, Placed
from .limits import Limits, PerMeasure

# Scales need only be right to a factor of a few.
PILOT_ROWS = 256
# A pilot grows until each group can expect this many rows, up to the second number.
_PILOT_GROUP_ROWS, _MOST_PILOT_ROWS = 8, 4096
# A sampler is drawn from until each group has this many draws: its share to within 2%.
_GROUP_DRAWS = 2**12


class Survey(eqx.Module):
    """The dicts are by each measure's label."""

    count: Count  # of the rows or draws surveyed
    pilot: Chunk  # in which every group is well represented
    coverage: PerMeasure  # the share of a sample's rows that in effect count for each
    invalid: dict[str, Bool[Array, "*groups"]]
    empty: dict[str, Bool[Array, "*groups"]]

    @property
    def has_fault(self) -> Flag:
        flags = jax.tree.leaves((self.invalid, self.empty))
        return jnp.any(jnp.concatenate([flag.ravel() for flag in flags]))


class _Tally(NamedTuple):
    size: Count
    shares: list[PerGroup]
    group_rows: list[PerGroup]  # effective counts
    scores: Float[Array, "*devices tracked"]


def surveyed(
    functions: Functions, limits: Limits, reader: Reader
) -> tuple[Functions, Survey | None]:
    """The functions with their conditions complete. Known faults are raised here."""
    if not functions.conditioned():
        return functions, None
    survey, shares, stand_ins = quick_jit(_survey, *freeze((functions, limits, reader)))
    flags = survey.invalid, survey.empty
    if not is_traced(flags) and (fault := condition_fault(*flags)):
        raise ValueError(fault)
    return functions.with_conditions(share=shares, stand_in=stand_ins), survey


def shares_of(functions: Functions, reader: Reader, sample: Sample) -> list[PerGroup]:
    """Each condition's mean weight. The pass reads only the columns that they do."""

    def summarise(chunk: Chunk) -> tuple[list[PerGroup], None]:
        def weights(row: PyTree) -> list[PerGroup]:
            return [given.weight(row, functions.args) for given in functions.conditions]

        return [jnp.tensordot(chunk.weights, w, 1) for w in chunk.map(weights)], None

    return reader.mean(sample, summarise)[0]


def _survey(
    functions: Functions, limits: Limits, reader: Reader
) -> tuple[Survey, list[PerGroup], list[PyTree]]:
    with jax.default_matmul_precision("highest"):
        tally = _full_tally(functions, reader)
    sample, conditions = reader.choose(tally.size), functions.conditions
    groups = max(math.prod(given.shape) for given in conditions)
    wanted = _PILOT_GROUP_ROWS * groups * (len(conditions) + 1)
    count = min(max(wanted, PILOT_ROWS), _MOST_PILOT_ROWS)
    pilot = picked(
        reader, sample, best_picks(reader, sample, 0 * tally.scores, tally.scores, count)
    )[0]

    coverage, invalid, empty, stand_ins = jnp.ones_like(limits.value), {}, {}, []
    for placed, given, share, rows in zip(
        functions.conditioned(), conditions, tally.shares, tally.group_rows, strict=True
    ):
        term, is_needed = placed.term, _is_needed(placed, limits)
        rows, share = (jnp.broadcast_to(v, term.inner_shape) for v in (rows, share))
        own = jnp.where(is_needed & (rows > 0), rows / sample.count.astype(rows.dtype), 1)
        own = own.ravel() if term.outer is None else jnp.min(own, initial=1)
        coverage = coverage.at[placed.measures].set(jnp.minimum(own, 1))
        invalid[term.label] = ~jnp.isfinite(share)
        empty[term.label] = is_needed & (share == 0)
        holds = pilot.map(lambda row, g=given: jnp.any(g.weight(row, functions.args) > 0))
        holds &= pilot.weights > 0
        stand_ins.append(jax.tree.map(lambda a, h=holds: a[jnp.argmax(h)], pilot.rows))
    return Survey(tally.size, pilot, coverage, invalid, empty), tally.shares, stand_ins


def _is_needed(placed: Placed, limits: Limits) -> Bool[Array, "*groups"]:
    """A group whose limit is infinite is switched off, and may be empty."""
    binds = limits.value[placed.measures] != jnp.inf
    return binds.reshape(placed.term.shape) if placed.term.outer is None else jnp.any(binds)


def _full_tally(functions: Functions, reader: Reader) -> _Tally:
    """Of a whole data set, or of as many draws as it takes and a pass can track."""
    most = reader.source.tracked
    if reader.is_exact:
        return _tally(functions, reader, jnp.int32(most))

    def is_short(tally: _Tally) -> Flag:
        rows = jnp.concatenate([each.ravel() for each in tally.group_rows])
        return (tally.size < most) & jnp.any(rows < _GROUP_DRAWS)

    def larger(tally: _Tally) -> _Tally:
        count = jnp.minimum(4 * jnp.maximum(tally.size, _GROUP_DRAWS), most)
        return _tally(functions, reader, count)

    none = zeros_from(lambda: _tally(functions, reader, jnp.int32(most)))
    return jax.lax.while_loop(is_short, larger, none)


def _tally(functions: Functions, reader: Reader, count: Count) -> _Tally:
    """The scores give the data as a whole, and each condition, an equal part of a pilot."""
    sample = reader.choose(count)
    shares = shares_of(functions, reader, sample)
    conditions = functions.with_conditions(share=shares).conditions

    def summarise(chunk: Chunk) -> tuple[tuple, Array]:
        each = chunk.map(lambda row: [c.relative(row, functions.args) for c in conditions])
        squares = [jnp.tensordot(chunk.weights**2, r**2, 1) for r in each]
        means = [jnp.sum(r, range(1, r.ndim)) / max(r[0].size, 1) for r in each]
        return (squares, chunk.weights @ chunk.weights), 1 + jnp.sum(jnp.stack(means), 0)

    (squares, plain), scores = reader.mean(sample, summarise)
    total = total_weight(reader, sample, plain)
    return _Tally(count, shares, [ratio(total, square) for square in squares], scores)


def total_weight(reader: Reader, sample: Sample, mean_weight: Array) -> Array:
    """Σb for row weights b, from their weighted mean Σb² / Σb.

    Over the weighted mean of b r² it is Kish's count of a group's effective rows.
    """
    return reader.source.effective_count(sample) * mean_weight

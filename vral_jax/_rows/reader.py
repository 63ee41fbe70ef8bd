"""A source of samples, with the lengths of the runs in which it is read."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._numbers import FLOAT, Flag, Scalar, is_on_cpu, only_if, safe_ratio
from . import passes
from .dataset import Rows
from .sample import Chunk, Count, Positions, Sample, chunk_count
from .spread import Part, Source, Spread

# The most numbers and rows in a chunk. On a CPU it stays in the last cache between its
# readings. On an accelerator each turn of a loop waits for the host, so there are few.
_ON_CPU, _ON_ACCELERATOR = (2**20, 2**12), (2**24, 2**16)
# Below this many rows, dispatch dominates.
_LEAST_ROWS = 64
# A data set is split at least this finely, so that early steps can read a small part,
_MIN_CHUNKS = 16
# unless that makes chunks shorter than this.
_SHORT_CHUNK = 512
# Streams of draws, apart from the first few, which are the solvers' own.
_CHECKING, _JUDGING = 100, 101

State = TypeVar("State")


class Reader(eqx.Module):
    source: Source
    chunk: int = eqx.field(static=True)  # the rows that a pass reads at a time
    is_reversible: bool = eqx.field(static=True, default=False)  # loops have set lengths

    @classmethod
    def of(cls, source: Source, workspace: int, shared: int) -> "Reader":
        """Each row needs a `workspace`, and each chunk also reads `shared` numbers.

        Those may be the matrix of a quadratic term. A chunk is long enough that they do
        not dominate.
        """
        numbers, most = _ON_CPU if is_on_cpu() else _ON_ACCELERATOR
        reader = cls(source, most)
        footprint = reader.row_size + workspace
        rows = min(max(max(numbers, shared) // footprint, _LEAST_ROWS), most)
        if isinstance(data := reader._undivided, Rows):
            size = data.size // reader.devices
            rows = min(rows, max(size // _MIN_CHUNKS, _SHORT_CHUNK))
            rows = chunk_count(size, chunk_count(size, rows))  # all about as full
        return cls(source, rows)

    @property
    def _undivided(self) -> Part:
        return self.source.source if isinstance(self.source, Spread) else self.source

    @property
    def is_exact(self) -> bool:
        """Whether the expectation is a finite mean, and not over a distribution."""
        return self.source.size is not None

    @property
    def row_size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.source.example()))

    @property
    def devices(self) -> int:
        return self.source.mesh.size if isinstance(self.source, Spread) else 1

    def total_weight(self, sample: Sample) -> Scalar:
        """About that of a sample's rows."""
        return sample.count.astype(FLOAT) * self._undivided.mean_weight

    def joined(self, stacked: PyTree) -> PyTree:
        """What `on_devices` keeps for some rows of each, as one run that stays on them."""
        return self.source.joined(stacked) if isinstance(self.source, Spread) else stacked

    def has_bad_weight(self) -> Flag:
        source = self._undivided
        if not isinstance(source, Rows) or (weights := source.row_weights) is None:
            return jnp.array(False)
        return ~(jnp.all(weights >= 0) & jnp.any(weights > 0))

    def choose(self, count: Count | int) -> Sample:
        return self.source.choose(count)

    def whole(self, count: Count, most: int) -> Sample:
        """The sample of an answer, fit for reverse mode."""
        return self.source.whole(count, self.chunk, most)

    def take(self, sample: Sample, positions: Positions) -> Chunk:
        source = self.source
        return Chunk(source.take(sample, positions), source.weights(sample, positions))

    def mean(self, sample: Sample, summarise: passes.Summarise) -> tuple[PyTree, PyTree]:
        """One pass over `sample`.

        `summarise(chunk)` gives a chunk's weighted sums, which become means, and
        values for each row, which are collected for the tracked rows. A sample that is
        meant for reverse mode collects none.
        """
        (sums, weight), each = self.on_devices(
            sample, lambda part, own: passes.totals(part.source, own, self.chunk, summarise)
        )
        share = safe_ratio(1, weight)
        return jax.tree.map(lambda total: share * total, sums), each

    def on_devices(
        self, sample: Sample, fn: Callable, *own: PyTree
    ) -> tuple[PyTree, PyTree]:
        """`fn(reader, sample, *own)` gives sums over the devices, and values to keep."""
        if not isinstance(self.source, Spread):
            return fn(self, sample, *own)

        def of_part(part: Part, *rest: PyTree) -> tuple[PyTree, PyTree]:
            return fn(dataclasses.replace(self, source=part), *rest)

        return self.source.over(sample, of_part, *own)

    def on_stream(self, use: int, step: Count | int) -> "Reader":
        """Samples that are independent of any other `use` or `step`."""
        return dataclasses.replace(self, source=self.source.on_stream(use, step))

    def on_checking_draws(self) -> "Reader":
        return self if self.is_exact else self.on_stream(_CHECKING, 0)

    def on_fresh_draws(self, count: int) -> "Reader":
        """A data set as it is, or in place of a sampler the data set of `count` draws."""
        if self.is_exact:
            return self
        fresh = self.source.on_stream(_JUDGING, 0)
        assert not isinstance(fresh, Rows)
        return dataclasses.replace(self, source=fresh.first(count))

    def repeat(
        self, count: Count, most: int, body: Callable[[Count, State], State], state: State
    ) -> State:
        """`fori_loop`. For reverse mode it runs `most` rounds, and skips the surplus."""
        if not self.is_reversible:
            return jax.lax.fori_loop(jnp.int32(0), count, body, state)

        @jax.checkpoint
        def guarded(state: State, index: Count) -> tuple[State, None]:
            return only_if(index < count, lambda: body(index, state), lambda: state), None

        return jax.lax.scan(guarded, state, jnp.arange(most, dtype=jnp.int32))[0]

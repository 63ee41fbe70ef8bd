"""A source that is divided among the devices of a mesh.

The ordinary loops are mapped over a leading axis that is sharded over the mesh, so each
device runs them on its own part. `shard_map` would state that outright, but cannot be
transposed when its function closes over values, as every pass does.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._numbers import safe_ratio
from .._problem.mesh import divided
from .dataset import Rows
from .draws import Draws
from .sample import Chunk, Count, Integer, Positions, Sample, Weights, chunk_count

AXIS = "vral_rows"  # that of the map over the devices

Part = Rows | Draws


class Spread(eqx.Module):
    """Positions in a sample go round the devices. `size` leaves out the padding."""

    source: Part
    mesh: Mesh | AbstractMesh = eqx.field(static=True)
    size: int | None = eqx.field(static=True)

    @property
    def tracked(self) -> int:
        return self.size or self.source.tracked

    def example(self) -> PyTree:
        return self.source.example()

    def on_stream(self, use: int, step: Count | int) -> "Spread":
        return dataclasses.replace(self, source=self.source.on_stream(use, step))

    def first(self, count: int) -> "Spread":
        assert isinstance(self.source, Draws)
        return Spread(self.source.first(self._share(count)), self.mesh, count)

    def effective_count(self, sample: Sample) -> Array:
        return self.source.effective_count(sample)

    def each(self, fn: Callable, *own: PyTree) -> tuple[PyTree, PyTree]:
        """Run `fn(part, *own)` on each device. Of its two results the first is summed.

        The second is stacked, as is `own` but for its scalars, which all devices share.
        """
        source, devices = self.source, self.mesh.size
        held = {}
        if isinstance(source, Rows):
            held = {"rows": source.rows, "row_weights": source.row_weights}
        held = jax.tree.map(lambda a: a.reshape(devices, -1, *a.shape[1:]), held)

        def on_device(device: Count, held: dict, own: tuple) -> tuple[PyTree, PyTree]:
            key = None if source.key is None else jax.random.fold_in(source.key, device)
            return fn(dataclasses.replace(source, key=key, **held), *own)

        axes = jax.tree.map(lambda leaf: 0 if leaf.ndim else None, own)
        mapped = jax.vmap(on_device, (0, 0, axes), axis_name=AXIS)
        index = self._placed(jnp.arange(devices, dtype=jnp.int32))
        sums, kept = mapped(index, self._placed(held), own)
        sums = jax.tree.map(lambda a: jnp.sum(a, 0, a.dtype), self._placed(sums))
        everywhere = NamedSharding(self.mesh, PartitionSpec())
        return jax.lax.with_sharding_constraint(sums, everywhere), self._placed(kept)

    def _placed(self, tree: PyTree) -> PyTree:
        return jax.lax.with_sharding_constraint(tree, divided(self.mesh))

    def joined(self, stacked: PyTree) -> PyTree:
        return self._placed(
            jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), stacked)
        )

    def over(self, sample: Sample, fn: Callable, *own: PyTree) -> tuple[PyTree, PyTree]:
        """`each` for `fn(part, that part's sample, *own)`."""
        most = None if sample.most is None else self._most(sample.most)
        return self.each(fn, dataclasses.replace(sample.detail, most=most), *own)

    def _share(self, count: Integer) -> Integer:
        return chunk_count(count, self.mesh.size)

    def _most(self, count: int) -> int:
        """A device's share, which for all the rows of a data set takes in the padding."""
        if isinstance(self.source, Rows) and count == self.size:
            count = self.source.size
        return self._share(count)

    def _sample(
        self, count: Count | int, choose: Callable, most: int | None = None
    ) -> Sample:
        count, size = jnp.asarray(count, jnp.int32), self.size
        share = self._share(count)
        if size is not None:
            share = jnp.where(count >= size, self._most(size), share)

        _, stacked = self.each(lambda part: (None, choose(part, share)))
        # Every device has the same counts. As scalars they keep the loops' bounds plain.
        samples = jax.tree.map(lambda a: jnp.max(a) if a.ndim == 1 else a, stacked)
        total = samples.count * self.mesh.size
        if size is not None and isinstance(self.source, Rows):
            count = jnp.where(total == self.source.size, size, jnp.minimum(total, size - 1))
        return Sample(count, samples, most)

    def choose(self, count: Count | int) -> Sample:
        return self._sample(count, lambda part, share: part.choose(share))

    def whole(self, count: Count, chunk: int, most: int) -> Sample:
        each = self._most(most)
        return self._sample(count, lambda part, share: part.whole(share, chunk, each), most)

    def _fetch(self, sample: Sample, positions: Positions, read: Callable) -> PyTree:
        """A few values, each from the device that holds it."""

        def of_part(part: Part, sample: Sample) -> tuple[PyTree, None]:
            places, devices = jnp.divmod(positions, self.mesh.size)
            is_ours = devices == jax.lax.axis_index(AXIS)

            def ours(leaf: Array) -> Array:
                return jnp.where(jnp.expand_dims(is_ours, range(1, leaf.ndim)), leaf, 0)

            return jax.tree.map(ours, read(part, sample, places)), None

        return self.over(sample, of_part)[0]

    def weights(self, sample: Sample, positions: Positions) -> Weights:
        return self._fetch(sample, positions, type(self.source).weights)

    def take(self, sample: Sample, positions: Positions) -> PyTree:
        rows = self._fetch(sample, positions, type(self.source).take)
        return jax.tree.map(lambda a, like: a.astype(like.dtype), rows, self.example())

    def batch(self, index: Count, size: int) -> Chunk:
        """An equal share from each device, whose rows stay there."""

        def of_part(part: Part) -> tuple[Array, PyTree]:
            rows, weights = part.batch(index, self._share(size))
            return part.mean_weight, (rows, weights * part.mean_weight)

        total, batch = self.each(of_part)
        rows, weights = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), batch)
        return Chunk(rows, safe_ratio(weights, total))


Source = Part | Spread

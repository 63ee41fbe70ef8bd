"""Lay rows out over the devices of a mesh, which may span several processes."""

import math
from collections import Counter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec, reshard
from jaxtyping import Array, PyTree

from .._numbers import Tree, has_explicit_mesh, is_number_list, is_traced, is_transformed
from .._precision.words import is_split, wide_type
from .processes import Report, agree


def as_mesh(mesh: Any) -> Mesh | None:
    if not isinstance(mesh, Mesh | None):
        raise ValueError(
            "mesh must be a jax.sharding.Mesh, such as "
            f'jax.make_mesh((jax.device_count(),), ("rows",)), got {mesh!r}.'
        )
    return mesh


def automatic(mesh: Mesh) -> Mesh:
    """The user's mesh as a solve works with it, leaving the layout to the compiler."""
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


def divided(mesh: Mesh | AbstractMesh) -> NamedSharding:
    """Axis 0 over all the devices."""
    return NamedSharding(mesh, PartitionSpec(mesh.axis_names))


def is_traced_on_mesh(tree: PyTree) -> bool:
    """Whether the program around a solve has its arrays on an explicit mesh."""
    return any(
        is_traced(v) and has_explicit_mesh(jax.typeof(v)) for v in jax.tree.leaves(tree)
    )


def taken_in(mesh: Mesh | None, tree: Tree) -> Tree:
    """An explicit mesh's arrays mix with no others, so they move to the `automatic`."""

    def move(leaf: Any) -> Any:
        if mesh is None or not isinstance(leaf, jax.Array):
            return leaf
        anywhere = NamedSharding(automatic(mesh).abstract_mesh, PartitionSpec())
        return reshard(leaf, anywhere) if has_explicit_mesh(jax.typeof(leaf)) else leaf

    return jax.tree.map(move, tree)


def handed_out(mesh: Mesh | None, is_explicit: bool, tree: Tree) -> Tree:
    """Results that mix with the user's arrays. Known ones are tied to no device."""
    if mesh is None:
        return tree
    if not is_transformed():
        return jax.device_put(jax.device_get(tree))
    return (
        reshard(tree, NamedSharding(mesh.abstract_mesh, PartitionSpec()))
        if is_explicit
        else tree
    )


def check_context() -> None:
    if AxisType.Explicit in jax.sharding.get_abstract_mesh().axis_types:
        raise ValueError(
            "Data on a mesh cannot be used inside jax.set_mesh with explicit axes. Leave "
            "that context, or make its mesh with axis_types=(jax.sharding.AxisType.Auto,)."
        )


def mesh_of(rows: PyTree) -> Mesh | None:
    """The mesh over which these arrays are already divided, if they are."""
    for leaf in jax.tree.leaves(rows, is_leaf=is_number_list):
        if isinstance(leaf, jax.Array) and not is_traced(leaf):
            sharding = leaf.sharding
            if isinstance(sharding, NamedSharding) and not sharding.is_fully_replicated:
                return as_mesh(sharding.mesh)
        elif is_traced(leaf) and any(jax.typeof(leaf).sharding.spec):
            raise ValueError(
                "Under jit, sharded rows do not say which devices hold them. Pass "
                "Dataset(rows, mesh=mesh), or make the Dataset outside and pass it in."
            )
    return None


def share_fault(error: Exception, given: PyTree, mesh: Mesh) -> None:
    """Raise in all the mesh's processes, since the others wait in `spread_rows`."""
    if _must_agree(given, mesh):
        agree(Report(fault=str(error) or repr(error)), automatic(mesh))


def _must_agree(given: PyTree, mesh: Mesh) -> bool:
    return mesh.is_multi_process and bool(mesh.local_devices) and not is_traced(given)


def _layout(rows: PyTree, weights: Any) -> str:
    def describe(name: str, leaf: Any) -> str:
        dtype = wide_type(leaf.narrow.dtype) if is_split(leaf) else leaf.dtype
        leaf = leaf.narrow if is_split(leaf) else leaf
        shape = [len(leaf) if _spans_processes(leaf) else "n", *leaf.shape[1:]]
        return f"{name} is {dtype}[{', '.join(map(str, shape))}]"

    columns = [
        describe(f"rows{jax.tree_util.keystr(path)}", leaf)
        for path, leaf in jax.tree.leaves_with_path(rows, is_leaf=is_split)
    ]
    last = "there are no weights" if weights is None else describe("weights", weights)
    return ", ".join([*columns, last])


def _spans_processes(leaf: Any) -> bool:
    return not getattr(leaf, "is_fully_addressable", True)


def spread_rows(
    rows: PyTree, weights: Any, count: int, mesh: Mesh
) -> tuple[PyTree, Array | None, int]:
    """Sharded rows and weights, and the number of rows in all the processes.

    Devices get equally many rows. The padding repeats a real row, at which every function
    is defined, and has no weight.
    """
    check_context()
    own, mesh = mesh, automatic(mesh)
    if not mesh.local_devices:
        raise ValueError(
            f"Process {jax.process_index()} has no device in the mesh. Build the Dataset "
            "only in the processes that have one."
        )
    sharding = divided(mesh)
    is_global = not mesh.is_multi_process or any(
        is_traced(leaf) or _spans_processes(leaf) for leaf in jax.tree.leaves(rows)
    )
    devices = mesh.size if is_global else len(mesh.local_devices)
    each, total = math.ceil(count / devices), count
    if _must_agree((rows, weights), mesh):
        counts = agree(Report(count, _layout(rows, weights)), mesh)
        if not is_global:
            owned = Counter(device.process_index for device in mesh.devices.flat)
            each = max(math.ceil(counts[process] / owned[process]) for process in owned)
            total = sum(counts.values())
    if weights is None and each * mesh.size > total:
        weights = np.ones(count)

    def place(leaf: Any, mode: Any) -> Array:
        xp = jnp if is_global and isinstance(leaf, jax.Array) else np
        if padding := each * devices - count:
            leaf = xp.pad(leaf, [(0, padding)] + [(0, 0)] * (leaf.ndim - 1), mode)
        if is_traced_on_mesh(leaf):
            return reshard(leaf, divided(own.abstract_mesh))
        if is_global:
            return jax.device_put(leaf, sharding)
        return jax.make_array_from_process_local_data(sharding, np.asarray(leaf))

    rows = jax.tree.map(lambda leaf: place(leaf, "edge"), rows)
    return rows, jax.tree.map(lambda leaf: place(leaf, "constant"), weights), total

"""Following the entries of one array, the root, through steps that keep them apart.

In a value that follows the root, adjacent axes run over the root's entries. The stride is
the number of entries that the axes after those hold.
"""

import math
from collections.abc import Mapping

from .. import primitives
from ..dependence import links
from ..program import CUSTOM_RULE, JAX_FUNCTION, OPAQUE_MARKER, WIDTH_MARKER, Step

_IN_PLACE = primitives.POINTWISE | {JAX_FUNCTION, CUSTOM_RULE}
_NEVER = {WIDTH_MARKER, OPAQUE_MARKER, "while"}

Shape = tuple[int, ...]


def stride_after(step: Step, strides: Mapping[int, int], count: int) -> int | None:
    """That of the results, for a root of `count` entries. None if the step mixes them."""
    if step.name in _NEVER or step.has_effects or step.chain is not None:
        return None
    if step.bodies:
        return 1 if _keeps_apart(step, strides, count) else None
    if step.name in (JAX_FUNCTION, CUSTOM_RULE) and not step.is_pointwise:
        return None
    if count == 1:
        return 1
    found = {
        _stride(step, place, strides[slot], count)
        for place, slot in enumerate(step.inputs)
        if slot in strides
    }
    return found.pop() if len(found) == 1 and len(step.outputs) == 1 else None


def _stride(step: Step, place: int, stride: int, count: int) -> int | None:
    if step.name in ("reshape", "squeeze"):
        return (
            stride
            if step.params.get("dimensions") is None or step.name == "squeeze"
            else None
        )
    shape, result = step.operand_types[place].shape, step.result_types[0].shape
    axes = _axes(shape, stride, count)
    moved = axes and _moved(step, place, axes)
    if not moved or [shape[axis] for axis in axes] != [result[axis] for axis in moved]:
        return None
    stride = math.prod(result[moved[-1] + 1 :])
    return stride if _axes(result, stride, count) == moved else None


def _axes(shape: Shape, stride: int, count: int) -> list[int]:
    """Those that run over the root's entries, if any do."""
    axes = [
        axis
        for axis, length in enumerate(shape)
        if length > 1 and stride <= math.prod(shape[axis + 1 :]) < stride * count
    ]
    is_whole = axes and math.prod(shape[axes[0] :]) == stride * count
    return axes if is_whole and math.prod(shape[axes[-1] + 1 :]) == stride else []


def _moved(step: Step, place: int, axes: list[int]) -> list[int] | None:
    """The result's axes that stand for these of an operand."""
    name, params = step.name, step.params
    if name in _IN_PLACE or name in ("slice", "concatenate"):
        return axes
    if name == "broadcast_in_dim":
        return [params["broadcast_dimensions"][axis] for axis in axes]
    if name == "stack":
        return [axis + (axis >= params["axis"]) for axis in axes]
    if name.startswith("cum"):
        return None if params["axis"] in axes else axes
    if name == "gather" and place == 1:
        offsets = params["dimension_numbers"].offset_dims
        kept = [a for a in range(len(step.result_types[0].shape)) if a not in offsets]
        return [kept[axis] for axis in axes] if axes[-1] < len(kept) else None
    if name.startswith(("reduce_", "arg")) and not set(params.get("axes", axes)) & set(
        axes
    ):
        return [axis - sum(gone < axis for gone in params["axes"]) for axis in axes]
    return None


def _keeps_apart(step: Step, strides: Mapping[int, int], count: int) -> bool:
    """Whether control flow, such as the search in `interp`, takes each entry by itself."""
    sizes = {
        slot: math.prod(kind.shape)
        for slots, kinds in [
            (step.inputs, step.operand_types),
            (step.outputs, step.result_types),
        ]
        for slot, kind in zip(slots, kinds, strict=True)
    }
    inner = {slot: 1 for slot in step.inputs if slot in strides}
    is_whole = count == 1 or all(sizes[slot] == count for slot in [*inner, *step.outputs])
    known = -1
    while is_whole and known < (known := len(inner)):
        inner |= {target: 1 for source, target in links(step) if source in inner}
        for part in (part for body in step.bodies for part in body.steps):
            if inner.keys() & part.inputs:
                is_whole &= stride_after(part, inner, count) == 1
                inner |= dict.fromkeys(part.outputs, 1)
    return is_whole

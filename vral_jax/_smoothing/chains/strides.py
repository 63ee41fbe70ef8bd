"""Following the entries of one array, the root, through steps that keep them apart.

In a value that follows the root, adjacent axes run over the root's entries. The stride is
the number of entries that the axes after those hold.
"""

import math
from collections.abc import Mapping

from .. import flow
from ..primitives import OPAQUE_MARKER, PIECEWISE, WIDTH_MARKER
from ..program import Slot, Step, walk

_NEVER = {WIDTH_MARKER, OPAQUE_MARKER, PIECEWISE, "while"}

Shape = tuple[int, ...]


def stride_after(step: Step, strides: Mapping[Slot, int], count: int) -> int | None:
    """That of the results, for a root of `count` entries. None if the step mixes them."""
    if step.name in _NEVER or step.has_effects or step.label and not step.is_pointwise:
        return None
    if step.bodies:
        return 1 if _keeps_apart(step, strides, count) else None
    if count == 1:
        return 1
    found = {
        _stride(step, place, strides[slot], count)
        for place, slot in enumerate(step.inputs)
        if slot in strides
    }
    return found.pop() if len(found) == 1 and len(step.outputs) == 1 else None


def _stride(step: Step, place: int, stride: int, count: int) -> int | None:
    is_reshape = step.name == "reshape" and step.params["dimensions"] is None
    if is_reshape or step.name == "squeeze":
        return stride
    shape, result = step.inputs[place].shape, step.outputs[0].shape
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
    if step.is_pointwise or step.name in ("slice", "concatenate"):
        return axes
    name, params = step.name, step.params
    if name == "broadcast_in_dim":
        return [params["broadcast_dimensions"][axis] for axis in axes]
    if name == "stack":
        return [axis + (axis >= params["axis"]) for axis in axes]
    if name.startswith("cum"):
        return None if params["axis"] in axes else axes
    if name == "gather" and place == 1:
        offsets = params["dimension_numbers"].offset_dims
        kept = [a for a in range(len(step.outputs[0].shape)) if a not in offsets]
        return [kept[axis] for axis in axes] if axes[-1] < len(kept) else None
    if name.startswith(("reduce_", "arg")) and {*axes}.isdisjoint(params.get("axes", axes)):
        return [axis - sum(gone < axis for gone in params["axes"]) for axis in axes]
    return None


def _keeps_apart(step: Step, strides: Mapping[Slot, int], count: int) -> bool:
    """Whether control flow, such as the search in `interp`, takes each entry by itself."""
    linked = strides.keys() & step.inputs
    inner = dict.fromkeys(flow.downstream(walk([step]), linked, flow.values), 1)
    parts = [p for body in step.bodies for p in body.steps if inner.keys() & p.inputs]
    is_whole = count == 1 or all(slot.size == count for slot in [*linked, *step.outputs])
    return is_whole and all(stride_after(part, inner, count) == 1 for part in parts)

"""In how many directions the function of one sample can bend.

A loss of one score bends in one, however many variables there are. The steps that read no
sample count as straight here, since their curvature is taken apart from the rows'.
"""

import dataclasses
import math
from collections.abc import Mapping

import jax.numpy as jnp

from . import primitives
from .dependence import Kind
from .program import Block, Step

# Slots that are affine in the variable, with the real numbers in each.
_Gates = dict[int, int]


def count_bends(block: Block, kinds: Mapping[int, Kind]) -> int:
    """A bound on the rank of the Hessian: the affine numbers that feed curved steps."""
    # For each slot, the fewest affine numbers that reach it by straight steps alone.
    reaching: dict[int, _Gates] = {}
    gates: _Gates = {}
    curved: set[int] = set()
    first_of: dict[Step, Step] = {}
    same: dict[int, int] = {}
    for step in block.steps:
        # A score that is written twice is still one score.
        inputs = tuple(same.get(slot, slot) for slot in step.inputs)
        key = dataclasses.replace(step, inputs=inputs, outputs=())
        outputs = first_of.setdefault(key, step).outputs
        same.update(zip(step.outputs, outputs, strict=True))
        if step.is_shared or not any(kinds[slot] for slot in outputs):
            continue

        through: _Gates = {}
        for slot, kind in zip(inputs, step.operand_types, strict=True):
            through |= reaching.get(slot, {slot: _numbers(kind)}) if kinds[slot] else {}
        if not is_linear(step, kinds):
            gates, through = gates | through, {}
        if not through or curved.intersection(inputs):
            curved.update(outputs)
        for slot, kind in zip(outputs, step.result_types, strict=True):
            is_narrower = slot not in curved and _numbers(kind) < sum(through.values())
            reaching[slot] = {slot: _numbers(kind)} if is_narrower else through
    return sum(gates.values())


def is_linear(step: Step, kinds: Mapping[int, Kind]) -> bool:
    varies = [bool(kinds[slot]) for slot in step.inputs]
    if step.name in primitives.PRODUCTS:
        return not all(varies)
    return step.name in primitives.LINEAR or step.name == "div" and not varies[1]


def _numbers(kind: object) -> int:
    is_complex = jnp.issubdtype(getattr(kind, "dtype", float), jnp.complexfloating)
    return math.prod(getattr(kind, "shape", ())) * (1 + is_complex)

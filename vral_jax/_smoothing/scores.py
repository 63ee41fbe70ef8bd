"""The scores of a row: its products with the variable, or with an affine function of it.

Along a line they are affine too, so a line search need not read the rows again.
"""

from .._numbers import is_floating
from . import primitives
from .dependence import reaching
from .program import Block, Slots


def score_block(block: Block, variables: Slots) -> Block:
    """The steps that lead to the scores, which are its outputs."""
    varying, affine, scores = set(variables), set(variables), []
    for step in block.steps:
        if not (moving := [slot for slot in step.inputs if slot in varying]):
            continue
        varying.update(step.outputs)
        is_product = step.name in primitives.PRODUCTS and len(moving) == 1
        is_linear = is_product or step.name in primitives.LINEAR
        if (
            is_linear
            and affine.issuperset(moving)
            and all(map(is_floating, step.result_types))
        ):
            affine.update(step.outputs)
            scores += (
                step.outputs if step.name == "dot_general" and not step.is_shared else ()
            )
    needed = reaching(Block(block.inputs, block.steps, tuple(scores)), None)
    steps = tuple(step for step in block.steps if needed.intersection(step.outputs))
    return Block(block.inputs, steps, tuple(scores))

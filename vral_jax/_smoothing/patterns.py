"""Which variables each entry of a function reads, as far as its operations show."""

import functools
import math
from collections import defaultdict
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy  # whose parts load only when they are used
from jaxtyping import Int

from . import primitives
from .dependence import dependence
from .jaxprs import bind
from .program import Program, Slot, Step

Pattern = Any  # a SciPy array of booleans: entries × variables. None stands for any.
Index = Int[np.ndarray, "*entries"]

# A pattern is given up once it has this many entries for each variable.
_MOST_READS = 256


class Reads(NamedTuple):
    result: Pattern
    bends: Pattern  # each row holds variables that the Hessian may join


@functools.lru_cache(64)
def reads_of(program: Program, sizes: tuple[int, ...]) -> Reads:
    """`sizes` are those of the variable's leaves. The function has one result."""
    variables, ends = program.block.inputs[: len(sizes)], np.cumsum(sizes)
    kinds = dependence(program, variables)
    every = scipy.sparse.eye_array(ends[-1], dtype=bool, format="csr")
    patterns: dict[Slot, Pattern] = defaultdict(lambda: None)
    for slot, end in zip(variables, ends, strict=True):
        patterns[slot] = every[end - slot.size : end]
    bends = [every[:0]]
    for step in (step for step in program.block.steps if kinds.keys() & step.outputs):
        operands = {i: patterns[s] for i, s in enumerate(step.inputs) if s in kinds}
        is_known = all(pattern is not None for pattern in operands.values())
        is_known &= step.outputs[0].size <= _MOST_READS * ends[-1]
        results = _results(step, operands) if is_known else []
        patterns.update(zip(step.outputs, results, strict=False))
        ranks = [len(slot.shape) for slot in (*step.inputs, *step.outputs) if slot in kinds]
        if results and step.name == "dot_general" and ranks == [1, 1, 0]:
            bends.append(operands[0] + operands[1])
        elif not primitives.is_linear(step.name, [slot in kinds for slot in step.inputs]):
            bends.append(patterns[step.outputs[0]])
    is_known = all(pattern is not None for pattern in bends)
    joined = scipy.sparse.vstack(bends, format="csr") if is_known else None
    return Reads(patterns[program.block.outputs[0]], joined)


def _results(step: Step, operands: dict[int, Pattern]) -> list[Pattern]:
    """A pattern for each result, or none at all. Those of the `operands` are by place."""
    if step.name in primitives.MOVES:
        return _moved(step, operands)
    parts = [_contracted(step, place, pattern) for place, pattern in operands.items()]
    is_known = all(part is not None for part in parts)
    return [sum(parts[1:], parts[0])] * len(step.outputs) if is_known else []


def _moved(step: Step, operands: dict[int, Pattern]) -> list[Pattern]:
    """The step itself shows where entries go, when it is given their numbers."""
    patterns = [scipy.sparse.csr_array((1, [*operands.values()][0].shape[1]), dtype=bool)]
    numbers = [np.zeros(slot.shape, np.int32) for slot in step.inputs]
    for place, pattern in operands.items():
        numbers[place] = _numbers(numbers[place].shape) + sum(p.shape[0] for p in patterns)
        patterns.append(pattern)
    with jax.ensure_compile_time_eval():
        moved = bind(step.equation, numbers)
    stacked = scipy.sparse.vstack(patterns, format="csr")
    return [_rows(stacked, np.asarray(index)) for index in moved]


def _contracted(step: Step, place: int, pattern: Pattern) -> Pattern:
    """An operand's, summed over the axes that go, and repeated along the new ones."""
    shape, result = step.inputs[place].shape, step.outputs[0].shape
    if (axes := _kept_axes(step, place)) is None:
        return None
    kept = _numbers(tuple(n if axis in axes else 1 for axis, n in enumerate(shape)))
    if kept.shape != shape:
        targets = np.broadcast_to(kept, shape).ravel()
        links = np.ones(targets.size, bool), (targets, np.arange(targets.size))
        pattern = scipy.sparse.csr_array(links, (kept.size, targets.size)) @ pattern
    kept = kept.reshape([shape[axis] for axis in sorted(axes)])
    labels, every = [axes[axis] for axis in sorted(axes)], range(len(result))
    index = np.einsum(kept, labels, np.ones(result, np.int32), every, every)
    return _rows(pattern, index)


def _kept_axes(step: Step, place: int) -> dict[int, int] | None:
    """For those of an operand that stay, the result's. Any fixed entry may be nonzero."""
    shape, rank = step.inputs[place].shape, len(step.outputs[0].shape)
    if step.name in ("reduce_sum", "reduce_max", "reduce_min"):
        kept = [axis for axis in range(len(shape)) if axis not in step.params["axes"]]
        return {axis: new for new, axis in enumerate(kept)}
    if step.name == "dot_general":
        inner, batch = (list(axes[place]) for axes in step.params["dimension_numbers"])
        free = [axis for axis in range(len(shape)) if axis not in inner + batch]
        # The left factor's free axes come before those of the right one.
        first = rank - len(free) if place else len(batch)
        return {axis: new for new, axis in (*enumerate(batch), *enumerate(free, first))}
    is_chain = step.chain and step.chain.is_whole and shape == step.outputs[0].shape
    if step.is_pointwise or is_chain:
        return {axis: axis + rank - len(shape) for axis in range(len(shape))}
    return None


def _numbers(shape: tuple[int, ...]) -> Index:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def _rows(pattern: Pattern, index: Index) -> Pattern:
    count = np.diff(pattern.indptr)[index.ravel()].sum()
    return pattern[index.ravel()] if count <= _MOST_READS * pattern.shape[1] else None

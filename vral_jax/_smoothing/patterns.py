"""Which variables each entry of a function reads, as far as its operations show."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy  # whose parts load only when they are used
from jaxtyping import Int

from . import primitives
from .dependence import dependence
from .program import Program, Step, bind

Pattern = Any  # a SciPy array of booleans: entries × variables. None stands for any.
Index = Int[np.ndarray, "*entries"]

# A pattern is given up once it has this many entries for each variable.
_MOST_READS = 256


class Reads(NamedTuple):
    result: Pattern
    bends: Pattern  # each row holds variables that the Hessian may join


class _Operand(NamedTuple):
    place: int
    pattern: Pattern
    shape: tuple[int, ...]

    @property
    def numbers(self) -> Index:
        return np.arange(math.prod(self.shape), dtype=np.int32).reshape(self.shape)


@functools.lru_cache(64)
def reads_of(program: Program, sizes: tuple[int, ...]) -> Reads:
    """`sizes` are those of the variable's leaves. The function has one result."""
    variables, ends = program.block.inputs[: len(sizes)], np.cumsum(sizes)
    kinds = dependence(program, variables)
    every = scipy.sparse.eye_array(ends[-1], dtype=bool, format="csr")
    patterns = {
        slot: every[end - size : end]
        for slot, size, end in zip(variables, sizes, ends, strict=True)
    }
    bends = [every[:0]]
    for step in program.block.steps:
        if not any(kinds[slot] for slot in step.outputs):
            continue
        operands = [
            _Operand(place, patterns.get(slot), step.operand_types[place].shape)
            for place, slot in enumerate(step.inputs)
            if kinds[slot]
        ]
        is_known = operands and all(each.pattern is not None for each in operands)
        results = _results(step, operands) if is_known else []
        patterns.update(zip(step.outputs, results, strict=False))
        if results and _is_inner_product(step, operands):
            bends.append(operands[0].pattern + operands[1].pattern)
        elif not primitives.is_linear(step.name, [bool(kinds[s]) for s in step.inputs]):
            bends.append(patterns.get(step.outputs[0]))
    is_known = all(pattern is not None for pattern in bends)
    joined = scipy.sparse.vstack(bends, format="csr") if is_known else None
    return Reads(patterns.get(program.block.outputs[0]), joined)


def _results(step: Step, operands: Sequence[_Operand]) -> list[Pattern]:
    """A pattern for each result, or none at all."""
    first, shape = operands[0], step.result_types[0].shape
    if math.prod(shape) > _MOST_READS * first.pattern.shape[1]:
        return []
    if step.name in primitives.MOVES:
        return _moved(step, operands)
    if step.name in ("reduce_sum", "reduce_max", "reduce_min"):
        return [_summed(first, step.params["axes"]).pattern]
    if _is_inner_product(step, operands):
        both = first._replace(pattern=first.pattern + operands[1].pattern)
        return [_summed(both, (0,)).pattern]
    if step.name == "dot_general":
        return [_multiplied(step, first)] if len(operands) == 1 else []
    is_chain = step.chain is not None and step.chain.is_whole and shape == first.shape
    if step.name in primitives.POINTWISE or step.is_pointwise or is_chain:
        parts = [_rows(o.pattern, np.broadcast_to(o.numbers, shape)) for o in operands]
        is_known = all(part is not None for part in parts)
        return [sum(parts[1:], parts[0])] * len(step.outputs) if is_known else []
    return []


def _is_inner_product(step: Step, operands: Sequence[_Operand]) -> bool:
    is_pair = step.name == "dot_general" and [len(o.shape) for o in operands] == [1, 1]
    return is_pair and not step.result_types[0].shape


def _rows(pattern: Pattern, index: Index) -> Pattern:
    count = np.diff(pattern.indptr)[index.ravel()].sum()
    return pattern[index.ravel()] if count <= _MOST_READS * pattern.shape[1] else None


def _moved(step: Step, operands: Sequence[_Operand]) -> list[Pattern]:
    """The step itself shows where entries go, when it is given their numbers."""
    patterns = [scipy.sparse.csr_array((1, operands[0].pattern.shape[1]), dtype=bool)]
    numbers = [np.zeros(kind.shape, np.int32) for kind in step.operand_types]
    for operand in operands:
        numbers[operand.place] = operand.numbers + sum(p.shape[0] for p in patterns)
        patterns.append(operand.pattern)
    with jax.ensure_compile_time_eval():
        moved = bind(step.equation, numbers)
    stacked = scipy.sparse.vstack(patterns, format="csr")
    return [_rows(stacked, np.asarray(index)) for index in moved]


def _summed(operand: _Operand, axes: Sequence[int]) -> _Operand:
    """The summed axes keep a length of 1."""
    kept = tuple(1 if axis in axes else n for axis, n in enumerate(operand.shape))
    result, sources = operand._replace(shape=kept), operand.numbers.ravel()
    targets = np.broadcast_to(result.numbers, operand.shape).ravel()
    sums = scipy.sparse.csr_array(
        (np.ones(sources.size, bool), (targets, sources)), (math.prod(kept), sources.size)
    )
    return result._replace(pattern=sums @ operand.pattern)


def _multiplied(step: Step, operand: _Operand) -> Pattern:
    """By a fixed array, of which any entry may be nonzero."""
    inner, batch = (list(axes[operand.place]) for axes in step.params["dimension_numbers"])
    summed, shape = _summed(operand, inner), step.result_types[0].shape
    free = [axis for axis in range(len(operand.shape)) if axis not in inner + batch]
    index = summed.numbers.transpose(batch + free + inner)
    own = index.shape[: len(batch + free)]
    # The left factor's free axes come before those of the right one.
    at = len(batch) if operand.place else len(own)
    index = index.reshape(own[:at] + (1,) * (len(shape) - len(own)) + own[at:])
    return _rows(summed.pattern, np.broadcast_to(index, shape))

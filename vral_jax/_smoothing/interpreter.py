"""Run a program, exactly or with its kinks smoothed."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numbers import finite_or, is_floating, is_traced, rolled
from .duals import PLAIN, Smoother
from .program import Block, Operand, Program, Step, bind
from .rules.table import RULES

# A site is one step of a program. It has a kink for each entry of its result.
PerSite = Float[Array, " sites"]
PerKink = Float[Array, " kinks"]
# Sites stay apart, so that `vmap` does not copy those that all rows share.
_Sizes = dict[int, Array]
# The operands and results of steps, by the step and the identity of its operands.
Memo = dict[Hashable, tuple[Sequence[Operand], Sequence[Array]]]


class Style(eqx.Module):
    """How kinks are smoothed."""

    centred: bool = eqx.field(static=True, default=True)  # else as in Definition 1


_PLAIN = Style()


def run(
    program: Program,
    constants: Sequence[Operand],
    inputs: Sequence[Operand],
    widths: PerKink | None = None,
    *,
    style: Style = _PLAIN,
    given: dict[int, Array] | None = None,
    smoother: Smoother = PLAIN,
    memo: Memo | None = None,
    chosen: Array | None = None,
) -> tuple[list[Array], list[Array]]:
    """The outputs, and for each site the size of each kink's argument.

    Without `widths` the kinks stay as they are and there are no sizes. Values `given` for
    some slots take the place of those that the program would compute there.

    The `smoother` serves the kinks outside control flow. Programs that are given one
    `memo` compute a step that they have in common, such as a score, only once. If some
    entries of an `entrywise` result are `chosen`, the others are left out.
    """
    values = dict(zip(program.constants, constants, strict=True))
    values.update({s: np.asarray(v, dtype) for s, v, dtype in program.literals})
    interpreter = _Interpreter(
        values,
        given or {},
        program.entries,
        widths,
        style,
        smoother,
        memo,
        chosen,
        frozenset() if chosen is None else program.entrywise,
    )
    with rolled():
        if widths is None:
            return interpreter.block(program.block, inputs, None)[0], []
        zeros = {site: np.zeros(n, widths.dtype) for site, n in enumerate(program.entries)}
        results, sizes = interpreter.block(program.block, inputs, cast(_Sizes, zeros))
    return results, list((sizes or {}).values())


@dataclasses.dataclass(frozen=True)
class _Interpreter:
    constants: dict[int, Operand]
    given: dict[int, Array]
    entries: tuple[int, ...]
    widths: PerKink | None
    style: Style
    smoother: Smoother
    memo: Memo | None
    chosen: Array | None
    shortened: frozenset[int]  # the slots that hold only those entries

    def block(
        self, block: Block, inputs: Sequence[Operand], sizes: _Sizes | None
    ) -> tuple[list[Array], _Sizes | None]:
        values = self.constants | dict(zip(block.inputs, inputs, strict=True))
        for step in block.steps:
            operands = cast(list[Array], [values[slot] for slot in step.inputs])
            if self.shortened.intersection(step.outputs):
                results, sizes = self.on_chosen(step, operands, sizes)
            elif step.bodies:
                inner = dataclasses.replace(self, smoother=PLAIN, memo=None)
                control = {"scan": inner.scan, "while": inner.loop, "cond": inner.switch}
                results, sizes = control[step.name](step, operands, sizes)
            elif step.site is not None and sizes is not None:
                results, sizes = self.kink(step, step.site, operands, sizes)
            else:
                results = self.remembered(step, operands)
            for slot, result in zip(step.outputs, results, strict=True):
                values[slot] = self.given.get(slot, result)
        return [jnp.asarray(values[slot]) for slot in block.outputs], sizes

    def on_chosen(
        self, step: Step, operands: list[Array], sizes: _Sizes | None
    ) -> tuple[Sequence[Array], _Sizes | None]:
        assert self.chosen is not None
        operands = [
            value
            if slot in self.shortened or np.size(value) == 1
            else jnp.asarray(value)[self.chosen]
            for slot, value in zip(step.inputs, operands, strict=True)
        ]
        if step.name == "broadcast_in_dim":
            return [jnp.broadcast_to(operands[0], self.chosen.shape)], sizes
        if step.site is None or sizes is None:
            return self.exact(step, operands), sizes
        return self.kink(step, step.site, operands, sizes, self.chosen)

    def remembered(self, step: Step, operands: Sequence[Operand]) -> Sequence[Array]:
        if self.memo is None or step.chain is not None or step.has_effects:
            return self.exact(step, operands)
        key = step.name, step.signature, *map(_identity, operands)
        if key not in self.memo:
            self.memo[key] = operands, self.exact(step, operands)
        return self.memo[key][1]

    def exact(self, step: Step, operands: Sequence[Operand]) -> Sequence[Array]:
        if step.is_short_product:
            return [jnp.sum(jnp.multiply(*operands))]
        if step.name == "pow" and _may_bend_without_bound(*operands):
            return [_power(*operands)]
        if step.chain is None:
            return bind(step.equation, operands)
        return dataclasses.replace(self, given={}, memo=None).block(
            step.chain.block, operands, None
        )[0]

    def kink(
        self,
        step: Step,
        site: int,
        operands: list[Array],
        sizes: _Sizes,
        chosen: Array | None = None,
    ) -> tuple[Sequence[Array], _Sizes]:
        assert self.widths is not None and step.bands is not None
        span = slice(sum(self.entries[:site]), sum(self.entries[: site + 1]))
        shape, dtype = step.bands.shape, jnp.finfo(step.result_types[0].dtype).dtype
        width = self.widths[span].reshape(shape).astype(dtype)
        operands, width = (
            list(map(jnp.asarray, operands)),
            width if chosen is None else width[chosen],
        )
        exact, smoother = (
            functools.partial(self.exact, step),
            self.smoother.at(step.is_shared),
        )
        results, size, beta = RULES[step.name].smooth(
            step, operands, width, exact, smoother
        )
        size = jax.lax.stop_gradient(finite_or(jnp.abs(size), 0))
        size = jnp.ravel(size).astype(self.widths.dtype)
        size = jnp.maximum(sizes[site], size) if chosen is None else size
        sizes = sizes | {site: size}
        is_lowered = beta and not self.style.centred
        return [results[0] - beta * width] if is_lowered else results, sizes

    def scan(
        self, step: Step, operands: list[Array], sizes: _Sizes | None
    ) -> tuple[list, _Sizes | None]:
        constants, carries = step.scan_layout()
        split = constants + carries

        def body(state: Any, slices: list[Array]) -> tuple[Any, list[Array]]:
            inputs = [*operands[:constants], *state[0], *slices]
            results, sizes = self.block(step.bodies[0], inputs, state[1])
            return (results[:carries], sizes), results[carries:]

        (carry, sizes), stacked = jax.lax.scan(
            body,
            (operands[constants:split], sizes),
            operands[split:],
            length=step.params["length"],
            reverse=step.params["reverse"],
        )
        return carry + stacked, sizes

    def loop(
        self, step: Step, operands: list[Array], sizes: _Sizes | None
    ) -> tuple[list, _Sizes | None]:
        value_of = dict(zip(step.inputs, operands, strict=True))
        for_test, for_body, initial = (
            [value_of[slot] for slot in slots] for slots in step.while_layout()
        )
        test, body = step.bodies
        return jax.lax.while_loop(
            lambda state: self.block(test, for_test + state[0], state[1])[0][0],
            lambda state: self.block(body, for_body + state[0], state[1]),
            (initial, sizes),
        )

    def switch(
        self, step: Step, operands: list[Array], sizes: _Sizes | None
    ) -> tuple[list, _Sizes | None]:
        branches = [functools.partial(self.block, body) for body in step.bodies]
        return jax.lax.switch(operands[0], branches, operands[1:], sizes)


def _identity(operand: Operand) -> Hashable:
    is_literal = isinstance(operand, np.ndarray) and operand.ndim == 0
    return operand.tobytes() if is_literal else id(operand)


def _may_bend_without_bound(base: Operand, exponent: Operand) -> bool:
    if not (is_traced(base) and is_floating(base) and is_floating(exponent)):
        return False
    return is_traced(exponent) or bool(np.any((exponent > 1) & (exponent < 2)))


def _power(base: Operand, exponent: Operand) -> Array:
    """With no curvature at 0, where an infinite one would make NaN of a flat hinge."""
    base, exponent = jnp.broadcast_arrays(base, exponent)
    is_flat = (base == 0) & (exponent > 1) & (exponent < 2)
    return jnp.where(is_flat, 0, jnp.where(is_flat, 1, base) ** exponent)

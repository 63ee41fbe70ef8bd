"""Run a program, exactly or with its kinks smoothed."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numbers import finite_or
from . import kinks
from .program import ABSOLUTE_SHARE, Block, Program, Step, bind

# A site is one step of a program. It has a kink for each entry of its result.
PerSite = Float[Array, " sites"]
PerKink = Float[Array, " kinks"]


class Style(eqx.Module):
    """How kinks are smoothed."""

    centred: bool = eqx.field(static=True, default=True)  # else as in Definition 1


_PLAIN = Style()


def run(
    program: Program,
    constants: Sequence[Any],
    inputs: Sequence[Any],
    widths: PerKink | None = None,
    *,
    style: Style = _PLAIN,
    given: dict[int, Array] | None = None,
    lift: PerKink | None = None,
) -> tuple[list[Array], PerKink | None]:
    """The outputs, and the size of each kink's argument.

    Without `widths` the kinks stay as they are and there are no sizes. Values `given` for
    some slots take the place of those that the program would compute there.

    With a `lift`, each held kink is replaced by its tangent, and its absolute value is
    raised by that much. Its argument itself then takes the place of its size.
    """
    values = dict(zip(program.constants, constants, strict=True))
    values.update({s: np.asarray(v, dtype) for s, v, dtype in program.literals})
    sizes = None if widths is None else jnp.zeros_like(widths)
    interpreter = _Interpreter(values, given or {}, program.entries, widths, style, lift)
    return interpreter.block(program.block, inputs, sizes)


@dataclasses.dataclass(frozen=True)
class _Interpreter:
    constants: dict[int, Any]
    given: dict[int, Array]
    entries: tuple[int, ...]
    widths: PerKink | None
    style: Style
    lift: PerKink | None

    def block(
        self, block: Block, inputs: Sequence[Any], sizes: Any
    ) -> tuple[list[Array], Any]:
        values = self.constants | dict(zip(block.inputs, inputs, strict=True))
        for step in block.steps:
            operands = [values[slot] for slot in step.inputs]
            if step.bodies:
                control = {"scan": self.scan, "while": self.loop, "cond": self.switch}
                results, sizes = control[step.name](step, operands, sizes)
            elif step.site is not None and self.widths is not None:
                results, sizes = self.kink(step, step.site, operands, sizes)
            else:
                results = bind(step.equation, operands)
            for slot, result in zip(step.outputs, results, strict=True):
                values[slot] = self.given.get(slot, result)
        return [jnp.asarray(values[slot]) for slot in block.outputs], sizes

    def kink(
        self, step: Step, site: int, operands: list[Any], sizes: PerKink
    ) -> tuple[list[Array], PerKink]:
        assert self.widths is not None
        span = slice(sum(self.entries[:site]), sum(self.entries[: site + 1]))
        result = step.equation.outvars[0].aval
        width = self.widths[span].reshape(result.shape).astype(result.dtype)
        value, size, beta = _smooth(step, operands, width)
        if self.lift is not None and step.is_held:
            lift = self.lift[span].reshape(result.shape).astype(result.dtype)
            value = _tangent(step, operands, width) + ABSOLUTE_SHARE[step.name] * lift
            sizes = sizes.at[span].set(jnp.ravel(size).astype(sizes.dtype))
            width = jax.lax.stop_gradient(width)
        else:
            size = jax.lax.stop_gradient(finite_or(jnp.abs(size), 0))
            sizes = sizes.at[span].max(jnp.ravel(size).astype(sizes.dtype))
        return [value if self.style.centred else value - beta * width], sizes

    def scan(self, step: Step, operands: list[Any], sizes: Any) -> tuple[list, Any]:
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
            length=step.equation.params["length"],
            reverse=step.equation.params["reverse"],
        )
        return carry + stacked, sizes

    def loop(self, step: Step, operands: list[Any], sizes: Any) -> tuple[list, Any]:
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

    def switch(self, step: Step, operands: list[Any], sizes: Any) -> tuple[list, Any]:
        branches = [functools.partial(self.block, body) for body in step.bodies]
        return jax.lax.switch(operands[0], branches, operands[1:], sizes)


def _tangent(step: Step, operands: list[Any], width: Array) -> Array:
    """A smoothed kink's value, with its slope and with no curvature."""
    here, width = jax.lax.stop_gradient(([jnp.asarray(z) for z in operands], width))
    moves = [finite_or(z - fixed, 0) for z, fixed in zip(operands, here, strict=True)]
    value, change = jax.jvp(lambda z: _smooth(step, z, width)[0], (here,), (moves,))
    return value + change


def _smooth(step: Step, operands: list[Any], width: Array) -> tuple[Array, Array, float]:
    """A kink's smoothed value, the argument that the width is measured in, and β."""
    z = jnp.asarray(operands[0])
    sign = -1 if step.name.endswith("min") else 1
    match step.name:
        case "abs":
            return kinks.absolute(z, width), z, kinks.ABSOLUTE_BETA
        case "sqrt" | "pow":
            return kinks.root(z, width), jnp.sqrt(z), kinks.ABSOLUTE_BETA
        case "max" | "min":
            a, b = jnp.broadcast_arrays(*operands)
            value = sign * kinks.maximum(sign * a, sign * b, width)
            return value, a - b, sign * kinks.MAXIMUM_BETA
        case "clamp":
            lower, z, upper = jnp.broadcast_arrays(*operands)
            value = -kinks.maximum(-kinks.maximum(z, lower, width), -upper, width)
            return value, jnp.minimum(jnp.abs(z - lower), jnp.abs(z - upper)), 0.0
        case "reduce_max" | "reduce_min":
            axes = tuple(step.equation.params["axes"])
            count = math.prod(z.shape[axis] for axis in axes)
            if count == 0:
                return bind(step.equation, operands)[0], jnp.zeros_like(width), 0.0
            value = sign * kinks.log_sum_exp(sign * z, width, axes)
            below = z - sign * jnp.max(sign * z, axes, keepdims=True)
            spread = jnp.mean(finite_or(below, 0), axes)
            return value, spread, sign * kinks.log_sum_exp_beta(count)
    # What is left is the marker from which a user's own smoothing reads its width.
    return width, jnp.full_like(width, jnp.sum(jnp.abs(z)) / max(z.size, 1)), 0.0

"""The part of each function that reads no sample, such as a regulariser."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numbers import FLOAT, finite_or
from ..._problem.layout import spans
from ..._problem.projections import Vector
from ..._smoothing.interpreter import PerKink, PerSite
from ..oracle import Oracle

Values = list[list[Array]]  # of each term, what its rows read from the shared part
PerHeld = Float[Array, " held"]


class HeldKinks(NamedTuple):
    """Σ weights · absolute(arguments + move(step), width), which a Hessian leaves out."""

    arguments: PerHeld
    weights: PerHeld
    move: Callable[[Vector], PerHeld]
    pull_back: Callable[[PerHeld], Vector]
    widths_at: Callable[[PerSite], PerHeld]


class SharedPart(NamedTuple):
    """With `holds_kinks`, the kinks that `Step.is_held` marks count as straight."""

    oracle: Oracle
    point: Vector
    widths: PerSite
    holds_kinks: bool

    def _run(
        self, point: Vector, widths: PerSite, lift: PerKink | None = None
    ) -> tuple[Values, PerKink]:
        oracle, example = self.oracle, self.oracle.reader.source.example()
        if lift is None and self.holds_kinks:
            lift = jnp.zeros(sum(oracle.functions.entries), FLOAT)
        parts = [
            p.shared_part(point, widths, example, lift) for p in oracle.functions.placed()
        ]
        return [part[0] for part in parts], jnp.concatenate([part[1] for part in parts])

    def linearised(self) -> tuple[Values, Callable[[Vector, PerSite], Values]]:
        return jax.linearize(lambda *at: self._run(*at)[0], self.point, self.widths)

    def gradient_change(
        self, prices: Values
    ) -> Callable[[Vector, PerSite, Values], Vector]:
        """How the gradient of prices · values follows the point, widths and prices."""

        def priced(point: Vector, widths: PerSite, prices: Values) -> Array:
            return self._priced(prices, point, widths)

        return jax.linearize(jax.grad(priced), self.point, self.widths, prices)[1]

    def _priced(self, prices: Values, *at: Array) -> Array:
        products = jax.tree.map(jnp.vdot, prices, self._run(*at)[0])
        return jnp.asarray(sum(jax.tree.leaves(products)), FLOAT)

    def held_kinks(self, prices: Values) -> HeldKinks:
        """A kink that is priced to bend down stays straight, so that models are convex."""
        functions = self.oracle.functions
        held = list(itertools.compress(spans(functions.entries), functions.held_sites))

        # The transpose of a gather would be a loop over the entries.
        def pick(values: PerKink) -> PerHeld:
            return jnp.concatenate([values[span] for span in held or [slice(0)]])

        arguments, move = jax.linearize(
            lambda point: pick(self._run(point, self.widths)[1]), self.point
        )
        level = jnp.zeros(sum(functions.entries), FLOAT)
        weights = jax.grad(self._priced, 3)(prices, self.point, self.widths, level)
        weights = jnp.maximum(finite_or(pick(weights), 0), 0)

        def widths_at(widths: PerSite) -> PerHeld:
            parts = [placed.kink_widths(widths) for placed in functions.placed()]
            return pick(jnp.concatenate(parts))

        return HeldKinks(
            finite_or(arguments, 0),
            jnp.where(jnp.isfinite(arguments), weights, 0),
            lambda step: finite_or(move(step), 0),
            lambda force: finite_or(jax.linear_transpose(move, self.point)(force)[0], 0),
            widths_at,
        )

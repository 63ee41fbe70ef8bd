"""Derivatives of a term whose many entries are functions of one score of each row.

Either mode of autodiff would carry rows × entries × variables numbers. The term's expansion
in that score has the same first two derivatives, and they are matrix products.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numbers import FLOAT, Scalar
from .._problem.projections import Vector
from .._smoothing.duals import Duals
from .._smoothing.interpreter import PerKink
from .functions import Functions, Placed
from .integrands import Evaluation, Part, Scores, by_row, scores_at


class ThroughNecks(Evaluation):
    def by_term(
        self,
        functions: Functions,
        point: Vector,
        widths: PerKink | None,
        scores: Scores | None = None,
    ) -> Iterator[tuple[Placed, Part]]:
        if not any(term.has_neck for term in functions.terms):
            yield from super().by_term(functions, point, widths, scores)
            return
        live = scores or scores_at(functions, self._chunk, point)

        def held_at(shift: Scalar | float) -> Scores:
            return [
                {
                    slot: jax.lax.stop_gradient(own[slot]) + shift
                    for slot in t.fn.program.neck
                }
                if t.has_neck
                else own
                for t, own in zip(functions.terms, live, strict=True)
            ]

        def rates(shift: Scalar) -> tuple[list[Array], dict[str, Duals]]:
            def values(shift: Scalar) -> tuple[list[Array], dict[str, Duals]]:
                plain = Evaluation(
                    self._chunk, self._duals, self._make, self._envelope, self._chosen
                )
                found = plain.by_term(functions, point, widths, held_at(shift))
                return [part.values for _, part in found], plain.noted

            return jax.jvp(values, (shift,), (np.ones((), FLOAT),))[1]

        zero = jnp.zeros((), FLOAT)
        (slopes, noted), (bends, _) = jax.jvp(rates, (zero,), (zero + 1,))
        for placed, part in super().by_term(functions, point, widths, held_at(0)):
            if placed.term.has_neck:
                number, name = placed.number, f"rows {placed.number}"
                score = live[number][placed.term.fn.program.neck[0]].ravel()
                move, weights = score - jax.lax.stop_gradient(score), part.weights
                total = part.total() + jnp.tensordot(weights * move, slopes[number], 1)
                bend = jax.lax.stop_gradient(bends[number])
                total += jnp.tensordot(weights * move**2 / 2, bend, 1)
                pairs = zip(self._noted[name].own, noted[name].own, strict=True)
                own = [dual + by_row(move, rate.ndim - 1) * rate for dual, rate in pairs]
                self._noted[name] = self._noted[name]._replace(own=own)
                part = Part.evenly(total[None])
            yield placed, part

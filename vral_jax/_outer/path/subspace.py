"""The first outer steps of a wide problem, which move only its working variables.

They follow the central path of the problem in which the others rest, and each chooses anew.
They give no verdict: once that problem is solved, all variables move. If those in use do
not fit, or a step fails, the solve starts again with all.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._newton.barriers import barriers_of
from ..._newton.linear.products import Products
from ..._newton.step import Iterate, Progress
from ..._numbers import choose
from ..._oracle.held import HeldOracle
from ..._oracle.limits import PerConstraint
from ..._solution import History
from ..._working.variables import best_variables
from .examination import Examination
from .schedule import SHRINK
from .state import PathState
from .step import PathStep
from .stopping import aim_of

# The choices after which all that gain must fit, and the most outer steps of this kind.
_CHOICES, _MOST_STEPS = 5, 15


class SubspaceStep(PathStep):
    def _held(self) -> HeldOracle:
        self.whole, state, count = super()._held(), self.state, self.options.plan.variables
        at, weights = state.iterate, jnp.append(1, state.iterate.multipliers)
        assert count is not None and state.rests is not None
        self.selection = best_variables(self.whole, at.point, at.widths, weights, count)
        held = self.whole.in_subspace(self.selection.chosen)
        is_hopeless = ~self.selection.is_complete & (state.work.steps >= _CHOICES)
        self.state = dataclasses.replace(
            state,
            iterate=self._moved(at, state.rests, held),
            rests=held.form.is_fixed,
            done=is_hopeless,  # so that Newton's method takes no step, and fails
        )
        return held

    def _moved(self, at: Iterate, rested: Bool[Array, " n"], held: HeldOracle) -> Iterate:
        """Those that leave go to their rest. Each that joins starts from there toward the
        first point, as far as costs its share of τ."""
        rest, rests = self.whole.rest, held.form.is_fixed
        way = self.state.origin.iterate.point - rest
        share = self.state.stage.target / rest.size
        first = rest + jnp.fmin(share / jnp.abs(self.selection.gains * way), 1) * way
        point = jnp.where(rests, rest, jnp.where(rested, first, at.point))
        duals = [
            jnp.where((rests | rested)[None], bounds.central(point, share), dual)
            for bounds, dual in zip(barriers_of(held.form), at.barrier_duals, strict=True)
        ]
        assert isinstance(at.matrix, Products)
        # Until it is probed, a variable that joins is taken to be as stiff as any.
        known = at.matrix.curvatures
        matrix = at.matrix._replace(curvatures=jnp.where(rested, jnp.max(known), known))
        return at._replace(point=point, barrier_duals=duals, matrix=matrix)

    def conclude(
        self, found: Progress, seen: Examination, multipliers: PerConstraint
    ) -> tuple[PathState, History]:
        options, old, origin = self.options, self.state, self.state.origin
        new, record = super().conclude(found, seen, multipliers)
        # With τ well within the tolerance, the others hardly move once they may.
        allowed = seen.answer.tolerances.objective(seen.exact[0])
        error = jnp.maximum(seen.closable, old.stage.target / (SHRINK * allowed))
        aim = aim_of(self.oracle, options, old, seen, new.span) / options.rtol
        is_solved = (error <= jnp.minimum(aim, 1)) & self.selection.is_complete
        is_over = is_solved | (new.work.steps >= min(_MOST_STEPS, options.most_steps // 2))
        fails = ~found.is_converged | seen.is_deep | (seen.farkas > 0)

        rests, form = self.merit.oracle.form.is_fixed, self.whole.form
        freed = self._moved(found.iterate, rests, self.whole)
        sides = jnp.stack([form.lower, form.upper])
        on_bounds = rests[None] & (sides == self.whole.rest[None])
        accuracy = new.stage.accuracy * old.stage.target / new.stage.target
        same = old.stage._replace(multipliers=new.stage.multipliers, accuracy=accuracy)
        iterate, stage = choose(is_over, (freed, same), (new.iterate, new.stage))
        iterate, stage = choose(fails, (origin.iterate, origin.stage), (iterate, stage))
        return dataclasses.replace(
            new,
            iterate=iterate,
            stage=stage,
            origin=origin,
            in_subspace=~(is_over | fails),
            is_active=(new.is_active | on_bounds) & ~fails,
            findings=old.findings,
            faults=old.faults,
            idle=old.idle,
            done=jnp.array(False),
        ), record

"""The `Solution` that the best answer on the central path stands for."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._numbers import FLOAT, Flag, finite_or, times
from ..._oracle.dense import DenseOracle
from ..._oracle.limits import PerMeasure
from ..._oracle.oracle import Oracle
from ..._problem.projections import Vector
from ..._solution import History, Restart, Solution
from ..._status import Status
from ..._verdict.convexity import above_chords, may_bend
from ..._verdict.promise import error_of
from ..._verdict.report import diagnosis_of
from ..._verdict.status import status_of
from ..options import Options
from .polish import on_kinks
from .state import PathState

# Exact zeros may cost this share of the tolerance.
_AS_GOOD = 0.1
# Chords leave from this share of the way from a semidefinite answer back to the start.
_INWARD = 1e-3


def solution_of(
    oracle: Oracle, state: PathState, options: Options, history: History | None
) -> Solution:
    dense, best, work, limits = DenseOracle(oracle), state.best, state.work, oracle.limits
    reach = jnp.maximum(state.origin.lengths, jnp.abs(best.point))
    point, values, is_off_kinks = _final_point(oracle, dense, state, options)
    values = jnp.where(limits.value == jnp.inf, -jnp.inf, values)
    multipliers = state.answer.multipliers
    bent, has_nan = _bent(oracle, dense, state, reach), dense.has_nan()
    status = status_of(state.findings)
    # Of the verdicts, only these two rest on values alone.
    is_seen = (status == Status.unbounded) | (status == Status.nonfinite)
    status = Status.where(jnp.any(bent) & ~is_seen, Status.stalled, status)
    objective, allowed = best.values[0], best.tolerances.objective(best.values[0])
    is_proven = (best.proven >= best.lower_bound) | (objective - best.proven <= allowed)
    is_proven &= ~has_nan & (not oracle.functions.traits.has_unknown)
    lower_bound = jnp.where(is_proven, best.proven, best.lower_bound) - best.smoothing_bias
    lower_bound = jnp.where(jnp.any(bent) | is_seen, -jnp.inf, lower_bound)
    # Nothing has moved the threshold of a slack CVaR to its place.
    is_idle = jnp.append(False, best.multipliers == 0)[:, None] & (
        dense.threshold_slopes > 0
    )
    is_idle = jnp.pad(jnp.any(is_idle, axis=0), (oracle.layout.size, 0))
    on_bounds = best.interior
    for bound in (dense.form.lower, dense.form.upper):
        on_bounds = jnp.where(
            best.point == oracle.rounded(jnp.asarray(bound)), bound, on_bounds
        )
    zeros, kinks = jnp.zeros_like(values), sum(oracle.functions.entries)
    rows = jnp.int32(oracle.reader.source.tracked)
    return Solution(
        x=oracle.layout.unflatten(point),
        objective=values[0],
        constraints=limits.by_name(values[1:]),
        multipliers=limits.by_name(multipliers),
        objective_error=zeros[0],
        constraint_errors=limits.by_name(zeros[1:]),
        constraint_bounds=limits.by_name(
            jnp.where(limits.is_equality, jnp.abs(values[1:]), values[1:])
        ),
        gap=jnp.maximum(values[0] - lower_bound, 0),
        lower_bound=lower_bound,
        gap_is_proven=is_proven & jnp.isfinite(lower_bound),
        status=Status.where(has_nan, Status.nonfinite, status),
        history=history,
        num_steps=work.steps,
        num_samples=rows,
        num_passes=work.rows_read / rows.astype(FLOAT) + 1,
        _restart=Restart(
            point=jnp.where(is_idle, point, best.interior),
            multipliers=multipliers,
            widths=jnp.ones(len(oracle.functions.entries), FLOAT),
            profile=best.widths[:kinks] if options.floor is None else None,
            penalty=zeros[1:],
            samples=rows,
            reach=reach,
            on_bounds=on_bounds,
            gradient=times(best.linearised[0][: dense.given].T, jnp.append(1, multipliers)),
            is_blurred=options.is_blurred(best.error * options.rtol),
        ),
        _diagnosis=diagnosis_of(
            oracle,
            conflict=state.faults.conflict,
            bent=bent,
            undefined=state.faults.undefined,
            contradicted=state.faults.contradicted,
            rtol=options.rtol,
            smoothing=options.floor,
            error=best.error,
            has_nan=has_nan,
            is_off_kinks=is_off_kinks,
            has_bad_setting=options.has_bad_setting(oracle),
            is_lost_in_rounding=state.faults.is_lost_in_rounding
            & (status == Status.stalled)
            & ~jnp.any(bent)
            if oracle.is_rounded
            else None,
        ),
    )


def _final_point(
    oracle: Oracle, dense: DenseOracle, state: PathState, options: Options
) -> tuple[Vector, PerMeasure, Flag]:
    """The point, on its shared kinks if that is as good, with its exact measures and
    whether those kinks were refused."""
    best, given = state.best, dense.given

    def measured(point: Vector) -> tuple[Vector, PerMeasure]:
        point = dense.with_best_thresholds(point)
        return point, dense.measures(point)[:given]

    if not (dense.has_shared_corners and options.may_finish(oracle)):
        return *measured(best.point), jnp.array(False)
    moved, has_kinks = on_kinks(dense, best, state.origin.arguments)
    moved = oracle.rounded(oracle.domain.restore(moved))
    points, values = jax.vmap(measured)(jnp.stack([best.point, moved]))
    allowed, multipliers = best.tolerances, state.answer.multipliers
    bounds = best.lower_bound, best.upper_bound
    error = error_of(oracle, allowed, values[1], bounds, multipliers)
    margin = _AS_GOOD + oracle.rounding(allowed.sizes[0]) / allowed.objective(values[1, 0])
    margin = jnp.where(has_kinks, margin, 0)
    is_solved, is_as_good = best.error <= 1, error <= jnp.minimum(best.error + margin, 1)
    point, values = (
        jnp.where(is_solved & is_as_good, v[1], v[0]) for v in (points, values)
    )
    return point, values, is_solved & ~is_as_good & has_kinks


def _bent(
    oracle: Oracle, dense: DenseOracle, state: PathState, reach: Vector
) -> Bool[Array, " measures"]:
    """The measures that are not convex, along the start, at random, or where Newton's
    Hessian is most negative."""
    if not (is_suspect := may_bend(oracle)).any():
        return jnp.zeros(dense.given, bool)
    at, point, start = state.iterate, state.best.point, state.origin.iterate.point
    for block in dense.form.blocks:
        # A function of a nearly singular matrix has few digits.
        point += jnp.where(np.isin(np.arange(point.size), block), _INWARD, 0) * (
            start - point
        )
    axes = jnp.linalg.eigh(at.hessian.T, symmetrize_input=False)[1]
    move = finite_or(times(at.earlier_basis, axes[:, 0]), 0)
    move = finite_or(move / jnp.max(jnp.abs(move) / reach), 0)
    ends = jnp.stack([start, point + move, point - move])
    bent = above_chords(oracle, dense.values_at, point, ends, reach, state.origin.sizes)
    return bent & is_suspect

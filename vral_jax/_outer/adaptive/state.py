"""What VR-AL carries from one outer step to the next under an `AdaptiveSchedule`."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..._duality.tolerances import Tolerances
from ..._inner.newton.solvers import AbstractNewton, NewtonByCost, NewtonCG
from ..._inner.newton.sparse import may_be_sparse
from ..._inner.subproblem import HEAD_START
from ..._loop.solver import Iterate, Work, first_iterate
from ..._numbers import FLOAT, Flag, Scalar, select
from ..._oracle.evaluation import Evaluation
from ..._oracle.limits import PerConstraint
from ..._oracle.oracle import Oracle
from ..._oracle.pilot import pilot_of
from ..._oracle.scales.probing import measure_scales
from ..._oracle.scales.sizes import Scales
from ..._oracle.shares import first_rows
from ..._problem.projections import Vector
from ..._rows.sample import Count
from ..._smoothing.interpreter import PerKink, PerSite
from ..._solution import Solution, WarmStart
from ..._status import Status
from ..._verdict.decision import Verdict, opening_verdict
from ..options import SHARP, Options
from .leaps import Leaps
from .schedule import Stage, first_stage, with_shared_bands
from .settling import Settling

# The first sample has this many rows for each variable, so that it is rarely degenerate.
_ROWS_PER_VARIABLE = 10
# The bottom is this many times the objective's scale below 0.
_DEPTH = 1e13
# A derivative is right only once the bands hold no row but those that are on a kink. So a
# solve that is differentiated goes on: its tolerance falls by this factor until it is
# below `SHARP`. Each one that it meets leaves an answer to fall back on.
SHARPER = 3e-3
# The tolerance leaves room to round results whose terms are this many times their size.
_KEPT_BACK = 8.0


def widths_of(options: Options, stage: Stage, scales: Scales) -> PerSite:
    widths = stage.smoothing * scales.kink
    return widths if options.floor is None else jnp.maximum(widths, options.floor)


def profile_of(options: Options, scales: Scales) -> PerKink | None:
    """A user's smoothing is the same for every kink."""
    return scales.profile if options.floor is None else None


def _sharpenings(options: Options) -> Count:
    count = jnp.ceil(jnp.log(SHARP / options.rtol) / math.log(SHARPER))
    return jnp.where(options.sharpens & (count > 0), count, 0).astype(jnp.int32)


def tolerance_met(options: Options, left: Count) -> Scalar:
    """By a solve with these sharpenings `left`."""
    return options.rtol * SHARPER ** (_sharpenings(options) - left - 1).astype(FLOAT)


class AdaptiveState(eqx.Module):
    at: Evaluation
    multipliers: PerConstraint
    stage: Stage
    scales: Scales
    tolerances: Tolerances
    sharpenings: Count  # that are left
    verdict: Verdict
    first_point: Vector
    bottom: Scalar  # an objective below this is taken to fall without end
    work: Work
    has_head_start: Flag  # whether the shared kinks' bands are narrowed for a sparse model
    tries_products: Flag | None  # in place of a matrix, if there is that choice
    knows_start: Flag  # whether `at` holds the values at its point and widths
    settling: Settling
    leaps: Leaps | None  # if the problem may have an exact finish

    @property
    def done(self) -> Flag:
        return self.verdict.done & ~self.is_leaping

    @property
    def is_leaping(self) -> Flag:
        return jnp.array(False) if self.leaps is None else self.leaps.left > 0

    @property
    def answer(self) -> Iterate:
        return Iterate(self.verdict.answer.point, self.verdict.answer.multipliers)


def first_state(
    oracle: Oracle, start: PyTree | Solution, options: Options, inner: AbstractNewton
) -> AdaptiveState:
    point, given = first_iterate(oracle, start)
    scales, pilot = measure_scales(oracle, point), pilot_of(oracle)
    objective = pilot.weights @ oracle.functions.integrands(point, None, pilot)[:, 0]
    multipliers = given if isinstance(start, WarmStart) else jnp.zeros_like(given)
    samples = _first_samples(oracle, options.most_samples)
    stage = first_stage(options.schedule, samples, multipliers, scales.kink)
    is_sparse = isinstance(inner, NewtonCG) and may_be_sparse(oracle)
    is_sparse &= options.floor is None and bool(oracle.functions.held_sites.any())
    if is_sparse:
        narrow = HEAD_START * stage.smoothing
        stage = with_shared_bands(stage, oracle.functions.held_sites, narrow)
    cold, is_warm = (point, multipliers, stage), jnp.array(False)
    if isinstance(start, Solution):
        (point, multipliers, stage), is_warm = _resume(oracle, start, scales, cold)
    at = Evaluation.blank(oracle, point, widths_of(options, stage, scales))
    at = at.with_working_rows(oracle)
    invalid, empty = options.has_bad_setting(oracle), oracle.domain.is_empty()
    leaps = Leaps.blank(at, multipliers)
    may_leap = oracle.functions.traits.is_polynomial and options.may_finish(oracle)
    # Until the first step has measured them at its answer, the scales stand in.
    rtol = options.rtol
    if oracle.is_rounded:
        rtol = jnp.maximum(rtol - oracle.rounding(jnp.array(_KEPT_BACK)), rtol / 4)
    tolerances = Tolerances.at(oracle, rtol, scales.measure, scales.measure)
    return AdaptiveState(
        at=at,
        multipliers=multipliers,
        stage=stage,
        scales=scales,
        tolerances=tolerances,
        sharpenings=_sharpenings(options),
        verdict=opening_verdict(at, stage.samples, tolerances, invalid, empty),
        first_point=point,
        bottom=jnp.minimum(objective, 0) - _DEPTH * scales.measure[0],
        work=Work.none(),
        has_head_start=is_sparse & ~is_warm,
        tries_products=jnp.array(True) if isinstance(inner, NewtonByCost) else None,
        knows_start=jnp.array(False),
        settling=Settling.unknown(at),
        leaps=leaps if may_leap else None,
    )


def _first_samples(oracle: Oracle, most: int) -> Count:
    """A size from which fourfold growth lands on the most samples there can be."""
    least = max(_ROWS_PER_VARIABLE * oracle.size, oracle.reader.chunk // 4, 256)
    count = most
    while count // 4 >= least:
        count = -(-count // 4)
    return jnp.int32(first_rows(oracle, count, most))


def strength_of(stage: Stage, scales: Scales) -> PerConstraint:
    """The penalty in the user's units."""
    return stage.penalty * (scales.measure[0] / scales.measure[1:]) / scales.measure[1:]


def _resume(
    oracle: Oracle, earlier: Solution, scales: Scales, cold: tuple
) -> tuple[tuple, Flag]:
    """Take up an earlier solve, if it had this problem's structure and went well."""
    point, multipliers, stage = cold
    restart = earlier._restart
    ours = oracle.limits.by_name(multipliers), stage.smoothing, point
    theirs = earlier.multipliers, restart.widths, restart.point
    if jax.tree.map(jnp.shape, ours) != jax.tree.map(jnp.shape, theirs):
        return cold, jnp.array(False)
    size = oracle.layout.size
    warm = (
        point.at[size:].set(restart.point[size:]),
        restart.multipliers,
        stage._replace(
            samples=jnp.int32(oracle.reader.source.size)
            if oracle.reader.is_exact
            else restart.samples,
            penalty=stage.penalty * restart.penalty / strength_of(stage, scales),
            smoothing=restart.widths / scales.kink,
        ),
    )
    usable = (earlier.status == Status.solved) | (earlier.status == Status.out_of_budget)
    # In float32 the settings of a solve can overflow or vanish.
    settings = jnp.concatenate([restart.penalty, restart.widths])
    usable &= jnp.all((settings > 0) & (settings < jnp.inf))
    return select(usable, warm, cold), usable

"""The state before the first outer step."""

import jax.numpy as jnp

from ..._loop.solver import Start, Work, is_warm, start_values
from ..._numbers import FLOAT
from ..._oracle.jacobians import Jacobian
from ..._oracle.oracle import Oracle
from ..._oracle.shares import first_rows
from ..._verdict.confidence import Sampling
from ..._verdict.promise import Tolerances
from ..._verdict.status import Findings
from ..._working.state import first_working, held_of
from ..options import Options
from .origin import origin_of
from .state import Answer, Faults, Origin, PathState, Round

# A warm start's first τ, as a share of a cold one's.
_WARM = 1e-3


def first_state(oracle: Oracle, start: Start, options: Options) -> PathState:
    plan = options.plan
    x, multipliers = start_values(oracle, start)
    working = first_working(oracle, plan, x)
    held = held_of(oracle, plan, working)
    # A proximal term keeps the answer near its centre, which is the start.
    share = jnp.where(
        is_warm(oracle, start) | (oracle.functions.pull is not None), _WARM, 1
    )
    smoothing = jnp.asarray(options.schedule.smoothing, FLOAT)
    origin, jacobian = origin_of(
        oracle,
        held,
        x,
        multipliers,
        share,
        smoothing,
        held.floors(options.floor),
        plan.is_dense,
    )
    first = None
    if working is not None:
        # An even sample would lead away from a start that is nearly right, and may miss
        # a condition.
        size, is_partial = oracle.reader.source.size, bool(plan.entries or oracle.survey)
        count = first_rows(oracle, held.rows, options.most_samples) if is_partial else 0
        count = jnp.where((share < 1) & bool(size), size or 0, count).astype(jnp.int32)
        first = Round(working, origin.stage.target, count, count > 0, origin.iterate.point)
    return _opening(oracle, options, origin, first, jacobian)


def _opening(
    oracle: Oracle,
    options: Options,
    origin: Origin,
    first: Round | None,
    jacobian: Jacobian,
) -> PathState:
    """Traced numbers escape the checks that raise, so bad ones end the solve here."""
    iterate, sizes = origin.iterate, origin.sizes
    point, multipliers = iterate.point, jnp.zeros_like(iterate.multipliers)
    every = jnp.zeros(multipliers.size + 1, FLOAT)
    invalid, empty = options.has_bad_setting(oracle), oracle.domain.is_empty()
    infinity, no = jnp.full((), jnp.inf, FLOAT), jnp.array(False)
    zeros, none = jnp.zeros_like(sizes), jnp.zeros(sizes.shape, bool)
    is_wide = options.plan.variables is not None
    return PathState(
        round=first,
        sampling=None if oracle.reader.is_exact else Sampling.unknown(zeros),
        in_subspace=~no if is_wide else None,
        rests=jnp.zeros(point.size, bool) if is_wide else None,
        iterate=iterate,
        stage=origin.stage,
        origin=origin,
        is_active=jnp.zeros((2, point.size), bool),
        span=jnp.abs(point),
        best=Answer(
            point=point,
            values=zeros + infinity,
            multipliers=multipliers,
            error=infinity,
            lower_bound=-infinity,
            proven=-infinity,
            upper_bound=infinity,
            smoothing_bias=zeros[0],
            is_polished=no,
            tolerances=Tolerances(options.rtol, zeros[0], sizes, sizes[1:]),
            interior=point,
            widths=iterate.widths,
            is_felt=jnp.zeros(iterate.widths.shape, bool),
            linearised=(jacobian.map(jnp.zeros_like), every),
        ),
        findings=Findings(no, empty, no, no, invalid, no),
        faults=Faults(none[1:], none, none, no),
        objective=origin.objective,
        idle=jnp.int32(0),
        work=Work.none(),
        done=invalid | empty,
    )

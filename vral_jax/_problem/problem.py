"""A problem: an objective and constraints, as measures of functions of one sample."""

from collections.abc import Callable, Mapping

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._numbers import Setting, as_number, require
from .data import Dataset, Sampler, as_pytree_function
from .sets import Reals


def _as_limit(limit: Setting) -> ArrayLike:
    array = as_number(limit, "limit")
    require(array, lambda v: v > -np.inf, "limit", "a number above -inf")
    return array


def _as_condition(given: Callable | None) -> Callable | None:
    return None if given is None else as_pytree_function(given, "given(sample, args)")


class Mean(eqx.Module):
    """The expectation of `fn(x, sample, args)`. As a constraint, E fn ≤ `limit`.

    If `fn` returns an array, each entry is a constraint and `limit` broadcasts.

    `given(sample, args)` returns a boolean or a non-negative weight w, and the measure is
    then E[w fn] / E[w]: the mean over one class, say. It broadcasts against the value, so
    an array of conditions makes one measure for each group. `fn` need not be defined on
    samples where a boolean `given` is false throughout.
    """

    fn: Callable
    limit: ArrayLike
    given: Callable | None = None

    def __init__(
        self, fn: Callable, limit: Setting = 0.0, *, given: Callable | None = None
    ):
        self.fn = as_pytree_function(fn, "fn(x, sample, args)")
        self.given = _as_condition(given)
        self.limit = _as_limit(limit)


class CVaR(eqx.Module):
    """The mean of the largest 1 − `level` share of `fn(x, sample, args)`.

    That is minₜ t + E(fn − t)₊ / (1 − level), so a row on the edge of the tail counts
    in part. As a constraint, CVaR ≤ `limit`. If `fn` returns an array, each entry has
    its own CVaR, and `level` and `limit` broadcast.

    With `given(sample, args)`, as for `Mean`, the tail is that share of the samples that
    it selects, or of its weight.
    """

    fn: Callable
    level: ArrayLike
    limit: ArrayLike
    given: Callable | None = None

    def __init__(
        self,
        fn: Callable,
        level: Setting,
        limit: Setting = 0.0,
        *,
        given: Callable | None = None,
    ):
        self.fn = as_pytree_function(fn, "fn(x, sample, args)")
        self.given = _as_condition(given)
        self.level = as_number(level, "level")
        self.limit = _as_limit(limit)
        rule = "at least 0 and below 1 (0.95 means the worst 5%)"
        require(self.level, lambda v: (v >= 0) & (v < 1), "level", rule)


class Composite(eqx.Module):
    """`outer` of the expectation of `fn(x, sample, args)`. As a constraint, that ≤ `limit`.

    Both functions may return arrays and have kinks. What must be convex in x is the
    whole, also on any sample: `Composite(jnp.log, lambda *a: jnp.exp(loss(*a)))` is the
    entropic risk of a convex loss.

    With `given(sample, args)`, as for `Mean`, the expectation is taken under it. For an
    array of conditions `outer` gets every group's mean, so `jnp.max` is the worst group.
    """

    outer: Callable
    fn: Callable
    limit: ArrayLike
    given: Callable | None = None

    def __init__(
        self,
        outer: Callable,
        fn: Callable,
        limit: Setting = 0.0,
        *,
        given: Callable | None = None,
    ):
        self.given = _as_condition(given)
        self.outer = as_pytree_function(outer, "outer(mean)")
        self.fn = as_pytree_function(fn, "fn(x, sample, args)")
        self.limit = _as_limit(limit)


Measure = Mean | CVaR | Composite


class Problem(eqx.Module):
    """Minimise `objective` over `domain`, subject to named constraints.

    Args:
        objective: a measure, or a function `fn(x, sample, args)`, which means
            its `Mean`. It must be convex in `x`.
        constraints: convex measures by name, each held at or below its limit.
        equalities: affine `Mean`s by name, each held at its limit.
        data: a `Dataset` or a `Sampler`. Without data, `sample` is `None`.
        domain: a set, or a pytree of sets that matches a prefix of `x`.
    """

    objective: Measure
    constraints: dict[str, Measure]
    equalities: dict[str, Measure]
    data: Dataset | Sampler | None
    domain: PyTree

    def __init__(
        self,
        objective: Measure | Callable,
        *,
        constraints: Mapping[str, Measure | Callable] | None = None,
        equalities: Mapping[str, Mean | Callable] | None = None,
        data: Dataset | Sampler | None = None,
        domain: PyTree = Reals(),  # noqa: B008 (immutable)
    ):
        self.objective = _as_measure(objective, "The objective")
        self.constraints = _by_name(constraints, "constraints")
        self.equalities = _by_name(equalities, "equalities")
        self.data = data
        self.domain = domain

        if not isinstance(data, Dataset | Sampler | None):
            raise ValueError(
                f"data must be a Dataset, a Sampler or None, got {type(data).__name__}. "
                "Wrap arrays as Dataset(rows) and a function as Sampler(draw)."
            )
        for name, measure in self.equalities.items():
            if name in self.constraints:
                raise ValueError(f"{name!r} names both a constraint and an equality.")
            if not isinstance(measure, Mean):
                kind = type(measure).__name__
                raise ValueError(f"Equality {name!r} must be an affine Mean, not a {kind}.")
            require(measure.limit, np.isfinite, f"The limit of equality {name!r}", "finite")


def _as_measure(value: object, what: str) -> Measure:
    if isinstance(value, Measure):
        return value
    if not callable(value):
        raise ValueError(
            f"{what} must be a Mean, a CVaR or a function fn(x, sample, args), "
            f"got {type(value).__name__}."
        )
    return Mean(value)


def _by_name(measures: object, what: str) -> dict[str, Measure]:
    if measures is None:
        return {}
    if not isinstance(measures, Mapping) or not all(isinstance(k, str) for k in measures):
        raise ValueError(f'{what} must be a dict with names as keys, like {{"risk": ...}}.')
    return {name: _as_measure(m, f"{what}[{name!r}]") for name, m in measures.items()}

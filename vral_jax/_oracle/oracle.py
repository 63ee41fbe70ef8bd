"""A problem made ready to solve."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._numbers import Flag, cast_floats
from .._problem.domain import Domain
from .._problem.layout import Layout
from .._problem.problem import Problem
from .._problem.sets import layout_in
from .._rows.reader import Reader
from .._rows.sources import as_source
from .functions import Functions
from .inputs import as_start
from .limits import Limits
from .measures import trace_measures
from .survey import Survey, surveyed


class Oracle(eqx.Module):
    """A problem, traced for a variable shaped like `x0`, as a solver sees it.

    It takes the arguments of `solve`, and is what a solver's `init` and `step` work on.
    Its leaves are all the numbers of the problem. Its attributes are internal.
    """

    functions: Functions
    limits: Limits
    reader: Reader
    domain: Domain
    survey: Survey | None  # if any measure has a `given`
    is_differentiated: Flag | np.ndarray

    def __init__(
        self,
        problem: Problem,
        x0: PyTree,
        *,
        args: PyTree = None,
        key: PRNGKeyArray | None = None,
    ):
        if not isinstance(problem, Problem):
            raise ValueError(f"problem must be a Problem, got {type(problem).__name__}.")
        x0 = as_start(x0)
        dtype = jax.tree.leaves(x0)[0].dtype
        args = cast_floats(args, dtype)
        source = as_source(problem.data, args, key, dtype)
        example = source.example()
        terms, limits = trace_measures(problem, (x0, example, args), dtype)
        self.limits = Limits.of(terms, limits)
        thresholds = sum(term.thresholds for term in terms)
        self.domain = Domain.of(problem.domain, x0, dtype, thresholds)
        layout = layout_in(problem.domain, x0)
        functions = Functions(terms, eqx.filter(args, eqx.is_array), layout)

        derivatives = max(term.footprint(layout.size) for term in terms)
        constants = jax.tree.leaves(([term.fn for term in terms], functions.args))
        shared = sum(map(np.size, constants))
        self.reader = Reader.of(source, derivatives, shared, layout.size)
        self.functions, self.survey = surveyed(functions, self.limits, self.reader)
        self.is_differentiated = np.array(False)

    @property
    def dtype(self) -> jnp.dtype:
        return self.limits.value.dtype

    @property
    def size(self) -> int:
        """The length of a point: the entries of x, then the CVaR thresholds."""
        return sum(self.domain.sizes)

    @property
    def layout(self) -> Layout:
        return self.functions.layout

    def has_bad_setting(self) -> Flag:
        """Whether a level or a weight, unchecked because traced, is out of range."""
        bad = [~jnp.all((tail > 0) & (tail <= 1)) for tail in self.functions.tails]
        bad += [] if self.survey is None else [self.survey.has_fault]
        return jnp.any(jnp.stack([self.reader.has_bad_weight(), *bad]))

    def with_reader(self, reader: Reader) -> "Oracle":
        return eqx.tree_at(lambda oracle: oracle.reader, self, reader)

    def with_functions(self, **changes: PyTree) -> "Oracle":
        functions = dataclasses.replace(self.functions, **changes)
        return eqx.tree_at(lambda oracle: oracle.functions, self, functions)

"""A problem made ready to solve: traced functions of one flat vector, over chunks."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._numbers import cast_floats
from .._problem.domain import Domain, Layout, spans
from .._problem.problem import Measure, Problem
from .._problem.projections import Vector
from .._rows import passes
from .._rows.samples import (
    Count,
    Rows,
    Sample,
    Weights,
    chunk_count,
    run_lengths,
)
from .._rows.spread import Part, Source, Spread, on_devices
from .._smoothing.interpreter import PerKink, PerSite, Style
from .._smoothing.program import Program
from .inputs import as_source, as_start
from .terms import Centres, Pull, Role, Term, is_affine, make_term

# One entry for the objective, then one for each entry of each constraint and equality.
PerMeasure = Float[Array, " measures"]

# Streams of draws, apart from the first few, which are the solvers' own.
_CHECKING, _JUDGING = 100, 101


class Placed(NamedTuple):
    """A term, with its spans among the measures, variables, sites and kinks."""

    term: Term
    measures: slice
    thresholds: slice
    sites: slice
    kinks: slice


class Mode(eqx.Module):
    style: Style = Style()
    reversible: bool = eqx.field(static=True, default=False)  # loops have fixed lengths


class Oracle(eqx.Module):
    """A problem, traced for a variable shaped like `x0`, as a solver sees it.

    It takes the arguments of `solve`, and is what a solver's `init` and `step` work on.
    Its leaves are all the numbers of the problem. Its attributes are internal.
    """

    terms: list[Term]
    source: Source
    args: PyTree
    domain: Domain
    layout: Layout
    mode: Mode
    pull: Pull | None
    profile: PerKink | None  # each kink's width, as a multiple of its site's
    dtype: Any = eqx.field(static=True)
    chunk: int = eqx.field(static=True)
    block: int = eqx.field(static=True)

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
        self.dtype = dtype = jax.tree.leaves(x0)[0].dtype
        self.layout, self.mode = Layout.of(x0), Mode()
        self.pull = self.profile = None
        args = cast_floats(args, dtype)
        self.args = eqx.filter(args, eqx.is_array)
        self.source = as_source(problem.data, args, key, dtype)

        example = self.source.example()
        groups: dict[Role, dict[str, Measure]] = {
            "objective": {"objective": problem.objective},
            "constraint": problem.constraints,
            "equality": problem.equalities,
        }
        self.terms = [
            make_term(group[name], name, role, (x0, example, args), dtype)
            for role, group in groups.items()
            for name in sorted(group)
        ]

        thresholds = sum(term.thresholds for term in self.terms)
        self.domain = Domain.of(problem.domain, x0, dtype, thresholds)
        derivatives = max(term.footprint(self.layout.size) for term in self.terms)
        row = sum(leaf.size for leaf in jax.tree.leaves(example))
        constants = jax.tree.leaves(([term.fn for term in self.terms], self.args))
        rows, self.block = run_lengths(row + derivatives, sum(map(np.size, constants)))
        self.chunk = self.source.chunk_size(rows)

    @property
    def size(self) -> int:
        """The length of a point: the entries of x, then the CVaR thresholds."""
        return sum(self.domain.sizes)

    @property
    def is_exact(self) -> bool:
        """Whether the expectation is a finite mean, and not over a distribution."""
        return self.source.size is not None

    @property
    def needs_forward_mode(self) -> bool:
        return any(program.has_varying_while for program in self.programs)

    @property
    def limits(self) -> PerMeasure:
        return jnp.concatenate([term.limit for term in self.terms])

    @property
    def is_equality(self) -> Bool[np.ndarray, " constraints"]:
        roles = [term.role == "equality" for term in self.terms]
        return np.repeat(roles, [term.size for term in self.terms])[1:]

    @property
    def tails(self) -> list[Array]:
        return [term.tail for term in self.terms if term.tail is not None]

    @property
    def hairline(self) -> PerSite:
        """Widths too narrow to change a value, with which a norm has a slope at 0."""
        return jnp.full(len(self.entries), jnp.finfo(self.dtype).tiny ** 0.25, self.dtype)

    @property
    def entries(self) -> list[int]:
        """How many kinks each site has."""
        return [count for term in self.terms for count in term.entries]

    @property
    def held_sites(self) -> Bool[np.ndarray, " sites"]:
        """Those whose kinks all rows share, and a Newton step's model keeps whole."""
        return np.concatenate([term.held_sites for term in self.terms])

    def kink_widths(self, placed: Placed, widths: PerSite) -> PerKink:
        pairs = zip(widths[placed.sites], placed.term.entries, strict=True)
        each = jnp.concatenate([widths[:0], *(jnp.full(n, width) for width, n in pairs)])
        return each if self.profile is None else each * self.profile[placed.kinks]

    def has_bad_setting(self) -> Bool[Array, ""]:
        """Whether a level or a row weight, unchecked because traced, is out of range."""
        valid = [jnp.all((tail > 0) & (tail <= 1)) for tail in self.tails]
        source = self.source.source if isinstance(self.source, Spread) else self.source
        if isinstance(source, Rows) and (weights := source.row_weights) is not None:
            valid.append(jnp.all(weights >= 0) & jnp.any(weights > 0))
        return ~jnp.all(jnp.array([True, *valid]))

    def _with(self, name: str, value: Any) -> "Oracle":
        return eqx.tree_at(
            lambda oracle: getattr(oracle, name), self, value, is_leaf=lambda v: v is None
        )

    def lowered(self) -> "Oracle":
        return self._with(
            "mode", dataclasses.replace(self.mode, style=Style(centred=False))
        )

    def sharing(self, values: list[list[Array]]) -> "Oracle":
        pairs = zip(self.terms, values, strict=True)
        return self._with("terms", [dataclasses.replace(t, shared=own) for t, own in pairs])

    def reversible(self) -> "Oracle":
        return self._with("mode", dataclasses.replace(self.mode, reversible=True))

    def pulled(self, pull: Pull) -> "Oracle":
        return self._with("pull", pull)

    def profiled(self, profile: PerKink | None) -> "Oracle":
        return self._with("profile", profile)

    def on_stream(self, use: int, step: Count | int) -> "Oracle":
        """The problem with samples that are independent of any other `use` or `step`."""
        return self._with("source", self.source.on_stream(use, step))

    def on_checking_draws(self) -> "Oracle":
        return self if self.is_exact else self.on_stream(_CHECKING, 0)

    def on_fresh_draws(self, count: int) -> "Oracle":
        """A data set as it is, or in place of a sampler the data set of `count` draws."""
        if self.is_exact:
            return self
        fresh = self.source.on_stream(_JUDGING, 0)
        assert not isinstance(fresh, Rows)
        return self._with("source", fresh.first(count))

    def centred_at(self, sample: Sample, point: Vector, widths: PerSite | None) -> "Oracle":
        """Give each composite term its inner mean here, which takes a pass if there is one.

        The mean of its integrand then has the composite's value and slope at `point`.
        """
        placed = [p for p in self.placed() if p.term.outer is not None]
        if not placed:
            return self

        def summarise(rows: PyTree, weights: Weights) -> tuple[list, None]:
            def mean(p: Placed, widths: PerSite | None) -> PyTree:
                return self.inner_mean(p, point, widths, rows, weights)

            return [Centres(mean(p, widths), mean(p, None)) for p in placed], None

        centres = iter(self.mean(sample, summarise)[0])
        terms = [
            term if term.outer is None else dataclasses.replace(term, centres=next(centres))
            for term in self.terms
        ]
        return self._with("terms", terms)

    def inner_mean(
        self,
        placed: Placed,
        point: Vector,
        widths: PerSite | None,
        rows: PyTree,
        weights: Weights,
    ) -> PyTree:
        """The weighted sum over `rows` of a composite term's inner function."""
        x, own = (
            self.layout.unflatten(point),
            None if widths is None else self.kink_widths(placed, widths),
        )
        values = jax.vmap(
            lambda row: placed.term.inner(x, row, self.args, own, self.mode.style)[0],
            axis_size=weights.size,
        )(rows)
        return jnp.tensordot(weights, values, 1)

    def less_limits(self, values: PerMeasure) -> PerMeasure:
        """A constraint with an infinite limit becomes the constant −1."""
        return jnp.where(self.limits != jnp.inf, values - self.limits, -1)

    def violations(self, g: Float[Array, " constraints"]) -> Float[Array, " constraints"]:
        return jnp.where(self.is_equality, jnp.abs(g), jnp.maximum(g, 0))

    def placed(self) -> Iterator[Placed]:
        thresholds = spans([self.layout.size, *(term.thresholds for term in self.terms)])
        next(thresholds)
        measures = spans(term.size for term in self.terms)
        sites = spans(len(term.entries) for term in self.terms)
        kinks = spans(sum(term.entries) for term in self.terms)
        return map(Placed, self.terms, measures, thresholds, sites, kinks)

    def by_name(self, values: Float[Array, " constraints"]) -> dict[str, Array]:
        """Split one value for each constraint entry into the user's names and shapes."""
        terms = self.terms[1:]
        parts = zip(terms, spans(term.size for term in terms), strict=True)
        return {term.name: values[span].reshape(term.shape) for term, span in parts}

    def from_names(self, values: dict[str, Array]) -> Float[Array, " constraints"]:
        parts = [values[term.name].ravel() for term in self.terms[1:]]
        return jnp.concatenate([jnp.zeros(0, self.dtype), *parts])

    def rowwise(
        self,
        placed: Placed,
        point: Vector,
        widths: PerSite | None,
        rows: PyTree,
        count: int,
    ) -> tuple[Array, Array, Any]:
        """A term's results on `count` rows, stacked. Exact if `widths` is None."""
        x, threshold = self.layout.unflatten(point), point[placed.thresholds]
        own = None if widths is None else self.kink_widths(placed, widths)
        term, added = placed.term, jnp.zeros((), self.dtype)
        if self.pull is not None and term.role == "objective":
            added = self.pull.at(point[: self.layout.size])
        if term.outer is not None and term.centres is None:
            weights = jnp.full(count, 1 / count, self.dtype)
            mean = self.inner_mean(placed, point, widths, rows, weights)
            # The centre's motion cancels, but for rounding, which a narrow kink magnifies.
            mean = mean if self.mode.reversible else jax.lax.stop_gradient(mean)
            term = dataclasses.replace(term, centres=Centres(mean, mean))
        return jax.vmap(
            lambda row: term(x, threshold, row, self.args, own, self.mode.style, added),
            axis_size=count,
        )(rows)

    def integrands_by_term(
        self, point: Vector, widths: PerSite | None, rows: PyTree, count: int
    ) -> list[Float[Array, "count entries"]]:
        return [self.rowwise(p, point, widths, rows, count)[0] for p in self.placed()]

    def integrands(
        self, point: Vector, widths: PerSite | None, rows: PyTree, count: int
    ) -> Float[Array, "count measures"]:
        return jnp.concatenate(self.integrands_by_term(point, widths, rows, count), axis=1)

    def per_row(self) -> tuple[int, ...]:
        """The shape of a buffer with one entry for each tracked row of each device."""
        source, devices = self.source, ()
        if isinstance(source, Spread):
            source, devices = source.part, (source.mesh.size,)
        return *devices, chunk_count(source.tracked, self.chunk) * self.chunk

    def on_devices(self, sample: Sample, fn: Callable, *own: PyTree) -> tuple[Any, Any]:
        """`spread.on_devices`, with an oracle in place of each device's source."""

        def of_part(part: Part, *rest: Any) -> tuple[PyTree, PyTree]:
            return fn(self._with("source", part), *rest)

        return on_devices(self.source, sample, of_part, *own)

    @property
    def programs(self) -> list[Program]:
        return [program for term in self.terms for program in term.programs]

    @property
    def has_unknown(self) -> bool:
        return any(program.unknown for program in self.programs)

    def is_convex_by_form(self) -> bool:
        """Whether every measure is the mean or the CVaR of an affine function."""
        x = self.layout.unflatten(jnp.zeros(self.size, self.dtype))
        arguments = x, self.source.example(), self.args
        is_plain = not (self.has_unknown or any(p.rules for p in self.programs))
        return is_plain and all(
            term.outer is None and is_affine(term.fn, arguments) for term in self.terms
        )

    def mean(
        self,
        sample: Sample,
        summarise: passes.Summarise,
    ) -> tuple[PyTree, PyTree]:
        """One pass over `sample`: see `passes.mean`."""
        return passes.mean(self.source, sample, self.chunk, summarise)

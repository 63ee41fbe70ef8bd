"""All the terms as functions of one flat point, on rows that are handed to them."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._numbers import FLOAT, Scalar, finite_or, safe_ratio
from .._problem.layout import Layout, spans
from .._problem.projections import Vector
from .._rows.sample import Chunk
from .._smoothing.interpreter import PerKink, PerSite, Style
from .condition import Condition
from .terms import Centres, Entries, Result, Term

# A width too narrow to change a value, with which a norm has a slope at 0.
HAIRLINE = float(np.finfo(FLOAT).tiny) ** 0.25


class Pull(NamedTuple):
    """A proximal term on the objective."""

    centre: Float[Array, " variables"]
    weight: Scalar

    def at(self, x: Float[Array, " variables"]) -> Scalar:
        return self.weight * jnp.sum((x - self.centre) ** 2) / 2


class Traits(NamedTuple):
    """What some function does with x that a solver must allow for."""

    needs_forward_mode: bool
    has_edge: bool
    has_unknown: bool
    has_rules: bool
    has_kinks_in_rows: bool
    is_polynomial: bool  # piecewise, and all of them


class Functions(eqx.Module):
    terms: list[Term]
    args: PyTree
    layout: Layout
    style: Style = Style()
    pull: Pull | None = None
    profile: PerKink | None = None  # each kink's width, as a multiple of its site's

    @property
    def traits(self) -> Traits:
        programs = [program for term in self.terms for program in term.programs]
        return Traits(
            any(program.has_varying_while for program in programs),
            any(program.has_edge for program in programs),
            any(program.unknown for program in programs),
            any(program.rules for program in programs),
            any(term.has_kinks_in_rows for term in self.terms),
            all(program.is_polynomial for program in programs),
        )

    @property
    def tails(self) -> list[Entries]:
        return [term.tail for term in self.terms if term.tail is not None]

    @property
    def conditions(self) -> list[Condition]:
        return [term.given for term in self.terms if term.given is not None]

    def conditioned(self) -> list["Placed"]:
        """The terms that have those `conditions`."""
        return [placed for placed in self.placed() if placed.term.given is not None]

    def with_conditions(self, **fields: list) -> "Functions":
        """Set these fields of the `conditions`, from a value for each."""
        changed = (
            dataclasses.replace(given, **{name: v[index] for name, v in fields.items()})
            for index, given in enumerate(self.conditions)
        )
        terms = [
            term if term.given is None else dataclasses.replace(term, given=next(changed))
            for term in self.terms
        ]
        return dataclasses.replace(self, terms=terms)

    @property
    def entries(self) -> list[int]:
        """How many kinks each site has."""
        return [count for term in self.terms for count in term.entries]

    @property
    def hairline(self) -> PerSite:
        return jnp.full(len(self.entries), HAIRLINE, FLOAT)

    @property
    def means(self) -> int:
        """How many means over rows the terms take."""
        return sum(math.prod(term.inner_shape) for term in self.terms)

    @property
    def offsets(self) -> int:
        """One for each mean, then for each measure that is corrected outside."""
        return self.means + sum(t.size for t in self.terms if t.is_corrected_outside)

    def as_offsets(self, means: Array, widths: PerKink | None) -> Float[Array, " offsets"]:
        inside, outside = [], []
        for placed in self.placed():
            term, own = placed.term, means[placed.means]
            inside.append(jnp.zeros_like(own) if term.is_corrected_outside else own)
            if term.is_corrected_outside:
                kinks = None if widths is None else widths[placed.kinks]
                outside.append(
                    term.of_mean(own.reshape(term.inner_shape), kinks, self.style)
                )
        return jnp.concatenate(inside + outside)

    @property
    def row_width(self) -> int:
        return max(term.row_width for term in self.terms)

    def differentiate(self, is_tall: bool = False) -> Callable:
        """The Jacobian in reverse mode, unless it `is_tall` or a loop forbids that."""
        return jax.jacfwd if is_tall or self.traits.needs_forward_mode else jax.jacrev

    def in_pieces(self, point: Vector) -> list[Vector]:
        """The leaves of x, flattened, and then any thresholds."""
        rest = point.size - self.layout.size
        return list(jax.lax.split(point, self.layout.sizes + [rest] * (rest > 0)))

    def placed(self) -> Iterator["Placed"]:
        terms = self.terms
        thresholds = spans([self.layout.size, *(term.thresholds for term in terms)])
        next(thresholds)
        measures = spans(term.size for term in terms)
        sites = spans(len(term.entries) for term in terms)
        kinks = spans(sum(term.entries) for term in terms)
        means = spans(math.prod(term.inner_shape) for term in terms)
        outside = spans([self.means, *(t.size * t.is_corrected_outside for t in terms)])
        next(outside)
        places = measures, thresholds, sites, kinks, means, outside, itertools.count()
        return map(Placed, [self] * len(terms), terms, *places)

    def integrands(
        self, point: Vector, widths: PerSite | None, chunk: Chunk
    ) -> Float[Array, "rows measures"]:
        parts = [p.rowwise(point, widths, chunk).integrand for p in self.placed()]
        return jnp.concatenate(parts, axis=1)

    def losses(self, point: Vector, chunk: Chunk) -> Float[Array, "rows thresholds"]:
        """The exact values of the functions that have a CVaR."""
        risks = [placed for placed in self.placed() if placed.term.tail is not None]
        return jnp.concatenate([p.rowwise(point, None, chunk).plain for p in risks], 1)

    def relative_weights(self, chunk: Chunk) -> Float[Array, "rows measures"]:
        return jnp.concatenate([p.relative_weights(chunk) for p in self.placed()], axis=1)

    def loss_weights(self, chunk: Chunk) -> Float[Array, "rows thresholds"] | None:
        """The relative weights of the `losses`, unless they are all 1."""
        risks = [placed for placed in self.placed() if placed.term.tail is not None]
        if all(placed.term.given is None for placed in risks):
            return None
        return jnp.concatenate([placed.relative_weights(chunk) for placed in risks], 1)

    def mean_loss(
        self, values: Float[Array, "rows thresholds"], chunk: Chunk
    ) -> Float[Array, " thresholds"]:
        """The mean over `chunk` of a function of the `losses`, each under its condition."""
        if (relative := self.loss_weights(chunk)) is None:
            return chunk.weights @ values
        return safe_ratio(chunk.weights @ (relative * values), chunk.weights @ relative)

    def centred_on(
        self, point: Vector, widths: PerSite | None, chunk: Chunk, *spare: Chunk
    ) -> "Functions":
        """Linearise each composite about its inner mean on `chunk` alone.

        One with a condition, of which `chunk` may hold little, also reads `spare` rows.
        """
        terms = [
            p.centred_on(point, widths, chunk, *spare) if p.term.outer else p.term
            for p in self.placed()
        ]
        return dataclasses.replace(self, terms=terms)


class Placed(NamedTuple):
    """A term, with its spans among the measures, variables, sites, kinks and means.

    Its methods are exact if `widths` is None.
    """

    functions: Functions
    term: Term
    measures: slice
    thresholds: slice
    sites: slice
    kinks: slice
    means: slice
    outside: slice  # among the offsets
    number: int  # among the terms

    @property
    def last_kinks(self) -> slice:
        """Those of `outer`, or of the thresholds."""
        return slice(self.kinks.start + sum(self.term.fn.program.entries), self.kinks.stop)

    def kink_widths(self, widths: PerSite) -> PerKink:
        entries, profile = self.term.entries, self.functions.profile
        own = widths[self.sites]
        if any(count != 1 for count in entries):
            own = jnp.concatenate([jnp.full(n, own[i]) for i, n in enumerate(entries)])
        return own if profile is None else own * profile[self.kinks]

    def _own(self, widths: PerSite | None) -> PerKink | None:
        return None if widths is None else self.kink_widths(widths)

    def inner_mean(self, point: Vector, widths: PerSite | None, chunk: Chunk) -> Array:
        """The weighted sum over the rows of a composite's inner function."""
        values = self._inner(point, widths, chunk)
        if self.term.given is not None:
            values *= self._relative(chunk)
        return jnp.tensordot(chunk.weights, values, 1)

    def _inner(self, point: Vector, widths: PerSite | None, chunk: Chunk) -> Array:
        f, own = self.functions, self._own(widths)
        x = f.layout.unflatten(point)
        return chunk.map(lambda row: self.term.inner(x, row, f.args, own, f.style))

    def _relative(self, chunk: Chunk) -> Array:
        return chunk.map(lambda row: self.term.relative(row, self.functions.args))

    def relative_weights(self, chunk: Chunk) -> Float[Array, "rows entries"]:
        """Those of its condition, or 1. Each entry of a composite reads all its groups."""
        term, rows = self.term, chunk.weights.size
        if term.given is None:
            return jnp.ones((rows, term.size), FLOAT)
        relative = self._relative(chunk).reshape(rows, -1)
        if term.outer is not None:
            relative = jnp.mean(relative, axis=1, keepdims=True)
        return jnp.broadcast_to(relative, (rows, term.size))

    def outer(self, mean: Array, widths: PerSite | None) -> Entries:
        return self.term.of_mean(mean, self._own(widths), self.functions.style)

    def worth(self, mean: Array) -> Entries:
        change = jax.jvp(lambda mean: self.outer(mean, None), (mean,), (mean,))[1]
        return finite_or(jnp.abs(change), 0)

    def centred_on(
        self, point: Vector, widths: PerSite | None, chunk: Chunk, *spare: Chunk
    ) -> Term:
        if self.term.given is None:
            even = Chunk.evenly(chunk.rows, chunk.weights.size, point.dtype)
            mean = self.inner_mean(point, widths, even)
        else:
            mean = self._pooled_mean(point, widths, [chunk, *spare])
        return dataclasses.replace(self.term, centres=Centres(mean, mean))

    def _pooled_mean(
        self, point: Vector, widths: PerSite | None, chunks: list[Chunk]
    ) -> Array:
        """Each chunk counts by the rows that a group has in it, in effect.

        A group with none gets the plain mean, at which `outer` should be defined.
        """

        def counts(chunk: Chunk) -> Array:
            weights = jax.vmap(jnp.multiply)(chunk.weights, self._relative(chunk))
            return weights * safe_ratio(jnp.sum(weights, 0), jnp.sum(weights**2, 0))[None]

        weights = jnp.concatenate(list(map(counts, chunks)))
        weights = jnp.where(jnp.any(weights != 0, axis=0, keepdims=True), weights, 1)
        values = jnp.concatenate([self._inner(point, widths, chunk) for chunk in chunks])
        return jnp.sum(weights * values, 0) / jnp.sum(weights, 0)

    def rowwise(self, point: Vector, widths: PerSite | None, chunk: Chunk) -> Result:
        """The term's results on each row, stacked."""
        f, term, own = self.functions, self.term, self._own(widths)
        pieces, size, span = f.in_pieces(point), f.layout.size, self.thresholds
        x, added = f.layout.assemble(pieces), None
        threshold = pieces[-1][span.start - size : span.stop - size]
        if f.pull is not None and term.role == "objective":
            added = f.pull.at(point[: f.layout.size])
        if term.outer is not None and term.centres is None:
            # The centre's motion cancels, but for rounding, which a narrow kink magnifies.
            term = self.centred_on(jax.lax.stop_gradient(point), widths, chunk)
        return chunk.map(lambda row: term(x, threshold, row, f.args, own, f.style, added))

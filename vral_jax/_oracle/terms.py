"""The objective and each constraint, as a traced function of one sample."""

import math
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._numbers import Scalar
from .._smoothing import kinks
from .._smoothing.interpreter import PerKink, Style
from .._smoothing.program import Program
from .._smoothing.tracing import Traced

Role = Literal["objective", "constraint", "equality"]
Entries = Float[Array, " entries"]

# A neck is used if the term has this many entries for each number in it.
_NECK_GAIN = 8


class Centres(NamedTuple):
    """The mean of a composite's inner function, about which its outer one is linearised."""

    smoothed: Array
    exact: Array


class Result(NamedTuple):
    integrand: Entries
    plain: Entries  # the function's own value, which for a CVaR is its loss
    sizes: PerKink | None  # of each kink's argument, when smoothed


class Term(eqx.Module):
    """A measure, flattened. `tail` is 1 − level for a CVaR, and `outer` a composite's h."""

    fn: Traced
    tail: Entries | None
    outer: Traced | None
    name: str = eqx.field(static=True)
    role: Role = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    dtype: jnp.dtype = eqx.field(static=True)
    centres: Centres | None = None
    shared: list[Array] | None = None  # stands for what `shared_part` gives

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def label(self) -> str:
        return label_of(self.name, self.role)

    @property
    def programs(self) -> list[Program]:
        return [part.program for part in (self.fn, self.outer) if part is not None]

    @property
    def thresholds(self) -> int:
        return 0 if self.tail is None else self.size

    @property
    def entries(self) -> tuple[int, ...]:
        """The kinks at each site: the function's, then `outer`'s or the thresholds'."""
        last = self.outer.program.entries if self.outer else ()
        return *self.fn.program.entries, *(last if self.tail is None else [self.size])

    @property
    def _own_kinks(self) -> int:
        return sum(self.fn.program.entries)

    @property
    def has_neck(self) -> bool:
        """Whether its many entries are functions of a few numbers, such as one return."""
        program = self.fn.program
        is_plain = (
            self.tail is None and self.outer is None and not program.has_varying_while
        )
        return is_plain and 0 < _NECK_GAIN * program.neck_size <= self.size

    @property
    def _is_split(self) -> bool:
        """Whether the steps that read no sample are differentiated apart from the rows."""
        program = self.fn.program
        return bool(program.frontier) and not (self.has_neck or program.has_varying_while)

    @property
    def held_sites(self) -> Bool[np.ndarray, " sites"]:
        steps = self.fn.program.block.steps if self._is_split else ()
        held = {step.site for step in steps if step.is_held}
        return np.array([site in held for site in range(len(self.entries))], bool)

    def shared_part(
        self, arguments: tuple, widths: PerKink, style: Style, lift: PerKink | None
    ) -> tuple[list[Array], PerKink]:
        """The values that all rows share, and the arguments of the held kinks."""
        if not self._is_split:
            return [], jnp.zeros_like(widths)
        values, found = self.fn.to_frontier(
            *arguments, widths=widths, style=style, lift=lift
        )
        assert found is not None
        return values, found

    def footprint(self, variables: int) -> int:
        """The numbers that one row adds to its Jacobian's working arrays."""
        slopes = self.fn.program.neck_size if self.has_neck else min(self.size, variables)
        return self.size * slopes

    def inner(
        self, x: PyTree, row: PyTree, args: PyTree, widths: PerKink | None, style: Style
    ) -> tuple[Array, PerKink | None]:
        own = None if widths is None else widths[: self._own_kinks]
        given = dict(zip(self.fn.program.frontier, self.shared or (), strict=False))
        value, sizes = self.fn(x, row, args, widths=own, style=style, given=given)
        return value.astype(self.dtype), sizes

    def of_mean(
        self, mean: Array, widths: PerKink | None, style: Style
    ) -> tuple[Entries, PerKink | None]:
        assert self.outer is not None
        own = None if widths is None else widths[self._own_kinks :]
        value, sizes = self.outer(mean, widths=own, style=style)
        return jnp.ravel(value).astype(mean.dtype), sizes

    def __call__(
        self,
        x: PyTree,
        threshold: Entries,
        row: PyTree,
        args: PyTree,
        widths: PerKink | None,
        style: Style,
        added: Scalar | None,
    ) -> Result:
        value, sizes = self.inner(x, row, args, widths, style)
        if self.centres is not None:
            centre = self.centres.exact if widths is None else self.centres.smoothed
            level, change, more = jax.jvp(
                lambda mean: self.of_mean(mean, widths, style),
                (centre,),
                (value - centre,),
                has_aux=True,
            )
            value = level + change
            sizes = None if sizes is None else jnp.concatenate([sizes, more])
        value = jnp.ravel(value if added is None else value + added)
        if self.tail is None:
            return Result(value, value, sizes)
        # XLA sums slowly over rows that have a last axis of 1, so scalars stay scalars.
        threshold, gain = threshold.reshape(self.shape), 1 / self.tail.reshape(self.shape)
        excess = value.reshape(self.shape) - threshold
        if widths is None or sizes is None:
            return Result(jnp.ravel(threshold + gain * jnp.maximum(excess, 0)), value, None)
        width = widths[self._own_kinks :].reshape(self.shape)
        beyond = kinks.maximum(excess, jnp.zeros_like(excess), width)
        if not style.centred:
            beyond -= kinks.MAXIMUM_BETA * width
        sizes = jnp.append(sizes, jnp.abs(excess))
        return Result(jnp.ravel(threshold + gain * beyond), value, sizes)


def label_of(name: str, role: Role) -> str:
    return "the objective" if role == "objective" else f"{role} {name!r}"

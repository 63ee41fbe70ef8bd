"""The objective and each constraint, as a traced function of one sample."""

import math
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._numbers import FLOAT, Scalar, finite_or, safe_ratio
from .._smoothing import kinks
from .._smoothing.interpreter import PerKink, Style
from .._smoothing.program import Program
from .._smoothing.tracing import Traced
from .condition import Condition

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
    relative: Entries | None = None  # a condition's weight, which `plain` is without

    @property
    def weighted(self) -> Entries:
        """`plain`, so that its mean is taken under the condition."""
        return self.plain if self.relative is None else self.relative * self.plain

    @property
    def to_square(self) -> Entries:
        """The integrand, so that its mean square is taken under the condition."""
        if self.relative is None:
            return self.integrand
        return safe_ratio(self.integrand, jnp.sqrt(self.relative))


class Term(eqx.Module):
    """A measure, flattened. `tail` is 1 − level for a CVaR, and `outer` a composite's h."""

    fn: Traced
    tail: Entries | None
    outer: Traced | None
    name: str = eqx.field(static=True)
    role: Role = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    centres: Centres | None = None
    shared: list[Array] | None = None  # stands for what `shared_part` gives
    given: Condition | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def inner_shape(self) -> tuple[int, ...]:
        """That of the function's value, once it is broadcast against the condition."""
        return np.broadcast_shapes(
            self.fn.result.shape, self.given.shape if self.given else ()
        )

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
    def has_kinks_in_rows(self) -> bool:
        steps = self.fn.program.block.walk()
        is_own = any(step.site is not None and not step.is_shared for step in steps)
        return is_own or self.tail is not None

    @property
    def _is_split(self) -> bool:
        """Whether the steps that read no sample are differentiated apart from the rows."""
        program = self.fn.program
        return bool(program.frontier) and not (self.has_neck or program.has_varying_while)

    @property
    def bends(self) -> float:
        """The most directions in which one row adds to the Hessian."""
        if self.outer is not None or self.fn.program.frontier and not self._is_split:
            return math.inf
        return self.fn.program.bends + self.thresholds

    @property
    def weighs_shared_part(self) -> bool:
        """Whether a condition makes that part count for more in some rows."""
        return self.given is not None and self._is_split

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
        return self.size * slopes + self.fn.program.workspace

    def inner(
        self, x: PyTree, row: PyTree, args: PyTree, widths: PerKink | None, style: Style
    ) -> tuple[Array, PerKink | None]:
        own = None if widths is None else widths[: self._own_kinks]
        given = dict(zip(self.fn.program.frontier, self.shared or (), strict=False))
        row = self.admitted(row, args)
        value, sizes = self.fn(x, row, args, widths=own, style=style, given=given)
        return self.by_group(value.astype(FLOAT)), sizes

    def admitted(self, row: PyTree, args: PyTree) -> PyTree:
        return row if self.given is None else self.given.admitted(row, args)

    def by_group(self, value: Array) -> Array:
        return value if self.given is None else jnp.broadcast_to(value, self.inner_shape)

    def relative(self, row: PyTree, args: PyTree) -> Array:
        """The row's weight under the condition, for each entry of the function's value.

        `outer` may be undefined at 0, so a group that a sample misses takes all its rows.
        """
        assert self.given is not None
        return self.by_group(self.given.relative(row, args, float(self.outer is not None)))

    def weighted(self, value: Array, row: PyTree, args: PyTree) -> Array:
        """What a row's `value` adds to its mean under the condition, if there is one."""
        if self.given is None:
            return value
        return self.given.weighted(self.by_group(value), self.relative(row, args))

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
        result = self._unweighted(x, threshold, row, args, widths, style, added)
        if self.given is None:
            return result
        relative, sizes = self.relative(row, args), result.sizes
        if sizes is not None:
            # A kink of the function's own serves every group, and a threshold's just one.
            own, last = jnp.split(sizes, [self._own_kinks])
            last = last if self.tail is None else relative.ravel() * last
            sizes = jnp.concatenate([jnp.mean(relative) * own, last])
        if self.outer is not None:
            return result._replace(sizes=sizes)
        integrand = self.given.weighted(result.integrand.reshape(self.shape), relative)
        return Result(integrand.ravel(), result.plain, sizes, relative.ravel())

    def _unweighted(
        self,
        x: PyTree,
        threshold: Entries,
        row: PyTree,
        args: PyTree,
        widths: PerKink | None,
        style: Style,
        added: Scalar | None,
    ) -> Result:
        """Only a composite's condition acts here, since it lies inside `outer`."""
        value, sizes = self.inner(x, row, args, widths, style)
        if self.centres is not None:
            centre = self.centres.exact if widths is None else self.centres.smoothed
            level, change, more = jax.jvp(
                lambda mean: self.of_mean(mean, widths, style),
                (centre,),
                (self.weighted(value - centre, row, args),),
                has_aux=True,
            )
            # At a mean of 0 a root has an infinite slope, but no row departs from it.
            value = level + (finite_or(change, 0) if widths is None else change)
            sizes = None if sizes is None else jnp.concatenate([sizes, more])
        value = jnp.ravel(value if added is None else value + added)
        if self.tail is None:
            return Result(value, value, sizes)
        # XLA sums slowly over rows that have a last axis of 1, so scalars stay scalars.
        threshold, gain = threshold.reshape(self.shape), 1 / self.tail.reshape(self.shape)
        loss, width = value.reshape(self.shape), 0
        excess = loss - threshold
        if widths is None or sizes is None:
            beyond = jnp.maximum(excess, 0)
        else:
            width = widths[self._own_kinks :].reshape(self.shape)
            beyond = kinks.maximum(excess, jnp.zeros_like(excess), width)
            sizes = jnp.append(sizes, jnp.abs(excess))
        # This is threshold + gain × beyond. At level 0 the threshold may lie far below
        # every loss, and that form would lose the losses' digits.
        total = jnp.where(excess > width, loss, threshold + beyond) + (gain - 1) * beyond
        if not style.centred:
            total -= gain * kinks.MAXIMUM_BETA * width
        return Result(jnp.ravel(total), value, sizes)


def label_of(name: str, role: Role) -> str:
    return "the objective" if role == "objective" else f"{role} {name!r}"

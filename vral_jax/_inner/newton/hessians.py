"""The ways to hold a Hessian: as a matrix, as a band, or through its products."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float

from ..._numbers import Flag, epsilon, noise, only_if
from ..._oracle.band import Band
from ..._oracle.curvature.hessian import Products
from ..._oracle.jacobians import dense_part
from ..._problem.projections import Vector
from ..._smoothing.interpreter import PerSite
from .banded import Banded, combs
from .free import Places, block_inverse, if_few_are_free
from .kinks import KinkModel
from .model import JITTER, Hessian, Solved, System
from .systems import (
    NEARLY_EXACT,
    ROUGH,
    conjugate_gradients,
    lone_holds,
    own_diagonal,
    penalty_matrix,
    preconditioner,
)

# Random products from which the matrix-free solver estimates the Hessian's diagonal.
_DIAGONAL_PROBES = 8
# Up to this many variables, a whole factor costs less than a few conjugate gradients.
_SMALL_FACTOR = 256


class Form(NamedTuple):
    """What a model needs beyond the slopes."""

    hessian: Hessian
    drift: Vector  # the gradient's change as the widths narrow
    kinks: KinkModel  # those that the Hessian leaves out


class Matrixless(NamedTuple):
    """What the form that takes products is made from."""

    products: Products  # which include the shared kinks
    reach: Vector
    width_change: PerSite
    band: Band | None

    def probed(self) -> tuple[Vector, Vector]:
        return probe_diagonal(self.products, self.reach, self.width_change)

    def hessian(self, diagonal: Vector) -> Hessian:
        def solve(system: System, rhs: Vector) -> Solved:
            own = diagonal + own_diagonal(system)
            if self.band is None or not self.band.has_sparse_terms:
                inverse = preconditioner(system, lambda v: v / own)
            else:
                images = jax.vmap(system.sparse_penalty)(combs(self.band, rhs.dtype))
                inverse = preconditioner(system, Banded.of(self.band, images).inverse(own))
            return conjugate_gradients(times, system.times, rhs, inverse, ROUGH)

        def times(v: Vector) -> Vector:
            return self.products(v[None], None)[0]

        return Hessian(diagonal, solve)

    def unless(self, is_used: Flag, form: Form) -> Form:
        """`form` if it `is_used`, and else the products."""
        diagonal, drift = only_if(
            ~is_used, self.probed, lambda: (form.hessian.diagonal, form.drift)
        )
        solves = form.hessian.solve, self.hessian(diagonal).solve

        def solve(system: System, rhs: Vector) -> Solved:
            branches = (functools.partial(each, system, rhs) for each in solves)
            return jax.lax.cond(is_used, *branches)

        return Form(Hessian(diagonal, solve), drift, form.kinks.only(is_used))


def dense_hessian(matrix: Float[Array, "n n"]) -> Hessian:
    def solve_whole(system: System, rhs: Vector) -> Solved:
        def rest(v: Vector) -> Vector:
            return system.kinks(v) + system.boundary(v) + system.sparse_penalty(v)

        total = matrix + penalty_matrix(*dense_part(system.jacobian, system.curvature))
        total += jax.vmap(rest)(jnp.eye(rhs.size, dtype=rhs.dtype))
        jitter = epsilon(rhs) * (JITTER * jnp.abs(jnp.diagonal(total)) + system.stiffness)
        total = total + jnp.diag(system.damping + jitter)
        solution = cho_solve(cho_factor(total, lower=True), rhs)
        return solution, matrix @ solution, jnp.int32(0)

    def solve(system: System, rhs: Vector) -> Solved:
        holds, is_alone = lone_holds(system)
        holds += system.damping
        curvature = jnp.abs(jnp.diagonal(matrix)) + system.curvature @ system.jacobian**2

        def solve_in(places: Places) -> Solved:
            units = jax.nn.one_hot(places, rhs.size, dtype=rhs.dtype)
            block = (matrix[places] + jax.vmap(system.times)(units))[:, places]
            block += jnp.diag(epsilon(rhs) * system.stiffness[places])
            divide = block_inverse(block, places, curvature + holds)
            found = conjugate_gradients(
                matrix.__matmul__, system.times, rhs, divide, NEARLY_EXACT
            )
            return found[0], found[1], jnp.int32(0)

        whole = functools.partial(solve_whole, system, rhs)
        return if_few_are_free(curvature, jnp.where(is_alone, holds, 0), solve_in, whole)

    is_small = len(matrix) <= _SMALL_FACTOR
    return Hessian(jnp.diagonal(matrix), solve_whole if is_small else solve)


def banded_hessian(
    band: Band, products: Products, width_change: PerSite, columns: int
) -> tuple[Hessian, Vector]:
    """With the gradient's change along `width_change`. Products are `columns` at a time."""
    teeth = combs(band, width_change.dtype)
    batch = min(len(teeth) + 1, columns)
    spare = 1 + -(len(teeth) + 1) % batch
    directions = jnp.pad(teeth, ((0, spare), (0, 0)))
    changes = jnp.pad(width_change[None], ((len(directions) - 1, 0), (0, 0)))
    batches = [jnp.stack(jnp.split(a, len(a) // batch)) for a in (directions, changes)]
    images = jax.lax.map(lambda along: products(*along), batches).reshape(directions.shape)
    own, drift = images[: len(teeth)], images[-1]
    matrix = Banded.of(band, own)

    def solve(system: System, rhs: Vector) -> Solved:
        rest = jax.vmap(lambda v: system.kinks(v) + system.sparse_penalty(v))(teeth)
        bounds = own_diagonal(system._replace(kinks=jnp.zeros_like))
        inverse = preconditioner(system, Banded.of(band, own + rest).inverse(bounds))
        found = conjugate_gradients(matrix.times, system.times, rhs, inverse, NEARLY_EXACT)
        return found[0], found[1], jnp.int32(0)

    return Hessian(matrix.diagonal, solve), drift


def probe_diagonal(
    products: Products, reach: Vector, width_change: PerSite
) -> tuple[Vector, Vector]:
    """An estimate of the diagonal, and the gradient's change along `width_change`."""
    signs = jnp.sign(noise((_DIAGONAL_PROBES, reach.size), reach))
    changes = jnp.pad(width_change[None], ((_DIAGONAL_PROBES, 0), (0, 0)))
    columns = products(jnp.pad(signs * reach[None], ((0, 1), (0, 0))), changes)
    return jnp.sqrt(jnp.mean(columns[:-1] ** 2, axis=0)) / reach, columns[-1]

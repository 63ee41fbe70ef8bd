"""The two inner solvers, which differ in how they hold the Hessian."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Int

from ..._numbers import Scalar, epsilon, ratio
from ..._oracle.curvature import Products
from ..._oracle.scales import noise
from ..._oracle.shared import HeldKinks
from ..._problem.projections import Vector
from ..._smoothing.interpreter import PerSite
from .iteration import AbstractNewton
from .kinks import as_parabolas
from .model import JITTER, Hessian, ModelStep, Operator, System

# Beyond this many variables, forming and factoring the Hessian costs more than products.
_DENSE_LIMIT = 1000
# Random products from which the matrix-free solver estimates the Hessian's diagonal.
_DIAGONAL_PROBES = 8
# Conjugate gradients stop at this relative residual, or after this many products.
_CG_ACCURACY = 1e-2
_CG_PRODUCTS = 200
# The curvature just outside a shared kink's band, as a share of that inside. It fades
# beyond this trust radius, since it would slow the last steps along a flat direction.
_CAUTION = 0.25
_CAUTIOUS_RADIUS = 100.0


class Newton(AbstractNewton):
    """Newton's method with a dense Hessian, taken on the rows that have curvature.

    Args:
        max_iterations: the most iterations in one outer step.
    """

    def _hessian(
        self, products: Products, reach: Vector, width_change: PerSite
    ) -> tuple[Hessian, Vector]:
        return dense_hessian(products, reach, width_change)

    def _readings(self, model: ModelStep) -> float:
        return 1.0


class NewtonCG(AbstractNewton):
    """Newton's method by conjugate gradients, which never forms an n × n array.

    Args:
        max_iterations: the most iterations in one outer step.
    """

    def _hessian(
        self, products: Products, reach: Vector, width_change: PerSite
    ) -> tuple[Hessian, Vector]:
        return probed_hessian(products, reach, width_change)

    def _divide(
        self, products: Products, kinks: HeldKinks, widths: PerSite, radius: Scalar
    ) -> tuple[Products, HeldKinks]:
        """Here a step in the model costs as much as a pass, so whole kinks gain nothing."""
        caution = _CAUTION * jnp.minimum(_CAUTIOUS_RADIUS / radius, 1)
        return as_parabolas(kinks, products, widths, caution)

    def _readings(self, model: ModelStep) -> Scalar:
        return (model.products + 1).astype(model.step.dtype)


def dense_hessian(
    products: Products, reach: Vector, width_change: PerSite
) -> tuple[Hessian, Vector]:
    """The Hessian as a matrix, and the gradient's change along `width_change`."""
    size = reach.size
    changes = jnp.pad(width_change[None], ((size, 0), (0, 0)))
    columns = products(jnp.eye(size + 1, size, dtype=reach.dtype), changes)
    matrix = columns[:size]

    def solve(system: System, rhs: Vector) -> tuple[Vector, Vector, Int[Array, ""]]:
        identity = jnp.eye(size, dtype=reach.dtype)
        penalty = (system.jacobian.T * system.curvature[None]) @ system.jacobian
        rest = jax.vmap(lambda v: system.kinks(v) + system.boundary(v))(identity)
        total = matrix + penalty + rest
        jitter = epsilon(rhs) * (JITTER * jnp.abs(jnp.diagonal(total)) + system.stiffness)
        total = total + jnp.diag(system.damping + jitter)
        solution = cho_solve(cho_factor(total, lower=True), rhs)
        return solution, matrix @ solution, jnp.int32(1)

    return Hessian(lambda v: matrix @ v, jnp.diagonal(matrix), solve), columns[size]


def probed_hessian(
    products: Products, reach: Vector, width_change: PerSite
) -> tuple[Hessian, Vector]:
    """The same from products alone, with an estimated diagonal."""
    signs = jnp.sign(noise((_DIAGONAL_PROBES, reach.size), reach))
    changes = jnp.pad(width_change[None], ((_DIAGONAL_PROBES, 0), (0, 0)))
    columns = products(jnp.pad(signs * reach[None], ((0, 1), (0, 0))), changes)
    diagonal = jnp.sqrt(jnp.mean(columns[:-1] ** 2, axis=0)) / reach

    def times(v: Vector) -> Vector:
        return products(v[None], None)[0]

    def solve(system: System, rhs: Vector) -> tuple[Vector, Vector, Int[Array, ""]]:
        def rest(v: Vector) -> Vector:
            penalty = (system.curvature * (system.jacobian @ v)) @ system.jacobian
            return system.damping * v + penalty + system.kinks(v) + system.boundary(v)

        probe = signs[0] / jnp.sqrt(system.stiffness)
        on_bound = system.boundary(probe) * probe > 0.999
        scale = diagonal + system.damping + jnp.where(on_bound, system.stiffness, 0)
        return _conjugate_gradients(times, rest, rhs, scale)

    return Hessian(times, diagonal, solve), columns[-1]


def _conjugate_gradients(
    times: Operator, rest: Operator, rhs: Vector, scale: Vector
) -> tuple[Vector, Vector, Int[Array, ""]]:
    """Solve with `times` + `rest`, and give `times` of the solution and its calls too.

    JAX's own version does neither, and does not stop where curvature ends.
    """
    target = _CG_ACCURACY**2 * (rhs @ (rhs / scale))

    def iterate(state: tuple) -> tuple:
        solution, image, residual, direction, size, count = state
        own = times(direction)
        bent = own + rest(direction)
        curvature = direction @ bent
        length = jnp.where(curvature > 0, ratio(size, curvature), 0)
        residual = residual - length * bent
        new_size = jnp.where(curvature > 0, residual @ (residual / scale), 0)
        return (
            solution + length * direction,
            image + length * own,
            residual,
            residual / scale + new_size / size * direction,
            new_size,
            count + 1,
        )

    zero = jnp.zeros_like(rhs)
    start = (zero, zero, rhs, rhs / scale, rhs @ (rhs / scale), jnp.int32(0))
    solution, image, *_, count = jax.lax.while_loop(
        lambda s: (s[4] > target) & (s[5] < _CG_PRODUCTS), iterate, start
    )
    return solution, image, count


def by_size(variables: int) -> AbstractNewton:
    return Newton() if variables <= _DENSE_LIMIT else NewtonCG()

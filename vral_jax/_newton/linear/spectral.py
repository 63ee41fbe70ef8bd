"""A preconditioner for semidefinite blocks, whose barrier no diagonal resembles.

On the central path S and Z commute, and the barrier's Hessian is diagonal in their common
eigenvectors. So is the rest of the matrix, if it is taken as a multiple of the identity.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._oracle.jacobians import Linear
from ..._problem.projections import Vector

Matrices = Float[Array, "matrices side side"]


class Spectrum(NamedTuple):
    axes: Matrices
    curvatures: Matrices  # of the barrier, between each two of them

    @classmethod
    def of(cls, slack: Matrices, dual: Matrices) -> "Spectrum":
        slacks, axes = jnp.linalg.eigh(slack)
        ratios = jnp.sum(axes * (dual @ axes), axis=1)[:, :, None] / slacks[:, None]
        return cls(axes, jnp.abs(ratios + ratios.mT) / 2)

    def joined(
        self, entries: Int[np.ndarray, "matrices side side"], diagonal: Vector, rest: Linear
    ) -> Linear:
        """The inverse `rest`, but in a block whose barrier outweighs all of `diagonal`."""
        axes, own = self.axes, diagonal[entries]
        level = jnp.exp(jnp.mean(jnp.log(own), (1, 2), keepdims=True))
        is_stiff = jnp.max(self.curvatures, (1, 2), keepdims=True) > jnp.max(
            own, (1, 2), keepdims=True
        )

        def divide(v: Vector) -> Vector:
            turned = axes.mT @ v[entries] @ axes / (self.curvatures + level)
            others = rest(v)
            return others.at[entries].set(
                jnp.where(is_stiff, axes @ turned @ axes.mT, others[entries])
            )

        return divide

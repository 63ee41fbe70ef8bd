"""The two Newton solvers that a user can choose."""

import equinox as eqx

from ..._numbers import check_count

# Beyond this many variables, forming and factoring the Hessian costs more than products.
_DENSE_LIMIT = 1000


class AbstractNewton(eqx.Module):
    max_iterations: int = eqx.field(static=True, default=60)

    def __check_init__(self) -> None:
        check_count(self.max_iterations, "max_iterations")


class Newton(AbstractNewton):
    """Newton's method with a dense Hessian, taken on the rows that have curvature.

    Args:
        max_iterations: the most iterations in one outer step.
    """


class NewtonCG(AbstractNewton):
    """Newton's method by conjugate gradients, which never forms an n × n array.

    Args:
        max_iterations: the most iterations in one outer step.
    """


def by_size(variables: int) -> AbstractNewton:
    return Newton() if variables <= _DENSE_LIMIT else NewtonCG()

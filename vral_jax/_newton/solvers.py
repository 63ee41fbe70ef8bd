"""The two Newton solvers that a user can choose."""

import equinox as eqx

from .._numbers import check_count


class AbstractNewton(eqx.Module):
    max_iterations: int = eqx.field(static=True, default=60)

    def __check_init__(self) -> None:
        check_count(self.max_iterations, "max_iterations")


class Newton(AbstractNewton):
    """Newton's method with a dense factor of its matrix.

    Args:
        max_iterations: the most iterations in one outer step.
    """


class NewtonCG(AbstractNewton):
    """Newton's method by conjugate gradients, which needs no n × n array.

    Args:
        max_iterations: the most iterations in one outer step.
    """

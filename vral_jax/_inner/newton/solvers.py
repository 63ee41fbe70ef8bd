"""The two Newton solvers that a user can choose, and the choice by default."""

import equinox as eqx

from ..._numbers import check_count
from ..._oracle.band import band_of, sparse_columns
from ..._oracle.oracle import Oracle

# Up to the first number of variables, a Hessian's matrix costs less than the products of
# one solve. Beyond the second, its factor takes too long.
_CHEAP_MATRIX, _DENSE_LIMIT = 256, 1000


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


class NewtonByCost(Newton):
    """It takes products until they cost more than the matrix, and the matrix after that."""


def default_for(oracle: Oracle) -> AbstractNewton:
    size, terms, band = oracle.size, oracle.functions.terms, band_of(oracle.functions)
    if size > _DENSE_LIMIT:
        return NewtonCG()
    columns = sparse_columns(oracle.functions)
    dense = sum(term.size for term, own in zip(terms, columns, strict=True) if not own)
    # With so many dense constraints, a preconditioner costs as much as the matrix's factor.
    if size <= _CHEAP_MATRIX or 2 * dense > size:
        return Newton()
    if band is not None and band.holds_hessian:
        return NewtonCG()
    has_curved_rows = oracle.reader.source.tracked >= size and any(t.bends for t in terms)
    return NewtonByCost() if has_curved_rows else Newton()

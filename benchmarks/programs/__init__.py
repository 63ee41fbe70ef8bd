"""Random convex programs, each written both in JAX and in CVXPY.

A structure seed fixes the expressions and shapes, and so the compiled solver. A data seed
fixes the numbers. In the order of their imports:

    atoms        the table of functions, with their spellings and CVXPY twins
    expressions  trees of atoms, and the rules of convex composition
    sets         the sets of variables
    structures   a structure from its seed
    numbers      its rows, constants and units from a data seed
    source       the JAX form, as source code
    twin         the CVXPY form
    program      both forms with their limits and a start
    reference    the independent answer and its error
    verdict      whether our answer keeps its promise
    shrink       a smaller program with the same failure
"""

"""The atoms, as source code in both languages. docs/atoms.md shows the same text.

x and y are vectors, and p and q non-negative ones. t is a non-negative number. X is a
matrix, S a symmetric one, and P and Q are positive semidefinite. The rest are constants.
"""

from typing import NamedTuple


class Entry(NamedTuple):
    cvxpy: str
    jax: str
    # CVXPY only approximates a few atoms, so their optima come from SciPy.
    scipy: str | None = None


_OF_ENTRIES = [
    Entry("abs(x)", "jnp.abs(x)"),
    Entry("abs(x + 1j * y)", "jnp.abs(x + 1j * y)"),
    Entry("entr(p)", "special.entr(p)"),
    Entry("exp(x)", "jnp.exp(x)"),
    Entry("huber(x, 0.5)", "jnp.where(jnp.abs(x) < 0.5, x**2, jnp.abs(x) - 0.25)"),
    Entry("inv_pos(p)", "1 / p"),
    Entry("kl_div(p, q)", "special.kl_div(p, q)"),
    Entry("log(p)", "jnp.log(p)"),
    Entry("log1p(p)", "jnp.log1p(p)"),
    Entry("log_normcdf(x)", "special.log_ndtr(x)", "log_ndtr(x)"),
    Entry("loggamma(p)", "special.gammaln(p)", "gammaln(p)"),
    Entry("logistic(x)", "nn.softplus(x)"),
    Entry("maximum(x, y)", "jnp.maximum(x, y)"),
    Entry("minimum(x, y)", "jnp.minimum(x, y)"),
    Entry("neg(x)", "-x * (x < 0)"),
    Entry("pos(x)", "nn.relu(x)"),
    Entry("power(p, 0.3)", "p**0.3"),
    Entry("power(p, 1.5)", "p**1.5"),
    Entry("power(p, -2)", "p**-2"),
    Entry("power(x, 4)", "x**4"),
    Entry("rel_entr(p, q)", "special.rel_entr(p, q)"),
    Entry("scalene(x, 2, 0.5)", "jnp.where(x > 0, 2 * x, -0.5 * x)"),
    Entry("sqrt(p)", "jnp.sqrt(p)"),
    Entry("square(x)", "x**2"),
    Entry("xexp(p)", "p * jnp.exp(p)"),
]

_OF_VECTORS = [
    Entry("cummax(x)", "lax.cummax(x)"),
    Entry("cvar(x, 0.5)", "jnp.sort(x)[3:].mean()"),
    Entry("dotsort(x, w)", "jnp.sort(x) @ jnp.sort(w)"),
    Entry("geo_mean(p)", "jnp.prod(p) ** (1 / p.size)"),
    Entry("harmonic_mean(p)", "1 / jnp.mean(1 / p)"),
    Entry("inv_prod(p)", "1 / jnp.prod(p)"),
    Entry("log_sum_exp(x)", "nn.logsumexp(x)"),
    Entry("max(x)", "x.max()"),
    Entry("min(x)", "x.min()"),
    Entry("norm1(x)", "jnp.linalg.norm(x, 1)"),
    Entry("norm2(x)", "jnp.linalg.norm(x)"),
    Entry("norm_inf(x)", "jnp.linalg.norm(x, jnp.inf)"),
    Entry("perspective(log_sum_exp(x), t, max(x))", "t * nn.logsumexp(x / t)"),
    Entry("pnorm(x, 3)", "jnp.linalg.norm(x, 3)"),
    Entry("pnorm(p, 0.5)", "jnp.sum(jnp.sqrt(p)) ** 2"),
    Entry("ptp(x)", "jnp.ptp(x)"),
    Entry("quad_form(x, A)", "x @ A @ x"),
    Entry("quad_over_lin(x, t)", "x @ x / t"),
    Entry("std(x)", "x.std()"),
    Entry("sum_largest(x, 2)", "lax.top_k(x, 2)[0].sum()"),
    Entry("sum_smallest(x, 2)", "jnp.partition(x, 2)[:2].sum()"),
    Entry("sum_squares(x)", "x @ x"),
    Entry("tv(x)", "jnp.abs(jnp.diff(x)).sum()"),
    Entry("var(x)", "x.var()"),
]

_OF_MATRICES = [
    Entry("lambda_max(S)", "jnp.linalg.eigvalsh(S)[-1]"),
    Entry("lambda_min(S)", "jnp.linalg.eigvalsh(S).min()"),
    Entry("lambda_sum_largest(S, 2)", "jnp.linalg.eigvalsh(S)[-2:].sum()"),
    Entry("lambda_sum_smallest(S, 2)", "jnp.linalg.eigvalsh(S)[:2].sum()"),
    Entry("log_det(P)", "jnp.linalg.slogdet(P)[1]"),
    Entry("matrix_frac(x[:4], P)", "x[:4] @ jnp.linalg.solve(P, x[:4])"),
    Entry("mixed_norm(X, 2, 1)", "jnp.linalg.norm(X, axis=1).sum()"),
    Entry("norm(X, 1)", "jnp.linalg.norm(X, 1)"),
    Entry("norm(X, 'fro')", "jnp.linalg.norm(X)"),
    Entry("norm(X, 'inf')", "jnp.linalg.norm(X, jnp.inf)"),
    Entry("normNuc(X)", "jnp.linalg.norm(X, 'nuc')"),
    Entry("sigma_max(X)", "jnp.linalg.norm(X, 2)"),
    Entry("tr_inv(P)", "jnp.trace(jnp.linalg.inv(P))"),
    Entry(
        "tv(X)", "jnp.hypot(jnp.diff(X, axis=0)[:, :-1], jnp.diff(X, axis=1)[:-1]).sum()"
    ),
    Entry("von_neumann_entr(P)", "special.entr(jnp.linalg.eigvalsh(P)).sum()"),
]

SECTIONS = {
    "Of each entry": _OF_ENTRIES,
    "Of a vector": _OF_VECTORS,
    "Of a matrix": _OF_MATRICES,
}
ENTRIES = {entry.cvxpy: entry for section in SECTIONS.values() for entry in section}

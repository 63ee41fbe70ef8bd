"""The functions from which programs are composed.

A spelling is JAX source in `{z}`, the argument. Its other fields are parameters, which
`numbers.PARAMETERS` draws. A twin takes a matrix with a row for each sample, and the
same parameters by name.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from string import Formatter
from typing import Literal

import cvxpy as cp
import numpy as np

CONVEX, AFFINE, CONCAVE = 1, 0, -1


@dataclass(frozen=True)
class Atom:
    twin: Callable[..., cp.Expression]
    spellings: tuple[str, ...]
    curvature: int = CONVEX
    # "outward" rises wherever the argument is not negative.
    slope: Literal["rising", "falling", "outward", "none"] = "none"
    # "kept" is not negative if its argument is not. The strict signs can tend to 0.
    sign: Literal["nonnegative", "positive", "negative", "kept", "any"] = "any"
    shape: Literal["elementwise", "vector to vector", "vector to scalar"] = "elementwise"
    needs_nonnegative: bool = False
    is_homogeneous: bool = False  # of degree 1, so that its argument may have any unit

    @property
    def parameters(self) -> list[str]:
        text = "".join(self.spellings)
        return sorted({part[1] for part in Formatter().parse(text)} - {None, "z"})


def _rolled(z: cp.Expression) -> cp.Expression:
    return z @ np.roll(np.eye(z.shape[1]), 1, axis=1)


def _hypot(first: cp.Expression, second: cp.Expression) -> cp.Expression:
    pairs = cp.vstack([cp.vec(first, order="C"), cp.vec(second, order="C")])
    return cp.reshape(cp.norm(pairs, 2, axis=0), first.shape, order="C")


def _two_largest(z: cp.Expression) -> cp.Expression:
    pairs = np.array([a + b for a, b in combinations(np.eye(z.shape[1]), 2)])
    return cp.max(z @ pairs.T, axis=1)


def _gini(z: cp.Expression) -> cp.Expression:
    pairs = np.array([a - b for a, b in combinations(np.eye(z.shape[1]), 2)])
    return cp.sum(cp.abs(z @ pairs.T), axis=1) / (z.shape[1] - 1)


def _corners(z: cp.Expression) -> list[cp.Expression]:
    return [z[:, index % z.shape[1]] for index in range(4)]


def _largest_eigenvalue(z: cp.Expression) -> cp.Expression:
    a, b, c, d = _corners(z)
    return (a + d + _hypot(a - d, b + c)) / 2


def _rotation_and_reflection(z: cp.Expression) -> list[cp.Expression]:
    """The sum and the difference of the singular values, in either order."""
    a, b, c, d = _corners(z)
    return [_hypot(a + d, b - c), _hypot(a - d, b + c)]


def _chosen(z: cp.Expression, label: np.ndarray) -> cp.Expression:
    return cp.sum(cp.multiply(np.arange(z.shape[1]) == label, z), axis=1)


_SIZE = {"slope": "outward", "sign": "nonnegative"}
_REDUCTION = {"shape": "vector to scalar"}
_NORM = _SIZE | _REDUCTION | {"is_homogeneous": True}
_ON_POSITIVES = {"needs_nonnegative": True}
_GAIN = {"curvature": CONCAVE, "slope": "rising", "sign": "kept"}

_KINKS = {
    "abs": Atom(
        cp.abs,
        (
            "jnp.abs({z})",
            "abs({z})",
            "jnp.fabs({z})",
            "jnp.maximum({z}, -{z})",
            "nn.relu({z}) + nn.relu(-{z})",
            "jnp.where({z} > 0, {z}, -{z})",
            "jnp.sign({z}) * {z}",
            "jax.checkpoint(jnp.abs)({z})",
            "jnp.vectorize(lambda v: lax.cond(v < 0, lambda: -v, lambda: v))({z})",
        ),
        is_homogeneous=True,
        **_SIZE,
    ),
    "relu": Atom(
        cp.pos,
        (
            "nn.relu({z})",
            "jnp.maximum({z}, 0)",
            "jnp.clip({z}, min=0)",
            "-jnp.minimum(-{z}, 0.0)",
            "({z} + jnp.abs({z})) / 2",
            "jnp.where({z} > 0, {z}, 0.0)",
            "{z} * ({z} >= 0)",
            "jnp.piecewise({z}, [{z} < 0], [0.0, lambda v: v])",
        ),
        slope="rising",
        sign="nonnegative",
        is_homogeneous=True,
    ),
    "leaky relu": Atom(
        lambda z, q: cp.maximum(z, q * z),
        (
            "jnp.maximum({z}, {q} * {z})",
            "nn.leaky_relu({z}, {q})",
        ),
        slope="rising",
        is_homogeneous=True,
    ),
    "cap": Atom(
        lambda z, c: cp.minimum(z, c),
        (
            "jnp.minimum({z}, {c})",
            "jnp.clip({z}, max={c})",
            "{c} - nn.relu({c} - {z})",
            "jnp.where({z} < {c}, {z}, {c})",
        ),
        **_GAIN,
    ),
    "shortfall": Atom(
        lambda z, c: cp.pos(c - z),
        ("nn.relu({c} - {z})", "{c} - jnp.minimum({z}, {c})"),
        slope="falling",
        sign="nonnegative",
    ),
    "dead zone": Atom(
        lambda z, c: cp.pos(cp.abs(z) - c),
        ("nn.relu(jnp.abs({z}) - {c})", "jnp.maximum(jnp.abs({z}), {c}) - {c}"),
        **_SIZE,
    ),
    "tariff": Atom(
        lambda z, c: cp.maximum(z / 2, z, 3 * z - 2 * c),
        (
            "jnp.select([{z} < 0, {z} < {c}], [{z} / 2, {z}], 3 * {z} - 2 * {c})",
            "jnp.interp({z}, {c} * jnp.arange(-1.0, 3), {c} * jnp.array([-0.5, 0, 1, 4]), "
            "'extrapolate', 'extrapolate')",
        ),
        slope="rising",
    ),
    "hinge": Atom(
        lambda z, side: cp.pos(1 - cp.multiply(side, z)),
        (
            "losses.hinge_loss({z}, jnp.full(jnp.shape({z}), {side}))",
            "jnp.maximum(0, 1 - {side} * {z})",
        ),
        sign="nonnegative",
    ),
    "pinball": Atom(
        lambda z, q: q * cp.pos(z) + (1 - q) * cp.neg(z),
        (
            "jnp.maximum({q} * {z}, ({q} - 1) * {z})",
            "{q} * {z} + nn.relu(-{z})",
            "jnp.where({z} >= 0, {q} * {z}, ({q} - 1) * {z})",
            "{z} * ({q} - ({z} < 0))",
        ),
        sign="nonnegative",
        is_homogeneous=True,
    ),
    "huber": Atom(
        lambda z, c: cp.huber(z, c) / 2,
        (
            "losses.huber_loss({z}, delta={c})",
            "jnp.where(abs({z}) <= {c}, {z} ** 2 / 2, {c} * (abs({z}) - {c} / 2))",
        ),
        **_SIZE,
    ),
}

_SMOOTH = {
    "negative": Atom(lambda z: -z, ("-{z}",), curvature=AFFINE, slope="falling"),
    "square": Atom(
        cp.square,
        (
            "{z} ** 2",
            "jnp.square({z})",
            "{z} * {z}",
            "2 * losses.l2_loss({z})",
            "jnp.abs({z}) ** 2",
        ),
        **_SIZE,
    ),
    "power 1.5": Atom(
        lambda z: cp.power(cp.abs(z), 1.5),
        ("jnp.abs({z}) ** 1.5", "jnp.power(jnp.abs({z}), 1.5)"),
        **_SIZE,
    ),
    "power 4": Atom(
        lambda z: cp.power(z / 2, 4),
        ("({z} / 2) ** 4", "jnp.square({z} ** 2) / 16"),
        **_SIZE,
    ),
    "pseudo-huber": Atom(
        lambda z, c: _hypot(z, np.full(z.shape, c)),
        ("jnp.hypot({z}, {c})", "jnp.sqrt({z} ** 2 + {c} ** 2)"),
        **_SIZE,
    ),
    "exp": Atom(
        lambda z: cp.exp(z / 4),
        ("jnp.exp({z} / 4)", "jnp.expm1({z} / 4) + 1"),
        slope="rising",
        sign="positive",
    ),
    "softplus": Atom(
        cp.logistic,
        (
            "nn.softplus({z})",
            "jnp.logaddexp({z}, 0.0)",
            "-nn.log_sigmoid(-{z})",
            "jnp.log1p(jnp.exp({z}))",
        ),
        slope="rising",
        sign="positive",
    ),
    "log sigmoid": Atom(
        lambda z: -cp.logistic(-z),
        ("nn.log_sigmoid({z})", "{z} - nn.softplus({z})"),
        curvature=CONCAVE,
        slope="rising",
        sign="negative",
    ),
    "log cosh": Atom(
        lambda z: cp.logistic(2 * z) - z - np.log(2),
        ("losses.log_cosh({z})", "jnp.logaddexp({z}, -{z}) - jnp.log(2.0)"),
    ),
    "sigmoid cross entropy": Atom(
        lambda z, bit: cp.logistic(cp.multiply(1 - 2 * bit, z)),
        (
            "losses.sigmoid_binary_cross_entropy({z}, jnp.full(jnp.shape({z}), {bit}))",
            "nn.softplus({z}) - {bit} * {z}",
            "nn.softplus(jnp.where({bit} == 1, -{z}, {z}))",
        ),
        sign="positive",
    ),
    "poisson, log link": Atom(
        lambda z, count: cp.exp(z / 2) - cp.multiply(count, z) / 2,
        ("jnp.exp({z} / 2) - {count} * {z} / 2",),
    ),
}

_OF_POSITIVES = {
    "log": Atom(
        cp.log, ("jnp.log({z})",), curvature=CONCAVE, slope="rising", **_ON_POSITIVES
    ),
    "log1p": Atom(
        cp.log1p, ("jnp.log1p({z})", "jnp.log(1 + {z})"), **_GAIN, **_ON_POSITIVES
    ),
    "sqrt": Atom(cp.sqrt, ("jnp.sqrt({z})", "{z} ** 0.5"), **_GAIN, **_ON_POSITIVES),
    "power 0.3": Atom(
        lambda z: cp.power(z, 0.3), ("{z} ** 0.3",), **_GAIN, **_ON_POSITIVES
    ),
    "reciprocal": Atom(
        cp.inv_pos,
        ("1 / {z}", "jnp.reciprocal({z})", "{z} ** -1.0"),
        slope="falling",
        sign="positive",
        **_ON_POSITIVES,
    ),
    "entropy": Atom(
        cp.entr,
        ("special.entr({z})", "-special.xlogy({z}, {z})"),
        curvature=CONCAVE,
        **_ON_POSITIVES,
    ),
    "relative entropy": Atom(
        lambda z, c: -cp.entr(z) - np.log(c) * z,
        ("special.rel_entr({z}, {c})", "special.xlogy({z}, {z} / {c})"),
        **_ON_POSITIVES,
    ),
    "divergence": Atom(
        lambda z, c: -cp.entr(z) - (np.log(c) + 1) * z + c,
        ("special.kl_div({z}, {c})", "special.rel_entr({z}, {c}) - {z} + {c}"),
        **_ON_POSITIVES,
    ),
    # Where the count is 0 the twin takes the logarithm of 1, so that z may be 0 too.
    "poisson": Atom(
        lambda z, count: (
            z - cp.multiply(count, cp.log(cp.multiply(count > 0, z) + (count == 0)))
        ),
        ("{z} - special.xlogy({count}, {z})",),
        **_ON_POSITIVES,
    ),
}

_OF_VECTORS = {
    "sum": Atom(
        lambda z: cp.sum(z, axis=1),
        ("jnp.sum({z})", "{z}.size * {z}.mean()", "jnp.cumsum({z})[-1]"),
        curvature=AFFINE,
        slope="rising",
        sign="kept",
        **_REDUCTION,
    ),
    "weighted sum": Atom(
        lambda z, b: cp.sum(cp.multiply(b, z), axis=1),
        ("{b} @ {z}", "jnp.einsum('i,i', {z}, {b})"),
        curvature=AFFINE,
        slope="rising",
        sign="kept",
        **_REDUCTION,
    ),
    "max": Atom(
        lambda z: cp.max(z, axis=1),
        (
            "jnp.max({z})",
            "-jnp.min(-{z})",
            "jnp.maximum({z}[0], {z}[1:].max())",
            "jnp.sort({z})[-1]",
            "{z}[jnp.argmax({z})]",
            "jax.ops.segment_max({z}, jnp.zeros({z}.size, int), 1)[0]",
        ),
        slope="rising",
        sign="kept",
        is_homogeneous=True,
        **_REDUCTION,
    ),
    "min": Atom(
        lambda z: cp.min(z, axis=1),
        (
            "jnp.min({z})",
            "-(-{z}).max()",
            "jnp.sort({z})[0]",
        ),
        is_homogeneous=True,
        **_GAIN,
        **_REDUCTION,
    ),
    "two largest": Atom(
        _two_largest,
        (
            "lax.top_k({z}, 2)[0].sum()",
            "jnp.sort({z})[-2:].sum()",
            "-jnp.partition(-{z}, 1)[:2].sum()",
        ),
        slope="rising",
        sign="kept",
        **_REDUCTION,
    ),
    "gini": Atom(
        _gini,
        ("jnp.sort({z}) @ jnp.linspace(-1, 1, {z}.size)",),
        sign="nonnegative",
        is_homogeneous=True,
        **_REDUCTION,
    ),
    "many faces": Atom(
        lambda z, faces: cp.max(z @ faces, axis=1),
        ("jnp.max({z} @ {faces})",),
        is_homogeneous=True,
        **_REDUCTION,
    ),
    "max over an axis": Atom(
        lambda z: cp.maximum(z, _rolled(z)),
        (
            "jnp.stack([{z}, jnp.roll({z}, 1)]).max(axis=0)",
            "-jnp.min(-jnp.stack([{z}, jnp.roll({z}, 1)], axis=1), axis=-1)",
            "jnp.maximum({z}, jnp.roll({z}, 1))",
            "{z}.at[jnp.arange({z}.size)].max(jnp.roll({z}, 1))",
            "lax.reduce_window(jnp.r_[{z}[-1], {z}], -jnp.inf, lax.max, [2], [1], 'VALID')",
        ),
        slope="rising",
        sign="kept",
        shape="vector to vector",
    ),
    "norm over an axis": Atom(
        lambda z: _hypot(z, _rolled(z)),
        (
            "jnp.linalg.norm(jnp.stack([{z}, jnp.roll({z}, 1)]), axis=0)",
            "jnp.hypot({z}, jnp.roll({z}, 1))",
            "jnp.abs({z} + 1j * jnp.roll({z}, 1))",
            "jnp.sqrt({z} ** 2 + jnp.roll({z}, 1) ** 2)",
        ),
        shape="vector to vector",
        **_SIZE,
    ),
    "norm 1": Atom(
        lambda z: cp.sum(cp.abs(z), axis=1),
        ("jnp.linalg.norm({z}, 1)", "jnp.abs({z}).sum()"),
        **_NORM,
    ),
    "norm 2": Atom(
        lambda z: cp.norm(z, 2, axis=1),
        (
            "jnp.linalg.norm({z})",
            "jnp.linalg.vector_norm({z})",
            "jnp.sqrt(jnp.sum({z} ** 2))",
            "jnp.sqrt({z} @ {z})",
        ),
        **_NORM,
    ),
    "norm inf": Atom(
        lambda z: cp.max(cp.abs(z), axis=1),
        ("jnp.linalg.norm({z}, jnp.inf)", "jnp.abs({z}).max()"),
        **_NORM,
    ),
    "quadratic form": Atom(
        lambda z, root: cp.sum(cp.square(z @ root), axis=1),
        ("{z} @ ({root} @ {root}.T) @ {z}", "jnp.sum(({z} @ {root}) ** 2)"),
        sign="nonnegative",
        **_REDUCTION,
    ),
    "logsumexp": Atom(
        lambda z: cp.log_sum_exp(z, axis=1),
        (
            "nn.logsumexp({z})",
            "jnp.log(jnp.exp({z}).sum())",
            "{z}[0] - nn.log_softmax({z})[0]",
            "{z}.max() + jnp.log(jnp.exp({z} - {z}.max()).sum())",
        ),
        slope="rising",
        **_REDUCTION,
    ),
    "weighted logsumexp": Atom(
        lambda z, b: cp.log_sum_exp(z + np.log(b), axis=1),
        ("special.logsumexp({z}, b={b})", "nn.logsumexp({z} + jnp.log({b}))"),
        slope="rising",
        **_REDUCTION,
    ),
    "masked logsumexp": Atom(
        lambda z, mask: cp.log_sum_exp(z[:, np.flatnonzero(mask[0])], axis=1),
        (
            "nn.logsumexp({z}, where={mask})",
            "nn.logsumexp(jnp.where({mask}, {z}, -jnp.inf))",
        ),
        slope="rising",
        **_REDUCTION,
    ),
    "softmax cross entropy": Atom(
        lambda z, label: cp.log_sum_exp(z, axis=1) - _chosen(z, label),
        (
            "losses.softmax_cross_entropy_with_integer_labels({z}, {label})",
            "losses.softmax_cross_entropy({z}, nn.one_hot({label}, {z}.size))",
            "-nn.log_softmax({z})[{label}]",
        ),
        sign="positive",
        **_REDUCTION,
    ),
    "multiclass hinge": Atom(
        lambda z, label: (
            cp.max(z + (np.arange(z.shape[1]) != label), axis=1) - _chosen(z, label)
        ),
        (
            "losses.multiclass_hinge_loss({z}, {label})",
            "jnp.max({z} + 1 - nn.one_hot({label}, {z}.size)) - {z}[{label}]",
        ),
        **_REDUCTION,
    ),
}

# The matrix is 2 × 2, of the vector's first entries, so that its twin needs only norms.
_MATRIX = "jnp.resize({z}, (2, 2))"
_OF_MATRICES = {
    "largest eigenvalue": Atom(
        _largest_eigenvalue,
        (
            f"jnp.linalg.eigvalsh({_MATRIX})[-1]",
            f"jnp.linalg.eigvalsh({_MATRIX}).max()",
            f"-jnp.linalg.eigh(-{_MATRIX})[0][0]",
        ),
        is_homogeneous=True,
        **_REDUCTION,
    ),
    "nuclear norm": Atom(
        lambda z: cp.maximum(*_rotation_and_reflection(z)),
        (f"jnp.linalg.norm({_MATRIX}, 'nuc')", f"jnp.linalg.svdvals({_MATRIX}).sum()"),
        sign="nonnegative",
        is_homogeneous=True,
        **_REDUCTION,
    ),
    "spectral norm": Atom(
        lambda z: sum(_rotation_and_reflection(z)) / 2,
        (f"jnp.linalg.norm({_MATRIX}, 2)", f"jnp.linalg.svd({_MATRIX})[1][0]"),
        sign="nonnegative",
        is_homogeneous=True,
        **_REDUCTION,
    ),
}

ATOMS: dict[str, Atom] = _KINKS | _SMOOTH | _OF_POSITIVES | _OF_VECTORS | _OF_MATRICES

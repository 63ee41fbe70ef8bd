"""From a nearly optimal Lasso to one whose zeros, ties and bounds are exact.

A smoothed penalty leaves small numbers where there should be zeros. Once it is known on
which faces the optimum lies (zeros, bounds, ties and inequalities), the rest is least
squares under equalities, which linear algebra solves to rounding.
"""

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Bool, Float
from scipy.sparse.linalg import LinearOperator, cg

from .._models.lasso import Coefficients, Lasso
from .._models.sparse import Centred

PerFace = Float[np.ndarray, " faces"]
Faces = Bool[np.ndarray, " faces"]

# How near a face counts as on it, relative to the size of the fit. The solver's error
# is not known face by face, so each is tried, from the sparsest guess down.
_NEARNESS = 10.0 ** -np.arange(2, 13)
# Relative differences below this are rounding.
_ROUNDING = 1e-14
# A constraint may be off by this share of its terms after a solve of moderate condition.
_RESIDUAL = 1e-10
# With sparse features, least squares takes at most this many conjugate gradients, and the
# search ends once this many guesses in a row bring nothing.
_MOST_PRODUCTS, _PATIENCE = 1000, 3


def polish(lasso: Lasso, coef: Coefficients, ceiling: float) -> Coefficients | None:
    """The best exact point near `coef`, if one is feasible and costs at most `ceiling`."""
    units = _units(lasso)
    size = max(float(np.linalg.norm(lasso.targets)), np.max(np.abs(coef) / units))
    distances = np.abs(_offsets(lasso, coef))
    # Smoothing errs alike in every coefficient, and a Newton step alike in their effects.
    scales = size * units, np.full_like(coef, np.max(np.abs(coef)))
    reaches = [_face_units(lasso, scale) for scale in scales]
    guesses = [distances <= share * reach for share in _NEARNESS for reach in reaches]

    best, noise, misses = None, _ROUNDING * (size**2 + ceiling), 0
    for faces in {faces.tobytes(): faces for faces in guesses}.values():
        point = _settled(lasso, coef, faces, units)
        residual = lasso.features @ point - lasso.targets
        cost = residual @ residual / 2 + lasso.penalty(point)
        if cost <= ceiling + noise and _is_feasible(lasso, point, size * units):
            # A denser point must do better by more than rounding.
            best, ceiling, misses = point, cost - 2 * noise, 0
        elif best is not None and isinstance(lasso.features, Centred):
            misses += 1
        if misses == _PATIENCE:
            break
    return best


def _units(lasso: Lasso) -> Coefficients:
    """How far each coefficient must move to change the fit by 1."""
    table = lasso.features
    norms = table.norms() if isinstance(table, Centred) else np.linalg.norm(table, axis=0)
    return 1 / np.where(norms > 0, norms, norms.max() or 1)


def _offsets(lasso: Lasso, coef: Coefficients) -> PerFace:
    """Signed distances from zero, the two bounds, the neighbour and each inequality."""
    steps = np.diff(coef, prepend=-np.inf) if lasso.fused_alpha else coef + np.inf
    slacks = lasso.inequalities.limits - lasso.inequalities.matrix @ coef
    return np.concatenate([coef, coef - lasso.lower, lasso.upper - coef, steps, slacks])


def _face_units(lasso: Lasso, units: Coefficients) -> PerFace:
    steps = np.minimum(units, np.roll(units, 1))
    return np.concatenate([*[units] * 3, steps, np.abs(lasso.inequalities.matrix) @ units])


def _settled(
    lasso: Lasso, coef: Coefficients, faces: Faces, units: Coefficients
) -> Coefficients:
    """The minimiser on `faces`, and on any others that it would have to cross."""
    sides = np.sign(_offsets(lasso, coef))
    # The solver may have ended just outside an inequality.
    sides[4 * len(coef) :] = 1
    while True:
        point = _minimiser(lasso, coef, faces, units)
        crossed = ~faces & (np.sign(_offsets(lasso, point)) * sides < 0)
        if not crossed.any():
            return np.clip(point, lasso.lower, lasso.upper)
        faces = faces | crossed


def _minimiser(
    lasso: Lasso, coef: Coefficients, faces: Faces, units: Coefficients
) -> Coefficients:
    """Off its faces, the penalty is taken to keep the slopes that it has at `coef`."""
    point, moves = _pinned(lasso, coef, faces, units)
    if moves.nnz == 0:
        return point
    tight = faces[4 * len(coef) :]
    matrix = np.vstack([lasso.equalities.matrix, lasso.inequalities.matrix[tight]])
    limits = np.append(lasso.equalities.limits, lasso.inequalities.limits[tight])
    sizes = np.abs(matrix) @ units
    sizes[sizes == 0] = 1
    rows, excess = matrix @ moves / sizes[:, None], (matrix @ point - limits) / sizes
    if len(limits):
        point = point - moves @ np.linalg.lstsq(rows, excess)[0]

    steps = np.pad(np.sign(np.diff(coef)), 1)
    slope = lasso.alpha * np.sign(coef) - lasso.fused_alpha * np.diff(steps)
    residual = lasso.features @ point - lasso.targets
    if isinstance(lasso.features, Centred):
        point = point - _iterated_step(lasso.features, moves, rows, residual, slope)
    else:
        moves = moves @ scipy.linalg.null_space(rows) if len(limits) else moves.toarray()
        inverse = np.asarray(scipy.linalg.pinv(lasso.features @ moves))
        point = point - moves @ (inverse @ (residual + inverse.T @ (slope @ moves)))
    # A matrix product need not round equal rows alike.
    return _pinned(lasso, point, faces, units)[0]


def _iterated_step(
    features: Centred,
    moves: scipy.sparse.csr_array,
    rows: Float[np.ndarray, "constraints free"],
    residual: Float[np.ndarray, " rows"],
    slope: Coefficients,
) -> Coefficients:
    """The Newton step along those `moves` that `rows` do not see, with no square array."""
    basis = scipy.linalg.orth(rows.T) if len(rows) else rows.T

    def along(gradient: Coefficients) -> Float[np.ndarray, " free"]:
        free = moves.T @ gradient
        return free - basis @ (free @ basis)

    def bend(free: Float[np.ndarray, " free"]) -> Float[np.ndarray, " free"]:
        return along(features.pull_back(features @ (moves @ free)))

    hessian = LinearOperator((len(basis),) * 2, bend, dtype=float)  # pyright: ignore
    gradient = along(features.pull_back(residual) + slope)
    floor = _ROUNDING * float(np.linalg.norm(residual))
    # Too dense a guess may have no minimiser. Its cost then rules it out.
    with np.errstate(all="ignore"):
        step, _ = cg(hessian, gradient, rtol=_RESIDUAL, atol=floor, maxiter=_MOST_PRODUCTS)
    return moves @ (step if np.isfinite(step).all() else np.zeros_like(step))


def _pinned(
    lasso: Lasso, coef: Coefficients, faces: Faces, units: Coefficients
) -> tuple[Coefficients, scipy.sparse.csr_array]:
    """`coef` put on its zeros, bounds and ties, and the moves that keep it there."""
    at_zero, at_lower, at_upper, is_tied = faces[: 4 * len(coef)].reshape(4, -1)
    runs = np.cumsum(~is_tied) - 1
    values, is_free = coef[~is_tied], np.ones(runs[-1] + 1, bool)
    zero = np.clip(0, lasso.lower, lasso.upper)
    for is_held, at in ((at_lower, lasso.lower), (at_upper, lasso.upper), (at_zero, zero)):
        values[runs[is_held]], is_free[runs[is_held]] = at[is_held], False
    members = np.flatnonzero(is_free[runs])
    owners = (np.cumsum(is_free) - 1)[runs[members]]
    sizes = np.bincount(owners, 1 / units[members])
    moves = scipy.sparse.csr_array(
        (1 / sizes[owners], (members, owners)), shape=(len(coef), len(sizes))
    )
    return values[runs], moves


def _is_feasible(lasso: Lasso, coef: Coefficients, sizes: Coefficients) -> bool:
    (equal, values), (below, limits) = lasso.equalities, lasso.inequalities
    excess = np.append(np.abs(equal @ coef - values), below @ coef - limits)
    return bool(np.all(excess <= _RESIDUAL * np.abs(np.vstack([equal, below])) @ sizes))

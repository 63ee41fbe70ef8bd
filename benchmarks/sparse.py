"""The estimators' time and memory on sparse rows, beside scikit-learn's.

python -m benchmarks.sparse lasso|classifier [--rows 100000] [--columns 50000] [--uneven]
"""

import argparse
import resource
import sys
import time

import numpy as np
import scipy.sparse
from sklearn.linear_model import Lasso
from sklearn.svm import LinearSVC

from vral_jax.estimators import ConstrainedLasso, NeymanPearsonClassifier

ENTRIES, IN_USE = 50, 200


def regression(rows: int, columns: int, is_uneven: bool):
    """Uneven rows have lognormal lengths of the same mean, and one holds every column."""
    rng, lengths = np.random.default_rng(0), np.full(rows, ENTRIES)
    if is_uneven:
        lengths = np.rint(ENTRIES * rng.lognormal(-1.125, 1.5, rows)).astype(int)
        lengths[0] = columns
    starts = np.append(0, lengths.cumsum()).astype(np.int32)
    places = rng.integers(columns, size=starts[-1], dtype=np.int32)
    places[: lengths[0]] = rng.choice(columns, lengths[0], replace=False)
    X = scipy.sparse.csr_array(
        (rng.normal(size=starts[-1]), places, starts), (rows, columns)
    )
    X.sum_duplicates()
    coef = np.zeros(columns)
    coef[rng.choice(columns, IN_USE, replace=False)] = rng.normal(0, 3, IN_USE)
    return X, X @ coef + 1 + rng.normal(0, 0.5, rows)


def fitted(model, X, y):
    began, clock = time.process_time(), time.perf_counter()
    model.fit(X, y)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        f"{type(model).__name__}: {time.perf_counter() - clock:.1f} s, with "
        f"{time.process_time() - began:.1f} s of CPU time; the "
        f"process has peaked at {peak / (1e9 if sys.platform == 'darwin' else 1e6):.2f} GB"
    )
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=["lasso", "classifier"])
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--columns", type=int, default=50_000)
    parser.add_argument("--alpha", type=float, default=3e-4, help="the Lasso's")
    parser.add_argument("--max-iter", type=int, default=60, help="the classifier's")
    parser.add_argument("--uneven", action="store_true")
    options = parser.parse_args()
    X, y = regression(options.rows, options.columns, options.uneven)
    if options.model == "classifier":
        model = NeymanPearsonClassifier(confidence=None, max_iter=options.max_iter)
        fitted(model, X, y > np.median(y))
        print(
            f"{model.solution_.num_passes:.0f} passes; recall {model.training_recall_:.3f} "
            f"at a false-positive rate of {model.training_false_positive_rate_:.3f}"
        )
        fitted(LinearSVC(), X, y > np.median(y))
        return
    ours = fitted(ConstrainedLasso(options.alpha), X, y).coef_
    theirs = fitted(Lasso(options.alpha, tol=1e-12, max_iter=10**5), X, y).coef_
    print(
        f"{np.count_nonzero(ours):,} coefficients in use; the largest difference is "
        f"{abs(ours - theirs).max():.0e}, and {np.sum((ours == 0) != (theirs == 0))} "
        "zeros differ"
    )


if __name__ == "__main__":
    main()

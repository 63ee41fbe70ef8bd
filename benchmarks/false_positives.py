"""How often the true false-positive rate passes its limit.

Run `python -m benchmarks.false_positives`. Both classes are normal, so the true rates of a
linear classifier have a closed form.
"""

import argparse
import itertools

import numpy as np
from scipy.stats import norm

from vral_jax.estimators import NeymanPearsonClassifier

_LIMIT = 0.05
# Between the classes' means, whatever the number of features.
_DISTANCE = 2


def draw(rng, shift, negatives, positives):
    """Standard normal negatives, and positives whose mean is `shift`."""
    labels = rng.permutation(np.repeat([0, 1], [negatives, positives]))
    return rng.standard_normal((len(labels), len(shift))) + np.outer(labels, shift), labels


def true_rates(model, shift):
    """The false-positive rate and the recall on the population of `draw`."""
    coef, intercept = model.coef_[0], model.intercept_[0]
    return norm.cdf(np.array([intercept, intercept + coef @ shift]) / np.linalg.norm(coef))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--rows", type=int, default=200, help="in each class")
    parser.add_argument("--features", type=int, nargs="+", default=[10, 100])
    options = parser.parse_args()
    for features, changes in itertools.product(
        options.features, [{}, {"confidence": None}]
    ):
        model, rates = NeymanPearsonClassifier(_LIMIT, **changes), []
        shift = np.full(features, _DISTANCE / np.sqrt(features))
        for seed in range(options.sets):
            X, y = draw(np.random.default_rng(seed), shift, options.rows, options.rows)
            rates.append(true_rates(model.fit(X, y), shift))
        false_positives, recall = np.transpose(rates)
        print(
            f"{features} features, confidence={model.confidence}: above the limit in "
            f"{np.sum(false_positives > _LIMIT)} of {options.sets}, mean rate "
            f"{false_positives.mean():.3f}, mean recall {recall.mean():.3f}"
        )
    best = norm.cdf(_DISTANCE + norm.ppf(_LIMIT))
    print(f"The best recall of any classifier within the limit is {best:.3f}.")


if __name__ == "__main__":
    main()

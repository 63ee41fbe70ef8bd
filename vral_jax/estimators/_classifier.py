"""`NeymanPearsonClassifier`."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int, Shaped
from sklearn.base import ClassifierMixin
from sklearn.metrics import recall_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import Tags, check_random_state
from sklearn.utils.multiclass import check_classification_targets

from .._models.neyman_pearson import neyman_pearson, sparse_neyman_pearson
from .._models.sparse import Centred
from ._base import FEW_COLUMNS, SolvedEstimator
from ._inputs import complete, number
from ._threshold import Scores, confident_threshold, counted_threshold, rows_needed

# The cut clears a score by this share of its terms, so that no order of summation can
# carry that row across.
_CLEARANCE = 1e-12
# Among very many columns, most rows end on the hinge's corner, and a sharp one takes tens
# of times the passes. So there it stays rounded over this much to each side.
_WIDE_SMOOTHING = 0.5


@dataclass(eq=False, repr=False)
class NeymanPearsonClassifier(ClassifierMixin, SolvedEstimator):
    """A linear classifier with the best recall under a limit on false positives.

    The direction minimises the positive rows' hinge loss, with the negative rows' hinge
    loss held at the limit. The threshold is then set on negative rows that were held out,
    so that the limit holds for `predict` on new rows, as well as on those given to `fit`.

    Args:
        max_false_positive_rate: the largest share of negative rows to call positive.
        confidence: the probability with which the limit must hold for new data. Half of
            the negative rows are held out, or more if it takes more. With `None` none are,
            and the limit is in sample: it says nothing about new data.
        alpha: the weight of ‖coef‖² / 2, for features scaled to unit variance.
        pos_label: the positive class. The default is the later of the two, `classes_[1]`.
        tol: the solver's relative tolerance.
        max_iter: the solver's most outer steps.
        random_state: chooses the held-out rows.

    Attributes:
        classes_: the two labels, sorted.
        coef_, intercept_: of `decision_function`, which is above 0 for `classes_[1]`.
        training_false_positive_rate_, training_recall_: on the rows given to `fit`.
        solution_: the `Solution` for the scaled features, before the threshold moved.
        n_iter_: its outer steps.
    """

    max_false_positive_rate: float = 0.05
    _: KW_ONLY
    confidence: float | None = 0.95
    alpha: float = 0.01
    pos_label: Any = None
    tol: float = 1e-4
    max_iter: int = 60
    random_state: Any = 0

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to dense or sparse features and labels of two classes."""
        limit = number(
            self.max_false_positive_rate, "max_false_positive_rate", above=0, below=1
        )
        with self._fitting():
            X, y = self._labelled(X, y, is_numeric=False)
            self.classes_, positive = self._classes(y)
            is_positive = y == self.classes_[positive]
            held_out = self._held_out(np.flatnonzero(~is_positive), limit)
            kept = np.delete(np.arange(len(y)), held_out)
            coef = self._direction(X[kept], is_positive[kept], limit)

            scores = X @ coef
            threshold = counted_threshold(scores[~is_positive], scores[is_positive], limit)
            if self.confidence is not None:
                safe = confident_threshold(scores[held_out], limit, self.confidence)
                threshold = max(threshold, safe)
            threshold += _CLEARANCE * (np.max(abs(X) @ np.abs(coef)) or 1)

            sign = 1 if positive == 1 else -1
            self.coef_ = sign * coef[None]
            self.intercept_ = np.array([-sign * threshold])
            is_flagged = scores > threshold
            self.training_false_positive_rate_ = float(is_flagged[~is_positive].mean())
            self.training_recall_ = float(is_flagged[is_positive].mean())
        return self

    def decision_function(self, X: Any) -> Scores:
        """Scores that are above 0 where `predict` gives `classes_[1]`."""
        return self._rows(X) @ self.coef_[0] + self.intercept_[0]

    def predict(self, X: Any) -> Shaped[np.ndarray, " rows"]:
        """The label of each row."""
        is_later = self.decision_function(X) > 0
        return self.classes_[is_later.astype(int)]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy of `predict`."""
        y, sample_weight = complete(y, "y"), complete(sample_weight, "sample_weight")
        return float(super().score(X, y, sample_weight))

    def _classes(self, y: Shaped[np.ndarray, " rows"]) -> tuple[np.ndarray, int]:
        """The labels, and which of them is positive."""
        check_classification_targets(y)
        classes = np.unique(y)
        if len(classes) != 2:
            found = "one class" if len(classes) == 1 else f"{len(classes)} classes"
            raise ValueError(f"Only binary classification is supported. y has {found}.")
        labels = classes.tolist()
        if self.pos_label is None:
            return classes, 1
        if self.pos_label not in labels:
            raise ValueError(f"pos_label={self.pos_label!r} is not one of {labels}.")
        return classes, labels.index(self.pos_label)

    def _held_out(
        self, negatives: Int[np.ndarray, " negatives"], limit: float
    ) -> Int[np.ndarray, " held_out"]:
        if self.confidence is None:
            return negatives[:0]
        needed = rows_needed(limit, number(self.confidence, "confidence", above=0, below=1))
        if len(negatives) <= needed:
            raise ValueError(
                f"A false-positive rate of {limit:g} at confidence {self.confidence:g} "
                f"needs {needed + 1} negative rows ({needed} to hold out and the rest to "
                f"train on), but y has {len(negatives)}. Add rows, raise "
                "max_false_positive_rate or lower confidence. For a limit on the training "
                "rows only, pass confidence=None."
            )
        shuffled = check_random_state(self.random_state).permutation(negatives)
        return shuffled[: max(needed, len(negatives) // 2)]

    def _direction(
        self,
        X: Any,
        is_positive: Bool[np.ndarray, " rows"],
        limit: float,
    ) -> Float[np.ndarray, " features"]:
        alpha = number(self.alpha, "alpha", above=0)
        if scipy.sparse.issparse(X):
            centred = Centred.of(X, np.full(len(is_positive), 1 / len(is_positive)))
            scales = np.where((norms := centred.norms()) > 0, norms, 1)
            scaled = centred.entries.multiply(np.sqrt(len(is_positive)) / scales)
            means = centred.means / scales
            problem = sparse_neyman_pearson(scaled, means, is_positive, limit, alpha)
            smoothing = _WIDE_SMOOTHING if X.shape[1] > FEW_COLUMNS else None
        else:
            scaler: Any = StandardScaler().set_output(transform="default")
            problem = neyman_pearson(scaler.fit_transform(X), is_positive, limit, alpha)
            scales, smoothing = scaler.scale_, None
        start = {"coef": np.zeros(X.shape[1]), "intercept": 0.0}
        self._keep(self._accepted(self._solve(problem, start, smoothing)))
        return self.solution_.x["coef"] / scales

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        assert tags.classifier_tags is not None
        tags.classifier_tags.multi_class = False
        tags.input_tags.sparse = True
        return tags


def recall_scorer(estimator: Any, X: Any, y: Any) -> float:
    """A `scoring` function: the recall of the classifier's own positive class.

    `estimator` is a fitted `NeymanPearsonClassifier`, or a pipeline or search around one.
    """
    inner = estimator
    while isinstance(inner, Pipeline) or hasattr(inner, "best_estimator_"):
        inner = inner[-1] if isinstance(inner, Pipeline) else inner.best_estimator_
    positive = inner.classes_[1] if inner.pos_label is None else inner.pos_label
    return float(recall_score(complete(y, "y"), estimator.predict(X), pos_label=positive))

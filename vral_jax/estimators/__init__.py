"""Ready-made models with scikit-learn's interface. They need the `estimators` extra."""

from .._extras import require_extra as _require_extra

_require_extra("sklearn", "estimators", __name__)

from ._classifier import NeymanPearsonClassifier, recall_scorer  # noqa: E402
from ._lasso import ConstrainedLasso  # noqa: E402
from ._portfolio import CVaRPortfolio  # noqa: E402

__all__ = ["CVaRPortfolio", "ConstrainedLasso", "NeymanPearsonClassifier", "recall_scorer"]

# A pickle names its class's module, and only this one is sure to keep its name.
for _name in __all__:
    globals()[_name].__module__ = __name__

"""`CVaRPortfolio` beside skfolio on its 20 S&P 500 stocks.

Run `python -m benchmarks.against_skfolio`, with the `notebook` extra.
"""

import numpy as np
from skfolio import RiskMeasure
from skfolio.datasets import load_sp500_dataset
from skfolio.optimization import MeanRisk, ObjectiveFunction

from vral_jax.estimators import CVaRPortfolio

_BEST_MEAN = {"objective_function": ObjectiveFunction.MAXIMIZE_RETURN, "max_cvar": 0.025}
# Our parameters, then skfolio's.
_CASES = {
    "best mean": ({"max_cvar": 0.025}, _BEST_MEAN),
    "least CVaR": ({}, {}),
    "target mean": ({"min_return": 9e-4}, {"min_return": 9e-4}),
    "caps and a group": (
        {
            "max_cvar": 0.025,
            "max_weight": 0.12,
            "group_limits": {"oil": (["CVX", "XOM"], 0.15, None)},
        },
        {**_BEST_MEAN, "max_weights": 0.12, "linear_constraints": ["CVX + XOM >= 0.15"]},
    ),
}


def main() -> None:
    returns = load_sp500_dataset().pct_change().dropna()
    for name, (ours, theirs) in _CASES.items():
        model = CVaRPortfolio(**ours).fit(returns)
        peer = MeanRisk(risk_measure=RiskMeasure.CVAR, **theirs).fit_predict(returns)
        error = model.cvar_ / peer.cvar - 1
        if "max_cvar" in ours:
            error = model.mean_return_ / peer.mean - 1
        apart = np.max(np.abs(model.weights_ - peer.weights))
        print(f"{name:18} objective {error:+.0e} (relative), weights within {apart:.0e}")


if __name__ == "__main__":
    main()

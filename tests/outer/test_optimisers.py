"""Which of optax's optimisers `Stochastic` takes."""

import equinox as eqx
import optax
import pytest

import vral_jax as vral
from tests.cases import capped_mean


def after_sgd(transformation):
    return optax.chain(optax.sgd(0.1), transformation)


NEEDY = {
    "lbfgs": (optax.lbfgs(), "value_fn"),
    "backtracking": (after_sgd(optax.scale_by_backtracking_linesearch(5)), "value_fn"),
    "zoom": (after_sgd(optax.scale_by_zoom_linesearch(5)), "value_fn"),
    "polyak": (optax.polyak_sgd(), "value"),
    "plateau": (after_sgd(optax.contrib.reduce_on_plateau()), "value"),
    "momo": (optax.contrib.momo(), "value"),
    "sophia": (optax.contrib.sophia(0.1), "obj_fn"),
    "wrapped": (optax.apply_if_finite(optax.polyak_sgd(), 3), "value"),
    "lookahead": (optax.lookahead(optax.sgd(0.1), 2, 0.5), "fast"),
}


@pytest.mark.parametrize("name", NEEDY)
def test_an_optimiser_that_needs_more_than_gradients_is_told_what_to_use(name):
    optimiser, need = NEEDY[name]
    with pytest.raises(ValueError, match=rf"needs more \(.*{need}.*\)\. .* optax.adam"):
        vral.solve(capped_mean(1.0), 0.0, vral.VRAL(inner=vral.Stochastic(optimiser)))


def test_an_optimiser_that_only_accepts_extra_arguments_is_taken():
    solver = vral.VRAL(inner=vral.Stochastic(optax.lbfgs(0.1, linesearch=None)))
    oracle = vral.Oracle(capped_mean(1.0), 0.0)
    eqx.filter_eval_shape(lambda: solver.step(oracle, solver.init(oracle, 0.0)))

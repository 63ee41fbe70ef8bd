"""VR-AL on its defaults beside tuned baselines: `python -m benchmarks.methods`."""

import argparse
import itertools
from typing import NamedTuple

import cvxpy as cp
import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np

import vral_jax as vral

from .problems import spambase_table
from .rates import IMAGES
from .samplers import Known, gaussian_50, shortage
from .timing import timed
from .trace import iterates

BASELINES = (vral.CSA, vral.APriD, vral.SLPMM, vral.PMMSopt)
_SAMPLES, _SEEDS = 2_000_000, range(1, 9)
# A baseline is tuned on two batch sizes, and on these pairs of step sizes for each.
_BATCH_FACTORS = 1, 5
_COARSE = 10.0 ** np.array(list(itertools.product(range(-2, 5), range(-2, 4))))
_FINE = 10 ** (np.array(list(itertools.product(range(-3, 4), range(-2, 4)))) / 4)
# The two step sizes of each baseline when its rate is fitted.
_RATE_STEPS = ((1.0, 0.1), (0.3, 30.0), (3.0, 30.0), (3.0, 30.0))


class Curve(NamedTuple):
    samples: np.ndarray  # rows read by a baseline, and distinct ones for VR-AL
    seconds: np.ndarray
    errors: np.ndarray


def neyman_pearson() -> Known:
    """APriD's test: logistic losses on spambase's unit rows, with no intercept."""
    features, spam = spambase_table()
    features /= np.linalg.norm(features, axis=1, keepdims=True)
    hams, spams, limit = features[spam == 0], features[spam == 1], -np.log(0.7)
    w = cp.Variable(features.shape[1])
    optimum = cp.Problem(
        cp.Minimize(cp.mean(cp.logistic(-spams @ w))),
        [cp.mean(cp.logistic(hams @ w)) <= limit],
    ).solve(cp.CLARABEL)

    def truth(x):
        return np.logaddexp(0, -spams @ x).mean(), np.logaddexp(
            0, hams @ x
        ).mean() / limit - 1

    false_alarms = vral.Mean(
        lambda x, row, args: row[2] * jax.nn.softplus(row[0] @ x), limit
    )
    problem = vral.Problem(
        lambda x, row, args: row[1] * jax.nn.softplus(-row[0] @ x),
        constraints={"false alarms": false_alarms},
        data=vral.Dataset((features, spam / spam.mean(), (1 - spam) / (1 - spam.mean()))),
    )
    return Known(problem, np.zeros(w.size), optimum, truth)


def _oracle(known: Known, seed: int) -> vral.Oracle:
    return vral.Oracle(known.problem, known.start, key=jax.random.key(seed))


@eqx.filter_jit
def _answers(method, oracle, start, iterations, batch, sizes):
    """One run for each pair of step sizes. They never stop early, so share their draws."""

    def answer(primal, dual):
        solver = method(iterations, batch=batch, step_size=primal, dual_step_size=dual)
        first = solver.init(oracle, start)
        state = jax.lax.fori_loop(
            0, solver.max_steps, lambda _, state: solver._advance(oracle, state)[0], first
        )
        return solver.current(oracle, state)[0]

    return jax.vmap(answer)(*sizes.T)


def tune(method, known: Known, samples: int, batch: int) -> tuple:
    """The best solver of a coarse and then a fine grid, and the errors of the fine one."""
    oracle = _oracle(known, 0)

    def search(batch, sizes):
        answers = _answers(method, oracle, known.start, samples // batch, batch, sizes)
        errors = np.nan_to_num([known.error(x) for x in np.asarray(answers)], nan=np.inf)
        return errors.min(), batch, sizes[errors.argmin()], errors

    coarse = [search(factor * batch, _COARSE) for factor in _BATCH_FACTORS]
    _, batch, best, _ = min(coarse, key=lambda found: found[:2])
    _, _, (primal, dual), errors = search(batch, best * _FINE)
    solver = method(samples // batch, batch=batch, step_size=primal, dual_step_size=dual)
    return solver, errors


@eqx.filter_jit
def _step(solver, oracle, state):
    state, record = solver.step(oracle, state)
    return state, record.samples, solver.current(oracle, state)[0]


@eqx.filter_jit
def _init(solver, oracle, start):
    return solver.init(oracle, start)


def follow(solver, known: Known, seed: int) -> Curve:
    """Compiling and judging are left out of the time."""
    oracle, points = _oracle(known, seed), []
    jax.block_until_ready(_step(solver, oracle, _init(solver, oracle, known.start)))
    seconds, state = timed(_init, solver, oracle, known.start)
    while not state.done and len(points) < solver.max_steps:
        more, (state, samples, x) = timed(_step, solver, oracle, state)
        seconds += more
        points.append((int(samples), seconds, known.error(x)))
    samples, seconds, errors = np.array(points).T
    if isinstance(solver, vral.VRAL) and isinstance(known.problem.data, vral.Dataset):
        return Curve(samples, seconds, errors)
    if isinstance(solver, vral.VRAL):
        samples = np.where(np.diff(samples, prepend=0) > 0, samples, 0)
    return Curve(np.cumsum(samples), seconds, errors)


@eqx.filter_jit
def _first_steps(solver, oracle, start, count):
    first = solver.init(oracle, start)
    return jax.lax.fori_loop(
        0, count, lambda _, state: solver.step(oracle, state)[0], first
    )


def follow_in_one_call(solver, known: Known, seed: int) -> Curve:
    """Time the first steps in one call, as `solve` runs them."""
    curve, inputs = follow(solver, known, seed), (solver, _oracle(known, seed), known.start)
    counts = np.arange(len(curve.seconds) + 1)
    seconds = [timed(_first_steps, *inputs, np.asarray(count))[0] for count in counts]
    return curve._replace(seconds=np.array(seconds[1:]))


def draw(panels, name: str, curves: list[Curve]) -> None:
    """The mean over seeds, for the steps that all of them took."""
    steps = min(len(curve.errors) for curve in curves)
    mean = Curve(*np.mean([np.array(curve)[:, :steps] for curve in curves], axis=0))
    for panel, label in zip(panels, ("samples", "seconds"), strict=True):
        panel.loglog(getattr(mean, label), mean.errors, label=name)
        panel.set(xlabel=label, ylabel="relative error")


def _report(name: str, curves: list[Curve], note: str = "") -> float:
    samples, seconds, error = np.mean([np.array(curve)[:, -1] for curve in curves], axis=0)
    print(f"  {name:22}{samples:11,.0f} samples{seconds:7.2f} s  error {error:.1e}  {note}")
    return error


def compare(title: str, known: Known, batch: int, panels) -> None:
    print(title, flush=True)
    best = np.inf
    for method in BASELINES:
        solver, errors = tune(method, known, _SAMPLES, batch)
        curves = [follow(solver, known, seed) for seed in _SEEDS]
        note = (
            f"batch {solver.batch}, steps {solver.step_size:.2g} and "
            f"{solver.dual_step_size:.2g}; median of the fine grid {np.median(errors):.1e}"
        )
        best = min(best, _report(method.__name__, curves, note))
        draw(panels, method.__name__, curves)
    curves = [follow_in_one_call(vral.VRAL(), known, seed) for seed in _SEEDS]
    times = [np.min(c.seconds[c.errors <= best], initial=np.inf) for c in curves]
    _report("VR-AL", curves, f"reaches {best:.1e} after {np.mean(times):.2f} s")
    print("  by seed:", np.round(times, 2))
    draw(panels, "VR-AL", curves)
    if isinstance(known.problem.data, vral.Sampler):
        # Samples grow up to fourfold, so the last has about three quarters of the draws.
        solver = vral.VRAL(1e-3, max_samples=_SAMPLES * 3 // 4)
        _report("VR-AL, equal samples", [follow(solver, known, seed) for seed in _SEEDS])
    panels[0].set_title(title)
    panels[0].legend()


def rates(known: Known, seeds: int = 16) -> None:
    """Each baseline's mean error against K."""
    horizons, keys = 500 * 4 ** np.arange(4), jax.random.split(jax.random.key(0), seeds)
    oracles = jax.vmap(lambda key: vral.Oracle(known.problem, known.start, key=key))(keys)
    for method, (primal, dual) in zip(BASELINES, _RATE_STEPS, strict=True):
        errors = []
        for horizon in horizons.tolist():
            # CSA's test needs a batch whose noise shrinks like its tolerance.
            batch = horizon // 50 if method is vral.CSA else 20
            solver = method(horizon, batch=batch, step_size=primal, dual_step_size=dual)
            answers, _ = jax.vmap(iterates, (None, 0, None))(solver, oracles, known.start)
            errors.append(np.mean([known.error(x[-1]) for x in answers]))
        slope = np.polyfit(np.log(horizons), np.log(errors), 1)[0]
        print(f"{method.__name__:8} slope {slope:.2f}, errors {np.round(errors, 4)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--rates", action="store_true", help="fit each baseline's rate instead"
    )
    jax.config.update("jax_enable_x64", True)
    if parser.parse_args().rates:
        return rates(shortage(domain=vral.Box(0, 5)))
    figure, panels = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
    # In percent, a CVaR's threshold and the weights suit one step size.
    compare("Gaussian 50", gaussian_50(unit=100), 200, panels[0])
    compare("Neyman-Pearson", neyman_pearson(), 20, panels[1])
    figure.savefig(IMAGES / "methods.png", dpi=90)


if __name__ == "__main__":
    main()

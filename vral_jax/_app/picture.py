"""`--plot`: the weights, the tail of the losses and the frontier. It loads Matplotlib."""

import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from .._models.frontier import Point
from .report import holdings
from .terminal import printable

# More bars, or longer names, than these cannot be read.
_BARS = 20
_NAME_LENGTH = 24
_BINS = 60
# A name is text: dollar signs in it are no formula, and an SVG keeps its letters.
_STYLE: dict[Any, bool | str] = {
    "text.parse_math": False,
    "text.usetex": False,
    "svg.fonttype": "none",
}


class Scene(NamedTuple):
    weights: Mapping[str, float]
    losses: Float[np.ndarray, " rows"]
    level: float
    cvar: float
    frontier: Sequence[Point]


def render(scene: Scene, kind: str) -> tuple[bytes, list[str]]:
    """The file's content, and notes for the user."""
    content = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure = Figure(figsize=(13, 4.2), layout="constrained")
        draws = (_draw_weights, _draw_tail, _draw_frontier)
        for index, draw in enumerate(draws, 1):
            draw(figure.add_subplot(1, len(draws), index), scene)
        figure.savefig(content, format=kind, dpi=150)
    lacks_letters = kind != "svg" and any("Glyph" in str(w.message) for w in caught)
    note = "The plot's font lacks some letters of the names. An .svg file shows them."
    return content.getvalue(), [note] if lacks_letters else []


def _draw_weights(axes: Axes, scene: Scene) -> None:
    held = [(printable(name), weight) for name, weight in holdings(scene.weights)]
    title = f"Weights: {len(held)} of {len(scene.weights)} assets held"
    if len(held) > _BARS:
        rest = held[_BARS - 1 :]
        held = [*held[: _BARS - 1], (f"{len(rest)} others", sum(w for _, w in rest))]
    names = [n if len(n) <= _NAME_LENGTH else f"{n[: _NAME_LENGTH - 1]}…" for n, _ in held]
    axes.barh(range(len(held)), [weight for _, weight in held], tick_label=names)
    axes.invert_yaxis()
    axes.set_title(title)
    axes.xaxis.set_major_formatter(PercentFormatter(1))


def _draw_tail(axes: Axes, scene: Scene) -> None:
    losses = scene.losses
    is_tail = losses >= np.quantile(losses, scene.level, method="higher")
    labels = ["other periods", f"worst {100 * (1 - scene.level):g}%"]
    parts = [losses[~is_tail], losses[is_tail]]
    axes.hist(parts, _BINS, stacked=True, log=True, color=["C0", "C3"], label=labels)
    axes.axvline(scene.cvar, color="black", label=f"CVaR {scene.cvar:.2%}")
    axes.set(title="Loss tail, in sample", xlabel="loss per period", ylabel="periods")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    # The usual labels of a logarithmic axis are formulas.
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    axes.legend()


def _draw_frontier(axes: Axes, scene: Scene) -> None:
    risks, means, _ = zip(*scene.frontier, strict=True)
    axes.plot(risks, means, ".-", label="best attainable")
    axes.plot(scene.cvar, -scene.losses.mean(), "o", color="C3", label="this portfolio")
    axes.set(
        title="Frontier, in sample",
        xlabel=f"CVaR at level {scene.level:g}",
        ylabel="mean return per period",
    )
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend()

"""`--plot`: the weights, the tail of the losses and the frontier. It loads Matplotlib."""

import io
import sys
import warnings
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from .answer import Record
from .market import Market
from .report import holdings
from .terminal import printable, write

# More bars, or longer names, than these cannot be read.
_BARS, _NAME_LENGTH = 20, 24
# A name is text: dollar signs in it are no formula, and an SVG keeps its letters.
_STYLE: Any = {"text.parse_math": False, "text.usetex": False, "svg.fonttype": "none"}


def render(answer: Record, market: Market, kind: str) -> bytes:
    """Losses and the frontier are net of any cost of trading, as the limit is."""
    cost = answer["trades"]["cost"] if answer["trades"] else 0
    cvar, content = answer["cvar"] + cost, io.BytesIO()
    losses = cost - market.returns @ list(answer["weights"].values())
    risks, means, _ = zip(*market.frontier(), strict=True)
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure = Figure(figsize=(13, 4.2), layout="constrained")
        left, middle, right = figure.subplots(1, 3)
        _draw_weights(left, answer["weights"])
        _draw_tail(middle, losses, market.level, cvar)
        right.plot(risks, means, ".-", label="best attainable")
        right.plot(cvar, -losses.mean(), "o", color="C3", label="this portfolio")
        right.set(title="Frontier, in sample", ylabel="mean return per period")
        right.set_xlabel(f"CVaR at level {market.level:g}")
        right.legend()
        for axis in (left.xaxis, middle.xaxis, right.xaxis, right.yaxis):
            axis.set_major_formatter(PercentFormatter(1))
        figure.savefig(content, format=kind, dpi=150)
    if kind != "svg" and any("Glyph" in str(w.message) for w in caught):
        write(sys.stderr, ["The plot's font lacks some letters. An .svg file shows them."])
    return content.getvalue()


def _draw_weights(axes: Axes, weights: dict[str, float]) -> None:
    held = [(printable(name), weight) for name, weight in holdings(weights)]
    axes.set_title(f"Weights: {len(held)} of {len(weights)} assets held")
    if len(rest := held[_BARS - 1 :]) > 1:
        held[_BARS - 1 :] = [(f"{len(rest)} others", sum(weight for _, weight in rest))]
    names = [n if len(n) <= _NAME_LENGTH else f"{n[: _NAME_LENGTH - 1]}…" for n, _ in held]
    axes.barh(range(len(held)), [weight for _, weight in held], tick_label=names)
    axes.invert_yaxis()


def _draw_tail(axes: Axes, losses: np.ndarray, level: float, cvar: float) -> None:
    is_tail = losses >= np.quantile(losses, level, method="higher")
    labels = ["other periods", f"worst {100 * (1 - level):g}%"]
    parts = [losses[~is_tail], losses[is_tail]]
    axes.hist(parts, bins=60, stacked=True, log=True, color=["C0", "C3"], label=labels)
    axes.axvline(cvar, color="black", label=f"CVaR {cvar:.2%}")
    axes.set(title="Loss tail, in sample", xlabel="loss per period", ylabel="periods")
    # The usual labels of a logarithmic axis are formulas.
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    axes.legend()

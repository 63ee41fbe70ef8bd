"""A picture of how a solve went. Matplotlib is loaded only when it is drawn."""

from typing import TYPE_CHECKING

import numpy as np

from ._extras import require_extra
from ._solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The fields of `History` in each panel, and the panel's scale.
_PANELS = (
    (("objective",), "linear"),
    (("gap", "violation"), "log"),
    (("samples", "penalty", "smoothing"), "log"),
)


def plot_history(solution: Solution) -> "Figure":
    """Draw the objective, the errors and the schedule against the outer step.

    It needs the `plot` extra, and returns a pyplot figure. A batch has a line for each
    member. Values that a logarithmic axis cannot show, such as 0, are left out.
    """
    require_extra("matplotlib", "plot", "plot_history")
    from matplotlib import pyplot, ticker

    if not isinstance(solution, Solution):
        raise ValueError(f"solution must be a Solution, got {type(solution).__name__}.")
    if solution.history is None:
        raise ValueError("This solution has no history. Pass one to the solver's finish.")
    is_taken = np.asarray(solution.history.samples) > 0
    steps = np.arange(1, is_taken.shape[-1] + 1)

    figure, panels = pyplot.subplots(1, len(_PANELS), figsize=(11, 3), layout="constrained")
    for axes, (fields, scale) in zip(panels, _PANELS, strict=True):
        for index, field in enumerate(fields):
            values = np.asarray(getattr(solution.history, field), float)
            is_shown = is_taken & np.isfinite(values) & ((values > 0) | (scale == "linear"))
            if is_shown.any():
                members = np.where(is_shown, values, np.nan).reshape(-1, len(steps))
                axes.plot(steps, members.T, ".-", color=f"C{index}")[0].set_label(field)
        if axes.lines:
            axes.set_yscale(scale)
            axes.legend()
        axes.set_xlabel("outer step")
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    return figure

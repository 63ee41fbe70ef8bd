"""`vral portfolio`: the best mean return under a CVaR limit, or the least CVaR."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from .._extras import require_extra
from .._status import status_name
from .answer import Answer, Stretch, periods_per_year, record, written_dates
from .files import InputError, Options, Returns, read_returns
from .market import Limits, Market, NotSolved
from .outputs import check_destination, save, weights_csv
from .report import as_json, as_text
from .terminal import NOT_SOLVED, SOLVED, write

PLOT_KINDS = ("png", "svg", "pdf")
# A volatility needs this many rows.
_LEAST_ROWS = 2


class Outputs(NamedTuple):
    json: bool
    output: str | None
    plot: str | None


def run_portfolio(
    paths: Sequence[str], options: Options, limits: Limits, holdout: float, outputs: Outputs
) -> int:
    _check_outputs(outputs, paths)
    returns = read_returns(paths, options)
    write(sys.stderr if outputs.json else sys.stdout, returns.notes)
    earlier, later = _split(returns, holdout)
    market = Market(earlier, limits)
    answer = _answer(returns.names, market, later)
    # The answer is printed first, so that a file that cannot be written loses nothing.
    if outputs.json:
        write(sys.stdout, [as_json(answer)])
    elif answer.weights:
        write(sys.stdout, as_text(answer))
    if answer.weights is None:
        write(sys.stderr, [f"vral: {market.failure(answer.status)}"])
        return NOT_SOLVED
    if outputs.output is not None:
        save("--output", outputs.output, weights_csv(answer.weights))
    if outputs.plot is not None:
        try:
            _plot(outputs.plot, market, answer)
        except NotSolved as status:
            write(
                sys.stderr, [f"vral: no plot, as the frontier was not solved ({status})."]
            )
            return NOT_SOLVED
    return SOLVED


def _split(returns: Returns, holdout: float) -> tuple[Stretch, Stretch | None]:
    whole = Stretch(returns.values, None, None)
    if (dates := returns.dates) is not None:
        written = written_dates(dates, returns.has_years)
        whole = Stretch(returns.values, written, periods_per_year(dates))
    if not holdout:
        return whole, None
    rows = len(returns.values)
    later = round(holdout * rows)
    if min(later, rows - later) < _LEAST_ROWS:
        raise InputError(
            f"--holdout {holdout:g} parts {rows:,} returns into {rows - later:,} to fit on "
            f"and {later:,} to hold out, but each part needs at least {_LEAST_ROWS}."
        )
    return whole.take(slice(-later)), whole.take(slice(-later, None))


def _answer(names: list[str], market: Market, later: Stretch | None) -> Answer:
    solution, level = market.best(), market.limits.level
    status = status_name(solution.status)
    weights = solution.x if status == "solved" else None
    return Answer(
        status,
        None if weights is None else dict(zip(names, weights.tolist(), strict=True)),
        record(market.stretch, weights, level),
        level,
        market.stretch.per_year,
        None if weights is None else market.limit(solution),
        later and record(later, weights, level),
    )


def _check_outputs(outputs: Outputs, paths: Sequence[str]) -> None:
    if outputs.output is not None:
        check_destination("--output", outputs.output, paths)
        paths = [*paths, outputs.output]
    if outputs.plot is not None:
        check_destination("--plot", outputs.plot, paths)
        if _kind(outputs.plot) not in PLOT_KINDS:
            endings = ", ".join(f".{kind}" for kind in PLOT_KINDS)
            raise InputError(f"--plot {outputs.plot}: it must end in one of {endings}.")
        try:
            require_extra("matplotlib", "plot", "--plot")
        except ModuleNotFoundError as error:
            raise InputError(str(error)) from None


def _kind(path: str) -> str:
    return Path(path).suffix[1:].lower()


def _plot(path: str, market: Market, answer: Answer) -> None:
    from .picture import Scene, render

    assert answer.weights is not None and answer.fitted.cvar is not None
    losses = -market.stretch.returns @ list(answer.weights.values())
    scene = Scene(
        answer.weights, losses, market.limits.level, answer.fitted.cvar, market.frontier()
    )
    content, notes = render(scene, _kind(path))
    save("--plot", path, content)
    write(sys.stderr, notes)

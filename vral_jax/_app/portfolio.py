"""`vral portfolio`: the best mean return under a CVaR limit, or the least CVaR."""

import json
import sys
from argparse import Namespace

from .._extras import require_extra
from .._models.trades import Trades
from .._status import status_name
from .answer import Record, periods_per_year, record
from .files import InputError, Options, Returns, read_returns
from .files.holdings import read_holdings
from .market import Market
from .outputs import check_destination, save, weights_csv
from .report import as_text
from .terminal import write


def run_portfolio(args: Namespace) -> None:
    if (args.costs is None) != (args.holdings is None):
        raise InputError("--costs needs the present --holdings, and they need --costs.")
    inputs = [*args.files, *filter(None, [args.holdings])]
    if args.output is not None:
        check_destination("--output", args.output, inputs)
    if args.plot is not None:
        check_destination("--plot", args.plot, [*inputs, *filter(None, [args.output])])
        require_extra("matplotlib", "plot", "--plot")
    options = Options(*(getattr(args, name) for name in Options._fields))
    each = [options._replace(values=kind) for kind in args.values or [None]]
    if len(each) not in (1, len(args.files)):
        raise InputError("give --values once, or once for each file.")
    returns, trades = read_returns(args.files, *each), None
    write(sys.stderr if args.json else sys.stdout, returns.notes)
    if args.holdings is not None:
        trades = Trades(read_holdings(args.holdings, returns.names, options), args.costs)
    cut = len(returns.values) - (later := round(args.holdout * len(returns.values)))
    if args.holdout and min(cut, later) < 2:
        parts = f"{cut:,} to fit on and {later:,} to hold out"
        raise InputError(f"--holdout leaves {parts}, but each part needs 2 returns.")
    answer = _answer(returns, market := Market(returns.values[:cut], args, trades))
    # The answer is printed first, so that a file that cannot be written loses nothing.
    if args.json:
        write(sys.stdout, [json.dumps(answer, allow_nan=False)])
    elif answer["weights"]:
        write(sys.stdout, as_text(answer))
    if answer["weights"] is None:
        raise market.failure(answer["status"])
    if args.output is not None:
        save(args.output, weights_csv(answer["weights"]))
    if args.plot is not None:
        from .picture import render

        save(args.plot, render(answer, market, args.plot[-3:].lower()))


def _answer(data: Returns, market: Market) -> Record:
    best, level, trades = market.best(), market.level, market.mandate.trades
    weights = best.x if (status := status_name(best.status)) == "solved" else None
    cut, per_year = len(market.returns), periods_per_year(data.dates)
    answer = {"status": status, "weights": None} | record(data, slice(cut), weights, level)
    answer |= {"level": level, "periods_per_year": per_year}
    answer |= dict.fromkeys(["limit", "holdout", "trades"])
    if cut < len(data.values):
        answer["holdout"] = record(data, slice(cut, None), weights, level)
    if weights is not None:
        answer["weights"] = dict(zip(data.names, weights.tolist(), strict=True))
        answer["limit"] = None if market.max_cvar is None else market.limit(best, per_year)
        answer["trades"] = trades and {
            "turnover": float(abs(weights - trades.previous).sum()),
            "cost": (cost := trades.cost(weights)),
            "net_mean_return": answer["mean_return"] - cost,
            "net_cvar": answer["cvar"] + cost,
        }
    return answer

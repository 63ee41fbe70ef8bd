"""The command's arguments and exit status."""

import argparse
import gc
import math
import signal
import sys
from collections.abc import Callable, Sequence
from typing import NoReturn

import jax

from .._cache.loading import preload_latest
from .cache import use_compilation_cache
from .demo import run_demo
from .files import InputError, Options
from .files.dates import ORDERS
from .files.units import KINDS
from .files.words import find_zone
from .market import Limits
from .portfolio import PLOT_KINDS, Outputs, run_portfolio
from .terminal import BAD_INPUT, printable, write


def main(argv: Sequence[str] | None = None) -> int:
    try:
        args = _parser().parse_args(argv)
    except SystemExit as stop:
        return BAD_INPUT if stop.code else 0
    jax.config.update("jax_enable_x64", True)
    if argv is None:
        # Called with arguments, the command is a guest in somebody else's process.
        use_compilation_cache()
        # What the imports made stays to the end, so the collector need not visit it.
        gc.freeze()
        if args.command == "portfolio":
            preload_latest()
    try:
        if args.command == "demo":
            return run_demo()
        options = Options(*(getattr(args, name) for name in Options._fields))
        limits = Limits(args.max_cvar, args.level, args.max_weight)
        outputs = Outputs(args.json, args.output, args.plot)
        return run_portfolio(args.files, options, limits, args.holdout, outputs)
    except InputError as error:
        write(sys.stderr, [f"vral: {error}"])
        return BAD_INPUT
    except KeyboardInterrupt:
        return 128 + signal.SIGINT


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(message))


def _parser() -> argparse.ArgumentParser:
    # An abbreviated flag would stop working when a later flag began the same way.
    parser = _Parser(
        prog="vral", description="Portfolios under a CVaR limit.", allow_abbrev=False
    )
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="solve a published three-asset example")
    portfolio = commands.add_parser(
        "portfolio",
        help="find the best portfolio for files of prices or returns",
        description="Find the long-only portfolio with the best mean return under a "
        "CVaR limit or, without one, with the least CVaR. Fractions may also be written "
        "as percentages: 2.5%.",
        epilog="Exit status: 0 solved, 2 bad input, 3 infeasible or not solved.",
        allow_abbrev=False,
    )
    portfolio.add_argument(
        "files",
        metavar="FILE",
        nargs="+",
        help="prices or returns, as text, a workbook or Parquet; several are joined",
    )
    portfolio.add_argument(
        "--max-cvar",
        type=_fraction("between -1 and 1, such as 0.025", lambda x: -1 <= x <= 1),
        metavar="LIMIT",
        help="the limit on the mean loss over the worst periods, such as 0.025 "
        "(default: find the least)",
    )
    portfolio.add_argument(
        "--level",
        default=0.95,
        type=_fraction("at least 0 and below 1, such as 0.95", lambda x: 0 <= x < 1),
        help="the CVaR's level (default 0.95: the worst 5%% of periods)",
    )
    portfolio.add_argument(
        "--max-weight",
        default=math.inf,
        type=_fraction("above 0 and at most 1, such as 0.2", lambda x: 0 < x <= 1),
        metavar="CAP",
        help="the largest weight of any one asset (default: no cap)",
    )
    portfolio.add_argument(
        "--holdout",
        default=0.0,
        type=_fraction("at least 0 and below 1, such as 0.25", lambda x: 0 <= x < 1),
        metavar="SHARE",
        help="fit without this share of the rows, the latest, and report them too",
    )
    _add_output_flags(portfolio)
    _add_reading_flags(portfolio)
    return parser


def _add_output_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output")
    group.add_argument(
        "--json", action="store_true", help="print one JSON object; notes go to stderr"
    )
    group.add_argument("--output", metavar="FILE", help="also write the weights as CSV")
    group.add_argument(
        "--plot",
        metavar="FILE",
        help=f"draw the weights, the loss tail and the frontier ({', '.join(PLOT_KINDS)})",
    )


def _add_reading_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading", "Needed only where a file is ambiguous.")
    group.add_argument(
        "--values",
        choices=KINDS,
        help="the numbers are prices, returns as fractions, or returns in percent",
    )
    group.add_argument(
        "--columns",
        nargs="+",
        default=(),
        metavar="NAME",
        help="use only these assets, or this field (such as Open)",
    )
    group.add_argument(
        "--table", type=_ordinal, metavar="N", help="which of several stacked tables"
    )
    group.add_argument("--date-order", choices=ORDERS, help="how to read 01/02/03")
    group.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark")
    group.add_argument("--encoding", metavar="NAME", help="such as cp1251 or shift_jis")
    group.add_argument(
        "--timezone",
        type=_zone,
        metavar="ZONE",
        help="the market's, such as Asia/Tokyo or +09:00",
    )


def _fraction(wanted: str, is_valid: Callable[[float], bool]) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
        except ValueError:
            value = math.nan
        if not is_valid(value):
            raise argparse.ArgumentTypeError(f"{text!r} is not a fraction {wanted}")
        return value

    return parse


def _zone(text: str) -> str:
    if find_zone(text) is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a zone such as Asia/Tokyo")
    return text


def _ordinal(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 up")
    return int(text)

"""The command's arguments."""

import math
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Sequence
from typing import Any

from .files.dates import ORDERS
from .files.numbers import MARKS
from .files.units import KINDS
from .files.words import find_zone

_AIM = "Find the long-only portfolio with the least CVaR, or the best mean under a limit."
_MORE = """Fractions may be written as percentages: 2.5%. Exit status: 0 solved, 2 bad
input, 3 infeasible or not solved."""


def parse(argv: Sequence[str]) -> Namespace:
    # An abbreviated flag would stop working when a later flag began the same way.
    parser = ArgumentParser("vral", None, "CVaR portfolios.", allow_abbrev=False)
    add = parser.add_subparsers(dest="command", required=True).add_parser
    add("demo", help="solve a published three-asset example")
    own = add("portfolio", help=_AIM, description=_AIM, epilog=_MORE, allow_abbrev=False)
    own.add_argument("files", metavar="FILE", nargs="+", help="text, workbooks or Parquet")
    _add_flags(own)
    # argparse takes -05:00 or -0.5% for a flag, unless it follows an equals sign.
    line = re.sub(r"(\0--[a-z-]+)\0(?=-[\d.])", r"\1=", "\0".join(["", *argv]))
    args, unknown = parser.parse_known_args(line.split("\0")[1:])
    return parser.error(f"unrecognized arguments: {unknown}") if unknown else args


def _add_flags(parser: ArgumentParser) -> None:
    def flag(usage: str, meaning: str, **settings: Any) -> None:
        name, _, value = usage.partition(" ")
        settings |= {"metavar": value} if value else {}
        group.add_argument(name, help=meaning, **settings)

    limit = _checked(_fraction, lambda x: -1 <= x <= 1, "from -1 to 1, such as 0.025")
    share = _checked(_fraction, lambda x: 0 <= x < 1, "at least 0 and below 1")
    cap = _checked(_fraction, lambda x: 0 < x <= 1, "above 0 and at most 1, such as 0.2")
    table = _checked(str, re.compile(r"all|[1-9]\d*").fullmatch, "'all' or a number from 1")
    zone = _checked(str, find_zone, "a zone such as Asia/Tokyo")
    group = parser.add_argument_group("the portfolio")
    flag("--max-cvar LIMIT", "the most CVaR (default: find the least)", type=limit)
    flag("--level", "the CVaR's (default 0.95: the worst 5%%)", type=share, default=0.95)
    flag("--max-weight CAP", "the most in any one asset", type=cap, default=math.inf)
    flag("--holdout SHARE", "test on this share of the rows", type=share, default=0.0)
    flag("--costs RATE", "the cost of buying or selling, such as 0.1%%", type=share)
    flag("--holdings FILE", "the weights to trade from, as --output writes them")

    group = parser.add_argument_group("output")
    flag("--json", "print one JSON object; notes go to stderr", action="store_true")
    flag("--output FILE", "also write the weights as CSV")
    flag("--plot FILE", "draw the weights, the loss tail and the frontier (png, svg, pdf)")

    group = parser.add_argument_group("reading", "Needed only where a file is ambiguous.")
    names: dict[str, Any] = {"nargs": "+", "default": ()}
    flag("--values", "once, or once for each file", choices=KINDS, action="append")
    flag("--columns NAME", "use only these assets, or this field (such as Open)", **names)
    flag("--exclude NAME", "leave these assets out", **names)
    flag("--as-is NAME", "take these assets' jumps and flat prices as real", **names)
    flag("--skip-splits", "drop each period that looks like a split", action="store_true")
    flag("--table N", "which of several tables or sheets, or all the sheets", type=table)
    flag("--date-order", "how to read 01/02/03", choices=ORDERS)
    flag("--decimal", "the decimal mark", choices=MARKS)
    flag("--encoding NAME", "such as cp1250 or shift_jis")
    flag("--timezone ZONE", "the market's, such as Asia/Tokyo or -05:00", type=zone)


def _fraction(text: str) -> float:
    return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)


def _checked(convert: Callable, is_valid: Callable, wanted: str) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        if not is_valid(value := convert(text)):
            raise ArgumentTypeError(f"{text!r} is not {wanted}")
        return value

    return number

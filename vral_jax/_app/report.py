"""An answer as text for people."""

from collections.abc import Mapping

from .answer import Record
from .files.options import counted
from .terminal import aligned

# A smaller weight would print as 0.
_LEAST_HOLDING = 5e-5
_TRADES = (
    "Trading {turnover:.2%} of the portfolio costs {cost:.3%}, which leaves a mean return "
    "of {net_mean_return:.3%} and a CVaR of {net_cvar:.3%} in the next period."
)


def holdings(weights: Mapping[str, float]) -> list[tuple[str, float]]:
    """Largest first, without the zeros."""
    held = (holding for holding in weights.items() if holding[1] >= _LEAST_HOLDING)
    return sorted(held, key=lambda holding: -holding[1])


def as_text(answer: Record) -> list[str]:
    weights, limit = answer["weights"], answer["limit"]
    held = [(name, f"{weight:.2%}") for name, weight in holdings(weights)]
    aim = "The best mean return within the limit" if limit else "The least CVaR"
    lines = ["", f"{aim} holds {len(held)} of {counted(len(weights), 'asset')}:"]
    lines += ["", *aligned([("asset", "weight"), *held])]
    for title, record in (("Fitted on", answer), ("Held out:", answer["holdout"])):
        lines += _table(title, record, answer["level"]) if record else []
    lines += ["", "VaR and CVaR are losses in one period."]
    if per_year := answer["periods_per_year"]:
        lines[-1] += f" A year is taken as {per_year:g} periods."
    lines += [_TRADES.format_map(answer["trades"])] if answer["trades"] else []
    return lines + ([_verdict(limit)] if limit else [])


def _table(title: str, record: Record, level: float) -> list[str]:
    labels = {
        "mean_return": "mean return",
        "volatility": "volatility",
        "yearly_mean_return": "mean return, yearly",
        "yearly_volatility": "volatility, yearly",
        "var": f"VaR at {100 * level:g}%",
        "cvar": f"CVaR at {100 * level:g}%",
    }
    equal, known = record["equal_weights"], (k for k in labels if record[k] is not None)
    rows = [(labels[k], f"{record[k]:z.3%}", f"{equal[k]:z.3%}") for k in known]
    dates = ", {first_date} to {last_date}".format_map(record) * bool(record["last_date"])
    heading = f"{title} {counted(record['rows'], 'period')}{dates}"
    return ["", heading, *aligned([("", "portfolio", "equal weights"), *rows])]


def _verdict(limit: Record) -> str:
    subject, gain = f"The limit of {100 * limit['max_cvar']:g}%", limit["gain"]
    if not limit["binds"]:
        return f"{subject} does not bind: a higher one would earn no more."
    more = f": one more point would add {gain:.3%} a period" if gain else ""
    yearly = f", or {limit['yearly_gain']:.3%} a year" if limit["yearly_gain"] else ""
    return f"{subject} binds{more}{yearly}."

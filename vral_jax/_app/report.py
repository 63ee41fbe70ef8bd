"""An answer as text for people, and as JSON for programs."""

import json
from collections.abc import Mapping
from dataclasses import asdict

from .answer import Answer, Limit, Record
from .files.options import counted
from .terminal import aligned

# A smaller weight would print as 0.
_LEAST_HOLDING = 5e-5


def as_json(answer: Answer) -> str:
    content = {"status": answer.status, "weights": answer.weights, **asdict(answer.fitted)}
    content |= {"level": answer.level, "periods_per_year": answer.periods_per_year}
    content["limit"] = answer.limit and asdict(answer.limit)
    content["holdout"] = answer.holdout and asdict(answer.holdout)
    return json.dumps(content, allow_nan=False)


def holdings(weights: Mapping[str, float]) -> list[tuple[str, float]]:
    """Largest first, without the zeros."""
    held = (holding for holding in weights.items() if holding[1] >= _LEAST_HOLDING)
    return sorted(held, key=lambda holding: -holding[1])


def as_text(answer: Answer) -> list[str]:
    assert answer.weights is not None
    held = [(name, f"{weight:.2%}") for name, weight in holdings(answer.weights)]
    aim = "The best mean return within the limit" if answer.limit else "The least CVaR"
    lines = ["", f"{aim} holds {len(held)} of {counted(len(answer.weights), 'asset')}:"]
    lines += ["", *aligned([("asset", "weight"), *held])]
    lines += _table("Fitted on", answer.fitted, answer.level)
    if answer.holdout:
        lines += _table("Held out:", answer.holdout, answer.level)
    lines += ["", "VaR and CVaR are losses in one period."]
    if answer.periods_per_year:
        lines[-1] += f" A year is taken as {answer.periods_per_year:g} periods."
    else:
        lines[-1] += " The dates do not show how many make a year."
    return lines + ([_verdict(answer.limit)] if answer.limit else [])


def _table(title: str, record: Record, level: float) -> list[str]:
    labels = {
        "mean_return": "mean return",
        "volatility": "volatility",
        "yearly_mean_return": "mean return, yearly",
        "yearly_volatility": "volatility, yearly",
        "var": f"VaR at {100 * level:g}%",
        "cvar": f"CVaR at {100 * level:g}%",
    }
    rows = [
        (
            label,
            *(f"{getattr(side, field):z.3%}" for side in (record, record.equal_weights)),
        )
        for field, label in labels.items()
        if getattr(record, field) is not None
    ]
    dates = f", {record.first_date} to {record.last_date}" if record.first_date else ""
    heading = f"{title} {counted(record.rows, 'period')}{dates}"
    return ["", heading, *aligned([("", "portfolio", "equal weights"), *rows])]


def _verdict(limit: Limit) -> str:
    subject = f"The limit of {100 * limit.max_cvar:g}%"
    if not limit.binds:
        return f"{subject} does not bind: a higher one would earn no more."
    if limit.gain is None:
        return f"{subject} binds."
    yearly = "" if limit.yearly_gain is None else f", or {limit.yearly_gain:.3%} a year"
    return f"{subject} binds: one more point would add {limit.gain:.3%} a period{yearly}."

"""A portfolio's bounds, group limits and turnover limit, checked and put in numbers."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._models.portfolio import exposure_limit, turnover_limit
from .._numbers import unmasked
from .._problem.problem import Mean
from ._inputs import Columns, PerColumn, number


def weight_bounds(columns: Columns, lower: Any, upper: Any) -> tuple[PerColumn, PerColumn]:
    lower, upper = columns.bounds("weight", lower, upper, floor=0)
    for name, total, sign in (("min", math.fsum(lower), 1), ("max", math.fsum(upper), -1)):
        if sign * (total - 1) > 0 and not math.isclose(total, 1, rel_tol=math.ulp(1)):
            raise ValueError(
                f"{name}_weight totals {total:.10g} over the {len(lower)} assets, but the "
                "weights must total 1."
            )
    return lower, upper


def group_rules(columns: Columns, groups: Any) -> dict[str, Mean]:
    if groups is None:
        return {}
    form = 'such as {"tech": (["AAPL", "MSFT"], 0.1, 0.4)}'
    if not isinstance(groups, Mapping):
        raise ValueError(f"group_limits must be a dict, {form}.")
    rules = {}
    for group, entry in groups.items():
        name = f"group_limits[{group!r}]"
        if not isinstance(entry, tuple | list) or len(entry) != 3:
            raise ValueError(f"{name} must be (columns, lower, upper), {form}.")
        labels, lower, upper = (
            unmasked(part, f"{name}[{index}]") for index, part in enumerate(entry)
        )
        if isinstance(labels, str) or not isinstance(labels, Iterable):
            labels = [labels]
        members = columns.values(dict.fromkeys(labels, 1), name, 0)
        if not members.any():
            raise ValueError(f"{name} names no column.")
        if lower is None or lower == -np.inf:
            lower = -np.inf
        else:
            lower = number(lower, f"The lower limit of {name}")
            rules[f"min {group}"] = exposure_limit(-members, -lower)
        if upper is not None and upper != np.inf:
            upper = number(upper, f"The upper limit of {name}", least=lower)
            rules[f"max {group}"] = exposure_limit(members, upper)
    return rules


def turnover_rules(columns: Columns, previous: Any, limit: Any) -> dict[str, Mean]:
    if limit is None:
        return {}
    if previous is None:
        raise ValueError("max_turnover needs previous_weights, the holdings to trade from.")
    previous = columns.finite_values(previous, "previous_weights")
    return {"turnover": turnover_limit(previous, number(limit, "max_turnover", least=0))}

"""The rule for each operation that has one."""

from . import corners, maxima, order, own, piecewise, spectral
from .base import Rule

_ALL: list[Rule] = [corners, maxima, order, spectral, piecewise, own]

RULES = {name: rule for rule in _ALL for name in rule.NAMES}

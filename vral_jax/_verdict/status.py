"""From what has been shown to how the solve stands."""

from typing import NamedTuple

from .._numbers import Flag
from .._status import Status


class Findings(NamedTuple):
    is_optimal: (
        Flag  # the gap and the violations are within tolerance, and the audit agrees
    )
    has_farkas: Flag  # an audited certificate that no point is feasible
    has_ray: Flag  # along which the objective falls and no limit rises
    has_feasible_point: Flag
    is_undefined: Flag
    is_stuck: Flag


def status_of(found: Findings) -> Status:
    cases = (
        (found.is_optimal, Status.solved),
        (found.has_farkas, Status.infeasible),
        (found.has_ray & found.has_feasible_point, Status.unbounded),
        (found.is_undefined, Status.nonfinite),
        (found.is_stuck, Status.stalled),
    )
    status = Status.out_of_budget
    for holds, case in reversed(cases):
        status = Status.where(holds, case, status)
    return status

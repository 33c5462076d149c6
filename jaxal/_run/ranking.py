"""The one rule for the best point: the feasible one of least objective, else the least violating.

It takes anything with the fields `fun`, `violation` and `feasible`, of NumPy's arrays or traced ones.
"""

from typing import Any

import numpy as np

from jaxal._base.pytree import namespace


def better(one: Any, other: Any) -> Any:
    """Whether `one` beats `other`, for each point."""
    return namespace(one, other).where(
        other.feasible, one.feasible & (one.fun < other.fun), one.feasible | (one.violation < other.violation)
    )


def score(point: Any) -> Any:
    """Of one point: (objective, 0) if it is feasible, and (infinity, violation) if not."""
    xp, is_feasible = namespace(point), point.feasible
    return xp.stack([xp.where(is_feasible, point.fun, np.inf), xp.where(is_feasible, 0, point.violation)])


def rank(points: Any) -> Any:
    """A number for each point, which is least for the best of them."""
    xp = namespace(points)
    return xp.where(points.feasible.any(), xp.where(points.feasible, points.fun, np.inf), points.violation)

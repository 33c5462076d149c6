"""The natural size of each variable that lacks a bound, if those sizes lie many decades apart.

Searches take such a variable to be of size 1 until it has grown. That fails for the coefficients of a
polynomial in raw units, whose sizes may run from 1e-20 to 1. So each is moved from zero by steps of rising
length, and an output that is not 0 gives it a size: the first step that changes the output by half.

Sizes are taken sparingly, as a wrong one does harm:

    where outputs disagree, a variable takes the size nearest to 1 in their range;
    a factor that all variables share is dropped, since an output may be minute or huge at zero by chance;
    if the sizes then span only a few decades, all count as 1.

A rate has no effect while its amplitude is zero. So a second pass, for the variables that the first left
without a size, has the others at theirs.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxal._base.pytree import namespace
from jaxal._problem.axes import along_axes
from jaxal._problem.model import Model
from jaxal._problem.space import Space, far

_STEPS = 48  # powers of ten, which end a little below the size at which a variable has diverged
_ROOM = 3  # decades below it
_ORDINARY = 6  # decades between sizes that a search makes up for by itself

POINTS = 2 * (_STEPS + 1)  # that are evaluated for each variable


@np.errstate(all="ignore")
def with_units(model: Model, space: Space, x0: Any, args: list[Any]) -> Space:
    """The space with each variable's unit: a power of ten, and for most problems 1."""
    xp = namespace(space, x0, args)
    lower, upper = space.lower, space.upper
    origin, sign = xp.clip(0, lower, upper), xp.where(upper >= -lower, 1, -1)
    ladder = np.r_[-np.inf, np.arange(-_STEPS, 0) + 1 + round(math.log10(far(space.dtype))) - _ROOM]
    values = xp.clip(origin[None] + sign[None] * 10 ** ladder[:, None], lower[None], upper[None])

    decades = _decades(along_axes(model, origin, values, args), ladder, xp)
    base = xp.clip(xp.where(decades < np.inf, origin + sign * 10**decades, x0), lower, upper)
    decades = xp.where(decades < np.inf, decades, _decades(along_axes(model, base, values, args), ladder, xp))

    decades -= _nearest_to_zero(decades, xp)
    is_wanted = xp.isfinite(decades) & xp.isinf(upper - lower) & (space.step == 0)
    decades = xp.where(is_wanted, decades, 0)
    is_wide = xp.max(decades, initial=0) - xp.min(decades, initial=0) > _ORDINARY
    return dataclasses.replace(space, _unit=xp.where(is_wide, 10**decades, 1).astype(space.dtype))


def _decades(outputs: Any, ladder: np.ndarray, xp: Any) -> Any:
    """The logarithm of each variable's size, from the `outputs` along its axis; infinite if it shows none."""
    first = outputs[:1]
    has_changed = (abs(outputs - first) >= abs(first) / 2) & (first != 0)
    each = xp.min(xp.where(has_changed[1:], ladder[1:, None, None], np.inf), axis=0)
    # What the shortest step changes has a jump or a pole at zero.
    return _nearest_to_zero(xp.where(has_changed[1], np.inf, each), xp)


def _nearest_to_zero(decades: Any, xp: Any) -> Any:
    """That number in the range of the finite ones along the last axis; infinite if there are none."""
    most = xp.max(xp.where(decades < np.inf, decades, -np.inf), axis=-1)
    return xp.maximum(xp.minimum(most, 0), xp.min(decades, axis=-1))

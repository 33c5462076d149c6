"""Variables that switch something off at one value: a fixed charge, a least order, a count of those in use.

The model jumps as such a variable leaves that value, which is a bound or 0. No step of a search finds so thin
a branch, nor stays on it, so the starts put variables there and hold them (`_run/flips.py`).

A jump shows in three points along an axis: the first of two equal short steps changes an output far more than
the second. The result only guides starts, so a variable that is wrongly taken costs evaluations and no more.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxal._base.caches import recent
from jaxal._base.kernels import equations
from jaxal._base.pytree import namespace
from jaxal._problem.analysis import trace
from jaxal._problem.axes import along_axes
from jaxal._problem.kinks import is_smooth
from jaxal._problem.model import Model
from jaxal._problem.space import Space

_STEP = 1e-3  # of a variable's scale: beyond the thresholds that people write for "zero"
_JUMP = 100  # times the second step's change. For a tenth root the ratio is 14
_ROUNDINGS = 100  # of an output: a smaller change is no jump
_DECISIONS = frozenset(("lt", "le", "gt", "ge", "sign", "ceil"))
_EQUALITIES = frozenset(("eq", "ne"))  # which `is_smooth` overlooks

POINTS = 9  # that are evaluated for each variable


@recent
def are_possible(model: Model) -> bool:
    """Whether the model's trace makes a decision on a real number."""
    names = _EQUALITIES if is_smooth(model) else _EQUALITIES | _DECISIONS
    return any(
        each.primitive.name in names and jnp.issubdtype(each.invars[0].aval.dtype, jnp.floating)
        for each in equations(trace(model).jaxpr)
    )


@np.errstate(all="ignore")
def with_switches(model: Model, space: Space, x0: Any, args: list[Any]) -> Space:
    """The space with the value at which each variable is off; infinite for one that is no switch."""
    xp = namespace(space, x0, args)
    lower, upper = space.lower[None], space.upper[None]
    centre = xp.clip(x0, space.lower, space.upper)
    window = space._window(centre, centre)
    base = window._snap(window.lower + np.random.default_rng(0).random(space.size) * window.width, xp)

    zero = xp.clip(0, lower, upper)
    values = xp.vstack([zero, *(xp.where(xp.isfinite(bound), bound, zero) for bound in (lower, upper))])
    steps = xp.where(values < upper, _STEP, -_STEP) * xp.stack([space._scales(row, xp) for row in values])
    points = xp.clip(xp.vstack([values, values + steps, values + 2 * steps]), lower, upper)
    at, near, beyond = xp.split(along_axes(model, base, points, args), 3)

    first, second = abs(near - at), abs(beyond - near)
    jumps = (first > _JUMP * second + _ROUNDINGS * np.finfo(space.dtype).eps * abs(at)) & (first < np.inf)
    # An integer that only picks from a table jumps at each of its values.
    jumps &= (space.step == 0)[None, :, None] | (second > 0)
    off = xp.where(jumps.any(axis=2) & (space._snap(values, xp) == values), values, np.inf)
    return dataclasses.replace(
        space, _off=xp.where(off[0] < np.inf, off[0], off.min(axis=0)).astype(space.dtype)
    )

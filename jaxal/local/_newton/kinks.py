"""Convex kinks, smoothed over a width w that the search treats as one more variable.

A smoothed kink is convex in its operands and w together, and rises with w. The barrier on the bound w > 0
therefore settles where the smoothing costs μ, in whatever units the operands have. As μ falls, Newton's step
narrows w and moves the point along with it, and a landing takes w to 0.

Where concave kinks prevail, the Lagrangian falls with w. The objective then pays a price for w that turns
this slope round.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxal._base.caches import recent
from jaxal._base.kernels import equations
from jaxal._derivatives import claims
from jaxal._derivatives.jacobians import choose_mode, supports
from jaxal._problem.analysis import trace
from jaxal._problem.kinks import convex_kinks
from jaxal._problem.model import Model, Values
from jaxal._problem.smoothing import smoothed
from jaxal._problem.space import Space

# The interior-point search's rule for the majorisation: it grows after a short step, and else decays.
_GROWTH, _DECAY, _LEAST = 10, 0.7, 1e-2


@recent
def widened(model: Model) -> Model | None:
    """The model whose last variable is w, and whose last array is the majorisation; None if it needs none."""
    # The count of convex kinks stops at a sort, as in a mean of the worst cases.
    is_sorted = any(each.primitive.name in ("sort", "top_k") for each in equations(trace(model).jaxpr))
    if not (is_sorted or convex_kinks(model)) or (smooth := smoothed(model)) is None:
        return None
    if not supports(smooth, choose_mode(model)):
        return None

    def at(x: Array, arrays: list[Any]) -> Values:
        return smooth.at(x[:-1], [*arrays, x[-1]])

    return dataclasses.replace(model.taking([jax.ShapeDtypeStruct((), model.dtype)], at), size=model.size + 1)


@recent
def claims_of(model: Model) -> tuple[claims.Claim, ...]:
    """What `widened` takes for granted."""
    smooth = widened(model) and smoothed(model)
    return (claims.smoothing(model, smooth),) if smooth else ()


def with_width(space: Space) -> Space:
    """The space with w. Its least value keeps 0 / 0 from the very point of a kink."""
    lower, upper, step = (
        jnp.pad(own, (0, 1), constant_values=value)
        for own, value in ((space.lower, jnp.finfo(space.dtype).eps ** 2), (space.upper, 1), (space.step, 0))
    )
    whole = space._whole and with_width(space._whole)
    unit = None if space._unit is None else jnp.pad(space._unit, (0, 1), constant_values=1)
    return dataclasses.replace(
        space, lower=lower, upper=upper, step=step, _whole=whole, _unit=unit, _off=None
    )


def price(jacobian: Array, multipliers: Array) -> Array:
    """What the objective pays for each unit of w."""
    slope = jacobian[0, -1] + jnp.sum(multipliers * jacobian[1:, -1], axis=0)
    return 2 * jnp.maximum(-slope, 0)[None]


def next_majorisation(old: Array, length: Array) -> Array:
    """That after a step of this `length`."""
    return jnp.clip(old * jnp.where(length < 1, _GROWTH, _DECAY), _LEAST, 1)

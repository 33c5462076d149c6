"""The barrier problem at a point: the model's derivatives, the scales, and the rows with their duals.

Newton's method needs no scaling. The scales only give units to the parameters: |∇f| and each |∇c| are the
sums of absolute slopes in the scaled variables.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxal._run import kkt
from jaxal.local._newton import kinks
from jaxal.local._newton.iterate import Iterate
from jaxal.local._newton.problem import Problem
from jaxal.local._newton.rows import Rows, times

_CAP_ROOM = 10  # a cap is kept this many times its multiplier, and changes by at most this factor at once
_FIRST_DUAL = 0.1  # of its cap, at most: nearer to it, a violated row would give the step no curvature
_DUAL_SPREAD = 1e3  # a dual stays within this factor of μ / s, its value on the central path
# Of the tolerance that an aim leaves unused. Rows with no interior, as x <= 0 beside the bound x >= 0, are
# violated and pull with most of any cap. So a cap stops growing once its row is this near.
_NEGLIGIBLE = 0.01
_FLATTEST = 1e-3  # of |v|


class Barrier(NamedTuple):
    """What an iteration knows before it chooses a step."""

    fun: Array
    constraints: Array
    gradient: Array
    price: Array | None  # of the kinks' width, which is part of the gradient
    jacobian: Array  # of the constraints
    hessian: Array  # of the Lagrangian
    scales: Array  # of the variables; 0 for one that may not move
    slope: Array  # |∇f|
    size: Array  # what changes of the objective are measured against
    norms: Array  # each row's |∇v|
    rounding: Array  # its rounding error
    limits: Array  # what it is measured from
    v: Array
    is_idle: Array  # whether a row holds, and no free variable moves it
    is_met: Array  # whether that is so, or v is as good as 0
    excess: Array
    slack: Array
    headroom: Array  # from its dual to its cap; infinite for the box


def pose(problem: Problem, iterate: Iterate) -> tuple[Iterate, Barrier]:
    """The barrier problem at the iterate's point, and the iterate with parameters and duals that suit it."""
    rows, x, is_new = problem.rows, iterate.x, iterate.iteration == 0
    multipliers, _ = rows.gather(iterate.duals)
    values, jacobian, hessian = problem.derivatives(x, iterate.upper, multipliers, iterate.majorisation)
    gradient, price = jacobian[0], None
    if problem.is_smoothed:
        price = kinks.price(jacobian, multipliers)
        gradient = jnp.concatenate([gradient[:-1], gradient[-1:] + price])
    is_free = (iterate.lower < x) & (x < iterate.upper)
    scales = jnp.where(is_free, problem.scales(x), 0)
    norms = times(jnp.abs(jacobian), scales)
    is_constant, norms = rows.spread(norms[1:], signed=False) == 0, kkt.scale(norms)
    slope, norms = norms[:1], rows.spread(norms[1:], jnp.where(is_free, scales, 1), signed=False)

    rounding = kkt.rounding(lambda sizes: times(jnp.abs(jacobian[1:]), sizes), x, scales, values[1:])
    rounding = rows.spread(rounding, signed=False)
    aims = kkt.aims(problem.task, rows.is_equality)
    high = kkt.band_top(aims, kkt.margin(x.dtype) * rounding, rows.is_equality)[: rows.elastic]
    # The rows of a variable that may not move need some slack, and any will do.
    upper, minus_lower = (
        jnp.where(is_free, side, 2 * jnp.abs(x) + 1) for side in (iterate.upper, -iterate.lower)
    )
    limits = jnp.concatenate([high, upper, minus_lower])
    v = rows.spread(values[1:], x) - limits
    tolerances = kkt.tolerances(problem.task, rows.is_equality)
    is_idle = rows.is_elastic & is_constant & (v + limits <= tolerances)
    is_met = is_idle | (jnp.abs(v) <= _NEGLIGIBLE * (tolerances - aims))

    unit = jnp.where(is_new, slope, 1)
    mu, first_slope = unit * iterate.mu, jnp.where(is_new, slope, iterate.first_slope)
    # Far from its limit a row may be all but flat, as an exponential is. That must not make its cap huge.
    least = iterate.penalty * slope / jnp.maximum(norms, _FLATTEST * jnp.abs(v))
    caps, duals = _caps(rows, iterate, multipliers, least, is_met)
    excess, slack = rows.excess_and_slack(v, mu, caps)
    central, least_headroom = mu / slack, mu / excess / _DUAL_SPREAD
    first = jnp.where(rows.is_elastic, jnp.minimum(central, _FIRST_DUAL * caps), central)
    most = jnp.where(rows.is_elastic, caps - least_headroom, _DUAL_SPREAD**2 * central)
    duals = jnp.minimum(jnp.maximum(duals, jnp.where(is_new, first, central / _DUAL_SPREAD)), most)
    iterate = iterate._replace(
        duals=duals, caps=caps, mu=mu, damping=unit * iterate.damping, first_slope=first_slope
    )
    return iterate, Barrier(
        fun=values[:1],
        constraints=values[1:],
        gradient=gradient,
        price=price,
        jacobian=jacobian[1:],
        hessian=hessian,
        scales=scales,
        slope=slope,
        size=kkt.objective_size(values[:1], first_slope),
        norms=norms,
        rounding=rounding,
        limits=limits,
        v=v,
        is_idle=is_idle,
        is_met=is_met,
        excess=excess,
        slack=slack,
        headroom=jnp.maximum(caps - duals, least_headroom),
    )


def _caps(
    rows: Rows, iterate: Iterate, multipliers: Array, least: Array, is_met: Array
) -> tuple[Array, Array]:
    """The caps, which follow the multipliers whenever a barrier problem begins, and the duals under them."""
    old, pulls = iterate.caps, rows.spread(multipliers)
    caps = jnp.maximum(_CAP_ROOM * jnp.abs(pulls), least)
    most = jnp.where(is_met, old, old * _CAP_ROOM)
    caps = jnp.where(iterate.iteration == 0, caps, jnp.clip(caps, old / _CAP_ROOM, most))
    caps = jnp.where(iterate.age == 0, caps, old)
    # The two rows of an equality also pull against each other, with a share of their cap.
    own = jnp.maximum(pulls, 0)
    return caps, jnp.where(rows.is_equality, own + (iterate.duals - own) * (caps / old), iterate.duals)

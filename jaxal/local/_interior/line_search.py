"""Whether a trial point is accepted. It is, if it meets either of two Armijo conditions:

    on the augmented Lagrangian   φ + y·r + r·C⁻¹r / 2,  on which the step always descends;
    on the Lagrangian             φ + (y + dy)·r,        provided that the violation stays in a funnel.

The first mostly asks for less violation. The second lets full steps follow curved constraints, so there is no
Maratos effect. The funnel (Gould and Toint, 2010) narrows whenever the second fails, against cycling.
"""

import jax.numpy as jnp
from jax import Array

from jaxal._run import kkt
from jaxal.local._interior.iterate import Iterate, residual, violation

_FIRST_FUNNEL = 1.25  # times the first violation, or 1 if that is more
_KEPT_ROOM = 0.5  # of its predicted slack: an inequality with so much true room takes that instead
_NARROWING = 0.5  # the funnel closes this share of its distance to the violation


def trial_slacks(iterate: Iterate, values: Array) -> Array:
    """The slacks of a trial. An inequality that has kept most of its predicted room takes the true room."""
    step, size = iterate.step, iterate.lower.size
    slacks = iterate.barrier.slacks + step.length * step.slacks
    room = jnp.pad(step.high - values[1:], (size, 0))
    resets = jnp.pad(~iterate.is_equality, (size, 0)) & (room > _KEPT_ROOM * slacks[1])
    # Near its end a slack is below the rounding of its constraint.
    resets &= slacks[1] > jnp.pad(kkt.margin(room.dtype) * step.rounding, (size, 0))
    return jnp.stack([slacks[0], jnp.where(resets, room, slacks[1])])


def test(iterate: Iterate, values: Array, slacks: Array) -> tuple[Array, Array]:
    """Whether the trial with these `values` and `slacks` is accepted, and the funnel if it is."""
    step, barrier, y = iterate.step, iterate.barrier, iterate.multipliers
    old = residual(iterate, iterate.values, barrier.slacks, step.high)
    new = residual(iterate, values, slacks, step.high)
    cost = step.length * barrier.damping @ step.x - jnp.sum(jnp.log(slacks / barrier.slacks))
    rise = values[0] - iterate.values[0] + barrier.mu * cost

    def is_sufficient(change: Array, slope: Array) -> Array:
        return change <= kkt.ARMIJO * step.length * slope + step.noise

    penalty = jnp.sum(((new - old) * (new + old) / 2 - step.rounding**2) / step.compliance)
    lowers_penalty = is_sufficient(rise + y @ (new - old) + penalty, step.penalty_slope)
    lowers_lagrangian = is_sufficient(rise + (y + step.multipliers) @ (new - old), step.lagrangian_slope)

    funnel, theta = iterate.safeguards.funnel, violation(iterate, new)
    funnel = jnp.where(funnel < jnp.inf, funnel, jnp.maximum(_FIRST_FUNNEL * violation(iterate, old), 1))
    accepted = lowers_penalty | (lowers_lagrangian & (step.lagrangian_slope < 0) & (theta <= funnel))
    narrowed = jnp.maximum(funnel - _NARROWING * (funnel - theta), jnp.finfo(theta.dtype).eps ** 0.5)
    return accepted, jnp.where(~lowers_lagrangian & (theta < funnel), narrowed, funnel)

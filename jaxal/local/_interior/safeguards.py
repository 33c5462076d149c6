"""How the safeguards of `Safeguards` follow the fate of the steps. Each rule stands alone.

    after                     convexity δ    softness κ   majorisation
    a full step               falls                       falls
    one backtrack                                         rises
    two or more               rises                       rises
    a long step                              falls
    a short step                             rises
    a failed line search      leaps          rises
    a failed factorisation    rises

δ shortens a step as a trust region would. κ stands in for a restoration phase: after a short step the
constraints are softer and their multipliers are forgotten, so that the next steps minimise a quadratic
penalty, which needs no consistent linearisation.

These rules decide how many steps a solve takes. What counts as solved is up to `termination` alone.
"""

import jax.numpy as jnp
from jax import Array

from jaxal.local._interior.iterate import Safeguards

_SHORT, _LONG = 0.1, 0.5  # step lengths
_FAR = 1e-2  # below this violation, it is the Hessian and not the constraints that a backtrack blames
_SOFTNESS_POWER = 0.57  # eps to this power is 1e-9 in float64: a stiffer system would lose H in rounding
_SOFTENING, _MOST_SOFTNESS = 30, 1e-2
_FIRST_CONVEXITY = 1e-4  # as in Ipopt
_CONVEXITY_GROWTH, _CONVEXITY_DECAY = 8, 4  # Ipopt has 8 and 3
_NEGLIGIBLE_CONVEXITY = 1e-2  # of the last δ that was needed: below it, 0 is tried
_MAJORISATION_GROWTH, _MAJORISATION_DECAY, _LEAST_MAJORISATION = 10, 0.7, 1e-2


def first(smoothing: Array) -> Safeguards:
    """Those of a first step: Newton's own, but for the curvature beside kinks of this width."""
    zero = jnp.zeros_like(smoothing)
    return Safeguards(
        convexity=zero,
        last_convexity=zero + _FIRST_CONVEXITY,
        softness=zero + _least_softness(zero),
        funnel=zero + jnp.inf,
        majorisation=zero + 1,
        next_smoothing=smoothing,
    )


def is_short(length: Array, backtracks: Array, violation: Array) -> Array:
    """Whether the constraints have cut an accepted step short, and left this scaled `violation`."""
    return (length < _SHORT) & (violation > jnp.where(backtracks == 0, _least_softness(violation), _FAR))


def after_step(old: Safeguards, length: Array, backtracks: Array, was_short: Array) -> Safeguards:
    """Those after a step of this `length` was accepted."""
    softening = jnp.where(was_short, _SOFTENING, jnp.where(length > _LONG, 1 / _SOFTENING, 1))
    convexity = old.convexity * jnp.where(backtracks == 0, 1 / _CONVEXITY_DECAY, 1)
    convexity *= jnp.where(backtracks > 1, _CONVEXITY_DECAY, 1)
    majorisation = old.majorisation * jnp.where(backtracks > 0, _MAJORISATION_GROWTH, _MAJORISATION_DECAY)
    return old._replace(
        softness=jnp.clip(old.softness * softening, _least_softness(length), _MOST_SOFTNESS),
        convexity=jnp.where(convexity < _NEGLIGIBLE_CONVEXITY * old.last_convexity, 0, convexity),
        majorisation=jnp.clip(majorisation, _LEAST_MAJORISATION, 1),
    )


def after_failed_search(old: Safeguards, shortening: float) -> Safeguards:
    """Those after even a step that was so many times shorter was rejected."""
    softness = jnp.minimum(_SOFTENING * old.softness, _MOST_SOFTNESS)
    return _convexified(old._replace(softness=softness), shortening)


def after_failed_factorisation(old: Safeguards) -> Safeguards:
    """Those after the Newton system proved not to be definite."""
    return _convexified(old, _CONVEXITY_GROWTH)


def _convexified(old: Safeguards, growth: float) -> Safeguards:
    convexity = jnp.maximum(growth * old.convexity, old.last_convexity / _CONVEXITY_DECAY)
    return old._replace(convexity=convexity, last_convexity=convexity)


def _least_softness(like: Array) -> float:
    """The κ of a step that is to meet the linearised constraints."""
    return float(jnp.finfo(like.dtype).eps) ** _SOFTNESS_POWER

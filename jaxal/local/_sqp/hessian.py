"""The damped BFGS estimate B of the Lagrangian's Hessian, kept as a factor Z of its inverse: B⁻¹ = Z Zᵀ.

Z is square, and no basis of a null space.

In the coordinates of Z the estimate is the identity. There a step Z s is s, and the change of the
Lagrangian's gradient, at fixed multipliers, is u = Zᵀ Δ∇L. The update has three parts:

    scaling   if the step met less curvature than expected, s·u < s·s, then B shrinks as a whole;
    damping   u becomes θ u + (1 - θ) s, with the largest θ <= 1 that leaves s·u >= 0.2 s·s, so that B stays
              positive definite (Powell, 1978; Nocedal and Wright, 2006, chapter 18). If the cosine of s
              and u is below 1e-3, u becomes a multiple of s instead;
    BFGS      Z becomes Z (I + s vᵀ), with v = s / √(s·s s·u) - u / s·u: the product form of Brodlie,
              Gourlay and Greenstadt (1973).
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.arrays import unfused

_DAMPING = 0.2  # Powell's value
_FIRST_STEP = 0.5  # the length of the first unconstrained step, in scaled variables
_MOST_SCALING = 1.5  # BFGS is slow to unlearn too much curvature, but one step is thin evidence for all of B
_LEAST_COSINE = 1e-3  # between s and u, below which u would shear the factor until it is singular
_OVERGROWN_POWER = -0.32  # a factor that has grown by eps to this power (1e5 in float64) has lost its digits


def first_diagonal(scales: Array, gradient_norm: Array) -> Array:
    """The diagonal of the first Z, from the variables' `scales` and |∇f| in the scaled variables."""
    return scales * jnp.sqrt(_FIRST_STEP / gradient_norm)


def is_overgrown(factor: Array, diagonal: Array) -> Array:
    """Whether `factor` is so far above the `diagonal` of a first one that it should begin again."""
    return jnp.any(jnp.abs(factor) > jnp.finfo(factor.dtype).eps ** _OVERGROWN_POWER * diagonal[:, None])


def bfgs(factor: Array, s: Array, change: Array, wanted: Array) -> Array:
    """The factor after the step `factor @ s` and the gradient's `change`; unchanged unless `wanted`."""
    u = change @ factor
    ss, su = s @ s, s @ u

    # Dividing B by a number is, to the update, the same as multiplying u by it.
    scaling = jnp.where(wanted & (su > 0), jnp.clip(ss / su, 1, _MOST_SCALING), 1)
    u, su = scaling * u, scaling * su

    theta = jnp.where(su < _DAMPING * ss, (1 - _DAMPING) * ss / (ss - su), 1)
    damped_su = theta * su + (1 - theta) * ss
    # Without clearly positive curvature, only flatten B along s.
    oblique = su < _LEAST_COSINE * jnp.sqrt(ss * (u @ u))
    u = jnp.where(oblique, s * (damped_su / ss), theta * u + (1 - theta) * s)

    v = _finite_or_zero(s * lax.rsqrt(ss * damped_su) - u / damped_su, wanted)
    return jnp.sqrt(scaling) * (factor + (factor @ s)[:, None] * v[None])


@unfused
def _finite_or_zero(v: Array, wanted: Array) -> Array:
    return jnp.where(wanted & jnp.isfinite(v @ v), v, 0)

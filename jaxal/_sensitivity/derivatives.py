"""How an answer moves with the parameters p (Fiacco, 1983), in the units of `active_set`.

With L = f + λ·c, the optimal value needs first derivatives only. By the envelope theorem

    df/dp = ∂f/∂p + λ·∂c/∂p.

The point and the multipliers need H = ∇²L. Differentiating the KKT conditions of the active constraints gives

    H dx + Aᵀ dλ = -∂∇L/∂p
    A dx         = -∂c/∂p,

which is solved by the null-space method: a normal step meets the second equation, a step in the null space of
A minimises the quadratic model, and dλ follows by least squares.

A derivative is NaN where the answer has none. dx needs strict complementarity, or a direction that keeps the
weakly active constraints active, and an H that is positive definite on the null space. dλ also needs
independent rows of A.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxal._sensitivity.active_set import ActiveSet, Linearisation
from jaxal._sensitivity.kkt import Answer

# These were set by trial, on no suite. The cases that they must get right are in `test_sensitivity.py`.
_FARTHEST = 10  # times `Answer.accuracy`: Newton steps that go further have left the answer
_STEADY = 0.2  # the least curvature may change by this share in a Newton step. For x⁴ it falls by 5/9
_SINGULAR_POWER = 0.6  # a curvature below eps to this power, relatively, is zero


class _Iterate(NamedTuple):
    x: Array
    distance: Array
    multipliers: Array  # of the constraints in the user's units, and of the bounds


def value_derivatives(answer: Answer) -> Array:
    """The derivatives of the objective and of the violation, and a row of NaN."""
    linear, active = answer.linear, answer.active
    dc_dp = jnp.where(active[:, None], answer.dc_dp(linear), 0)
    fun = answer.pad_for_box(linear.df_ddata[None])[0] + answer.multipliers @ dc_dp
    # Dependent constraints share their multipliers in any way, which matters only if they move apart.
    steps = ActiveSet(linear, active, answer.tolerance).normal_steps(dc_dp)
    defined = answer.is_kkt & answer.stays_active(linear, active, steps)
    rows = jnp.stack([fun, jnp.zeros_like(fun), jnp.full_like(fun, jnp.nan)])
    return jnp.where(defined[None], rows, jnp.nan)


def point_derivatives(answer: Answer) -> Array:
    """The derivatives of the variables, the constraints and the multipliers, in that order.

    They are taken after one Newton step, which removes most of the answer's error. If that step changes the
    least curvature, the true one is zero, as in a flat valley or at the bottom of x⁴.
    """
    norms = jnp.pad(answer.linear.norms, (0, answer.space.size), constant_values=1)
    first = _Iterate(x=answer.point.x, distance=answer.distance, multipliers=answer.multipliers / norms)
    last, (rows, curvature) = lax.scan(lambda iterate, _: _newton(answer, iterate), first, length=2)
    close = jnp.max(jnp.abs(last.x - first.x) / answer.scale) <= _FARTHEST * answer.accuracy
    steady = jnp.abs(curvature[1] - curvature[0]) < _STEADY * curvature[1]
    return jnp.where(answer.is_kkt & close & steady, rows[1], jnp.nan)


def _newton(answer: Answer, iterate: _Iterate) -> tuple[_Iterate, tuple[Array, Array]]:
    """The iterate after a Newton step; and, at this one, the derivatives and the least curvature.

    The step and the derivatives share the KKT matrix. Column 0 of each right-hand side is the step's.
    """
    m, scale, tolerance = answer.count, answer.scale, answer.tolerance
    linear = answer.linearise(iterate.x)
    norms, dc_dp = jnp.pad(linear.norms, (0, answer.space.size), constant_values=1), answer.dc_dp(linear)
    hessian, mixed = _second_derivatives(answer, iterate)
    gradient_norm = jnp.linalg.norm(jnp.where(answer.active[m:], 0, linear.gradient))
    weak = _weak_multipliers(answer, linear, hessian, gradient_norm)
    strongly_active = answer.equality | (iterate.multipliers * norms > weak)

    steps, multipliers, curvature, definite = _solve_kkt(
        hessian,
        ActiveSet(linear, strongly_active, tolerance),
        gradients=jnp.concatenate([linear.gradient[:, None], mixed], axis=1),
        shifts=jnp.concatenate([-iterate.distance[:, None], dc_dp], axis=1),
        gradient_norm=gradient_norm,
    )
    changes = linear.change(steps)
    distance = iterate.distance - changes[:, 0]

    active = strongly_active | (distance <= tolerance)
    still_strong = jnp.all(answer.equality | ~strongly_active | (multipliers[:, 0] > weak))
    defined = answer.stays_active(linear, active, steps[:, 1:]) & still_strong & definite
    unique = ~ActiveSet(linear, active, tolerance).dependent
    rows = jnp.concatenate(
        [
            steps[:, 1:] * scale[:, None],
            jnp.where(active[:, None], 0, (changes[:, 1:] + dc_dp) * norms[:, None])[:m],
            jnp.where(unique, multipliers[:m, 1:] / linear.norms[:, None], jnp.nan),
        ]
    )
    following = _Iterate(
        x=iterate.x + scale * steps[:, 0], distance=distance, multipliers=multipliers[:, 0] / norms
    )
    return following, (jnp.where(defined[None], rows, jnp.nan), curvature)


def _second_derivatives(answer: Answer, iterate: _Iterate) -> tuple[Array, Array]:
    """H and ∂∇L/∂p, with zeros for variables that can never move, whose entries may be infinite."""
    m, n, scale = answer.count, answer.space.size, answer.scale
    second = answer.expansion.hessian(iterate.x, iterate.multipliers[:m], scale)
    moves = ~answer.fixed | jnp.any(answer.dc_dbox[m:] != 0, axis=1)
    hessian = jnp.where(moves[:, None] & moves[None], second[:, :n] * scale[:, None] * scale[None], 0)
    mixed = jnp.where(moves[:, None], second[:, n:] * scale[:, None], 0)
    return (hessian + hessian.T) / 2, answer.pad_for_box(mixed)


def _weak_multipliers(answer: Answer, linear: Linearisation, hessian: Array, gradient_norm: Array) -> Array:
    """Each constraint's multiplier below which, without it, the point would move less than `tolerance`."""
    along_normals = jnp.sum(linear.normals @ hessian * linear.normals, axis=1)
    curvature = jnp.concatenate([along_normals, jnp.diag(hessian)])
    return answer.tolerance * (jnp.maximum(curvature, 0) + answer.accuracy * gradient_norm)


def _solve_kkt(
    hessian: Array, rows: ActiveSet, *, gradients: Array, shifts: Array, gradient_norm: Array
) -> tuple[Array, Array, Array, Array]:
    """Solve H d + Aᵀλ = -gradients and A d = -shifts, for each column.

    Returns d, λ, the least eigenvalue of the reduced Hessian, and whether that is clearly positive.
    """
    projector = rows.projector()
    size = jnp.max(jnp.where(rows.free[:, None] & rows.free[None], jnp.abs(hessian), 0)) + gradient_norm
    size = jnp.where(size > 0, size, 1)
    # Shapes are static, so the reduced Hessian stays n x n, with the eigenvalue `size` off the null space.
    reduced = projector @ hessian @ projector + size * (
        jnp.eye(len(hessian), dtype=hessian.dtype) - projector
    )
    curvatures, axes = jnp.linalg.eigh(jnp.nan_to_num(reduced, posinf=0, neginf=0))

    steps = rows.normal_steps(shifts)
    steps -= projector @ (axes @ (axes.T @ (projector @ (gradients + hessian @ steps)) / curvatures[:, None]))
    multipliers, _ = rows.multipliers(gradients + hessian @ steps)
    return (
        steps,
        multipliers,
        curvatures[0],
        curvatures[0] > jnp.finfo(size.dtype).eps ** _SINGULAR_POWER * size,
    )

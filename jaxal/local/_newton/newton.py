"""The Newton step of the barrier problem.

With y the duals, the conditions v = p - s, s y = μ and p (cap - y) = μ are linearised in each row. That
leaves, for the step d and the change Δv = A d that it makes in the rows,

    Δy = D (r + Δv),   D = 1 / (p / (cap - y) + s / y),   r = v - μ / (cap - y) + μ / y,
    (H + Aᵀ D A) d = -(∇f + Aᵀ (y + D r)).

The matrix is factorised once, whatever its inertia. Where it is not positive definite the factorisation mends
its pivots, and the next iterations raise each diagonal entry of H by a growing share of its row's absolute
sum, called the shift. A shift of 1 is always enough, by Gershgorin's theorem.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxal._base.kernels import LARGEST_PRODUCT
from jaxal.local._newton.barrier import Barrier
from jaxal.local._newton.factor import Factor, factorise
from jaxal.local._newton.iterate import LANDING, Iterate
from jaxal.local._newton.rows import Rows, largest, times, total, transposed_times

_LEAST_SHIFT, _SHIFT_GROWTH, _SHIFT_DECAY = 1e-3, 10, 0.3
_LEAST_PIVOT = 0.1  # of its row's absolute sum, for one that is not positive
_GIVE = 200  # times eps, the least 1 / D in scaled units. With less, H would be lost in the rounding of D
_PIVOT_ROUNDINGS = 2  # added to the diagonal, so that rounding does not make a singular matrix indefinite


class Step(NamedTuple):
    """A solved Newton system."""

    factor: Factor  # in the scaled variables
    shift: Array  # the next `Iterate.shift`
    weights: Array  # D, summed over each constraint's rows
    d: Array
    constraints: Array  # their linearised change
    v: Array  # Δv
    duals: Array  # Δy
    decrement: Array  # the merit's slope along -d
    force: Array  # minus the gradient of the Lagrangian with the duals y + Δy


def step(rows: Rows, iterate: Iterate, barrier: Barrier) -> Step:
    """The step for the iterate's μ or, in a landing, for μ = 0."""
    y, scales, eps = iterate.duals, barrier.scales, jnp.finfo(iterate.x.dtype).eps
    mu = jnp.where(iterate.stage == LANDING, 0, iterate.mu)
    strongest = jnp.maximum(barrier.slope, largest(jnp.where(rows.is_elastic, y * barrier.norms, 0)))
    give = jnp.where(rows.is_elastic, _GIVE * eps * barrier.norms * (barrier.norms / strongest), 0)
    weights = 1 / (barrier.excess / barrier.headroom + barrier.slack / y + give)
    residuals = barrier.v - mu / barrier.headroom + mu / y

    of_constraints, of_bounds = rows.gather(weights, signed=False)
    hessian, normals = barrier.hessian * scales[None] * scales[:, None], barrier.jacobian * scales[None]
    row_sums = jnp.sum(jnp.abs(hessian), axis=0)
    added = iterate.shift * row_sums + iterate.damping
    matrix = hessian + _weighted_products(normals, of_constraints)
    diagonal = matrix + _PIVOT_ROUNDINGS * eps * jnp.abs(matrix) + (added + of_bounds * scales**2)[None]
    matrix = jnp.where(np.eye(rows.variables, dtype=bool)[..., None], diagonal, matrix)
    factor = factorise(matrix, _LEAST_PIVOT * row_sums + iterate.damping)

    pulls, on_bounds = rows.gather(y + weights * residuals)
    gradient = scales * (barrier.gradient + on_bounds) + transposed_times(normals, pulls)
    scaled_d = -factor.solve(gradient)
    linearised = times(normals, scaled_d)
    change = rows.spread(linearised, scales * scaled_d)
    grown = jnp.clip(_SHIFT_GROWTH * iterate.shift, _LEAST_SHIFT, 1)
    return Step(
        factor=factor,
        shift=jnp.where(largest(factor.raised) > 0, grown, _SHIFT_DECAY * iterate.shift),
        weights=of_constraints,
        d=scales * scaled_d,
        constraints=linearised,
        v=change,
        duals=weights * (residuals + change),
        decrement=-total(gradient * scaled_d),
        force=(times(hessian, scaled_d) + (added + factor.raised) * scaled_d)
        / jnp.where(scales > 0, scales, 1),
    )


def correction(barrier: Barrier, step: Step, errors: Array) -> Array:
    """The second-order correction: the further step that undoes these errors of the constraints' model."""
    pull = transposed_times(barrier.jacobian, step.weights * errors)
    return -barrier.scales * step.factor.solve(barrier.scales * pull)


def _weighted_products(normals: Array, weights: Array) -> Array:
    """Aᵀ D A. For small matrices a plain sum is one kernel, where a product would need three."""
    count, size, _ = normals.shape
    if count * size**2 > LARGEST_PRODUCT:
        return jnp.einsum("kip,kjp->ijp", normals * weights[:, None], normals)
    return jnp.sum((normals * weights[:, None])[:, :, None] * normals[:, None], axis=0)

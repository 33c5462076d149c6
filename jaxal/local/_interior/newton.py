"""The primal-dual Newton step, and the barrier parameter that it aims at.

With r = c(x) - w, Σ = z / s summed over each unknown's bounds, and φ = f - μ Σ log s, the step solves

    (H + Σ_x + δ Δ) dx + Jᵀ (y + dy) = -∇_x φ
               Σ_w dw  -    (y + dy) = -∇_w φ
                    J dx - dw - C dy = -r

(Nocedal and Wright, 2006, chapter 19). Δ is the size of H's diagonal, and δ grows until the system has the
inertia of a minimum. The compliance C makes it solvable whatever the rank of J, as in stabilised SQP and in
Armand and Omheni (2017): the step then minimises a model of the augmented Lagrangian φ + y·r + r·C⁻¹r / 2.
C_i is the softness κ times the response of constraint i to a unit force, had H only its diagonal.

The step is linear in μ, and in the change of the kinks' width. So it is solved for as a sum, and `schedule`
chooses both afterwards, at no cost.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxal._run import kkt
from jaxal._run.search import Search
from jaxal.local._interior import linear, schedule
from jaxal.local._interior.derivatives import hessian_diagonal, times, transpose_times
from jaxal.local._interior.iterate import Iterate, Step, residual, signed, violation
from jaxal.local._interior.structure import Structure

_TO_BOUNDARY = 0.99  # a step goes at most this share of the way to a bound, or more near the end
_BLOCKED = 0.9  # the share of the violation that a blocked step leaves
_LONGEST_STEP = 1e3  # in each variable's units, beyond which the Hessian counts as singular
_LEAST_CONVEXITY_POWER = 0.75  # of eps: so a variable that does not matter leaves K nonsingular
_LEAST_RESPONSE = 1e-6  # of a constraint's first one, for a gradient that has vanished since


class Measures(NamedTuple):
    """How far the point is from a solution, as the step sees it."""

    is_solved: Array  # whether the system was definite; if not, the rest means nothing
    gap: schedule.Gap
    is_blocked: Array  # whether even the linear model leaves most of the violation
    on_target: Array  # whether the true constraints meet their aims, equalities to rounding
    is_stationary: Array


class _Direction(NamedTuple):
    v: Array
    multipliers: Array
    gradient: Array  # of φ
    change: Array  # of r, to first order

    def slope(self, multipliers: Array) -> Array:
        """That of φ + `multipliers`·r."""
        return self.gradient @ self.v + multipliers @ self.change


def plan(structure: Structure, iterate: Iterate, search: Search) -> tuple[Iterate, Measures]:
    """The iterate with its next step and its new μ."""
    barrier, y, n = iterate.barrier, iterate.multipliers, iterate.lower.size
    rounding, high = _bands(structure, iterate, search)
    r = residual(iterate, iterate.values, barrier.slacks, high)
    parts, compliance = _directions(structure, iterate, r, native=search._native)

    def direction(mu: Array, smoothing: Array) -> _Direction:
        shares = mu, smoothing / iterate.smoothing - 1
        return jax.tree.map(lambda rows: rows[0] + sum(map(jnp.multiply, shares, rows[1:])), parts)

    d = direction(barrier.mu, jnp.minimum(iterate.safeguards.next_smoothing, iterate.smoothing))
    gap = schedule.gap(structure, iterate, r, rounding, y + d.multipliers, d.slope(y + d.multipliers))
    mu, smoothing = schedule.choose(structure, iterate, gap)
    d = direction(mu, smoothing)

    ds = jnp.where(barrier.present, jnp.stack([d.v, -d.v]), 0)
    dz = jnp.where(barrier.present, (mu - barrier.duals * (barrier.slacks + ds)) / barrier.slacks, 0)
    share = jnp.clip(1 - jnp.sqrt(gap.error / gap.size), _TO_BOUNDARY, 1 - jnp.finfo(mu.dtype).eps ** 0.5)
    longest = _LONGEST_STEP / jnp.max(jnp.abs(d.v[:n]) / iterate.units)
    step = Step(
        x=d.v[:n],
        slacks=ds,
        duals=dz,
        multipliers=d.multipliers,
        smoothing=smoothing - iterate.smoothing,
        length=jnp.minimum(_to_boundary(barrier.slacks, ds, share), longest),
        dual_length=_to_boundary(barrier.duals, dz, share),
        high=high,
        compliance=compliance,
        penalty_slope=d.slope(y + r / compliance),
        lagrangian_slope=d.slope(y + d.multipliers),
        # Narrowing the kinks changes the function that is searched.
        noise=gap.noise + gap.of_kinks * (1 - smoothing / iterate.smoothing),
        rounding=rounding,
    )

    at, task = iterate.derivatives, search._task
    force = at.gradient + transpose_times(structure, at.jacobian, y + d.multipliers)
    force += signed(jnp.maximum(barrier.duals + dz, 0))[:n]
    aims, tolerances = (each(task, iterate.is_equality) for each in (kkt.aims, kkt.tolerances))
    aims = kkt.attainable(aims, kkt.margin(y.dtype) * rounding, iterate.is_equality, tolerances)
    is_too_flat = (longest < 1) & (iterate.safeguards.convexity < 1)
    measures = Measures(
        is_solved=jnp.isfinite(gap.error + jnp.sum(dz)) & (step.length > 0) & ~is_too_flat,
        gap=gap,
        is_blocked=violation(iterate, r + step.length * d.change) > _BLOCKED * gap.violation,
        on_target=jnp.all(jnp.concatenate([iterate.point.ineq, jnp.abs(iterate.point.eq)]) <= aims),
        is_stationary=kkt.is_stationary(
            force, at.gradient, iterate.units, iterate.values[0], iterate.scales.first
        ),
    )
    safeguards = iterate.safeguards._replace(next_smoothing=smoothing)
    return iterate._replace(barrier=barrier._replace(mu=mu), safeguards=safeguards, step=step), measures


def _bands(structure: Structure, iterate: Iterate, search: Search) -> tuple[Array, Array]:
    """Each constraint's rounding error, and the upper bound of its w: a margin inside its aim."""
    magnitudes = jax.tree.map(jnp.abs, iterate.derivatives.jacobian)
    rounding = kkt.rounding(
        lambda sizes: times(structure, magnitudes, sizes), iterate.point.x, iterate.units, iterate.values[1:]
    )
    aim = kkt.aims(search._task, iterate.is_equality)
    if iterate.retry is not None:
        aim = jnp.where(iterate.retry.is_strict, 0, aim)
    return rounding, kkt.band_top(aim, kkt.margin(aim.dtype) * rounding, iterate.is_equality, least=aim / 2)


def _directions(
    structure: Structure, iterate: Iterate, r: Array, *, native: bool
) -> tuple[_Direction, Array]:
    """As rows, the step for μ = 0 and its derivatives in μ and in the log of the kinks' width. Also C."""
    barrier, at, scales, y = iterate.barrier, iterate.derivatives, iterate.scales, iterate.multipliers
    n, free, safeguards = iterate.lower.size, iterate.free, iterate.safeguards
    sigma_x, sigma_w = jnp.split(jnp.sum(barrier.duals / barrier.slacks, axis=0), [n])
    give = jnp.where(barrier.present[1, n:], 1 / sigma_w, 0)  # Σ_w⁻¹; a w without bounds is fixed
    push = signed(barrier.present / barrier.slacks) + jnp.pad(barrier.damping, (0, y.size))  # ∇φ for μ = 1

    curvature = jnp.abs(hessian_diagonal(structure, at.hessian)) + scales.objective / iterate.units**2
    response = times(structure, jax.tree.map(jnp.square, at.jacobian), 1 / (curvature + sigma_x))
    least = _LEAST_RESPONSE * scales.constraints * (scales.constraints / scales.objective)
    compliance = safeguards.softness * jnp.maximum(response, least)
    convexity = safeguards.convexity + jnp.finfo(y.dtype).eps ** _LEAST_CONVEXITY_POWER

    weights, diagonal = 1 / (compliance + give), jnp.where(free, sigma_x + convexity * curvature, 1)
    # For each row: the Lagrangian's gradient in x and in w, the residual, and the gradient of φ.
    force = at.gradient + transpose_times(structure, at.jacobian, y)
    rows = [(force, -y, r, jnp.pad(at.gradient, (0, y.size))), (push[:n], push[n:], jnp.zeros_like(r), push)]
    if at.drift is not None:
        rows.append((at.drift[0], jnp.zeros_like(y), at.drift[1][1:], jnp.zeros_like(push)))
    on_x, on_w, residuals, gradients = map(jnp.stack, zip(*rows, strict=True))
    b = residuals + give[None] * on_w
    dx = jnp.where(free[None], linear.solve(structure, at, diagonal, weights, on_x, b, native=native), 0)
    moved = jax.vmap(lambda row: times(structure, at.jacobian, row))(dx)
    dy = weights[None] * (moved + b)
    dw = give[None] * (dy - on_w)
    change = moved - dw + jnp.where(jnp.arange(len(rows))[:, None] > 0, residuals, 0)
    return _Direction(
        v=jnp.concatenate([dx, dw], 1), multipliers=dy, gradient=gradients, change=change
    ), compliance


def _to_boundary(values: Array, changes: Array, share: Array) -> Array:
    """The length, at most 1, at which some value has lost this `share` of itself."""
    return share / jnp.max(jnp.where(changes < 0, -changes / values, 0), initial=share)

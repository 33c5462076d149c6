"""The first point of a solve, and its slacks, duals and scales (Wächter and Biegler, 2006, section 3.6).

A cold start is pushed well inside the bounds, with a barrier parameter to match. A warm one is taken to be
near a solution: it is pushed less, and its duals come from the multipliers that it was given.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxal._run import kkt
from jaxal._run.search import Search
from jaxal.local._interior import lbfgs, safeguards
from jaxal.local._interior.derivatives import hessian_diagonal, times, transpose_times, zero_derivatives
from jaxal.local._interior.iterate import Barrier, Iterate, Progress, Retry, Scales, Step, signed
from jaxal.local._interior.structure import SMALL, Structure

_COLD_PUSH, _WARM_PUSH = 1e-2, 1e-4  # the least slack, as a share of its variable's or constraint's scale
_FIRST_BARRIER = 3  # times the push: μ as a share of the objective's typical slope
_FLAT = 1e-2  # where a gradient vanishes, this share of the curvature or the value stands for it
_DAMPING_DISTANCE = 10  # a variable that only a lone bound acts on comes to rest so many first slacks away
_STALE = 1e3  # a scale is out of date once it has fallen by this factor
_FIRST_SMOOTHING = 0.1


def first_iterate(
    structure: Structure,
    x: Array,
    lower: Array,
    upper: Array,
    multipliers: Array,
    is_warm: Array,
    search: Search,
) -> Iterate:
    """The iterate before any evaluation. Its step is zero, so that the first trial is the pushed `x`."""
    zero, count, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.array(False)
    each, pairs = jnp.zeros_like(multipliers), jnp.zeros((2, x.size + multipliers.size), x.dtype)
    iterate = Iterate(
        point=search._task.blank(jnp.clip(x, lower, upper)),
        values=jnp.zeros(1 + multipliers.size, x.dtype),
        smoothing=zero + _FIRST_SMOOTHING,
        lower=lower,
        upper=upper,
        is_warm=is_warm,
        retry=Retry(number=count, is_strict=no) if x.size > SMALL else None,
        multipliers=multipliers,
        derivatives=zero_derivatives(structure),
        barrier=Barrier(
            present=pairs != 0, slacks=pairs + 1, duals=pairs, mu=zero, damping=jnp.zeros_like(x)
        ),
        scales=Scales(first=zero, objective=zero, constraints=each + 1),
        safeguards=safeguards.first(zero + _FIRST_SMOOTHING),
        step=Step(
            x=jnp.zeros_like(x),
            slacks=pairs,
            duals=pairs,
            multipliers=each,
            smoothing=zero,
            length=zero + 1,
            dual_length=zero,
            high=each,
            compliance=each + 1,
            penalty_slope=zero,
            lagrangian_slope=zero,
            noise=zero,
            rounding=each,
        ),
        progress=Progress(
            iteration=count,
            trials=count,
            was_short=no,
            failures=count,
            least_violation=zero + jnp.inf,
            blocked=count,
            stalls=count,
            nearly_solved=no,
            optimal=no,
        ),
    )
    push = jnp.where(iterate.free, _push(iterate) * iterate.units, 0)
    return iterate._replace(point=iterate.point._replace(x=jnp.clip(x, lower + push, upper - push)))


def initialise(structure: Structure, iterate: Iterate, search: Search) -> Iterate:
    """Give the first point, which has its derivatives, its scales and its barrier."""
    at, x, units, push = iterate.derivatives, iterate.point.x, iterate.units, _push(iterate)
    slope = jnp.linalg.norm(at.gradient * units)
    objective = jnp.maximum(
        slope, _FLAT * jnp.max(jnp.abs(hessian_diagonal(structure, at.hessian)) * units**2)
    )
    objective = kkt.finite_scale(objective)
    constraints = _constraint_scales(structure, iterate, units)

    bounded = jnp.isfinite(jnp.stack([iterate.lower, iterate.upper])) & iterate.free[None]
    of_constraints = jnp.stack([jnp.zeros_like(iterate.is_equality), ~iterate.is_equality])
    present = jnp.concatenate([bounded, of_constraints], axis=1)
    room = jnp.maximum(search._task.ineq_aim - iterate.values[1:], push * constraints)
    slacks = jnp.concatenate(
        [jnp.stack([x - iterate.lower, iterate.upper - x]), jnp.stack([room, room])], axis=1
    )
    slacks = jnp.where(present, jnp.maximum(slacks, jnp.finfo(x.dtype).tiny ** 0.5), 1)
    mu = _FIRST_BARRIER * push * objective / jnp.sqrt(jnp.maximum(jnp.sum(present), 1).astype(x.dtype))

    # At a solution, the bounds that are reached take up the rest of the Lagrangian's gradient.
    force = at.gradient + transpose_times(structure, at.jacobian, iterate.multipliers)
    force = jnp.concatenate([force, -iterate.multipliers])
    reached = iterate.is_warm & (slacks <= 2 * push * jnp.concatenate([units, constraints])[None])
    duals = jnp.where(present, jnp.maximum(mu / slacks, jnp.where(reached, jnp.stack([force, -force]), 0)), 0)

    lone = bounded & ~bounded[::-1]
    damping = (
        -signed(jnp.where(lone, 1 / jnp.maximum(slacks[:, : x.size], units[None]), 0)) / _DAMPING_DISTANCE
    )
    if not structure.exact:
        at = at._replace(hessian=lbfgs.empty(objective / units**2))
    return iterate._replace(
        derivatives=at,
        multipliers=jnp.where(iterate.is_equality, iterate.multipliers, duals[1, x.size :]),
        barrier=Barrier(present=present, slacks=slacks, duals=duals, mu=mu, damping=damping),
        scales=Scales(first=objective, objective=objective, constraints=constraints),
    )


def has_stale_scales(structure: Structure, iterate: Iterate) -> Array:
    """Whether a constraint's scale is far less here than at the start, which leaves it too soft to be met."""
    scales = _constraint_scales(structure, iterate, iterate.units)
    return jnp.any(_STALE * scales < iterate.scales.constraints)


def _constraint_scales(structure: Structure, iterate: Iterate, units: Array) -> Array:
    squares = jax.tree.map(jnp.square, iterate.derivatives.jacobian)
    lengths = jnp.sqrt(times(structure, squares, units**2))
    return kkt.finite_scale(jnp.maximum(lengths, _FLAT * jnp.abs(iterate.values[1:])))


def _push(iterate: Iterate) -> Array:
    return jnp.where(iterate.is_warm, _WARM_PUSH, _COLD_PUSH).astype(iterate.lower.dtype)

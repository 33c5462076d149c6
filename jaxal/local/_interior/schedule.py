"""How far a point is from a solution, and the barrier parameter and width of kinks that its step aims at.

Everything is measured in units of the objective, so no scaling of variables or constraints matters. μ is

    lowered   when the step promises little more than the barrier itself costs (Fiacco and McCormick, 1968);
    raised    after a short step, when a violation worth far more than μ drives the point into its bounds.

Smoothed kinks are narrowed, together with μ, once the problem is solved for their width and the barrier costs
less than they do. They are also narrowed when it is their smoothing that makes the problem infeasible.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxal._derivatives.jacobians import stacked
from jaxal._run import kkt
from jaxal.local._interior.iterate import Iterate, violation
from jaxal.local._interior.structure import Structure

_CENTRED = 10  # μ is lowered once the step promises at most this many times the barrier's cost,
_SETTLED = 0.01  # and at most this share of the kinks' cost
_BARRIER_DECAY = 0.1  # by at least this factor, and superlinearly near the end
_SMOOTHING_DECAY = 0.2
_LAST_BARRIER = 0.1  # μ ends where the barrier costs this share of the tolerance
_RAISED_BARRIER = 0.03  # the share of the violation's worth that the barrier's cost is raised to
_KINK_TOLERANCE = 100  # times the usual: narrower kinks would be lost in the rounding of their arguments


class Gap(NamedTuple):
    """What separates the objective from that of a solution."""

    error: Array  # what the Newton step promises, and `owed`
    owed: Array  # what the violation is worth
    complementarity: Array  # what the barrier costs
    of_kinks: Array  # what the smoothing of kinks costs
    violation: Array  # θ
    size: Array  # what all these are measured against
    noise: Array  # the Lagrangian's rounding error
    tolerance: Array

    @property
    def remaining(self) -> Array:
        """All that the objective could still change by."""
        return self.error + self.complementarity + self.of_kinks


def gap(
    structure: Structure, iterate: Iterate, r: Array, rounding: Array, multipliers: Array, slope: Array
) -> Gap:
    """The gap, from the residuals `r` and a step's new `multipliers` and Lagrangian `slope`."""
    fun, prices, dtype = iterate.values[0], jnp.abs(iterate.multipliers), r.dtype
    size = kkt.objective_size(fun, iterate.scales.first)
    noise = kkt.noise(fun, prices @ rounding)
    # A feasible set with no interior cannot give the margin that the constraints are aimed inside.
    owed = jnp.abs(multipliers) @ jnp.maximum(jnp.abs(r) - 2 * kkt.margin(dtype) * rounding, 0)
    of_kinks, tolerance = jnp.zeros_like(fun), kkt.accuracy(dtype) * size
    if structure.is_smoothed:
        errors = jnp.abs(iterate.values - stacked(iterate.point.values))
        of_kinks = errors[0] + prices @ errors[1:]
        tolerance = jnp.minimum(_KINK_TOLERANCE * tolerance, kkt.resolution(size) / 2)
    return Gap(
        error=jnp.abs(slope) + owed,
        owed=owed,
        complementarity=jnp.sum(iterate.barrier.slacks * iterate.barrier.duals),
        of_kinks=of_kinks,
        violation=violation(iterate, r),
        size=size,
        noise=noise,
        tolerance=tolerance + noise,
    )


def choose(structure: Structure, iterate: Iterate, gap: Gap) -> tuple[Array, Array]:
    """The μ and the width for the next step."""
    bounds = jnp.maximum(jnp.sum(iterate.barrier.present), 1).astype(gap.size.dtype)
    cost, is_too_smooth = iterate.barrier.mu * bounds, gap.of_kinks > gap.tolerance / 2
    allowed = jnp.minimum(_CENTRED * cost, jnp.where(is_too_smooth, _SETTLED * gap.of_kinks, jnp.inf))
    is_centred = gap.error <= jnp.maximum(allowed, gap.tolerance)

    decay = jnp.minimum(_BARRIER_DECAY, jnp.sqrt(cost / gap.size))
    lowered = jnp.maximum(decay * cost, _LAST_BARRIER * jnp.maximum(gap.tolerance, gap.of_kinks))
    raised = jnp.maximum(cost, jnp.where(iterate.progress.was_short, _RAISED_BARRIER * gap.owed, 0))
    width = jnp.minimum(iterate.safeguards.next_smoothing, iterate.smoothing)
    if structure.is_smoothed:
        is_settled = is_centred & (cost <= jnp.maximum(gap.of_kinks, gap.tolerance))
        is_settled &= is_too_smooth | ~iterate.point.feasible
        lowered = jnp.where(
            is_settled, jnp.maximum(_SMOOTHING_DECAY * cost, _LAST_BARRIER * gap.tolerance), lowered
        )
        excess = violation(iterate, iterate.values[1:] - stacked(iterate.point.values)[1:])
        is_cause = (iterate.progress.blocked > 0) & (excess > gap.violation / 2)
        narrower = jnp.maximum(_SMOOTHING_DECAY * iterate.smoothing, jnp.finfo(width.dtype).eps ** 2)
        width = jnp.where(is_settled | is_cause, narrower, width)
    return jnp.where(is_centred, lowered, raised) / bounds, width

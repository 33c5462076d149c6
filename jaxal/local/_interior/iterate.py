"""What one step of the interior-point search hands to the next.

The unknowns are v = (x, w), where w stands for the constraints' values. Arrays of shape (2, n + m) have a
row for the lower bounds of v and one for the upper. Where there is no such bound, the slack is 1 and the dual
is 0. Slacks are carried beside x, since a difference would round them to 0 near a large bound.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxal._run.evaluation import Point
from jaxal.local._interior.derivatives import Derivatives


class Barrier(NamedTuple):
    """The bounds of v."""

    present: Array  # none for a fixed variable, nor for an equality whose band is closed
    slacks: Array  # s, the distance to each
    duals: Array  # z
    mu: Array
    damping: Array  # times μ, a slope on x against the push of a lone bound


class Scales(NamedTuple):
    """The sizes that make the method independent of the user's units."""

    first: Array  # of the objective's change over the variables' units, at the start
    objective: Array  # the same of late
    constraints: Array  # of each one's change likewise, at the start


class Safeguards(NamedTuple):
    """What keeps a step useful far from a solution."""

    convexity: Array  # δ: this share of the Hessian's diagonal is added to it
    last_convexity: Array  # the last δ that a failed factorisation led to
    softness: Array  # κ: how far a step may miss the linearised constraints
    funnel: Array  # the largest scaled violation that a step for the Lagrangian may lead to
    majorisation: Array  # at 1 the quadratic model is never below a smoothed kink; see `smoothing`
    next_smoothing: Array  # the width of the kinks that steps aim at


class Step(NamedTuple):
    """A Newton step, and what its line search needs."""

    x: Array
    slacks: Array
    duals: Array
    multipliers: Array
    smoothing: Array
    length: Array  # of the next trial; 0 asks for a new step
    dual_length: Array
    high: Array  # the upper bound of each w; that of an equality's lower bound is its negative
    compliance: Array  # for each constraint, the miss for a unit change of its multiplier
    penalty_slope: Array  # of the augmented Lagrangian along the step
    lagrangian_slope: Array
    noise: Array  # the rounding error of the Lagrangian
    rounding: Array  # that of each constraint


class Progress(NamedTuple):
    """How a solve stands."""

    iteration: Array  # accepted points
    trials: Array  # rejected ones in this line search
    was_short: Array  # whether the last step was cut to a small part of its length
    failures: Array  # successive line searches that found nothing
    least_violation: Array
    blocked: Array  # steps since that last fell that could not hope to remove the violation
    stalls: Array  # successive iterations with nothing left to gain
    nearly_solved: Array  # whether the objective and the multipliers are roughly those of a solution
    optimal: Array  # whether the KKT conditions hold


class Retry(NamedTuple):
    """What the failures of a solve have led to."""

    number: Array  # of times that it has begun again
    is_strict: Array  # whether it aims at the constraints themselves, whatever the task allows


class Iterate(NamedTuple):
    """A point, and the step that is planned from it."""

    point: Point
    values: Array  # the objective and the constraints there, with their kinks smoothed
    smoothing: Array  # the width over which they are
    lower: Array  # the bounds of x in this solve
    upper: Array
    is_warm: Array  # whether it began near a solution
    retry: Retry | None  # None for a small problem, whose program should be quick to compile
    multipliers: Array  # y
    derivatives: Derivatives
    barrier: Barrier
    scales: Scales
    safeguards: Safeguards
    step: Step
    progress: Progress

    @property
    def free(self) -> Array:
        """The variables that may move."""
        return self.lower < self.upper

    @property
    def units(self) -> Array:
        """Each variable's size: its value, or 1 if that is less, but at most the width of its bounds."""
        size = jnp.minimum(jnp.maximum(jnp.abs(self.point.x), 1), self.upper - self.lower)
        return jnp.where(self.free, size, 1)

    @property
    def is_equality(self) -> Array:
        """A mask of the equalities among the constraints."""
        return jnp.arange(self.multipliers.size) >= self.point.ineq.size


def signed(pair: Array) -> Array:
    """The force on v of a number for each lower bound and each upper: the upper less the lower."""
    return pair[1] - pair[0]


def residual(iterate: Iterate, values: Array, slacks: Array, high: Array) -> Array:
    """c - w for these `values` and `slacks`. w is read from its nearer bound, and is 0 if it has none."""
    size = iterate.lower.size
    (has_lower, has_upper), (above, below) = iterate.barrier.present[:, size:], slacks[:, size:]
    w = jnp.where(has_lower & (above < below), above - high, jnp.where(has_upper, high - below, 0))
    return values[1:] - w


def violation(iterate: Iterate, residuals: Array) -> Array:
    """θ, the length of the scaled residuals."""
    return jnp.linalg.norm(residuals / iterate.scales.constraints)

"""What one iteration hands to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxal.local._newton.rows import Rows

# The stages of a search. It is stuck if it has failed on a slope that leads down to the run's best point.
SEARCHING, LANDING, OPTIMAL, ENDED, STUCK = range(5)

# A large barrier smooths small optima away, a weak penalty follows the objective through infeasible ground,
# and little damping leaps out of the start's basin. So each search draws all three, log-uniformly.
_FIRST_BARRIERS = 3e-4, 0.1
_FIRST_PENALTIES = 1.0, 100.0
_FIRST_DAMPINGS = 1.0, 100.0
_PUSH = 0.01  # a start keeps this share of its barrier from the bounds, in scaled variables


class Dive(NamedTuple):
    """How a search rounds the variables with a grid."""

    leans: Array  # what it adds to each before it rounds
    floor: Array  # the least μ while any is free, in units of the first |∇f|
    infeasible: Array  # barrier problems in a row that have ended so


class Iterate(NamedTuple):
    """Each search's point and parameters. In a new search μ and the damping are in units of |∇f|."""

    x: Array
    lower: Array  # the bounds, which are finite, and those that were put at discontinuities or by rounding
    upper: Array
    rejected: Array  # the latest trial at which the objective jumped; NaN if none
    duals: Array  # each row's multiplier
    caps: Array  # and the most that it may be
    mu: Array
    penalty: Array  # the least cap, in units of |∇f| / |∇c|
    damping: Array  # the curvature that is added in every scaled variable, as by Levenberg and Marquardt
    shift: Array  # the share of its row's absolute sum by which each diagonal entry of the Hessian is raised
    first_slope: Array  # the scaled |∇f| where the search began
    stage: Array
    iteration: Array
    age: Array  # iterations since μ and the caps were last due to change
    failures: Array  # line searches that found no step
    trials: Array  # the evaluations of the line searches that the run has not yet counted
    dive: Dive | None = None  # None without grids
    majorisation: Array | None = None  # of smoothed kinks; see `smoothing`

    @property
    def is_live(self) -> Array:
        return self.stage < OPTIMAL


def _drawn(ends: tuple[float, float], draw: Array) -> Array:
    return ends[0] * (ends[1] / ends[0]) ** draw[None]


def first_barrier(draws: Array) -> Array:
    """The μ that `first_iterate` makes of its draws."""
    return _drawn(_FIRST_BARRIERS, draws[0])


def first_iterate(
    rows: Rows, x: Array, lower: Array, upper: Array, scales: Array, multipliers: Array, draws: Array
) -> Iterate:
    """The iterates before `x` is evaluated. `draws` from 0 to 1 choose barrier, penalty and damping."""
    mu = first_barrier(draws)
    penalty, damping = _drawn(_FIRST_PENALTIES, draws[1]), _drawn(_FIRST_DAMPINGS, draws[2])
    push = jnp.maximum(_PUSH * mu * scales, 2 * jnp.finfo(x.dtype).eps * jnp.abs(x))
    push = jnp.minimum(push, (upper - lower) / 2)
    duals, zero = jnp.maximum(rows.spread(multipliers), 0), jnp.zeros_like(mu)
    count = jnp.zeros(mu.shape, jnp.int32)
    return Iterate(
        x=jnp.clip(x, lower + push, upper - push),
        lower=jnp.broadcast_to(lower, x.shape),
        upper=jnp.broadcast_to(upper, x.shape),
        rejected=jnp.full_like(x, jnp.nan),
        duals=duals,
        caps=jnp.ones_like(duals),
        mu=mu,
        penalty=penalty,
        damping=damping,
        shift=zero,
        first_slope=zero,
        stage=count + SEARCHING,
        iteration=count,
        age=count,
        failures=count,
        trials=count,
    )

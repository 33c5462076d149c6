"""What one iteration of SQP hands to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxal._run import kkt
from jaxal._run.evaluation import Point
from jaxal._run.search import Search
from jaxal.local._sqp.subproblem import Step, constraints, zero_step

LARGEST_PENALTY = 1e6  # once past this the penalty stops growing, and the problem counts as infeasible


class Progress(NamedTuple):
    """How a solve stands."""

    penalty: Array  # the cap on each multiplier, in units of |∇f| / |∇c|
    margin: Array  # how many rounding errors inside its band each constraint is aimed
    predicted_reduction: Array  # of the penalty function, by the planned step
    noise: Array  # the rounding error of that function
    nearly_feasible: Array  # whether the point is in the bands, or one short step from them
    failures: Array  # a weighted count of failed line searches, and of optima just outside the bands
    stalls: Array  # successive iterations that could not beat the run's best, or not lower the violation
    jumps: Array  # successive line searches that met a discontinuity
    iteration: Array
    landings: Array  # iterations that have only sought the bands; see `termination`
    optimal: Array  # whether the KKT conditions hold


class Iterate(NamedTuple):
    """A point, and the step that is planned from it."""

    point: Point
    free: Array  # the variables that the search may move
    factor: Array  # Z, where Z Zᵀ estimates the inverse Hessian of the Lagrangian
    step: Step
    progress: Progress
    may_restore: Array  # whether this search turns to restoration if the run has no feasible point
    restoration: Array  # the share by which it then aims to lower the run's least violation; else 0
    first_slope: Array  # the scaled |∇f| where the search began, or before a polish the search before it
    is_new: Array  # whether the search has made no iteration


def first_iterate(x: Array, *, free: Array, penalty: Array, may_restore: Array, search: Search) -> Iterate:
    """The iterate before `x` is evaluated. Its step is zero, so the first line search evaluates `x`."""
    space, zero = search.space, jnp.zeros_like(penalty)
    point = search._task.blank(space.clip(x))
    return Iterate(
        point=point,
        free=free,
        factor=jnp.zeros((space.size, space.size), space.dtype),
        step=zero_step(space, constraints(point).size),
        progress=_no_progress(penalty, constraints(point)),
        may_restore=may_restore,
        restoration=zero,
        first_slope=zero,
        is_new=jnp.array(True),
    )


def restart_in_box(iterate: Iterate, lower: Array, upper: Array) -> Iterate:
    """Begin a solve in another box. The Hessian stays, and bounds that were put at discontinuities go."""
    step = iterate.step._replace(region=iterate.step.region._replace(lower=lower, upper=upper))
    # Near a feasible point a weak penalty would only delay the proof that the box has none.
    penalty = jnp.full_like(iterate.progress.penalty, LARGEST_PENALTY)
    return iterate._replace(step=step, progress=_no_progress(penalty, step.weights))


def is_nearly_feasible(iterate: Iterate) -> Array:
    """Whether this solve has a point that is feasible, or about to be."""
    return (iterate.point.feasible | iterate.progress.nearly_feasible) & (iterate.progress.iteration > 0)


def _no_progress(penalty: Array, each: Array) -> Progress:
    zero, count = jnp.zeros_like(penalty), jnp.int32(0)
    return Progress(
        penalty=penalty,
        margin=jnp.full_like(each, kkt.margin(zero.dtype)),
        predicted_reduction=zero,
        noise=zero,
        nearly_feasible=jnp.array(False),
        failures=count,
        stalls=count,
        jumps=count,
        iteration=count,
        landings=count,
        optimal=jnp.array(False),
    )

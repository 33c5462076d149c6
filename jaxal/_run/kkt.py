"""What all searches on derivatives share: their bands, their measures of size and noise, and their tests.

A point passes the KKT test if it is feasible, if its step promises no more than the `resolution` (which
covers complementarity), and if the gradient of its Lagrangian `is_stationary`. The multipliers have the right
signs by construction. "First slope" is |∇f| in scaled variables where a search began.

The constants were set by trial on the suites of docs/performance.md. Powers of eps serve float32 too.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxal._run.evaluation import Task

ARMIJO = 1e-4  # the share of its promise that a step must keep: the textbook's value
BAND_INSET = 1e-6  # the share of a tolerance that is left unused, beside the margin for rounding

_OBJECTIVE_ROUNDINGS = 4  # the rounding errors in a difference of two objectives
_ACCURACY_POWER = 0.7  # eps to this power is 1e-11 in float64
_MARGIN_POWER = -0.15  # about 200: terms that cancel inside the model round by more than its Jacobian shows
_STATIONARY_POWER = 0.25  # 1e-4: the gradient where the objective is resolved to √eps
_OBJECTIVE_FLOOR = 0.01  # of the first slope, or of 1 if that is less: f may be 0 at the optimum
_LEAST_MAGNITUDE = 1e-3  # of its scale: a variable at 0 still rounds, as the sum x + d
_DOMINATED = 1e-3  # a solve cannot catch up if what remains is this share of its gap


# Sizes and noise.


def scale(norm: Array) -> Array:
    """A gradient's `norm` as a scale: 1 if it vanishes."""
    return jnp.where(norm > jnp.finfo(norm.dtype).tiny ** 0.5, norm, 1)


def finite_scale(norm: Array) -> Array:
    """The same for one that lasts a whole solve, and so is 1 too if it has overflowed."""
    return jnp.where(norm < jnp.inf, scale(norm), 1)


def objective_size(fun: Array | float, first_slope: Array) -> Array:
    """What changes of the objective are measured against."""
    return jnp.abs(fun) + _OBJECTIVE_FLOOR * jnp.minimum(first_slope, 1)


def accuracy(dtype: Any) -> float:
    """The share of `objective_size` to which a solve converges."""
    return jnp.finfo(dtype).eps ** _ACCURACY_POWER


def resolution(size: Array) -> Array:
    """The least difference between two solves' objectives that means anything."""
    return jnp.finfo(size.dtype).eps ** 0.5 * size


def rounding(magnitudes_times: Callable[[Array], Array], x: Array, scales: Array, c: Array) -> Array:
    """Each constraint's rounding error, given the product with the absolute values of their Jacobian."""
    return jnp.finfo(x.dtype).eps * (magnitudes_times(jnp.abs(x) + _LEAST_MAGNITUDE * scales) + jnp.abs(c))


def noise(fun: Array, priced_rounding: Array) -> Array:
    """The rounding error in a difference of two merits. Each adds the constraints to `fun`, at some price."""
    return _OBJECTIVE_ROUNDINGS * jnp.finfo(fun.dtype).eps * jnp.abs(fun) + 2 * priced_rounding


# Bands.


def tolerances(task: Task, is_equality: Any) -> Array:
    """The violation of each constraint that still counts as feasible."""
    return jnp.where(is_equality, task.eq_tol, task.ineq_tol)


def aims(task: Task, is_equality: Any) -> Array:
    """That which an answer should keep to."""
    return jnp.where(is_equality, task.eq_aim, task.ineq_aim)


def margin(dtype: Any) -> float:
    """How many rounding errors inside its limit a constraint is aimed, so that it holds if recomputed."""
    return jnp.finfo(dtype).eps ** _MARGIN_POWER


def band_top(aim: Array, inset: Array, is_equality: Any, least: Array | float = 0) -> Array:
    """The upper end of each band, an `inset` inside its `aim`. An equality's is no less than `least`."""
    high = aim - BAND_INSET * aim - inset
    return jnp.where(is_equality, jnp.maximum(high, least), high)


def attainable(aim: Array, inset: Array, is_tight: Any, tolerance: Array) -> Array:
    """The violation that counts as meeting each `aim`. With no room inside, 0 is met only to rounding."""
    return jnp.where(is_tight, jnp.minimum(jnp.maximum(aim, inset), tolerance), aim)


# Tests.


def is_dominated(remaining: Array, gap: Array, resolution: Array | float) -> Array:
    """Whether a solve that is a `gap` behind another point, with so much `remaining`, cannot beat it."""
    return (gap > -resolution) & (remaining <= jnp.maximum(_DOMINATED * gap, resolution))


def is_stationary(force: Array, gradient: Array, scales: Array, fun: Array, first_slope: Array) -> Array:
    """Whether the Lagrangian's gradient, `force`, is negligible beside the objective and its `gradient`."""
    eps = jnp.finfo(force.dtype).eps
    # At an optimum of 0 with nothing active, only the first slope tells what large units are.
    size = (
        jnp.abs(fun)
        + jnp.linalg.norm(gradient * scales)
        + jnp.minimum(first_slope, 1)
        + eps**0.5 * first_slope
    )
    return jnp.max(jnp.abs(force) * scales) <= eps**_STATIONARY_POWER * size

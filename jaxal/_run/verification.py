"""The check of a run's answer, and its preference for a point that meets the constraints exactly.

A run's best point is the feasible one of least objective, so it uses up the tolerances. Under the default
ones the user wants the constraints themselves. A point is then *charged* for what it gains by breaking them:

    charge = Σ (2 |λ_i| + a little) e_i,

where e_i is |h| for an equality, and the whole tolerance for an inequality that is above 0 at all. Of two
points the one with the lower objective plus charge is preferred. With tolerances that the user gave, no point
is charged.

When a local search ends, its `Certificate` is kept if its point is *level* with the best: no worse, charges
included, than a solve can resolve. The answer is verified while a point that passed the KKT test is level.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxal._base.pytree import namespace, select
from jaxal._run.evaluation import Point, Task
from jaxal._run.local import Certificate
from jaxal._run.protocols import Multipliers

_EXACT_PENALTY = 2  # above 1, so that the charge exceeds the gain
_LEAST_PRICE = 1e-2  # of |f|, for a constraint whose multiplier is 0: the default tolerance then costs 1e-8
_NEAR = (
    1e-3  # in scaled variables or objective: so near the best point, a search's own multipliers hold there
)
_ROUNDED_OFF = 1e-10  # a violation of this share of the largest variable is its rounding


class Verified(NamedTuple):
    """The preferred end of a local search among those level with the best point, and what they showed."""

    certificate: Certificate
    multipliers: Multipliers
    polished: Array  # the best objective when it was last polished
    diverged: Array  # whether a search has followed a falling objective so far that the constraints round off


def nothing(blank: Point) -> Verified:
    """The record of a run in which no search has ended."""
    no = jnp.array(False)
    certificate = Certificate(point=blank, size=jnp.zeros_like(blank.fun), optimal=no, is_aimed=no)
    multipliers = Multipliers(ineq=blank.ineq, eq=blank.eq)
    return Verified(certificate=certificate, multipliers=multipliers, polished=blank.fun, diverged=no)


def charge(points: Point, multipliers: Multipliers, exact: Any, ineq_tol: Any) -> Any:
    """The charge of one point or many. `exact` says whether inequalities, and equalities, are charged."""
    xp = namespace(points, multipliers, exact, ineq_tol)
    fun = xp.where(points.feasible, abs(points.fun), 0)[..., None]
    least = _LEAST_PRICE * fun + np.finfo(fun.dtype).tiny ** 0.5
    excesses = (points.ineq > 0) * ineq_tol * exact[0], abs(points.eq) * exact[1]
    return sum(
        xp.sum((_EXACT_PENALTY * xp.broadcast_to(abs(price), excess.shape) + least) * excess, axis=-1)
        for price, excess in zip(multipliers, excesses, strict=True)
    )


def _handicap(point: Point, other: Point, multipliers: Multipliers, task: Task) -> Array:
    """How much worse a `point` is than the `other`, charges included; infinite if it is not feasible."""
    ours, theirs = (charge(each, multipliers, task.exact, task.ineq_tol) for each in (point, other))
    return jnp.where(point.feasible, (point.fun - other.fun) + (ours - theirs), jnp.inf)


def _is_level(certificate: Certificate, multipliers: Multipliers, best: Point, task: Task) -> Array:
    resolution = jnp.finfo(best.fun.dtype).eps ** 0.5 * certificate.size
    return certificate.point.feasible & (_handicap(certificate.point, best, multipliers, task) <= resolution)


def record(
    old: Verified, new: Certificate, own: Multipliers, at_best: Multipliers, best: Point, task: Task
) -> Verified:
    """Take in the end of a search, with its `own` multipliers. `at_best` are those at `best`, or NaN."""
    point, space = new.point, task.space
    # A degenerate point has huge multipliers, by which any gap to the best point would be explained away.
    is_near = jnp.all(jnp.abs(point.x - best.x) <= _NEAR * space._scales(best.x))
    is_near |= (point.fun - best.fun <= _NEAR * new.size) | jnp.isnan(jnp.sum(jnp.concatenate(at_best)))
    prices = select(new.optimal & is_near, own, jax.tree.map(jnp.nan_to_num, at_best))
    counts = _is_level(new, prices, best, task) & jnp.all(space.project(point.x) == point.x)
    stands = _is_level(old.certificate, old.multipliers, best, task)
    replaces = counts & (~stands | (_handicap(point, old.certificate.point, prices, task) < 0))

    passed, passed_before = counts & new.optimal, stands & old.certificate.optimal
    is_exact = charge(point, prices, task.exact, task.ineq_tol) == 0
    certificate = select(replaces, new, old.certificate)._replace(
        optimal=passed | passed_before,
        is_aimed=(passed & (new.is_aimed | is_exact)) | (passed_before & old.certificate.is_aimed),
    )
    multipliers = select(replaces & ~passed_before, prices, old.multipliers)
    diverged = best.feasible & (point.fun < jnp.minimum(best.fun, 0)) & space._has_diverged(point.x)
    return old._replace(
        certificate=certificate,
        multipliers=select(passed & (replaces | ~passed_before), own, multipliers),
        diverged=old.diverged | (diverged & (point.violation <= _ROUNDED_OFF * jnp.max(jnp.abs(point.x)))),
    )


def is_verified(verified: Verified, best: Point, task: Task) -> Array:
    """Whether the KKT conditions were found to hold at a point that is level with `best`."""
    return verified.certificate.optimal & _is_level(verified.certificate, verified.multipliers, best, task)


def needs_polish(verified: Verified, best: Point, task: Task) -> Array:
    """Whether `best` is new since the last polish, and no search has yet ended on target beside it."""
    is_new = best.fun + jnp.finfo(best.fun.dtype).eps ** 0.5 * jnp.abs(best.fun) < verified.polished
    return best.feasible & is_new & ~(is_verified(verified, best, task) & verified.certificate.is_aimed)


def answer(verified: Verified, best: Point, task: Task) -> Point:
    """`best`, or the recorded point if that is preferred."""
    point = verified.certificate.point
    return select(_handicap(point, best, verified.multipliers, task) < 0, point, best)

"""The check of a run's answer, and its preference for a point that meets the constraints exactly.

A run's best point is the feasible one of least objective, so it uses up the tolerances. Under the default
ones the user wants the constraints themselves. A point is then *charged* for what it gains by breaking them:

    charge = Σ (2 |λ_i| + a little) e_i,

where e_i is |h| for an equality, and the whole tolerance for an inequality that is above 0 at all. Of two
points the one with the lower objective plus charge is preferred. With tolerances that the user gave, no point
is charged.

When a local search ends, its `Certificate` is kept if its point is *level* with the best: no worse, charges
included, than a solve can resolve. It stays so until the best objective falls, for the best point may move to
another optimum of the same value, where other constraints bind and the multipliers say nothing. The answer is
verified while a point that passed the KKT test is level.

Multipliers can price the tolerance too low, as those of one side of a kink do. So a point that breaks the
constraints far less than another is also preferred if it is only a little worse.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxal._base.pytree import namespace, select
from jaxal._run import kkt
from jaxal._run.evaluation import Point, Task
from jaxal._run.local import Certificate, Solution
from jaxal._run.protocols import Multipliers

_EXACT_PENALTY = 2  # above 1, so that the charge exceeds the gain
_LEAST_PRICE = 1e-2  # of |f|, for a constraint whose multiplier is 0: the default tolerance then costs 1e-8
_NEAR = 1e-3  # in scaled variables or objective: so near the best point, a search's multipliers hold there
_FAR_LESS = 0.01  # of another violation, or of the tolerance
_ONE_SIDED = 4  # the factor by which the multipliers of one side of a kink may fall short of the true ones
_A_LITTLE = 1e-5  # of the objective's size: a tenth of the difference at which runs disagree
_TANGENT_FALL = 0.9  # of the gap: on a linear piece a tangent falls by all of it, but for rounding
_ROUNDED_OFF = 1e-10  # a violation of this share of the largest variable is its rounding


class Verified(NamedTuple):
    """The preferred end of a local search among those level with the best point, and what they showed."""

    certificate: Certificate
    multipliers: Multipliers
    beside: Array  # the best objective when the certificate was kept; infinite if that was clearly better
    polished: Array  # the best objective when it was last polished
    diverged: Array  # whether a search has followed a falling objective so far that the constraints round off


def nothing(blank: Point) -> Verified:
    """The record of a run in which no search has ended."""
    no = jnp.array(False)
    certificate = Certificate(point=blank, size=jnp.zeros_like(blank.fun), optimal=no, is_aimed=no)
    multipliers = Multipliers(ineq=blank.ineq, eq=blank.eq)
    return Verified(
        certificate=certificate, multipliers=multipliers, beside=blank.fun, polished=blank.fun, diverged=no
    )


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


def surcharge(points: Point, exact: Any, ineq_tol: Any) -> Any:
    """By how much more one run's answer must beat another's, if it uses the inequalities' tolerance."""
    is_using = points.feasible & exact[0] & (points.ineq > _FAR_LESS * ineq_tol).any(axis=-1)
    return _A_LITTLE * abs(namespace(points, exact, ineq_tol).where(is_using, points.fun, 0))


def _handicap(point: Point, other: Point, multipliers: Multipliers, task: Task) -> Array:
    """How much worse a `point` is than the `other`, charges included; infinite if it is not feasible."""
    ours, theirs = (charge(each, multipliers, task.exact, task.ineq_tol) for each in (point, other))
    # With no interior even the most exact point is above 0 by rounding.
    ours = jnp.where(_is_more_exact(point, other, task), 0, ours)
    return jnp.where(point.feasible, (point.fun - other.fun) + (ours - theirs), jnp.inf)


def _is_more_exact(point: Point, other: Point, task: Task) -> Array:
    """Whether a `point` misses the task's aims by far less than the `other` does."""

    def miss(point: Point) -> Array:
        off = jnp.abs(point.eq) - jnp.maximum(task.eq_aim, _FAR_LESS * task.eq_tol)
        return jnp.max(jnp.concatenate([point.ineq - task.ineq_aim, off]), initial=0)

    return miss(point) < _FAR_LESS * miss(other)


def _is_preferred(point: Point, other: Point, multipliers: Multipliers, task: Task) -> Array:
    """Whether a `point` is the better of two that are level."""
    is_lower = _handicap(point, other, multipliers, task) < 0
    return _is_more_exact(point, other, task) | (is_lower & ~_is_more_exact(other, point, task))


def _has_fallen(best: Point, since: Array) -> Array:
    """Whether the best objective is clearly below an earlier one."""
    return best.fun + min(jnp.finfo(since.dtype).eps ** 0.5, _A_LITTLE) * jnp.abs(best.fun) < since


def _is_within(verified: Verified, share: float, best: Point, task: Task) -> Array:
    """Whether the recorded point is worse than the `best` by at most this `share` of the objective's size."""
    point, size = verified.certificate.point, verified.certificate.size
    is_within = _handicap(point, best, verified.multipliers, task) <= share * size
    return point.feasible & (is_within | ~_has_fallen(best, verified.beside))


def _is_level(verified: Verified, best: Point, task: Task) -> Array:
    return _is_within(verified, jnp.finfo(best.fun.dtype).eps ** 0.5, best, task)


def record(
    old: Verified, new: Certificate, own: Multipliers, at_best: Multipliers, best: Point, task: Task
) -> Verified:
    """Take in the end of a search, with its `own` multipliers. `at_best` are those at `best`, or NaN."""
    point, space = new.point, task.space
    # A degenerate point has huge multipliers, by which any gap to the best point would be explained away.
    is_near = jnp.all(jnp.abs(point.x - best.x) <= _NEAR * space._scales(best.x))
    is_near |= (point.fun - best.fun <= _NEAR * new.size) | jnp.isnan(jnp.sum(jnp.concatenate(at_best)))
    doubt = jnp.where(~new.optimal & is_near & _is_more_exact(point, best, task), _ONE_SIDED, 1)
    prices = select(new.optimal & is_near, own, jax.tree.map(lambda m: doubt * jnp.nan_to_num(m), at_best))
    handicap = _handicap(point, best, prices, task)
    is_close = point.feasible & (handicap <= _A_LITTLE * new.size)
    counts = point.feasible & (handicap <= kkt.resolution(new.size))
    counts |= is_close & ~new.optimal & _is_more_exact(point, best, task)
    counts &= jnp.all(space.project(point.x) == point.x)
    stands = _is_level(old, best, task)
    replaces = counts & (~stands | _is_preferred(point, old.certificate.point, prices, task))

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
        beside=jnp.where(replaces, jnp.where(is_close, best.fun, jnp.inf), old.beside),
        multipliers=select(passed & (replaces | ~passed_before), own, multipliers),
        diverged=old.diverged | (diverged & (point.violation <= _ROUNDED_OFF * jnp.max(jnp.abs(point.x)))),
    )


def is_verified(verified: Verified, best: Point, task: Task) -> Array:
    """Whether the KKT conditions were found to hold at a point that is level with `best`."""
    return verified.certificate.optimal & _is_level(verified, best, task)


def needs_polish(verified: Verified, best: Point, task: Task) -> Array:
    """Whether `best` is new since the last polish, and no search has yet ended on target beside it."""
    is_settled = is_verified(verified, best, task) & verified.certificate.is_aimed
    is_settled &= ~_is_more_exact(verified.certificate.point, answer(verified, best, task), task)
    return best.feasible & _has_fallen(best, verified.polished) & ~is_settled


def slopes_to(solution: Solution, best: Point) -> Array | bool:
    """Whether a search has ended at no optimum, but on a slope whose tangent leads down to `best`."""
    if solution.certificate is None or solution.gradient is None:
        return False
    point = solution.certificate.point
    # On a convex problem the Lagrangian's tangent passes below every feasible point.
    fall, gap = solution.gradient @ (point.x - best.x), point.fun - best.fun
    slack = jnp.concatenate(solution.multipliers) @ jnp.concatenate([point.ineq, point.eq])
    is_short = (gap > _A_LITTLE * jnp.abs(best.fun)) & (fall >= _TANGENT_FALL * gap + slack)
    # If it is the best point itself, the finisher is yet to find where its slope leads.
    return best.feasible & ~solution.certificate.optimal & (is_short | (gap == 0))


def answer(verified: Verified, best: Point, task: Task) -> Point:
    """`best`, or the recorded point if that is preferred."""
    point = verified.certificate.point
    is_answer = _is_within(verified, _A_LITTLE, best, task) & _is_preferred(
        point, best, verified.multipliers, task
    )
    return select(is_answer, point, best)

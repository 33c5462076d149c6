"""Whether a solve is over, and what to adjust if it is not.

The measure of optimality is how much the planned step d could still change the penalty function:

    remaining = |∇f·d| + Σ w_i excess_i(c),

which is the test of Powell (1978) with the penalty's weights w in place of the multipliers. A solve ends

    converged   when `remaining` is negligible, and the point is in its bands;
    stalled     when twice in a row it is dominated by the run's best point, or blocked with no remedy left;
    winning     when a rough solution is all that is asked, and it clearly beats the run's best point;
    spent       after too many failures or iterations; or
    broken      when the model or the step is not finite.

A step is *blocked* if the subproblem is elastic and promises almost no reduction: the point is near a
stationary point of the penalty function that is infeasible. The remedy is a larger penalty (Nocedal and
Wright, 2006, chapter 18) and, when that is at its limit, a more modest aim for restoration.

A polish that would end outside its bands, as it does on a kink, first *lands*: it takes the shortest steps to
them, and aims further inside each time. If they are convex and have an interior, that soon gets there.

"Size" is `kkt.objective_size`.
"""

import jax.numpy as jnp
from jax import Array

from jaxal._run import kkt
from jaxal._run.evaluation import Point
from jaxal.local._sqp.iterate import LARGEST_PENALTY, Iterate, Progress
from jaxal.local._sqp.iteration import Linearisation
from jaxal.local._sqp.subproblem import constraints, excess

_MOST_STALLS = 2  # one short step may be an accident of the Hessian
_MOST_LANDINGS = 12  # by then the margin has grown from rounding to far beyond a default tolerance
_MOST_FAILURES = 9  # three failed line searches, or nine optima just outside the bands

# A rough solution may leave this share of its lead over the best point or, if none is feasible, of its size.
_ROUGH_OF_LEAD = 0.3
_ROUGH_OF_SIZE = 3e-3
_ROUGH_ALWAYS = 1e-4  # of its size, however small the lead

_BLOCKED = 0.01  # the predicted reduction, as a share of the weighted violation, that is almost none
_PENALTY_GROWTH = 30
_MARGIN_GROWTH = 8
_RESTORATION_DECAY = 4
_RESTORATION_RANGE = 3  # restoration goes on only within this factor of the run's least violation


def check(
    iterate: Iterate, linear: Linearisation, best: Point, max_iterations: int, *, rough: Array, polish: Array
) -> tuple[Iterate, Array]:
    """The iterate with its counts and parameters updated, and whether the solve is over."""
    point, step, progress = iterate.point, iterate.step, iterate.progress
    size = kkt.objective_size(point.fun, iterate.first_slope)
    violation = step.weights @ excess(constraints(point), step.region)
    reduction = violation - step.weights @ excess(step.linearised, step.region) - linear.objective_change
    remaining = jnp.abs(linear.objective_change) + violation
    best = best._replace(feasible=best.feasible & ~polish)  # a polish has no point to beat
    gap = jnp.where(best.feasible, point.fun - best.fun, -jnp.inf)

    stationary = remaining <= kkt.accuracy(size.dtype) * size + progress.noise
    dominated = progress.nearly_feasible & kkt.is_dominated(remaining, gap, kkt.resolution(size))
    winning = rough & progress.nearly_feasible & _is_winning(remaining, gap, size, best)
    blocked = ~linear.within_tolerance & step.qp.elastic & (reduction <= _BLOCKED * violation)

    before = progress
    iterate, remedied = _unblock(iterate, blocked, best)
    iterate = _aim_further_inside(iterate, stationary & ~linear.within_tolerance & ~step.qp.elastic)
    progress = iterate.progress._replace(
        predicted_reduction=jnp.maximum(reduction, 0),
        stalls=jnp.where((dominated | blocked) & ~remedied, progress.stalls + 1, 0),
        iteration=progress.iteration + 1,
        optimal=point.feasible & linear.is_stationary & (remaining <= kkt.resolution(size) + progress.noise),
    )

    # Once a polish has had to widen its margin, a further step would only give up objective to reach it.
    is_inside = polish & progress.optimal & jnp.any(before.margin > kkt.margin(size.dtype))
    converged = (stationary | is_inside) & linear.within_tolerance
    stalled = progress.stalls >= _MOST_STALLS
    spent = (progress.failures >= _MOST_FAILURES) | (progress.iteration >= max_iterations)
    broken = (point.fun == jnp.inf) | ~jnp.isfinite(reduction)
    over = converged | stalled | winning | spent | broken | (progress.landings > 0)
    lands = polish & over & ~broken & ~linear.within_tolerance & ~step.qp.elastic
    lands &= progress.landings < _MOST_LANDINGS
    return _land(iterate._replace(progress=progress), before, lands), over & ~lands


def _land(iterate: Iterate, before: Progress, lands: Array) -> Iterate:
    """Begin a landing, or go on with one. That keeps the KKT test's verdict from `before`."""
    progress, was_landing = iterate.progress, before.landings > 0
    progress = progress._replace(
        landings=before.landings + lands,
        margin=jnp.where(was_landing, _MARGIN_GROWTH * before.margin, progress.margin),
        optimal=jnp.where(was_landing, before.optimal, progress.optimal),
    )
    # The step that was planned before a landing is not taken.
    d = jnp.where(lands & ~was_landing, 0, iterate.step.d)
    return iterate._replace(step=iterate.step._replace(d=d), progress=progress)


def _is_winning(remaining: Array, gap: Array, size: Array, best: Point) -> Array:
    """Whether the point beats the run's best by much more than can still change."""
    allowed = jnp.where(best.feasible, -_ROUGH_OF_LEAD * gap, _ROUGH_OF_SIZE * size)
    return (gap < 0) & (remaining <= jnp.maximum(allowed, _ROUGH_ALWAYS * size))


def _unblock(iterate: Iterate, blocked: Array, best: Point) -> tuple[Iterate, Array]:
    """If `blocked`, raise the penalty or else ask less of restoration. Also whether either was possible."""
    progress, restoration = iterate.progress, iterate.restoration
    raises = blocked & (progress.penalty < LARGEST_PENALTY)
    eases = blocked & ~raises & (restoration > jnp.finfo(restoration.dtype).eps ** 0.5)
    eases &= iterate.point.violation < _RESTORATION_RANGE * best.violation
    penalty = jnp.where(raises, _PENALTY_GROWTH * progress.penalty, progress.penalty)
    iterate = iterate._replace(
        progress=progress._replace(penalty=penalty),
        restoration=jnp.where(eases, restoration / _RESTORATION_DECAY, restoration),
    )
    return iterate, raises | eases


def _aim_further_inside(iterate: Iterate, missed: Array) -> Iterate:
    """An optimum that `missed` its bands by rounding is a failure. After the first, widen the margin."""
    progress = iterate.progress
    progress = progress._replace(
        margin=jnp.where(missed & (progress.failures > 0), _MARGIN_GROWTH * progress.margin, progress.margin),
        failures=jnp.where(missed, progress.failures + 1, progress.failures),
    )
    return iterate._replace(progress=progress)

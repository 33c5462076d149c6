"""One iteration of a Newton search, as straight-line code.

    1. Take the derivatives, and pose the barrier problem.     `barrier.pose`
    2. Solve for the Newton step.                              `newton.step`
    3. Try several lengths of it at once.                      `line_search.search`
    4. Lower μ if the barrier problem is solved.               `advance`
    5. Test for the end.
    6. Round some variables, if there are grids.               `dive.advance`

A barrier problem is solved if the step promises little more than μ, or if a full step was taken whose terms
of second order are small beside μ. Near a solution every iteration then lowers μ.

Once μ is negligible and the KKT conditions hold, a last step for μ = 0 *lands* on the active constraints and
bounds. A search also ends when it is converging to a point that cannot beat its cutoff, when its caps show it
to be infeasible, and after too many failures or iterations.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxal._run import kkt
from jaxal._run.evaluation import Point
from jaxal.local._newton import dive, kinks, line_search, newton
from jaxal.local._newton.barrier import Barrier, pose
from jaxal.local._newton.iterate import ENDED, LANDING, OPTIMAL, SEARCHING, STUCK, Iterate
from jaxal.local._newton.line_search import KEPT, LENGTHS, Line
from jaxal.local._newton.problem import Problem
from jaxal.local._newton.rows import largest, total, transposed_times

_CENTRED = 3  # times μ, for the decrement
_NEARLY_LINEAR = 30  # times μ, for the terms of second order
_FULL_STEP = 0.9
_OLDEST = 12  # iterations after which a barrier problem counts as solved
_BARRIER_DECAY, _LATE_BARRIER_DECAY = 0.1, 0.01
_LATE = 1e-4  # of the objective's size
_LAST_BARRIER = 0.01  # of the accuracy, since each active row costs μ
_LAST_SMOOTHED = 0.02  # of the resolution: narrower kinks would be lost in the rounding of their operands
_SATURATED = 0.5  # of its cap: μ waits while a violated row pulls so hard, and the cap grows instead

_DAMPING_DECAY, _DAMPING_GROWTH = 0.25, 10  # after a full step, and after a short one
_LEAST_DAMPING = 1e-10  # of |∇f|

_MOST_FAILURES = 4
_TANGENT_FALL = 0.9  # of the gap: on a linear piece a tangent falls by all of it, but for rounding
_LARGEST_CAP = 1e10  # in units of the objective: a constraint that resists so much cannot be met


def advance(
    problem: Problem, iterate: Iterate, cutoff: Array, best: Point | None, max_iterations: int
) -> Iterate:
    """The next iterate. `cutoff` is the objective at a known optimum. Only kinks need the `best` point."""
    rows = problem.rows
    iterate, barrier = pose(problem, iterate)
    step = newton.step(rows, iterate, barrier)
    line = line_search.search(problem, iterate, barrier, step)
    mu, y, size = iterate.mu, iterate.duals, barrier.size

    second_order = jnp.abs(total(step.force * step.d)) + total(jnp.abs(step.v * step.duals))
    is_solved = step.decrement <= _CENTRED * mu + line.noise
    is_solved |= (second_order <= _NEARLY_LINEAR * mu) & (line.reach * line.length > _FULL_STEP)
    is_due = is_solved | (iterate.age + 1 >= _OLDEST)
    pulls = rows.spread(rows.gather(y + step.duals)[0])
    is_saturated = largest((barrier.v > 0) & ~barrier.is_met & (pulls > _SATURATED * iterate.caps))
    last_mu = _LAST_BARRIER * kkt.accuracy(mu.dtype) * size
    if problem.is_smoothed:
        last_mu = _LAST_SMOOTHED * kkt.resolution(size)
    decay = jnp.where(is_solved & (mu < _LATE * size), _LATE_BARRIER_DECAY, _BARRIER_DECAY)

    failures = iterate.failures + (line.length == 0).astype(jnp.int32)
    is_spent = (failures >= _MOST_FAILURES) | (iterate.iteration + 1 >= max_iterations)
    is_converged, is_hopeless = _tests(problem, iterate, barrier, step, line, is_solved, cutoff)
    stage = jnp.where(is_converged & (mu <= 2 * last_mu), jnp.int32(LANDING), jnp.int32(SEARCHING))
    stage = jnp.where(is_hopeless | is_spent, jnp.int32(ENDED), stage)
    if best is not None:
        stage = jnp.where(is_spent & _slopes_to(best, problem, iterate, barrier), jnp.int32(STUCK), stage)

    damping = iterate.damping * jnp.where(line.length < LENGTHS[1], _DAMPING_GROWTH, 1)
    damping = jnp.where(line.length == 1, _DAMPING_DECAY * damping, damping)
    # The barrier leaves each slack row a trace of a multiplier. Of the two, the larger is real.
    is_slack = ~rows.is_equality & (y * barrier.norms / barrier.slope < barrier.slack / barrier.norms)
    landed = jnp.where(
        is_slack | barrier.is_idle,
        0,
        jnp.where(rows.is_equality, y + step.duals, jnp.maximum(y + step.duals, 0)),
    )
    duals = y + jnp.clip(step.duals, -(1 - KEPT) * y, (1 - KEPT) * barrier.headroom)
    next_mu = jnp.where(is_due & ~is_saturated, jnp.maximum(decay * mu, last_mu), mu)
    new = iterate._replace(
        x=line.x,
        rejected=line.rejected,
        duals=jnp.where(iterate.stage == LANDING, landed, duals),
        mu=next_mu,
        damping=jnp.maximum(damping, _LEAST_DAMPING * (barrier.slope + mu)),
        shift=step.shift,
        stage=jnp.where(iterate.stage == LANDING, jnp.int32(OPTIMAL), stage),
        iteration=iterate.iteration + 1,
        age=jnp.where(is_due, 0, iterate.age + 1),
        failures=failures,
        trials=iterate.trials + line.evaluations,
    )
    if iterate.majorisation is not None:
        new = new._replace(majorisation=kinks.next_majorisation(iterate.majorisation, line.length))
    if iterate.dive is None:
        return new
    is_beaten = is_solved & (
        barrier.fun - cutoff > step.decrement + rows.variables * mu + kkt.resolution(size)
    )
    return dive.advance(problem, iterate, barrier, new, is_beaten)


def _slopes_to(best: Point, problem: Problem, iterate: Iterate, barrier: Barrier) -> Array:
    """Whether the Lagrangian's tangent passes below the `best` point, as it does on a convex problem."""
    multipliers, _ = problem.rows.gather(iterate.duals)
    gradient = barrier.gradient + transposed_times(barrier.jacobian, multipliers)
    fall = total(gradient[: best.x.size] * (iterate.x[: best.x.size] - best.x[:, None]))
    gap, slack = barrier.fun - best.fun, total(multipliers * barrier.constraints)
    return best.feasible & (fall >= _TANGENT_FALL * gap + slack)


def _tests(
    problem: Problem,
    iterate: Iterate,
    barrier: Barrier,
    step: newton.Step,
    line: Line,
    is_solved: Array,
    cutoff: Array,
) -> tuple[Array, Array]:
    """Whether the KKT conditions of the barrier problem hold, and whether the search can no longer win."""
    rows, fun, size = problem.rows, barrier.fun, barrier.size
    resolution = kkt.resolution(size) + line.noise
    is_stationary = jax.vmap(kkt.is_stationary, -1)(
        step.force, barrier.gradient, barrier.scales, fun[0], iterate.first_slope[0]
    )
    remaining, gap = step.decrement + rows.variables * iterate.mu, fun - cutoff
    tolerances = kkt.tolerances(problem.task, rows.is_equality)
    is_infeasible = largest(rows.is_elastic & (barrier.v + barrier.limits > tolerances))
    is_dominated = kkt.is_dominated(remaining, gap, resolution)
    caps = jnp.where(rows.is_elastic, iterate.caps * barrier.norms, 0)
    is_broken = largest(~((caps <= _LARGEST_CAP * (barrier.slope + size)) & jnp.isfinite(step.duals + fun)))
    is_broken |= jax.vmap(problem.task.space._has_diverged, 1)(iterate.x)[None]
    is_converged = is_solved & (step.decrement <= resolution) & is_stationary[None]
    return is_converged, (is_solved & ~is_infeasible & is_dominated) | is_broken

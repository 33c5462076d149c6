"""One iteration of SQP (Nocedal and Wright, 2006, chapter 18).

An iterate is a point x together with the step d that its subproblem gave. `advance` goes to the next:

    1. Search along d for a point that lowers the penalty function.          `line_search.backtrack`
    2. If a discontinuity keeps stopping that search, put a bound there.     `discontinuity.bound`
    3. Take the Jacobian at the new point, and the problem's scales from it. `_scales`
    4. Update the Hessian by BFGS, or reset it.                              `_next_factor`
    5. Set the band that each constraint is to reach.                        `_bands`
    6. Solve the subproblem for the next d, and for the multipliers.         `subproblem.solve`

The textbook begins at step 6. Beginning at step 1 lets the first point be evaluated as a step of length
zero, so that the model is compiled no extra time, and lets `termination.check` see the next step. That must
follow, since it sets the reduction that the next line search expects.

Restoration is for a run that has found no feasible point. It is a kind of search, not a phase of one: all
bands are widened to (1 - r) v, where v is the run's least violation and r is `Iterate.restoration`. Each
point that comes nearer lowers v, and so narrows the bands. Thus the search lowers the largest violation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.pytree import select
from jaxal._problem.analysis import is_polynomial
from jaxal._run import kkt
from jaxal._run.evaluation import Ledger, Point
from jaxal._run.search import Search
from jaxal.local._sqp import discontinuity, hessian, line_search, subproblem
from jaxal.local._sqp.iterate import Iterate
from jaxal.local._sqp.line_search import Evaluate, Line
from jaxal.local._sqp.subproblem import Region, Step, constraints, excess, is_equality

_LINE_SEARCH_FAILURE = 3  # what a failed line search adds to `Progress.failures`
_FIRST_RESTORATION = 0.5  # restoration first aims to halve the violation
_NEARLY_FEASIBLE = 1e-4  # the distance to each band, in scaled variables, that counts as one short step
_PINCHED = 30  # a multiplier of so many times |∇f| / |∇c| is held up by other constraints, and not by f

Differentiate = Callable[[Ledger, Point], tuple[Ledger, Array]]


class Linearisation(NamedTuple):
    """What an iteration knows at its point, and the next does not need."""

    jacobian: Array  # ∇f, then a row for each constraint
    objective_change: Array  # ∇f·d, for the planned step
    within_tolerance: Array  # whether all constraints are within theirs, as restoration has widened it
    is_stationary: Array  # whether the Lagrangian is, with the subproblem's multipliers


class _Scales(NamedTuple):
    variables: Array  # 0 for one that may not move
    objective: Array  # |∇f| in the scaled variables; 1 if that vanishes
    constraints: Array  # each |∇c| likewise


class _Bands(NamedTuple):
    tolerance: Array  # what each constraint must meet
    low: Array  # what it is aimed at, a little inside
    high: Array
    rounding: Array  # its rounding error


def advance(
    iterate: Iterate,
    ledger: Ledger,
    evaluate: Evaluate,
    differentiate: Differentiate,
    search: Search,
    *,
    stay: Array,
) -> tuple[Iterate, Linearisation, Ledger]:
    """Take the planned step, and plan the next.

    With `stay` it only plans anew, for a box that has changed. The point may lie outside that box, so a
    solve's first step is taken whatever it costs.
    """
    progress = iterate.progress
    new_solve, new_search = progress.iteration == 0, iterate.is_new

    line = line_search.backtrack(iterate, evaluate, ledger, skip=stay, forced=new_solve)
    point = select(line.accepted, line.point, iterate.point)

    ledger, region, jumps = line.ledger, iterate.step.region, progress.jumps
    if not is_polynomial(search._task.model):  # the bisection compiles the model once more
        ledger, region, jumps = discontinuity.bound(point, line, region, jumps, evaluate)

    ledger, jacobian = differentiate(ledger, point)
    scales = _scales(jacobian, point.x, iterate.free, search)

    factor, reset = _next_factor(iterate, line, jacobian, scales, search, first=new_search, stay=stay)

    restoration = _restoration(iterate, ledger.best, first=new_search)
    bands = _bands(point, jacobian, scales, progress.margin, restoration, ledger.best, search)
    region = region._replace(low=bands.low, high=bands.high)

    step = subproblem.solve(
        point,
        jacobian,
        jnp.where(_fixed_rows(point.x, region, search), 0, factor),
        region,
        search,
        cap=progress.penalty * scales.objective / scales.constraints,
        last=iterate.step,
        reset_weights=reset | new_solve,
        lands=progress.landings > 0,
    )

    c = constraints(point)
    progress = progress._replace(
        noise=kkt.noise(point.fun, step.weights @ bands.rounding),
        nearly_feasible=~step.qp.elastic & jnp.all(excess(c, region) < _NEARLY_FEASIBLE * scales.constraints),
        failures=jnp.where(line.accepted, progress.failures, progress.failures + _LINE_SEARCH_FAILURE),
        jumps=jumps,
        margin=jnp.where(_is_pinched(step, scales, progress.margin * bands.rounding), 0, progress.margin),
    )
    first_slope = jnp.where(
        new_search, jnp.maximum(scales.objective, iterate.first_slope), iterate.first_slope
    )
    iterate = iterate._replace(
        point=point,
        factor=factor,
        step=step,
        progress=progress,
        restoration=restoration,
        first_slope=first_slope,
        is_new=jnp.array(False),
    )
    force = step.lagrangian_gradient + (step.qp.multipliers / step.row_norms)[c.size :]
    linear = Linearisation(
        jacobian=jacobian,
        objective_change=jacobian[0] @ step.d,
        within_tolerance=jnp.all(jnp.where(is_equality(point), jnp.abs(c), c) <= bands.tolerance),
        is_stationary=kkt.is_stationary(force, jacobian[0], scales.variables, point.fun, first_slope),
    )
    return iterate, linear, ledger


def _scales(jacobian: Array, x: Array, free: Array, search: Search) -> _Scales:
    """The sizes that the constants are relative to. A variable's is min(width, 10 max(|x|, 1))."""
    variables = jnp.where(free, search.space._scales(x), 0)
    norms = kkt.scale(jnp.linalg.norm(jacobian * variables[None], axis=1))
    return _Scales(variables=variables, objective=norms[0], constraints=norms[1:])


def _next_factor(
    iterate: Iterate,
    line: Line,
    jacobian: Array,
    scales: _Scales,
    search: Search,
    *,
    first: Array,
    stay: Array,
) -> tuple[Array, Array]:
    """The Hessian's factor after the step of `line`, and whether it was reset.

    A line search that fails casts doubt on the Hessian, unless a discontinuity explains the failure.
    """
    diagonal = hessian.first_diagonal(scales.variables, scales.objective)
    reset = first | ~(line.accepted | line.jump) | hessian.is_overgrown(iterate.factor, diagonal)
    reset |= iterate.progress.landings > 0

    def update() -> Array:
        last, fixed = iterate.step, _fixed_rows(iterate.point.x, iterate.step.region, search)
        s = line.length * last.qp.y + line.length**2 * line.correction
        change = jacobian[0] + last.multipliers @ jacobian[1:] - last.lagrangian_gradient
        factor = hessian.bfgs(jnp.where(fixed, 0, iterate.factor), s, change, line.accepted & ~stay)
        # Fixed rows wait unchanged for a branch that frees them.
        return jnp.where(fixed, iterate.factor, factor)

    def restart() -> Array:
        return jnp.eye(diagonal.size, dtype=diagonal.dtype) * diagonal[None]

    return lax.cond(reset, restart, update), reset


def _fixed_rows(x: Array, region: Region, search: Search) -> Array | bool:
    """The factor's rows for variables that a branch holds at `x`. Each would cost the subproblem a pivot."""
    return ((region.lower == region.upper) & (x == region.lower))[:, None] if search.space.has_grid else False


def _restoration(iterate: Iterate, best: Point, *, first: Array) -> Array:
    """The r of restoration. It can begin only with a search, and ends with the run's first feasible point."""
    infeasible = ~best.feasible & (best.violation < jnp.inf)
    share = jnp.where(first & iterate.may_restore, _FIRST_RESTORATION, iterate.restoration)
    return jnp.where(infeasible, share, 0)


def _is_pinched(step: Step, scales: _Scales, insets: Array) -> Array:
    """The constraints that leave each other no interior, so that only their `insets` make them conflict."""
    prices = jnp.abs(step.multipliers)
    is_by_insets = step.qp.elastic & (prices @ excess(step.linearised, step.region) <= 2 * prices @ insets)
    return is_by_insets & (prices * scales.constraints > _PINCHED * scales.objective)


def _bands(
    point: Point,
    jacobian: Array,
    scales: _Scales,
    margin: Array,
    restoration: Array,
    best: Point,
    search: Search,
) -> _Bands:
    """Aim `margin` rounding errors inside each tolerance, so that the answer is feasible if recomputed."""
    equality, task, is_polish = is_equality(point), search._task, search._hint.is_polish
    tolerances = kkt.tolerances(task, equality)
    aims = jnp.where(is_polish, kkt.aims(task, equality), tolerances)
    widened = jnp.maximum(aims, jnp.where(restoration > 0, (1 - restoration) * best.violation, 0))
    rounding = kkt.rounding(jnp.abs(jacobian[1:]).__matmul__, point.x, scales.variables, constraints(point))
    high = kkt.band_top(aims, margin * rounding - (widened - aims), equality)
    is_tight = is_polish & (aims == 0) & (equality | (margin == 0))
    reach = jnp.maximum(margin, kkt.margin(margin.dtype)) * rounding
    tolerance = kkt.attainable(widened, reach, is_tight, tolerances)
    return _Bands(tolerance=tolerance, low=jnp.where(equality, -high, -jnp.inf), high=high, rounding=rounding)

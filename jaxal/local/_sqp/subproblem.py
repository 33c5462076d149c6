"""SQP's quadratic model at a point, the step that minimises it, and the penalty function of that step.

With A the constraints' Jacobian, the subproblem is the elastic one (Nocedal and Wright, 2006, chapter 18):

    minimise  ∇f·d + d·B d / 2 + Σ cap_i excess_i(c + A d)   with x + d in the box,

where excess_i is the distance of constraint i from its band. It has a solution even if the linearised
constraints conflict, and no multiplier exceeds its cap. If the caps are large enough, it is the plain SQP
subproblem. With d = Z y and B⁻¹ = Z Zᵀ its Hessian is the identity, which is the form that `qp` solves.

The step descends on the l1 penalty function

    φ(x) = f(x) + Σ w_i excess_i(c(x)),

because each weight w_i is at least the size of its multiplier. The weights follow Powell (1978).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxal._base.arrays import indices
from jaxal._problem.space import Space
from jaxal._run.evaluation import Point
from jaxal._run.search import Search
from jaxal.local._sqp import cpu, qp

_WEIGHT_FACTOR = 1.5  # times the multiplier: above 1, so that a step towards a band lowers φ


class Region(NamedTuple):
    """Where a step may lead: `lower <= x <= upper`, and the bands `low <= c <= high`."""

    lower: Array
    upper: Array
    low: Array
    high: Array


class Step(NamedTuple):
    """A solved subproblem."""

    region: Region
    qp: qp.Solution  # its rows are the constraints, then the variables' bounds
    row_norms: Array  # of those rows, before they were scaled to 1
    d: Array
    linearised: Array  # c + A d
    multipliers: Array  # of the constraints, in the user's units
    lagrangian_gradient: Array  # ∇f + Aᵀ multipliers, at the point from which the step leads
    weights: Array  # w


def constraints(point: Point) -> Array:
    """c: the inequalities, then the equalities."""
    return jnp.concatenate([point.ineq, point.eq])


def is_equality(point: Point) -> Array:
    """A mask of the equalities in `constraints`."""
    return indices(point.ineq.size + point.eq.size) >= point.ineq.size


def excess(c: Array, region: Region) -> Array:
    """How far each constraint lies outside its band."""
    return jnp.maximum(jnp.maximum(c - region.high, region.low - c), 0)


def penalty_function(point: Point, step: Step) -> Array:
    """φ at `point`, with the weights and bands of `step`."""
    return point.fun + step.weights @ excess(constraints(point), step.region)


def zero_step(space: Space, count: int) -> Step:
    """A step of length zero in the whole box, for `count` constraints."""
    n, dtype, (lower, upper) = space.size, space.dtype, space._bounds
    x, c, rows = jnp.zeros(n, dtype), jnp.zeros(count, dtype), jnp.zeros(count + n, dtype)
    return Step(
        region=Region(lower=lower, upper=upper, low=c, high=c),
        qp=qp.Solution(
            y=x,
            multipliers=rows,
            elastic=jnp.array(False),
            basis=jnp.zeros((n, n), dtype),
            owner=jnp.zeros(n, jnp.int32),
        ),
        row_norms=rows,
        d=x,
        linearised=c,
        multipliers=c,
        lagrangian_gradient=x,
        weights=c,
    )


def solve(
    point: Point,
    jacobian: Array,
    factor: Array,
    region: Region,
    search: Search,
    *,
    cap: Array,
    last: Step,
    reset_weights: Array,
    lands: Array,
) -> Step:
    """The step from `point`. The `last` step gives a guess of the active set, and the old weights.

    One that `lands` is the shortest way to the bands. It ignores the objective, and keeps the multipliers.
    """
    gradient, normals = jacobian[0], jacobian[1:]
    programme, row_norms = _programme(point, jacobian, factor, region, cap, last, search)
    solution = cpu.solve_qp(programme._replace(gradient=jnp.where(lands, 0, programme.gradient)), search)
    multipliers = jnp.where(lands, last.multipliers, (solution.multipliers / row_norms)[: cap.size])
    d = jnp.clip(point.x + factor @ solution.y, region.lower, region.upper) - point.x
    # Powell's weights fall by halves, too slowly for the huge ones that an inconsistent subproblem leaves.
    reset_weights |= last.qp.elastic & ~solution.elastic
    needed = jnp.minimum(_WEIGHT_FACTOR * jnp.abs(multipliers), cap)
    return Step(
        region=region,
        qp=solution,
        row_norms=row_norms,
        d=d,
        weights=jnp.where(reset_weights, needed, jnp.maximum(needed, (needed + last.weights) / 2)),
        linearised=constraints(point) + normals @ d,
        multipliers=multipliers,
        lagrangian_gradient=gradient + multipliers @ normals,
    )


def _programme(
    point: Point, jacobian: Array, factor: Array, region: Region, cap: Array, last: Step, search: Search
) -> tuple[qp.Programme, Array]:
    """The subproblem in y, with rows of length 1, and what the rows were divided by."""
    c, x = constraints(point), point.x
    tiny = jnp.finfo(x.dtype).tiny ** 0.5  # the least number that can be squared
    rows = cpu.rows_times_factor(jacobian[1:], factor, search)  # A Z for the constraints, Z for the box
    norms = jnp.sqrt(jnp.sum(rows * rows, axis=1))
    movable = norms > tiny  # a row that no step can change is left unbounded
    norms = jnp.where(movable, norms, 1)
    equality = (point.ineq.size <= indices(norms.size)) & (indices(norms.size) < c.size)
    programme = qp.Programme(
        gradient=jacobian[0] @ factor,
        rows=rows / norms[:, None],
        low=jnp.where(movable, jnp.concatenate([region.low - c, region.lower - x]) / norms, -jnp.inf),
        high=jnp.where(movable, jnp.concatenate([region.high - c, region.upper - x]) / norms, jnp.inf),
        # The box is not elastic: its cap is as large as arithmetic allows.
        cap=jnp.minimum(jnp.concatenate([cap, jnp.full_like(x, jnp.inf)]) * norms, 1 / tiny),
        likely=(last.qp.multipliers != 0) | equality,
    )
    return programme, norms


def second_order_correction(step: Step, trial: Point) -> Array:
    """The shortest change of y that undoes, in the active constraints, the error of their linear model.

    That error is c(x + d) - (c + A d), where `trial` is the point x + d.
    """
    error = jnp.concatenate([constraints(trial) - step.linearised, jnp.zeros_like(trial.x)])
    return qp.correction(step.qp, error / step.row_norms)

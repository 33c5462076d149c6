"""Give the outcomes of a solve their derivatives, which never pass through the iterations."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxal._base.arrays import full_precision
from jaxal._base.caches import recent
from jaxal._base.deferred import deferred
from jaxal._base.jaxprs import evaluate
from jaxal._base.kernels import ONE_KERNEL_OPTIONS
from jaxal._base.pytree import concrete, namespace
from jaxal._problem.analysis import trace
from jaxal._problem.guard import guarded
from jaxal._problem.model import Model
from jaxal._problem.reuse import reused
from jaxal._problem.space import Space
from jaxal._result.job import Job
from jaxal._run.evaluation import Point
from jaxal._run.protocols import Multipliers
from jaxal._run.state import Inputs, Outcome, Plan
from jaxal._sensitivity.derivatives import point_derivatives, value_derivatives
from jaxal._sensitivity.kkt import Answer, Moving


def traced_outcomes(
    job: Job, run: Callable[[Plan, Inputs, Array], Outcome], *, is_eager: bool = False
) -> Outcome:
    """The outcomes of a job under a JAX transformation. If that `is_eager`, all its numbers are known."""
    model, inputs = job.plan.model, job.inputs
    outcomes = run(job.plan, jax.tree.map(_constant, inputs), job.seeds)
    tolerances, is_eager = [inputs.eq_tol, inputs.ineq_tol], is_eager and not trace(model).effects
    return _differentiable(model, is_eager)(outcomes, inputs.space, inputs.args, tolerances)


def _constant(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf


@recent
def _differentiable(model: Model, is_eager: bool) -> Callable[..., Outcome]:
    """The identity on outcomes. Its derivative rule is traced only if a derivative is asked for."""

    @jax.custom_jvp
    def attach(outcomes: Outcome, space: Space, args: list[Any], tolerances: list[Array]) -> Outcome:
        return outcomes

    attach.defjvp(functools.partial(_rule, model, is_eager), symbolic_zeros=True)
    return attach if is_eager else jax.jit(attach)


@full_precision
def _rule(
    model: Model, is_eager: bool, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Outcome, Outcome]:
    outcomes, space, args, _ = _only_once(primals)
    _, box, data, tolerances = tangents
    groups = data, [box.lower, box.upper, box.step], tolerances
    moves = [[_moves(tangent) for tangent in group] for group in groups]
    moved = [tangent for group in groups for tangent in group if _moves(tangent)]
    still = jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), outcomes)
    if not moved:
        return outcomes, still
    if any(jnp.issubdtype(tangent.dtype, jnp.complexfloating) for tangent in moved):
        raise TypeError("solve has no derivative in complex args; pass their real and imaginary parts")
    moving = Moving(args=tuple(moves[0]), box=tuple(moves[1]))
    at, of_values = (outcomes.best, space, args), None
    if is_eager and namespace(known := concrete(at)) is np:  # `jacfwd` hides the values in its `vmap`
        with jax.core.eval_context():
            of_values = _value_program(model, moving)(*known)
    fun, violation, path, x, ineq, eq, *multipliers = _changes(model, moving)(
        at, moved, of_values, outcomes.history
    )
    history = still.history if path is None else still.history._replace(fun=path, violation=path)
    best = still.best._replace(x=x, fun=fun, ineq=ineq, eq=eq, violation=violation)
    return outcomes, still._replace(best=best, multipliers=Multipliers(*multipliers), history=history)


@recent
def _value_program(model: Model, moving: Moving) -> Callable[..., Array]:
    """The `value_derivatives` of each run, by a program that is kept as the run's own is."""

    def of_runs(points: Point, space: Space, args: list[Any]) -> Array:
        def of_run(point: Point) -> Array:
            return value_derivatives(Answer(model, moving, point, space, args))

        def if_feasible(point: Point) -> Array:
            closed, shape = jax.make_jaxpr(of_run, return_shape=True)(point)
            found = functools.partial(evaluate, closed, shape, point)
            return lax.cond(point.feasible, found, lambda: jnp.full(shape.shape, jnp.nan, shape.dtype))

        # A kept program is tried on zeros, where the model's loops might never end.
        return lax.map(if_feasible, points)

    return reused(of_runs, ONE_KERNEL_OPTIONS)


@recent
def _changes(model: Model, moving: Moving) -> Callable[..., tuple[Any, ...]]:
    """From the tangents that have `moved` to those of the outcomes. `of_values` is given if it is known."""
    n, g, h = model.size, len(model.ineq_names), len(model.eq_names)

    def matrices(derivatives: Callable[[Answer], Array]) -> Callable[..., Array]:
        of_run = guarded(lambda *at: derivatives(Answer(model, moving, *at)))
        return full_precision(jax.vmap(of_run, (0, None, None)))

    def along(matrices: Callable[..., Array], at: tuple[Any, ...], change: Array) -> Array:
        def of_runs(at: tuple[Any, ...], change: Array) -> Array:
            found = matrices(*at)
            # How much of a tolerance an answer uses is up to the method.
            found = jnp.pad(
                found, ((0, 0), (0, 0), (0, change.size - found.shape[2])), constant_values=jnp.nan
            )
            return jax.vmap(_product, (0, None))(found, change)

        # As a checkpoint it waits for the backward pass, which skips it if nothing reads these outputs.
        return jax.checkpoint(of_runs, prevent_cse=False)(at, change)

    @jax.jit
    def changes(at: tuple[Any, ...], moved: list[Array], of_values: Any, history: Any) -> tuple[Any, ...]:
        change = jnp.concatenate([tangent.astype(model.dtype).ravel() for tangent in moved])
        of_points = matrices(point_derivatives)
        if of_values is None:
            values = along(matrices(value_derivatives), at, change)
        else:
            values, (runs, _, columns) = along(lambda found: found, (of_values,), change), of_values.shape
            shape: Any = jax.ShapeDtypeStruct((runs, n + 2 * (g + h), columns), model.dtype)
            of_points = functools.partial(deferred, of_points, shape)  # and so not even traced in vain
        fun, violation, undefined = values.T
        path = None if history is None else jnp.broadcast_to(undefined[:, None], history.fun.shape)
        points = jnp.split(along(of_points, at, change), [n, n + g, n + g + h, n + 2 * g + h], axis=1)
        return fun, violation, path, *points

    return changes


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0 and tangent.size > 0


@jax.custom_jvp
def _only_once(values: Any) -> Any:
    """Refuse second derivatives, which would silently take the answer for a constant."""
    return values


@_only_once.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError("solve has first derivatives only; take differences of those for second derivatives")


def _product(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`, in which 0 times NaN is 0, and likewise when JAX transposes it.

    So an undefined derivative spoils only what depends on it: not the best run's, nor another output's. The
    product is posed as a triangular system, since that is the one linear map of JAX that takes a transpose
    of our own and also batches.
    """

    def times(matrix: Array, vector: Array) -> Array:
        unknown = ~jnp.isfinite(matrix)
        spoilt = jnp.any(unknown & (vector != 0)[None], axis=1)
        return jnp.where(spoilt, jnp.nan, jnp.where(unknown, 0, matrix) @ vector)

    rows, count = matrix.shape
    return lax.custom_linear_solve(
        lambda both: both - jnp.pad(matrix @ both[:count], (count, 0)),
        jnp.pad(vector, (0, rows)),
        solve=lambda _, both: both + jnp.pad(times(matrix, both[:count]), (count, 0)),
        transpose_solve=lambda _, both: both + jnp.pad(times(matrix.T, both[count:]), (0, rows)),
    )[count:]

"""Jacobians of the model: exact in whichever mode it supports, else by differences inside the box."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxal._base.arrays import indices
from jaxal._base.kernels import equations
from jaxal._derivatives import budget
from jaxal._problem.analysis import finding, trace
from jaxal._problem.model import Model, Values
from jaxal._run.evaluation import Ledger, Point
from jaxal._run.search import Search

MODES = ("auto", "forward", "reverse", "finite")

# Operations that may refuse a mode only when they are lowered.
_ONE_WAY = ("while", "callback", "custom_vjp", "ffi", "custom_jvp", "nondifferentiable")
IN_MODE: dict[str, Callable[..., Any]] = {"forward": jax.jacfwd, "reverse": jax.jacrev}

# A reverse pass costs a few forward ones, and compiles more slowly. So reverse mode is preferred only above
# this many variables for each output, and this many more. Both are estimates, and bear on speed alone.
_REVERSE_COST = 4
_REVERSE_OVERHEAD = 40

# A difference step is √eps times a variable's size (Nocedal and Wright, 2006, chapter 8). That size is |x|,
# but near zero a share of the box, up to 1, and far from zero at most so many widths. The error is flat about
# the best step, so only their orders of magnitude matter.
LEAST_SIZE = 0.1
_MOST_SIZE = 100
_LEAST_ROUNDINGS = 4  # a shorter step would be lost in the rounding of x


def finite(entries: Array, wanted: Array | bool = True) -> Array:
    """Derivatives, with 0 for any that is not finite or not `wanted`."""
    return jnp.where(jnp.isfinite(entries) & wanted, entries, 0)


def stacked(values: Values) -> Array:
    """The objective, the inequalities and the equalities along one last axis."""
    return jnp.concatenate([values.fun[..., None], values.ineq, values.eq], axis=-1)


def values(model: Model, x: Array, args: list[Any]) -> Array:
    """The objective, and then the constraints."""
    return stacked(model.at(x, args))


def exact_jacobian(model: Model, mode: str) -> Callable[[Array, list[Any]], Array]:
    """The Jacobian of `values` in "forward" or "reverse" mode, from x and `args`."""
    return IN_MODE[mode](functools.partial(values, model))


@finding
def supports(model: Model, mode: str) -> bool:
    """Whether JAX can differentiate the model in "forward" or "reverse" mode."""
    if not model.traceable:
        return False
    names = {equation.primitive.name for equation in equations(trace(model).jaxpr)}
    try:
        traced = jax.jit(exact_jacobian(model, mode)).trace(*model.shapes)
        if any(word in name for name in names for word in _ONE_WAY):
            traced.lower()
    except Exception:  # each library refuses with an error of its own
        return False
    return True


def choose_mode(model: Model, asked: str = "auto", outputs: int | None = None) -> str:
    """Settle "auto" by what the model supports and by the shape of a Jacobian with `outputs` rows."""
    if asked != "auto":
        if asked != "finite" and not supports(model, asked):
            raise ValueError(f"derivatives is {asked!r}, a mode that this model does not support; use 'auto'")
        return asked
    is_flat = model.size > _REVERSE_COST * (outputs or 1 + model.count) + _REVERSE_OVERHEAD
    preferred = ("reverse", "forward") if is_flat else ("forward", "reverse")
    return next((mode for mode in preferred if supports(model, mode)), "finite")


def relaxes(search: Search, mode: str) -> bool:
    """Whether a search may evaluate between grid points. A black box may not be defined there."""
    return search.space.has_grid and mode != "finite"


def jacobian(
    search: Search, ledger: Ledger, point: Point, mode: str, free: Array | bool = True
) -> tuple[Ledger, Array]:
    """The counted Jacobian of `stacked` at an evaluated point, with 0 for any entry that is not finite.

    Exact ones are taken just inside the bounds. Differences are taken only for the `free` variables.
    """
    task = search._task
    if mode == "finite":
        ledger, rows = _differences(search, ledger, point, free)
    else:
        ledger = budget.charge(task, ledger, budget.DENSE)
        rows = exact_jacobian(task.model, mode)(search.space._inside(point.x), task.args)
    return ledger, finite(rows)


def _differences(search: Search, ledger: Ledger, point: Point, free: Array | bool) -> tuple[Ledger, Array]:
    """Forward differences towards the farther bound. A variable with a grid moves by one grid step."""
    space, x = search.space, point.x
    size = jnp.minimum(
        jnp.maximum(jnp.abs(x), jnp.minimum(LEAST_SIZE * space.width, 1)), _MOST_SIZE * space.width
    )
    length = jnp.maximum(jnp.finfo(x.dtype).eps ** 0.5 * size, space.step)
    length = jnp.maximum(length, _LEAST_ROUNDINGS * jnp.finfo(x.dtype).eps * jnp.abs(x))
    moved = space.project(x + jnp.where(space.upper - x >= x - space.lower, length, -length))
    diagonal = indices(space.size)[:, None] == indices(space.size)[None, :]
    ledger, near = search.evaluate(ledger, jnp.where(diagonal, moved[None], x[None]), free & (moved != x))
    rows = (stacked(near.values) - stacked(point.values)[None]) / (moved - x)[:, None]
    ledger = ledger._replace(njev=ledger.njev + (~ledger.exhausted & jnp.any(free)).astype(jnp.int32))
    return ledger, jnp.where((near.fun < jnp.inf)[:, None], rows, 0).T

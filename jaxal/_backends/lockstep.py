"""One run on several devices, which share the evaluation of its populations.

Each device makes the whole run, and meets the others whenever it needs their values. But two devices need not
round alike: a GPU's scatter adds in any order. Left alone they would drift apart, and one would wait for ever
in a loop that the other has left. So the first device leads:

- the points that are evaluated are its points;
- a loop or a branch that holds a meeting follows its predicate;
- each turn of such a loop begins from its state, so that the others stay on a path that a run can take;
- the results are its results.

All devices then meet equally often, and the answer is that of the first device's run.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.extend.core as jex
import jax.numpy as jnp
from jax import Array, lax

from jaxal._backends.packing import Packing
from jaxal._base.caches import recent
from jaxal._base.jaxprs import Operation, evaluate, rewritten
from jaxal._base.kernels import equations
from jaxal._problem.model import Model, Values

T = TypeVar("T")

AXIS = "devices"
FEWEST_POINTS = 8  # a device. A guess at where gathering values costs more than evaluating them all


@recent
def in_shares(model: Model, devices: int) -> Model:
    """The model of which each device evaluates a share of the points, and gathers the others' values."""

    def over(x: Array, arrays: list[Any], counted: Array) -> Values:
        points, share = len(x), -(-len(x) // devices)
        if share < FEWEST_POINTS:
            return model.over(x, arrays, counted)
        x, counted = _of_first((x, counted))
        # The last share is filled up with a point of the box, since the model may be defined only there.
        mine = jnp.minimum(lax.axis_index(AXIS) * share + jnp.arange(share, dtype=jnp.int32), points - 1)
        return jax.tree.map(
            lambda rows: (
                lax.all_gather(rows, AXIS, tiled=True)[:points]
                if rows.size
                else jnp.resize(rows, (points, 0))
            ),
            model.over(x[mine], arrays, counted[mine]),
        )

    return dataclasses.replace(model, over=over)


def led_by_first(function: Callable[..., T]) -> Callable[..., T]:
    """`function` of arrays, in which the first device decides how often the devices meet."""

    def call(*arguments: Any) -> T:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return _of_first(evaluate(rewritten(closed, _following), shapes, *arguments))

    return call


def _of_first(tree: T) -> T:
    """The first device's arrays, in a few transfers. A key is left alone: it only draws points."""

    def received(buffer: Array) -> Array:
        if jnp.issubdtype(buffer.dtype, jax.dtypes.prng_key):
            return buffer
        own = jnp.where(lax.axis_index(AXIS) == 0, buffer, jnp.zeros_like(buffer))
        return lax.psum(own, AXIS).astype(buffer.dtype)

    packing = Packing.of(tree)
    return packing.unpack([received(buffer) for buffer in packing.pack(tree)])


def _following(equation: Any) -> Operation | None:
    """A loop or a branch that holds a meeting, as the first device takes it."""
    forms: dict[str, Operation] = {"while": _loop, "cond": _branch}
    form = forms.get(equation.primitive.name)
    inside = (each for jaxpr in jex.jaxprs_in_params(equation.params) for each in equations(jaxpr))
    if form is None or equation.params.get("branches_platforms"):
        return None
    meets = any(each.primitive.name == "all_gather" for each in inside)
    return functools.partial(form, **equation.params) if meets else None


def _as_function(closed: Any) -> Operation:
    return jex.jaxpr_as_fun(rewritten(closed, _following))


def _branch(index: Array, *operands: Array, branches: Sequence[Any], **_: Any) -> Sequence[Array]:
    return lax.switch(_of_first(index), [_as_function(branch) for branch in branches], *operands)


def _loop(
    *operands: Array, cond_jaxpr: Any, cond_nconsts: int, body_jaxpr: Any, body_nconsts: int
) -> Sequence[Array]:
    start = cond_nconsts + body_nconsts
    test = functools.partial(_as_function(cond_jaxpr), *operands[:cond_nconsts])
    body = functools.partial(_as_function(body_jaxpr), *operands[cond_nconsts:start])

    def tested(carry: Sequence[Array]) -> tuple[Array, list[Array]]:
        # Under vmap the test has one value for each run, and there is one run.
        return _of_first((test(*carry)[0].reshape(()), list(carry)))

    return lax.while_loop(lambda now: now[0], lambda now: tested(body(*now[1])), tested(operands[start:]))[1]

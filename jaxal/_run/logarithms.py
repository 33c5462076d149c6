"""Variables that are searched by their logarithm.

A run is given the problem in z = log x, and no part knows of it. The values and the multipliers are the same
in both coordinates, so only the answer's point is mapped back.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxal._base.caches import recent
from jaxal._problem.model import Model, Values
from jaxal._run.state import Inputs, Plan


def posed(plan: Plan, inputs: Inputs) -> tuple[Plan, Inputs]:
    """The problem in z. Its last two `args` are the bounds on x."""
    space = inputs.space

    def log(x: Array) -> Array:
        return jnp.where(_mask(plan.log, x), jnp.log(x), x)

    ledger = inputs.ledger
    if ledger is not None:
        best, failed = ledger.best, ledger.failed
        ledger = ledger._replace(best=best._replace(x=log(best.x)), failed=failed._replace(x=log(failed.x)))
    return plan._replace(model=_model(plan.model, plan.log)), inputs._replace(
        space=dataclasses.replace(space, lower=log(space.lower), upper=log(space.upper)),
        args=[*inputs.args, space.lower, space.upper],
        x0=log(space.clip(inputs.x0)),
        ledger=ledger,
        extent=jax.tree.map(log, inputs.extent),
    )


def points(z: Array, log: tuple[int, ...], args: list[Any]) -> Array:
    """The user's points, given the `args` of the posed problem."""
    mask, (lower, upper) = _mask(log, z), (jnp.broadcast_to(bound, z.shape) for bound in args[-2:])
    return jnp.where(mask, _exp_within(jnp.where(mask, z, 0), lower, upper), z)


@jax.custom_jvp
def _exp_within(z: Array, lower: Array, upper: Array) -> Array:
    """exp(log(bound)) may miss the bound. Behind a rule, no reader of the trace takes its cure for a kink."""
    x = jnp.clip(jnp.exp(z), lower, upper)
    return jnp.where(z <= jnp.log(lower), lower, jnp.where(z >= jnp.log(upper), upper, x))


_exp_within.defjvps(lambda change, _, z, *bounds: change * jnp.exp(z), None, None)


def _mask(log: tuple[int, ...], like: Array) -> np.ndarray:
    return np.broadcast_to(np.isin(np.arange(like.shape[-1]), log), like.shape)


@recent
def _model(model: Model, log: tuple[int, ...]) -> Model:
    def at(z: Array, arrays: list[Any]) -> Values:
        return model.at(points(z, log, arrays), arrays[:-2])

    def over(z: Array, arrays: list[Any], counted: Array) -> Values:
        return model.over(points(z, log, arrays), arrays[:-2], counted)

    return model.taking([jax.ShapeDtypeStruct((model.size,), model.dtype)] * 2, at, over)

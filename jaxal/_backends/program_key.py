"""A hash of all that goes into a CPU's compiled run, found without tracing the solver.

A stale program would answer another problem in silence, so what cannot be hashed has no key: a black box, a
model with a callback, and on disk a part or an optimiser of the user's. A custom derivative is hashed by what
it computes.
"""

import dataclasses
import functools
import hashlib
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core as jex
import numpy as np

from jaxal._backends.general import General
from jaxal._base import fingerprints
from jaxal._base.kernels import equations, is_plain
from jaxal._derivatives.jacobians import IN_MODE, exact_jacobian, supports, values
from jaxal._derivatives.lagrangian import argument_shapes, hessian_product_work, lagrangian_gradient
from jaxal._problem.analysis import trace
from jaxal._problem.guard import guarded
from jaxal._problem.model import Model
from jaxal._run.state import Plan


def of_model(form: General) -> str | None:
    """The hash of all that a run takes from its model; None if that cannot be known."""
    if not form.plan.model.traceable:
        return None
    try:
        return fingerprints.of(list(_computed(form)))
    except Exception:  # JAX exports only what it can read back, and a mode may fail with a library's error
        return None


def on_disk(plan: Plan, *more: Any) -> str | None:
    """The key of a plan's program, with `more` for the rest of what shapes it, such as that hash."""
    parts = plan.parts.fill(plan.parts.shapes)
    return fingerprints.of(parts, plan[2:], more) if all(map(_is_ours, parts)) else None


def _computed(form: General) -> Iterator[Any]:
    """The model's operations and constants, those of the derivatives that a run takes, and its findings."""
    model = form.plan.model
    yield len(model.ineq_names), model.distrusted, _module(form.prepare, form.numbers)
    if form.is_final:
        yield sorted(form.modes or ()), _names(model)
        yield from (_module(jex.jaxpr_as_fun(part.call), *part.call.in_avals) for part in form.parts)
    else:
        yield from _operations(model, form.modes)
    for name, found in model.findings.items():
        yield name, list(_contents(found))
        if (smooth := getattr(found, "model", model)) is not model:
            yield from _operations(smooth, form.modes)


def _operations(model: Model, modes: frozenset[str] | None) -> Iterator[str]:
    yield _module(functools.partial(values, model), *model.shapes)
    jaxpr = trace(model).jaxpr
    if all(is_plain(each) and each.primitive.name != "custom_jvp_call" for each in equations(jaxpr)):
        yield str(jaxpr)  # it shows where gradients stop, and JAX's own rules decide the rest
        return
    yield _names(model)
    if modes is None:
        modes = frozenset(mode for mode in IN_MODE if supports(model, mode))
        if hessian_product_work(model) is not None:
            x, data = argument_shapes(model)

            def product(x: Any, seed: Any, data: Any) -> Any:
                return jax.jvp(lambda x: lagrangian_gradient(model, x, data)[0], (x,), (seed,))[1]

            yield _module(product, x, x, data)
    for mode in sorted(modes):
        yield mode + _module(exact_jacobian(model, mode), *model.shapes)


def _names(model: Model) -> str:
    """Those of its operations, which the analyses read."""
    return " ".join(each.primitive.name for each in equations(trace(model).jaxpr))


def _contents(found: Any) -> Iterator[Any]:
    """All of a finding but its model. A value of another kind is an error, and so leaves no key."""
    if isinstance(found, np.ndarray | np.generic) and found.dtype != object:
        yield found.dtype, found.shape, hashlib.sha256(found.tobytes()).digest()
    elif isinstance(found, numbers.Number | str | None):
        yield found
    elif isinstance(found, tuple | list):
        yield [list(_contents(each)) for each in found]
    elif not isinstance(found, Model):
        yield from _contents([getattr(found, field.name) for field in dataclasses.fields(found)])


def _module(function: Callable[..., Any], *shapes: Any) -> str:
    return fingerprints.of_function(guarded(function), *shapes)


def _is_ours(value: Any) -> bool:
    if dataclasses.is_dataclass(value):
        fields = (getattr(value, field.name) for field in dataclasses.fields(value))
        return type(value).__module__.startswith("jaxal.") and all(map(_is_ours, fields))
    return isinstance(value, jax.ShapeDtypeStruct | numbers.Number | str | None)

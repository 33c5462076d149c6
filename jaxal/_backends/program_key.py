"""A hash of all that goes into a CPU's compiled run, found without tracing the solver.

A stale program would answer another problem in silence, so what cannot be hashed has no key: a black box, a
model with a callback, and a part or an optimiser of the user's. A custom derivative is hashed by what it
computes.
"""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
import numbers
import os
import platform
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from jaxal._base.kernels import ONE_KERNEL_OPTIONS, equations, is_plain
from jaxal._derivatives.jacobians import choose_mode, exact_jacobian, supports, values
from jaxal._derivatives.lagrangian import argument_shapes, hessian_product_work, lagrangian_gradient
from jaxal._problem.analysis import trace
from jaxal._problem.guard import guarded
from jaxal._problem.model import Model
from jaxal._run.state import Plan
from jaxal.local import SQP, InteriorPoint, Optax
from jaxal.local._integers.cutting import BranchAndCut

_LIBRARIES = ("jax", "jaxlib", "numpy", "optax", "scipy")
_IMPORTED = time.time()
_LOCATIONS = re.compile(r'^#loc.*\n| loc\((?:#loc\d*|unknown|"[^"]*")\)', re.MULTILINE)
_PROCESSOR = re.compile(r"^(?:model name|flags|Features|CPU implementer|CPU part)\s*:.*", re.MULTILINE)


def key(plan: Plan, *more: Any) -> str | None:
    """The key of a plan's program, which `more` also shapes; None if it cannot be known."""
    model, (method, finisher) = plan.model, plan.parts.fill(plan.parts.shapes)
    if not (model.traceable and _is_ours(method) and _is_ours(finisher) and _source()):
        return None
    try:
        computed = list(_computed(model, [method.local, finisher]))
    except (
        Exception
    ):  # JAX exports only what it can read back, and a mode may fail with a library's own error
        return None
    releases = [importlib.metadata.version(name) for name in _LIBRARIES], platform.python_version()
    options = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    compiler = options, ONE_KERNEL_OPTIONS, os.environ.get("XLA_FLAGS"), _processor()
    facts = computed, model.distrusted, method, finisher, plan[2:], more, releases, compiler, _source()
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _computed(model: Model, searches: list[Any]) -> Iterator[str]:
    """The model's operations and constants, and those of the derivatives that the `searches` take."""
    yield _module(functools.partial(values, model), *model.shapes)
    jaxpr = trace(model).jaxpr
    if all(is_plain(each) and each.primitive.name != "custom_jvp_call" for each in equations(jaxpr)):
        yield str(jaxpr)  # it shows where gradients stop, and JAX's own rules decide the rest
        return
    yield " ".join(each.primitive.name for each in equations(jaxpr))  # the analyses read these
    modes = {choose_mode(model, each.derivatives) for each in searches if isinstance(each, SQP)} - {"finite"}
    if any(isinstance(each, InteriorPoint | BranchAndCut | Optax) for each in searches):
        modes = {mode for mode in ("forward", "reverse") if supports(model, mode)}
        if hessian_product_work(model) is not None:
            x, data = argument_shapes(model)

            def product(x: Any, seed: Any, data: Any) -> Any:
                return jax.jvp(lambda x: lagrangian_gradient(model, x, data)[0], (x,), (seed,))[1]

            yield _module(product, x, x, data)
    for mode in sorted(modes):
        yield mode + _module(exact_jacobian(model, mode), *model.shapes)


def _module(function: Callable[..., Any], *shapes: Any) -> str:
    """Only an export surely holds the constants: a plain lowering may take them as hidden arguments."""
    exported = jax.export.export(jax.jit(guarded(function)), platforms=["cpu"])(*shapes)
    return hashlib.sha256(_LOCATIONS.sub("", exported.mlir_module()).encode()).hexdigest()


def _is_ours(value: Any) -> bool:
    if dataclasses.is_dataclass(value):
        fields = (getattr(value, field.name) for field in dataclasses.fields(value))
        return type(value).__module__.startswith("jaxal.") and all(map(_is_ours, fields))
    return isinstance(value, jax.ShapeDtypeStruct | numbers.Number | str | None)


@functools.cache
def _processor() -> Any:
    """What tells this processor's instructions from another's. Where they are not listed, the host's name."""
    with contextlib.suppress(OSError):
        if lines := sorted(set(_PROCESSOR.findall(Path("/proc/cpuinfo").read_text()))):
            return platform.machine(), lines
    return platform.machine(), platform.processor(), platform.node()


@functools.cache
def _source() -> str | None:
    """A hash of jaxal's code; None if the files are not there, or are no longer what was imported."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    if not files or any(path.stat().st_mtime > _IMPORTED for path in files):
        return None
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()

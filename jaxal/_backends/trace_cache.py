"""Traced programs kept beside JAX's compilation cache, which on its own spares compiling but not tracing.

A program is found by a hash of all that goes into it. That is knowable only if all its code is jaxal's or
its libraries', so one with a part, an optimiser or a derivative rule of the user's is traced every time.
"""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
import numbers
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from jaxal._backends import compilation_cache
from jaxal._base.atomic import replacing
from jaxal._base.kernels import equations, is_plain
from jaxal._run.state import Plan

_SUFFIX = ".jaxal-trace"
_MOST_FILES = 500
_TRACED_LIBRARIES = ("jax", "jaxlib", "optax")
_IMPORTED = time.time()
_LOCATIONS = re.compile(r'^#loc.*\n| loc\((?:#loc\d*|unknown|"[^"]*")\)', re.MULTILINE)


def traced(function: Callable[..., Any], shapes: Any, plan: Plan) -> Callable[..., Any]:
    """`function`, which is a CPU's run of `plan` on arguments of these `shapes`; from the cache if it can."""
    if (folder := compilation_cache.folder()) is None or (digest := _digest(plan, shapes)) is None:
        return function
    path = folder / (digest + _SUFFIX)
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(data := stored[32:]).digest() == stored[:32]:
            return jax.export.deserialize(bytearray(data)).call
    if (exported := _export(jax.jit(function), shapes)) is None:
        return function
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as file:
            file.write(hashlib.sha256(data := bytes(exported.serialize())).digest() + data)
        for old in sorted(path.parent.glob("*" + _SUFFIX), key=lambda p: p.stat().st_mtime)[:-_MOST_FILES]:
            old.unlink()
    return exported.call


def _export(function: Any, shapes: Any) -> jax.export.Exported | None:
    try:
        return jax.export.export(function, platforms=["cpu"])(*shapes)
    except (NotImplementedError, ValueError):  # JAX exports only what it promises to read back
        return None


def _digest(plan: Plan, shapes: Any) -> str | None:
    model = plan.model
    parts = plan.parts.fill(plan.parts.shapes)
    if not (model.traceable and all(map(_is_ours, parts)) and _source()):
        return None
    at, given = jax.jit(model.at), (jax.ShapeDtypeStruct((model.size,), model.dtype), model.args.shapes)
    jaxpr = at.trace(*given).jaxpr
    if not all(is_plain(e) and e.primitive.name != "custom_jvp_call" for e in equations(jaxpr.jaxpr)):
        return None
    if (exported := _export(at, given)) is None:
        return None
    # The jaxpr shows where gradients stop. Only an export surely holds the constants: a plain lowering may
    # take them as hidden arguments.
    module = _LOCATIONS.sub("", exported.mlir_module())
    facts = str(jaxpr), module, parts, plan[2:], shapes
    releases = [importlib.metadata.version(name) for name in _TRACED_LIBRARIES]
    return hashlib.sha256(repr((facts, releases, jax.config.values, _source())).encode()).hexdigest()


def _is_ours(value: Any) -> bool:
    if dataclasses.is_dataclass(value):
        fields = (getattr(value, field.name) for field in dataclasses.fields(value))
        return type(value).__module__.startswith("jaxal.") and all(map(_is_ours, fields))
    return isinstance(value, jax.ShapeDtypeStruct | numbers.Number | str | None)


@functools.cache
def _source() -> str | None:
    """A hash of jaxal's code; None if the files are not there, or are no longer what was imported."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    if not files or any(path.stat().st_mtime > _IMPORTED for path in files):
        return None
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()

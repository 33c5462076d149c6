"""The small programs that evaluate a model before a solve, shared among models that differ in numbers."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend.core as jex

from jaxal._base import fingerprints, program_cache
from jaxal._base.caches import recent
from jaxal._base.pytree import transformed
from jaxal._problem.guard import guarded
from jaxal._problem.lifting import lifted

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class _Order:
    key: str
    lower: Callable[[str], Any] = dataclasses.field(compare=False)
    options: dict[str, Any] | None = dataclasses.field(compare=False)


def reused(function: Callable[..., T], options: dict[str, Any] | None = None) -> Callable[..., T]:
    """`jax.jit(guarded(function))` with these options for a CPU. It must end even if all numbers are 0."""
    is_cpu = jax.default_backend() == "cpu"
    plain = jax.jit(guarded(function), compiler_options=options if is_cpu else None)

    @functools.cache
    def program(tree: Any, *shapes: Any) -> Callable[..., T]:
        closed, results = jax.make_jaxpr(function, return_shape=True)(*tree.unflatten(shapes))
        if closed.effects:
            return plain
        numbers, prepare, rest = lifted(closed, is_final=True)

        @guarded
        def whole(numbers: list[Any], operands: list[Any]) -> list[Any]:
            return jex.jaxpr_as_fun(rest)(*jex.jaxpr_as_fun(prepare)(*numbers), *operands)

        def lower(name: str) -> Any:
            whole.__name__ = name
            return jax.jit(whole).lower(numbers, list(shapes))

        try:
            key = fingerprints.of_function(whole, numbers, list(shapes))
        except Exception:  # JAX exports only what it can read back
            return plain
        compiled = _compiled(
            _Order(fingerprints.of(key, options, fingerprints.of_settings()), lower, options)
        )
        structure = jax.tree.structure(results)
        return lambda *given: jax.tree.unflatten(structure, compiled(numbers, jax.tree.leaves(given)))

    def call(*arguments: Any) -> T:
        leaves, tree = jax.tree.flatten(arguments)
        if not is_cpu or transformed() or any(getattr(leaf, "committed", False) for leaf in leaves):
            return plain(*arguments)
        return program(tree, *(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves))(*arguments)

    return call


@recent
def _compiled(order: _Order) -> Any:
    def build(name: str) -> Any:
        return order.lower(name).compile(order.options)

    return program_cache.kept(build, lambda: order.key, jax.local_devices()[0])

"""Parts as frozen dataclasses and pytrees, whose sizes are static and whose numbers are traced."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxal._base.names import unknown

T = TypeVar("T")

_NAMED = "_named"  # the attribute for the fields that a part was built with. It is no part of the pytree


def _within(kind: type, minimum: float, maximum: float) -> Callable[[str, Any], Any]:
    def check(name: str, value: Any) -> Any:
        if isinstance(value, jax.core.Tracer):
            return value
        if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
            value = value.item()
        usable = isinstance(value, numbers.Real) and minimum <= float(value) <= maximum
        if not usable or (kind is int and value % 1 != 0):
            span = f"of at least {minimum:g}" if maximum == math.inf else f"from {minimum:g} to {maximum:g}"
            raise ValueError(f"{name} must be a {'whole ' * (kind is int)}number {span}, not {value!r}")
        return kind(value)

    return check


def number(*, default: float | None, minimum: float = 0.0, maximum: float = math.inf) -> Any:
    """A traced real field of a part: a new value does not recompile."""
    return dataclasses.field(default=default, metadata={"check": _within(float, minimum, maximum)})


def whole(*, default: int | None, minimum: int = 1) -> Any:
    """A traced integer field of a part, such as an iteration limit."""
    return dataclasses.field(default=default, metadata={"check": _within(int, minimum, 2**31 - 1)})


def flag(*, default: bool) -> Any:
    """A traced boolean field. Code must select on it with `jnp.where`, not with `if`."""

    def check(name: str, value: Any) -> Any:
        if isinstance(value, jax.core.Tracer):
            return value
        if np.ndim(value) or value not in (False, True):
            raise ValueError(f"{name} must be True or False, not {value!r}")
        return bool(value)

    return dataclasses.field(default=default, metadata={"check": check})


def static(*, default: Any, choices: Sequence[Any] | None = None, minimum: int | None = None) -> Any:
    """A field that shapes the program: one of `choices`, or a size of at least `minimum`."""

    def check(name: str, value: Any) -> Any:
        if choices is not None and value not in choices:
            raise ValueError(unknown(name, value, map(str, choices)))
        return value if minimum is None else _within(int, minimum, math.inf)(name, value)

    return dataclasses.field(default=default, metadata={"check": check, "static": True})


@dataclass_transform(
    frozen_default=True, kw_only_default=True, field_specifiers=(number, whole, flag, static)
)
def part(cls: type[T]) -> type[T]:
    """Make `cls` a frozen, keyword-only dataclass and a pytree that checks its fields when built."""
    own_checks = getattr(cls, "__post_init__", None)

    def check(self: Any) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "check" in field.metadata and not (value is None and field.default is None):
                object.__setattr__(self, field.name, field.metadata["check"](field.name, value))
        if own_checks:
            own_checks(self)

    cls.__post_init__ = check  # type: ignore[attr-defined]
    cls = dataclasses.dataclass(frozen=True, kw_only=True)(cls)
    fields, build = dataclasses.fields(cls), cls.__init__  # type: ignore[arg-type]

    @functools.wraps(build)
    def recording(self: T, *wrong: Any, **values: Any) -> None:
        build(self, *wrong, **values)
        vars(self)[_NAMED] = frozenset(values)

    cls.__init__ = recording  # type: ignore[method-assign,assignment]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]

    def flatten(self: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(self, name) for name in traced], tuple(getattr(self, name) for name in fixed)

    def unflatten(sizes: tuple[Any, ...], children: Any) -> T:
        # JAX rebuilds pytrees around placeholders, which would fail the checks.
        self = object.__new__(cls)
        self.__dict__.update(zip(fixed + traced, (*sizes, *children), strict=True))
        return self

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


def given(part: Any) -> dict[str, Any]:
    """The fields of a part that were set by name, even to their default, or that may differ from it."""
    fields = dataclasses.fields(part) if dataclasses.is_dataclass(part) else ()
    named, values = getattr(part, _NAMED, ()), [(field, getattr(part, field.name)) for field in fields]
    return {f.name: value for f, value in values if f.name in named or (value == f.default) is not True}


def replaced(part: T, **values: Any) -> T:
    """`dataclasses.replace`, after which only these and the earlier names count as `given`."""
    new = dataclasses.replace(part, **values)  # type: ignore[type-var]
    vars(new)[_NAMED] = frozenset((*getattr(part, _NAMED, ()), *values))
    return new

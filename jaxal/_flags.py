"""A yes-or-no field of a part that is traced, so that both choices share one compilation."""

import dataclasses
from typing import Any

import jax
import numpy as np


def flag(*, default: bool) -> Any:
    """A traced boolean field. Code must select on it with `jnp.where`, not with `if`."""

    def check(name: str, value: Any) -> Any:
        if isinstance(value, jax.core.Tracer):
            return value
        if np.ndim(value) or value not in (False, True):
            raise ValueError(f"{name} must be True or False, not {value!r}")
        return bool(value)

    return dataclasses.field(default=default, metadata={"check": check})

"""How far the search should look on a side with no bound.

A linear constraint a·x + b <= 0 bounds each of its variables, given bounds on the others, and those bounds
give more (Savelsbergh, 1994). Rows are found linear by secants: one along each axis, which must also predict
the values at a few points all over the window. A side that stays open is taken to end far away.

The result only guides random starts, and never limits the answer, so a row wrongly taken does no harm.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxal._base.arrays import full_precision
from jaxal._base.caches import recent
from jaxal._base.pytree import namespace
from jaxal._problem.model import Model
from jaxal._problem.reuse import reused
from jaxal._problem.space import Space

_FAR = 1e6  # times the size of the first guess, or of 1: the bound that people write for "large"
# Times the distance to an implied bound. A search from well outside the feasible region lands on its
# vertices, where a concave objective is least, while one from inside seldom leaves the middle.
_BEYOND = 1e3
_CHECKS = 3  # points at which the secants must hold


class Extent(NamedTuple):
    """Finite bounds: the problem's own, else beyond those that its constraints imply, else far ones."""

    lower: Any
    upper: Any


def extent(model: Model, space: Space, x0: Any, args: list[Any], *, is_implied: bool) -> Extent:
    """The extent around a first guess. If it `is_implied`, the model is evaluated at n + 4 points."""
    implied = space.lower, space.upper
    if is_implied:
        given = space, x0, args
        implied = _program(model)(*(lax.stop_gradient(given) if namespace(given) is jnp else given))
    xp = namespace(space, implied, x0)
    implied = xp.asarray(implied)
    centre = xp.clip(x0, *implied)
    far = xp.array([[-_FAR], [_FAR]]) * space._sizes(centre, xp)[None]
    reach = xp.where(xp.isfinite(implied), _BEYOND * (implied - centre[None]), far)
    own = xp.stack([space.lower, space.upper])
    return Extent(*xp.where(xp.isfinite(own), own, centre[None] + reach).astype(space.dtype))


@recent
def _program(model: Model) -> Callable[..., tuple[Array, Array]]:
    return reused(functools.partial(_implied, model))


@full_precision
def _implied(model: Model, space: Space, x0: Array, args: list[Any]) -> tuple[Array, Array]:
    lower, upper = _propagated(*_linear_rows(model, space, x0, args), space.lower, space.upper)
    is_sound = lower <= upper  # else nothing is feasible, which the search must show
    return jnp.where(is_sound, lower, space.lower), jnp.where(is_sound, upper, space.upper)


def _linear_rows(model: Model, space: Space, x0: Array, args: list[Any]) -> tuple[Array, Array]:
    """The a and b of each inequality and of both sides of each equality; zeros where it is not linear."""
    centre = space.clip(x0)
    window = space._window(centre, centre)
    centre = window.project(centre)
    ends = jnp.where(window.upper - centre >= centre - window.lower, window.upper, window.lower)
    checks = window.project(
        window.sample(jnp.asarray(np.random.default_rng(0).random((_CHECKS, space.size))))
    )
    x = jnp.vstack([centre, checks, jnp.where(jnp.eye(space.size, dtype=bool), ends[None], centre[None])])
    values = model.over(x, args, jnp.ones(len(x), bool))
    first, checked, moved = jnp.split(jnp.hstack([values.ineq, values.eq, -values.eq]), [1, 1 + _CHECKS])
    slopes = (moved - first) / jnp.where(ends == centre, 1, ends - centre)[:, None]
    offsets = checks - centre[None]
    size = abs(first) + abs(offsets) @ abs(slopes)
    holds = abs(first + offsets @ slopes - checked) <= jnp.finfo(x.dtype).eps ** 0.5 * size
    is_linear = jnp.all(holds & jnp.isfinite(size), axis=0)
    return jnp.where(is_linear[:, None], slopes.T, 0), jnp.where(is_linear, first[0] - centre @ slopes, 0)


def _propagated(a: Array, b: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The bounds that the rows imply. It ends with the first pass that makes no further bound finite."""

    def finite(lower: Array, upper: Array) -> Array:
        return jnp.sum(jnp.isfinite(lower)) + jnp.sum(jnp.isfinite(upper))

    def tighten(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        lower, upper, _ = carry
        least = jnp.where(a == 0, 0, a * jnp.where(a > 0, lower[None], upper[None]))
        is_open = jnp.isinf(least)
        least = jnp.where(is_open, 0, least)
        # Each term is limited by the least that the others can be.
        limit = (least - (b + least.sum(1))[:, None]) / a
        is_limited = is_open.sum(1, keepdims=True) == is_open
        below = jnp.maximum(lower, jnp.where(is_limited & (a < 0), limit, -jnp.inf).max(0))
        above = jnp.minimum(upper, jnp.where(is_limited & (a > 0), limit, jnp.inf).min(0))
        return below, above, finite(below, above) > finite(lower, upper)

    return lax.while_loop(lambda carry: carry[2], tighten, (lower, upper, jnp.array(True)))[:2]

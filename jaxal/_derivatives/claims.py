"""What the analyses of a trace claim, each with a test against the model itself.

No set of rules covers all that JAX can trace, so a search relies on a claim only once it has stood at a few
`Probes`. What is not finite shows nothing.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxal._derivatives.compression import Compression
from jaxal._derivatives.jacobians import values
from jaxal._derivatives.lagrangian import lagrangian_gradient
from jaxal._problem.model import Analysis, Model
from jaxal._problem.probes import Probes

_WEIGHTS = np.outer([-1, 1], 2.0 ** np.arange(-4, 5)).ravel()
_WIDER = 10  # the ratio of the two widths at which a smoothed model is tried


@dataclasses.dataclass(frozen=True, eq=False)
class Claim:
    """A finding of an `analysis`, and whether probes refute it."""

    analysis: Analysis
    is_refuted: Callable[[Probes], bool]
    has_stood: set[bool] = dataclasses.field(
        default_factory=set
    )  # with real data, or with invented ones alone


def sparse_jacobian(model: Model, compressed: Compression, first_row: int = 0) -> Claim:
    """That the Jacobian of `values`, from `first_row` on, has no other entries."""
    return Claim("sparsity", functools.partial(_misses_entries, _slopes, model, compressed, first_row))


def sparse_hessian(model: Model, compressed: Compression) -> Claim:
    """That the Lagrangian's Hessian has none."""
    return Claim("sparsity", functools.partial(_misses_entries, _curvatures, model, compressed, 0))


def linear(model: Model, rows: np.ndarray) -> Claim:
    """That these rows of `values` are linear."""
    return Claim("linearity", functools.partial(_bends, model, rows))


def smoothing(model: Model, smooth: Model) -> Claim:
    """That the `smooth` model tends to the true one as its width vanishes."""
    return Claim("smoothing", functools.partial(_stays_off, model, smooth))


def _slopes(model: Model, x: Array, args: list[Any], direction: Array) -> Array:
    """The values, and below them their derivatives in a direction."""
    return jnp.stack(jax.jvp(lambda x: values(model, x, args), (x,), (direction,)))


def _curvatures(model: Model, x: Array, args: list[Any], direction: Array) -> Array:
    """The same for the Lagrangian's gradient, with multipliers at which no two rows cancel."""
    data = jnp.asarray(np.random.default_rng(0).uniform(1, 2, model.count), x.dtype), args
    return jnp.stack(jax.jvp(lambda x: lagrangian_gradient(model, x, data)[0], (x,), (direction,)))


def _misses_entries(
    function: Callable[..., Array], model: Model, compressed: Compression, first_row: int, probes: Probes
) -> bool:
    """Whether the compressed entries fail to foretell the products in random directions.

    A direction gives each column of one colour a power of 2 for its weight. That scales a lone entry without
    any rounding error, so even a row in which all cancels cannot fail by chance.
    """
    product, (rows, columns, seeds, sources, dense) = probes.compiled(function, model), compressed
    # The columns without a colour are claimed to be empty.
    seeds, is_read = np.vstack([seeds, ~seeds.any(0)]), ~np.isin(rows, dense)
    for points, data in probes.cases:
        args = [*data, *(np.ones((), model.dtype) for _ in model.args.shapes[len(data) :])]  # see `smoothed`
        for x in points:
            weights = probes.random.choice(_WEIGHTS, model.size)
            plain, weighted = (
                np.array([product(x, args, seed.astype(x.dtype))[1, first_row:] for seed in directions])
                for directions in (seeds, seeds * weights[None])
            )
            foretold = np.zeros_like(plain)
            foretold.flat[sources[is_read]] = plain.flat[sources[is_read]] * weights[columns[is_read]]
            if np.delete(_differ(weighted, foretold, _largest(weighted)), dense, axis=1).any():
                return True
    return False


def _bends(model: Model, rows: np.ndarray, probes: Probes) -> bool:
    """Whether the tangent at one point misses the value at the next."""
    product = probes.compiled(_slopes, model)
    for points, args in probes.cases:
        steps = np.roll(points, -1, axis=0) - points
        found, change = np.stack(
            [product(x, args, d)[:, rows] for x, d in zip(points, steps, strict=True)], 1
        )
        following = np.roll(found, -1, axis=0)
        if _differ(found + change, following, 1 + abs(found) + abs(following)).any():
            return True
    return False


def _stays_off(model: Model, smooth: Model, probes: Probes) -> bool:
    """Whether at a small width a value is not finite, or has settled elsewhere than the true one.

    A far smaller width would be lost in the rounding of the values, and its harm with it.
    """
    true, near = probes.compiled(values, model), probes.compiled(values, smooth)
    eps, majorisation = np.finfo(model.dtype).eps, np.ones((), model.dtype)
    widths = np.array([1, _WIDER], model.dtype) * eps ** (1 / 3)
    for points, args in probes.cases:
        for x in points:
            if not np.isfinite(exact := true(x, args)).all():
                continue
            narrow, wide = (near(x, [*args, majorisation, width]) for width in widths)
            has_settled = abs(wide - narrow) <= eps ** (1 / 4) * abs(narrow - exact)
            if np.any(~np.isfinite(narrow) | (has_settled & _differ(narrow, exact, 1 + abs(exact)))):
                return True
    return False


def _largest(rows: np.ndarray) -> np.ndarray:
    return np.max(abs(rows), axis=0, where=np.isfinite(rows), initial=np.finfo(rows.dtype).tiny ** 0.5)


def _differ(these: np.ndarray, those: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Where two finite numbers share less than a third of their digits, as measured against `size`."""
    gap = abs(these - those)
    return np.isfinite(gap) & (gap > np.finfo(gap.dtype).eps ** (1 / 3) * size)

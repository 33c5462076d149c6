"""A model with its kinks smoothed over a width w, so that Newton's method can settle on many at once:

    max(a, b) becomes (a + b + r) / 2,   with r = √((a - b)² + w²)    (Chen and Harker, 1993).

`abs`, `min` and `clip` are made of that, and the maximum of an array is a tree of them. A smoothed maximum is
never below the true one, so a point that meets a smoothed limit on a sum of them meets the limit itself.
Likewise a length √s becomes √(s + w²), which turns Fischer and Burmeister's equality into ab = w² / 2.

Away from its kink that function is nearly straight, so a Newton step would leap far across. Its second
derivative in a - b is therefore raised from w² / 2r³ towards 1 / 2r, by a share called the majorisation. At a
majorisation of 1 the quadratic model is never below the function, as in iteratively reweighted least squares.
Values and first derivatives do not depend on the majorisation.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.caches import recent
from jaxal._problem.kinks import smoothable
from jaxal._problem.model import Model, Values
from jaxal._problem.walk import Scan, Site, Walk, evaluate_alone


@recent
def smoothed(model: Model) -> Model | None:
    """The model that takes the majorisation and w after the arrays of `args`; None if it has no kink."""
    if not model.traceable or "smoothing" in model.distrusted:
        return None
    closed, sites = smoothable(model)
    if not sites:
        return None

    @jax.jit
    def at(x: Array, arrays: list[Any]) -> Values:
        *data, majorisation, width = arrays
        return Values(*_Smoother(sites, width, majorisation).call(closed, [x, *data]))

    return model.taking([jax.ShapeDtypeStruct((), model.dtype)] * 2, at)


class _Smoother(Walk[Any]):
    """Evaluates a trace with the kinks at these `sites` smoothed over `width`."""

    def __init__(self, sites: frozenset[Site], width: Array, majorisation: Array) -> None:
        self._sites = sites
        self._around = {site[: depth + 1] for site in sites for depth in range(len(site))}
        self.width, self.majorisation = width, majorisation

    def constant(self, value: Any) -> Any:
        return value

    def body(self, equation: Any) -> Any:
        return None if self.site in self._sites else super().body(equation)

    def concerns(self, equation: Any, operands: list[Any]) -> bool:
        return self.site in self._around

    def skip(self, equation: Any, operands: list[Any]) -> list[Any]:
        return evaluate_alone(equation, operands)

    def cond(self, equation: Any, index: Any, operands: list[Any]) -> list[Any]:
        return lax.switch(
            index, [functools.partial(self.call, b) for b in equation.params["branches"]], operands
        )

    def scan(self, equation: Any, scan: Scan[Any]) -> list[Any]:
        turn = functools.partial(self.turn, scan)
        last, stacked = lax.scan(turn, scan.carry, scan.rows, scan.length, scan.reverse)
        return [*last, *stacked]

    def apply(self, equation: Any, operands: list[Any]) -> list[Any]:
        return [self._smoothed(equation, [jnp.asarray(a, equation.outvars[0].aval.dtype) for a in operands])]

    def _smoothed(self, equation: Any, operands: list[Array]) -> Array:
        match equation.primitive.name, operands:
            case "sqrt" | "pow", [squares, *_]:
                return self._length(squares)
            case "jit", [a, b]:  # hypot
                return self._length(a**2 + b**2)
            case "abs", [a]:
                return self._maximum(a, -a)
            case "max", [a, b]:
                return self._maximum(a, b)
            case "min", [a, b]:
                return -self._maximum(-a, -b)
            case "clamp", [low, a, high]:
                return -self._maximum(-self._maximum(a, low), -high)
        sign, axes = 1 if equation.primitive.name == "reduce_max" else -1, equation.params["axes"]
        rows = sign * jnp.moveaxis(operands[0], axes, range(len(axes))).reshape(
            -1, *equation.outvars[0].aval.shape
        )
        while half := len(rows) // 2:
            rows = jnp.concatenate([rows[2 * half :], self._maximum(rows[:half], rows[half : 2 * half])])
        return sign * rows[0]

    def _length(self, squares: Array) -> Array:
        """The root is concave in the `squares`, so it is majorised by its tangent."""
        root = jnp.sqrt(squares + self.width.astype(squares.dtype) ** 2)
        fixed, change = lax.stop_gradient(root), squares - lax.stop_gradient(squares)
        return root + self.majorisation.astype(root.dtype) / (8 * fixed) * (change / fixed) ** 2

    def _maximum(self, a: Array, b: Array) -> Array:
        return _maximum(
            *jnp.broadcast_arrays(a, b), self.width.astype(a.dtype), self.majorisation.astype(a.dtype)
        )


@jax.jit
def _maximum(a: Array, b: Array, width: Array, majorisation: Array) -> Array:
    """The larger plus a bump, a form that loses no digit of it. Both branches are the one smooth function."""
    gap, most = jnp.where(a > b, a - b, b - a), jnp.finfo(width.dtype).max ** 0.25
    gap = jnp.where(gap < most, gap, most)
    root = jnp.sqrt(gap**2 + width**2)
    # This term and its slope are 0.
    curvature = (
        lax.stop_gradient(majorisation * (gap / root) ** 2 / (4 * root)) * (gap - lax.stop_gradient(gap)) ** 2
    )
    return jnp.where(a > b, a, b) + width**2 / (2 * (root + gap)) + curvature

"""What the nodes of a graph compute, many at a time.

An operator has the name of its NumPy function, but for two: "sum" is weighted, and "monomial" is a power with
a constant exponent, whose derivative needs no logarithm of the base.
"""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# These take any number of operands, as the rows of one array.
REDUCTIONS = ("sum", "min", "max")
# These leave some of their operands unused.
_CHOICES = ("where", "min", "max")
# These have a point where their value is finite and a derivative is not, as the square root has at 0.
_STEEP = ("sqrt", "monomial", "power", "arcsin", "arccos", "arccosh", "arctan2")


def compute(operator: str, operands: Sequence[Any], weights: Any = None, xp: Any = jnp) -> Any:
    """The values of an operator. Truth is 1 and falsehood 0."""
    if operator == "sum":
        return xp.sum(weights * operands[0], axis=0)
    if operator in REDUCTIONS:
        return getattr(xp, operator)(operands[0], axis=0)
    if operator == "monomial":
        return xp.power(operands[0], lax.stop_gradient(operands[1]))
    if operator == "power" and xp is jnp:
        return _power(*operands)
    return getattr(xp, operator)(*operands).astype(operands[0].dtype)


def _power(base: Array, exponent: Array) -> Array:
    """A power whose exponent varies. Only a positive base gives it a slope in the exponent.

    Any other base has the slopes of a monomial, of which JAX would give 0 ** 1 the curvature 0 * infinity.
    """
    is_positive, is_linear = base > 0, exponent == 1
    monomial = compute("monomial", [jnp.where(is_positive, 1, base), jnp.where(is_linear, 2, exponent)])
    general = jnp.power(jnp.where(is_positive, base, 1), exponent)
    return jnp.where(is_positive, general, jnp.where(is_linear, base, monomial))


def guarded(operators: Collection[str]) -> frozenset[str]:
    """Those of a model's operators whose derivatives could be infinite at a point where the model is finite.

    That can happen to any operator that a choice leaves unused, as in `if x > 0 then x * log(x) else 0`.
    """
    chooses = any(operator in operators for operator in _CHOICES)
    return frozenset(operators if chooses else _STEEP).difference(REDUCTIONS, _CHOICES)


def differentiable(operator: str, operands: Sequence[Array], weights: Any, *, guard: bool) -> Array:
    """`compute`; with `guard`, a node whose first or second derivative is not finite counts as a constant.

    The chain rule would multiply such a derivative by the zeros of unrelated variables and untaken branches,
    and the NaN would spread over whole rows and columns. Forward mode is stopped after the node, and reverse
    mode before it.
    """

    def function(*operands: Array) -> Array:
        return compute(operator, operands, weights)

    if not guard:
        return function(*operands)
    frozen = [lax.stop_gradient(operand) for operand in operands]
    value, slope = function(*frozen), _derivative(function)
    smooth = jnp.isfinite(value + slope(*frozen) + _derivative(slope)(*frozen))
    live = [jnp.where(smooth, *pair) for pair in zip(operands, frozen, strict=True)]
    return jnp.where(smooth, function(*live), value)


def _derivative(function: Callable[..., Array]) -> Callable[..., Array]:
    """The sum of an elementwise function's partial derivatives, which is finite only if each is."""
    return lambda *operands: jax.jvp(function, operands, tuple(map(jnp.ones_like, operands)))[1]

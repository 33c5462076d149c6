"""The Euclidean lengths in a model's trace that are set against another function of x.

A length, the root of a sum of squares, has a kink at 0. An equality such as Fischer and Burmeister's,
√(a² + b²) = a + b, passes through that point, and optima are drawn to it. A length that equals a constant, or
that divides, keeps away from 0, and smoothing it would only disturb the search.
"""

from typing import Any, NamedTuple

import jax.extend.core as jex
import numpy as np

from jaxal._problem.walk import Scan, Site, Walk

_SUMS = frozenset(("add", "sub"))
_MOVES = frozenset(("broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze", "transpose"))
_MINUTE = 1e-6  # a constant up to this is added under a root only to keep its slope finite


class _Kind(NamedTuple):
    """What an array that depends on x is made of, but for constant factors. Both are empty for the rest."""

    is_squares: bool = False
    lengths: frozenset[Site] = frozenset()


def is_hypot(equation: Any) -> bool:
    """Whether this is a call of `jnp.hypot`, whose steps do not show a length."""
    return (
        equation.primitive.name == "jit" and equation.params["name"] == "hypot" and len(equation.invars) == 2
    )


def _literal(variable: Any) -> float:
    return float(np.real(variable.val)) if isinstance(variable, jex.Literal) else np.nan


def _exponent(equation: Any) -> float:
    """The power that an equation takes of its first operand; NaN if it is no power."""
    name, operands = equation.primitive.name, equation.invars
    if name in ("mul", "dot_general") and operands[0] is operands[1]:
        return 2
    if name == "pow":
        return _literal(operands[1])
    return equation.params["y"] if name == "integer_pow" else {"square": 2, "sqrt": 0.5}.get(name, np.nan)


class _Finder(Walk[_Kind | None]):
    def __init__(self) -> None:
        self.found: set[Site] = set()

    def body(self, equation: Any) -> Any:
        return None if is_hypot(equation) else super().body(equation)

    def scan(self, equation: Any, scan: Scan[Any]) -> list[Any]:
        self.turn(scan, [_Kind()] * len(scan.carry), scan.rows)
        return [_Kind()] * len(equation.outvars)

    def apply(self, equation: Any, operands: list[Any]) -> list[Any]:
        return [self._kind(equation, operands)] * len(equation.outvars)

    def _kind(self, equation: Any, operands: list[Any]) -> _Kind:
        name, exponent, kinds = equation.primitive.name, _exponent(equation), [*filter(None, operands)]
        if exponent == 2:
            return _Kind(is_squares=True)
        if is_hypot(equation) or (exponent == 0.5 and kinds[0].is_squares):
            return _Kind(lengths=frozenset([self.site]))
        if name in _SUMS:
            lengths = frozenset().union(*(kind.lengths for kind in kinds))
            if not all(kind.lengths for kind in kinds):
                self.found |= lengths
            terms = zip(operands, equation.invars, strict=True)
            are_squares = (kind.is_squares if kind else 0 <= _literal(v) <= _MINUTE for kind, v in terms)
            return _Kind(name == "add" and all(are_squares), lengths)
        is_scaling = (name == "mul" and len(kinds) == 1) or (name == "div" and operands[1] is None)
        return kinds[0] if is_scaling or name in _MOVES or name in ("neg", "reduce_sum") else _Kind()


def opposed_lengths(closed: Any) -> frozenset[Site]:
    """The sites of those lengths, in a trace whose first input is x."""
    finder = _Finder()
    finder.call(closed, [_Kind(), *[None] * (len(closed.jaxpr.invars) - 1)])
    return frozenset(finder.found)

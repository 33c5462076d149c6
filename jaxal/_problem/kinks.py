"""Where a model is not smooth, and which of its kinks may be smoothed, read from its trace.

Smoothing moves a kink's value a little, also far from the kink. That does no harm in a continuous function,
but a value that is constant there may lie on the very edge of something. So a kink is spared if it feeds

    a decision   such as a comparison, a cast or an index: `table[clip(floor(x), 0, 9).astype(int)]`;
    a domain     together with a kink that moves the other way: in `sqrt(clip(x, 0, 1))` the maximum keeps
                 the operand inside, and the smoothed minimum would push it out.

One of the `lengths` is smoothed only if it feeds an equality, which holds a search on its kink.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.extend.core as jex
import jax.numpy as jnp

from jaxal._base.caches import recent
from jaxal._problem.analysis import elements, trace
from jaxal._problem.lengths import is_hypot, opposed_lengths
from jaxal._problem.model import Model
from jaxal._problem.walk import Scan, Site, Walk, can_follow, with_own_rule, within

_KINKS = frozenset(("abs", "max", "min", "clamp", "reduce_max", "reduce_min"))  # those that can be smoothed
_OTHER_KINKS = frozenset(
    (
        "sort",
        "top_k",
        "cummax",
        "cummin",
        "scatter-max",
        "scatter-min",
        "reduce_window_max",
        "reduce_window_min",
    )
)
_STEPS = frozenset(("sign", "floor", "ceil", "round", "rem"))
_BREAKS = _KINKS | _OTHER_KINKS | _STEPS | {"lt", "le", "gt", "ge", "argmax", "argmin"}
_PARTIAL = frozenset(  # the functions that have a domain, or may have
    ("sqrt", "rsqrt", "pow", "log", "log1p", "asin", "acos", "acosh", "atanh", "erf_inv", "lgamma", "digamma")
) | {"igamma", "igammac", "regularized_incomplete_beta", "cholesky", "pure_callback", "ffi_call"}
_RISING = (_KINKS - {"abs"}) | {
    *("add", "sub", "neg", "reduce_sum", "cumsum", "exp", "log", "sqrt", "convert_element_type", "select_n"),
    *("broadcast_in_dim", "concatenate", "gather", "reshape", "slice", "squeeze", "stack", "transpose"),
}


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.floating)


def _reads_reals(equation: Any) -> bool:
    return bool(equation.invars) and _is_real(equation.invars[0])


def _decides(equation: Any) -> bool:
    """Whether a result can jump as a real operand moves. Tests for NaN and pivots do not count."""
    name, operands = equation.primitive.name, equation.invars
    if (
        not _reads_reals(equation)
        or name in ("is_finite", "lu")
        or any(jex.jaxprs_in_params(equation.params))
    ):
        return False
    if name in ("eq", "ne", "sort"):
        return len(set(map(id, operands))) > 1
    return name in _STEPS or name == "atan2" or not all(map(_is_inexact, equation.outvars))


def _is_inexact(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", float), jnp.inexact)


def hides_curvature(equation: Any) -> bool:
    """Whether this, or anything within it, may be nonlinear though its second derivative is 0."""
    hiding = _KINKS | _OTHER_KINKS | {"stop_gradient"}
    return any(_decides(e) or (e.primitive.name in hiding and _reads_reals(e)) for e in within(equation))


def _flips(equation: Any, index: int) -> bool:
    """Whether the result falls as this operand rises. A factor from the data is taken to be positive."""
    name = equation.primitive.name
    if name in ("mul", "div"):
        return any(isinstance(v, jex.Literal) and v.val.real < 0 for v in equation.invars)
    return name == "neg" or (name == "sub" and index == 1)


class _Moves(NamedTuple):
    """The kinks whose smoothing would move an array that depends on x. Each is one bit of these."""

    up: int = 0
    down: int = 0
    far: int = 0  # by an amount that does not vanish with the width


def _joined(moves: Sequence[_Moves | None]) -> _Moves | None:
    known = [each for each in moves if each is not None]
    return (
        _Moves(*(functools.reduce(operator.or_, bits) for bits in zip(*known, strict=True)))
        if known
        else None
    )


class _Carrier(Walk[_Moves | None]):
    """Carries the moves through a function that is not itself smoothed."""

    def cond(self, equation: Any, index: Any, operands: list[Any]) -> list[Any]:
        branches = (self.call(branch, operands) for branch in equation.params["branches"])
        return [_joined([index, *results]) for results in zip(*branches, strict=True)]

    def scan(self, equation: Any, scan: Scan[Any]) -> list[Any]:
        carry = scan.carry
        while True:  # bits are only added, so this ends
            after, rows = self.turn(scan, carry, scan.rows)
            if (wider := list(map(_joined, zip(carry, after, strict=True)))) == carry:
                return [*carry, *rows]
            carry = wider

    def apply(self, equation: Any, operands: list[Any]) -> list[Any]:
        if (closed := with_own_rule(equation)) is not None:
            return _Carrier().call(closed, operands)
        name, inside = equation.primitive.name, within(equation)
        signed = [
            m and (_Moves(m.down, m.up, m.far) if _flips(equation, i) else m) for i, m in enumerate(operands)
        ]
        up, down, far = moves = _joined(signed) or _Moves()
        if name == "exp":  # it stays off the edge at 0, whichever way it moves
            moves = _Moves(up | down, 0, far)
        edged = operands[1] if name == "div" else moves if any(map(_is_partial, inside)) else None
        if edged and edged.up and edged.down:
            moves = moves._replace(far=far | edged.up | edged.down)
        if not any(map(_decides, inside)):
            return [moves] * len(equation.outvars)
        jumps = _Moves(far=far | up | down)  # but sorted values are continuous, unlike their order
        return [moves if name in _OTHER_KINKS else jumps, *[jumps] * (len(equation.outvars) - 1)]


def _is_partial(equation: Any) -> bool:
    name = equation.primitive.name
    return name in _PARTIAL or name == "div" or (name == "integer_pow" and equation.params["y"] < 0)


class _Survey(_Carrier):
    """Finds a model's kinks and jumps in x.

    The inside of a while loop does not count: it is mostly a solver, whose answer is smooth.
    """

    def __init__(self, model: Model) -> None:
        self.closed = closed = trace(model)
        self._bits: dict[Site, int] = {}
        self.is_smooth = is_whole = can_follow(closed)
        self._lengths = opposed_lengths(closed) if model.eq_names else frozenset()
        outputs = self.call(closed, [_Moves(), *[None] * len(model.args.shapes)])
        far, eq = (_joined(outputs) or _Moves()).far, outputs[-1] or _Moves()
        self.smoothable = frozenset(
            site
            for site, bit in self._bits.items()
            if is_whole and not bit & far and (site not in self._lengths or bit & (eq.up | eq.down))
        )

    def body(self, equation: Any) -> Any:
        return None if self.site in self._lengths else super().body(equation)

    def apply(self, equation: Any, operands: list[Any]) -> list[Any]:
        name, results = equation.primitive.name, super().apply(equation, operands)
        if not _reads_reals(equation):
            return results
        if is_hypot(equation) and self.site in self._lengths:  # its decisions only avoid an overflow
            results = [_joined(operands)]
        is_cast = jnp.issubdtype(equation.params.get("new_dtype", float), jnp.integer)
        if name in _BREAKS or is_cast or is_hypot(equation):
            self.is_smooth = False
        if name not in _KINKS and self.site not in self._lengths:
            return results
        bit = self._bits.setdefault(self.site, 1 << len(self._bits))
        own = _Moves(up=bit * (not name.endswith("min")), down=bit * name.endswith(("min", "clamp")))
        return [_joined([*results, own])]


_survey = recent(_Survey)


def is_smooth(model: Model) -> bool:
    """Whether the model is known to have no kink and no jump."""
    return model.traceable and _survey(model).is_smooth


def smoothable(model: Model) -> tuple[Any, frozenset[Site]]:
    """The model's trace, and the sites in it of the kinks in x that may be smoothed."""
    survey = _survey(model)
    return survey.closed, survey.smoothable


# The convex and the concave kinks on which an array rises; None if it does not depend on x.
_Counts = tuple[int, int] | None


class _Counter(Walk[_Counts]):
    def scan(self, equation: Any, scan: Scan[_Counts]) -> list[_Counts]:
        once = self.call(
            scan.body, [counts or (0, 0) for counts in (*scan.constants, *scan.carry, *scan.rows)]
        )
        return [counts and (scan.length * counts[0], scan.length * counts[1]) for counts in once]

    def apply(self, equation: Any, operands: list[_Counts]) -> list[_Counts]:
        name, size = equation.primitive.name, max(map(elements, equation.invars))
        is_scaling = name in ("mul", "div", "dot_general") and None in operands
        if not (is_scaling or name in _RISING):
            return [(size * (name == "abs"), 0)] * len(equation.outvars)
        pairs = [each[::-1] if _flips(equation, i) else each for i, each in enumerate(operands) if each]
        convex, concave = map(sum, zip(*pairs, strict=True))
        return [(convex + size * name.endswith("max"), concave + size * name.endswith("min"))]


@recent
def convex_kinks(model: Model) -> int:
    """About how many kinks can hold an optimum, as those in a sum of `abs` or in a maximum do.

    They are the convex ones on which the objective or an inequality rises.
    """
    fun, ineq, _ = _Counter().call(trace(model), [(0, 0), *[None] * len(model.args.shapes)])
    return sum(counts[0] for counts in (fun, ineq) if counts)

"""Put a bound at a jump that keeps stopping the line search, by the bisection of `_jumps`."""

import jax.numpy as jnp
from jax import Array, lax

from jaxal._run.evaluation import Ledger, Point
from jaxal.local._jumps import BISECTIONS, Bisection
from jaxal.local._sqp.line_search import Evaluate, Line
from jaxal.local._sqp.subproblem import Region

_JUMPS = 2  # line searches in a row must meet one, since a bisection is dear
_FAR_END = 1 - 1e-6  # of the path. A bisection that gets so far met no jump: the constraints caused the rise


def bound(
    point: Point, line: Line, region: Region, jumps: Array, evaluate: Evaluate
) -> tuple[Ledger, Region, Array]:
    """The ledger after `line`, the region with a new bound if one is due, and the new count of `jumps`."""
    jumps, size = jnp.where(line.jump, jumps + 1, 0), jnp.full_like(point.fun, point.x.size)
    is_due = jumps >= _JUMPS

    def halve(carry: tuple[Ledger, Bisection]) -> tuple[Ledger, Bisection]:
        ledger, bisection = carry
        ledger, middle = evaluate(ledger, bisection.at(bisection.middle))
        return ledger, bisection.halved(middle.fun < point.fun + line.rise / 2)

    ledger, last = lax.while_loop(
        lambda carry: is_due & (carry[1].width > size * 2.0**-BISECTIONS),
        halve,
        (line.ledger, Bisection(point.x, line.rejected, good=jnp.zeros_like(size), width=size)),
    )
    lower, upper = last.bounds(region.lower, region.upper, is_due & (last.good < size * _FAR_END))
    return ledger, region._replace(lower=lower, upper=upper), jnp.where(is_due, 0, jumps)

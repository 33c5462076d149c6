"""Put a bound at a jump of the objective, by the bisection of `_jumps`.

It is made between two stretches, in all places at once, and only if a search is pressed against a jump.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxal.local._jumps import BISECTIONS, Bisection
from jaxal.local._newton.iterate import ENDED, SEARCHING, Iterate
from jaxal.local._newton.problem import Problem
from jaxal.local._newton.rows import largest

EVALUATIONS = 2 + BISECTIONS  # with both ends of the path
_PRESSED = 1e-2  # a jump counts if it was met this near, in scaled variables


class _Bracket(NamedTuple):
    bisection: Bisection
    before: Array  # the objective at its ends
    after: Array
    rise: Array  # along the whole path


def suspects(problem: Problem, iterate: Iterate) -> Array:
    """The places whose line search met a jump close to where they now stand."""
    distances = jnp.abs(iterate.rejected - iterate.x)
    return largest(distances > 0) & ~largest(distances > _PRESSED * problem.scales(iterate.x))


def bound(problem: Problem, iterate: Iterate, wanted: Array) -> Iterate:
    """The iterate with a bound at each jump that the `wanted` places confirm. Their searches then go on."""

    def halve(turn: Array, bracket: _Bracket) -> _Bracket:
        # The first two turns evaluate the ends, so that the model is compiled only once.
        bisection = bracket.bisection
        values = problem.values(bisection.at(jnp.where(turn == 0, 0, bisection.middle)))
        fun = jnp.where(largest(~jnp.isfinite(values)), jnp.inf, values[:1])
        is_before = (turn > 1) & (fun < (bracket.before + bracket.after) / 2)
        is_good = is_before | (turn == 0)
        return _Bracket(
            bisection=bisection.halved(is_before),
            before=jnp.where(is_good, fun, bracket.before),
            after=jnp.where(is_good, bracket.after, fun),
            rise=jnp.where(turn == 1, fun - bracket.before, bracket.rise),
        )

    def bisect(carried: tuple[Array, _Bracket]) -> tuple[Array, _Bracket]:
        return jnp.array(False), lax.fori_loop(jnp.int32(0), jnp.int32(EVALUATIONS), halve, carried[1])

    # Under vmap a branch would always be computed, but a loop of at most one turn is skipped.
    zero = jnp.zeros_like(iterate.x[:1])
    # Halved by the first turn, this width puts the middle at the far end for the second.
    whole = Bisection(iterate.x, iterate.rejected, good=zero, width=zero + 4 * len(iterate.x))
    blank = _Bracket(whole, zero, zero, zero)
    _, last = lax.while_loop(lambda carried: carried[0], bisect, (jnp.any(wanted), blank))
    is_jump = wanted & (last.rise > 0) & (last.after - last.before >= last.rise / 2)
    lower, upper = last.bisection.bounds(iterate.lower, iterate.upper, is_jump)
    return iterate._replace(
        lower=lower,
        upper=upper,
        stage=jnp.where(is_jump & (iterate.stage >= ENDED), SEARCHING, iterate.stage),
        failures=jnp.where(is_jump, 0, iterate.failures),
    )

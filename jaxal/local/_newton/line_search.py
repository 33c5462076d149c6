"""A line search with no loop: all its trial points are evaluated at once, and the longest good one is taken.

They lie on the arc x + t d + t² e, where d is the Newton step cut short of the bounds, and e its second-order
correction. A trial is good if it lowers the merit by Armijo's share of what the step promises. In a landing
the step may reach the bounds, and a trial is good if it meets the constraints' aims.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxal._problem.analysis import has_loop
from jaxal._run import kkt
from jaxal.local._newton import newton
from jaxal.local._newton.barrier import Barrier
from jaxal.local._newton.iterate import LANDING, Iterate
from jaxal.local._newton.problem import Problem
from jaxal.local._newton.rows import largest, total

LENGTHS = 1.0, 0.4, 0.1, 0.01  # shorter steps are left to the damping
KEPT = 0.01  # the share of its distance to a bound that a step leaves to a variable or a dual
_JUMP = 10  # the objective has jumped if it rises by this many times what its slope explains
_NEAR_LIMIT = 10  # a row within so many rounding errors of its limit may round by its whole cap


class Line(NamedTuple):
    """The end of a line search."""

    x: Array
    rejected: Array  # as in `Iterate`
    length: Array  # t; 0 if no trial was good
    reach: Array  # the share of the Newton step that t = 1 stands for
    noise: Array  # the merit's rounding error

    @property
    def evaluations(self) -> Array:
        """Those that a search of one trial after another would have made, with that for the correction."""
        return sum(
            (self.length < length for length in LENGTHS[:-1]), jnp.full(self.length.shape, 2, jnp.int32)
        )


def search(problem: Problem, iterate: Iterate, barrier: Barrier, step: newton.Step) -> Line:
    """Move the iterate along its step."""
    rows, x, is_landing = problem.rows, iterate.x, iterate.stage == LANDING
    eps = jnp.finfo(x.dtype).eps
    # No variable moves by more than its scale, or too near to a bound.
    room = jnp.where(is_landing, barrier.norms, jnp.minimum((1 - KEPT) * barrier.slack, barrier.norms))
    reach = 1 / jnp.maximum(largest((step.v / room)[rows.elastic :]), 1)
    d = reach * step.d

    def inside(trial: Array) -> Array:
        for bound, keep in ((iterate.lower, jnp.maximum), (iterate.upper, jnp.minimum)):
            near = bound + KEPT / 2 * (x - bound)
            landed = jnp.where(jnp.abs(trial - bound) <= eps * barrier.scales, bound, keep(trial, bound))
            trial = jnp.where(is_landing, landed, keep(trial, jnp.where(near == bound, x, near)))
        return trial

    def correction(values: Array) -> Array:
        e = newton.correction(barrier, step, values[1:] - barrier.constraints - reach * step.constraints)
        # A correction that is longer than the step is not of second order.
        longest_d, longest_e = (largest(jnp.abs(each) / barrier.norms[-rows.variables :]) for each in (d, e))
        return jnp.where(longest_e > longest_d, longest_d / longest_e, 1) * e

    lengths = jnp.array(LENGTHS, x.dtype)

    def arc(e: Array) -> tuple[Array, Array]:
        trials = jax.vmap(lambda length: inside(x + length * d + length**2 * e))(lengths)
        return trials, jax.vmap(problem.values)(trials)

    if has_loop(problem.task.model):  # the line and then the arc, as two turns that compile the model once

        def turn(e: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            trials, values = arc(e)
            return correction(values[0]), (trials, values)

        trials, values = (both[1] for both in lax.scan(turn, jnp.zeros_like(d), length=2)[1])
    else:
        trials, values = arc(correction(problem.values(inside(x + d))))

    pulls = jnp.where(barrier.v > -_NEAR_LIMIT * barrier.rounding, iterate.caps, iterate.duals)
    noise = kkt.noise(barrier.fun, total(pulls * barrier.rounding))
    aims, tolerances = (each(problem.task, rows.is_equality) for each in (kkt.aims, kkt.tolerances))
    aims = kkt.attainable(aims, kkt.margin(x.dtype) * barrier.rounding, rows.is_equality, tolerances)

    def attempt(length: Array, trial: Array, values: Array) -> tuple[Array, Array]:
        sides = rows.spread(values[1:], trial)
        excess, slack = rows.excess_and_slack(sides - barrier.limits, iterate.mu, iterate.caps)
        ratios = slack / barrier.slack * jnp.where(rows.is_elastic, excess / barrier.excess, 1)
        terms = iterate.caps * (excess - barrier.excess) - iterate.mu * jnp.log(ratios)
        terms = jnp.where(is_landing, jnp.where(rows.is_elastic & ~(sides <= aims), jnp.inf, 0), terms)
        rise = values[:1] - barrier.fun + total(terms)
        if barrier.price is not None:
            rise += barrier.price * (trial - x)[-1:]
        allowed = jnp.where(
            is_landing, kkt.resolution(barrier.size), -kkt.ARMIJO * length * reach * step.decrement
        )
        explained = _JUMP * total(jnp.abs(barrier.gradient * (trial - x))) + noise
        has_jumped = ~jnp.isfinite(rise) | (values[:1] - barrier.fun > explained)
        return jnp.where(jnp.isfinite(rise) & (rise <= allowed + noise), length, 0), has_jumped

    good, have_jumped = jax.vmap(attempt)(lengths, trials, values)
    length, rejected = jnp.max(good, axis=0), iterate.rejected
    for trial, its_length, has_jumped in zip(trials, LENGTHS, have_jumped, strict=True):
        rejected = jnp.where(has_jumped & (its_length > length), trial, rejected)
        x = jnp.where(length == its_length, trial, x)
    return Line(x=x, rejected=rejected, length=length, reach=reach, noise=noise)

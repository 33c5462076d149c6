"""Backtracking on the l1 penalty function φ (Nocedal and Wright, 2006, chapters 3, 15 and 18).

The trials lie on the arc x(t) = x + t d + t² Z q, clipped to the box, from t = 1 and q = 0. One is accepted
by Armijo's condition, for the reduction p that the linear model predicts of the full step:

    φ(x(t)) - φ(x) <= noise - 1e-4 t p.

A good step along curved constraints can raise φ: the Maratos effect. So if the full step fails, q becomes its
second-order correction, and t = 1 is tried again. After that t shrinks by quadratic interpolation.

A smooth φ rises less as t shrinks. If the rise stays, the search reports a jump: see `discontinuity`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxal._run import kkt
from jaxal._run.evaluation import Ledger, Point
from jaxal.local._sqp.iterate import Iterate
from jaxal.local._sqp.subproblem import Step, penalty_function, second_order_correction

Evaluate = Callable[[Ledger, Array], tuple[Ledger, Point]]

_LEAST_RATIO, _MOST_RATIO = 0.1, 0.5  # the usual safeguards on an interpolated length
_MOST_TRIALS = 12
_BLIND_RATIO = 0.3  # where the model is not finite, and so there is nothing to interpolate
_JUMP_AFTER = 2  # trials: the first two may have the same length
_JUMP_PERSISTS = 0.8  # a jump keeps this share of the last trial's rise,
_JUMP_EXCEEDS = 3  # and is so many times the predicted reduction


class Line(NamedTuple):
    """The state of a line search."""

    ledger: Ledger
    point: Point  # the last trial
    accepted: Array
    length: Array  # t
    correction: Array  # q
    rejected: Array  # the x of the last rejected trial
    rise: Array  # of the penalty function there
    jump: Array  # whether that rise stayed as the step shrank
    trials: Array


def backtrack(iterate: Iterate, evaluate: Evaluate, ledger: Ledger, *, skip: Array, forced: Array) -> Line:
    """Search along the iterate's step.

    An iterate that was never evaluated accepts any trial. A `forced` step accepts the first finite one, or
    else the last, and a landing the first that is feasible or nearer to it. With `skip` the iterate's own
    point is accepted, and nothing is evaluated.
    """
    origin, step, progress = iterate.point, iterate.step, iterate.progress
    level = penalty_function(origin, step)

    def attempt(line: Line) -> Line:
        x = origin.x + line.length * step.d + line.length**2 * (iterate.factor @ line.correction)
        ledger, point = evaluate(line.ledger, jnp.clip(x, step.region.lower, step.region.upper))
        rise, predicted = penalty_function(point, step) - level, line.length * progress.predicted_reduction
        accepted = (origin.fun == jnp.inf) | (rise <= progress.noise - kkt.ARMIJO * predicted)
        is_nearer = point.feasible | (point.violation <= origin.violation)
        accepted = jnp.where(progress.landings > 0, is_nearer, accepted)
        accepted |= forced & ((rise < jnp.inf) | (line.trials + 1 == _MOST_TRIALS))
        line = line._replace(accepted=accepted, trials=line.trials + 1)
        line = lax.cond(accepted, lambda: line, lambda: _after_rejection(line, step, point, rise, predicted))
        return line._replace(ledger=ledger, point=point)

    first = Line(
        ledger=ledger,
        point=origin,
        accepted=skip,
        length=jnp.ones_like(level),
        correction=jnp.zeros_like(origin.x),
        rejected=origin.x,
        rise=jnp.ones_like(level),
        jump=jnp.array(False),
        trials=jnp.int32(0),
    )
    return lax.while_loop(lambda line: ~line.accepted & (line.trials < _MOST_TRIALS), attempt, first)


def _after_rejection(line: Line, step: Step, trial: Point, rise: Array, predicted: Array) -> Line:
    """Set up the next trial: the corrected full step, or a shorter one."""
    q = second_order_correction(step, trial)
    # A correction that is longer than the step is not of second order.
    corrects = (line.trials == 1) & (rise < jnp.inf) & (q @ q > 0) & (q @ q < step.qp.y @ step.qp.y)
    return line._replace(
        length=jnp.where(corrects, 1, _shrink(rise, predicted)) * line.length,
        correction=jnp.where(corrects, q, line.correction),
        rejected=trial.x,
        rise=rise,
        jump=(line.trials > _JUMP_AFTER)
        & (rise >= _JUMP_PERSISTS * line.rise)
        & (rise > _JUMP_EXCEEDS * predicted),
    )


def _shrink(rise: Array, predicted: Array) -> Array:
    """The minimiser of the parabola that has slope -`predicted` at 0 and has risen by `rise` at 1."""
    minimiser = 0.5 * predicted / (rise + predicted)
    safeguarded = jnp.where(minimiser > _LEAST_RATIO, jnp.minimum(minimiser, _MOST_RATIO), _LEAST_RATIO)
    return jnp.where(rise < jnp.inf, safeguarded, _BLIND_RATIO)

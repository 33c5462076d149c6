"""The augmented Lagrangian of cmaes, which moves with the mean of the distribution.

Each constraint v has a band, which ends at its tolerance, a multiplier m and a weight w. The merit is

    f + Σ (m c + w c² / 2),   where c = v - clip(v + m / w, band)

(Bertsekas, 1982, chapter 3). After every generation m moves by a share of w c at the mean, as Atamna, Auger
and Hansen propose (2016). A weight grows while the mean's c is larger than the members' scatter in v. So it
stays as mild as it can, which matters: a stiff penalty pushes a wide population away from an active
constraint, and into another valley than the optimum's. The constants were chosen on CEC 2006 and on rotated
Rastrigin functions under constraints.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxal._base.arrays import take
from jaxal._base.fields import number, part, whole
from jaxal._problem.model import Values
from jaxal._run.evaluation import Point
from jaxal._run.protocols import Multipliers, Outer, Report
from jaxal.outer._scaling import along, magnitudes

_WITNESSES = 8  # the members that measure the scatter: a rough size serves
_HOPELESS = 1000  # times the merit's scatter: a mean so far behind the best point ends its round
_BAND = 0.999  # of a tolerance, so that the point of convergence is feasible
_STIFFER = 30  # the factor on the first weights after a round that ended outside the constraints
_LARGEST = 1e12  # times the first weight
_ACCURACY = 1e-13  # of F, or of 1 if that is less: in a wide box F dwarfs the differences that matter
_RESOLUTION = 1e3  # times the accuracy or the rounding: a round that gains less has found the same optimum
_INFEASIBLE_PATIENCE = 3  # times the usual


class _State(NamedTuple):
    """Each vector has the inequalities, and then the equalities."""

    lower: Array
    upper: Array
    sizes: Values  # F, and each C
    penalty: Array  # r
    weights: Array
    multipliers: Array
    is_off: Array  # whether the last mean was outside a band by more than the scatter
    found: Array  # the multipliers of the round that found the best point; NaN before one has
    record: Array  # the best feasible objective when it last improved; NaN before the first generation
    stalled: Array  # rounds since then


@part
class Tracking(Outer):
    """An augmented Lagrangian for `CMAES`, whose first member is its mean and whose rounds are restarts.

    Args:
        penalty: A round's first weights are this times F / C², for the typical sizes of objective and
            constraint in the box.
        penalty_growth: The factor on a weight in a generation whose mean is too far from the constraint.
        multiplier_rate: The share of the first-order update that a multiplier makes in a generation.
        patience: It stops after this many rounds without improvement, or three times as many if infeasible.
        max_rounds: The most rounds.
    """

    penalty: float = number(default=0.01, minimum=1e-30)
    penalty_growth: float = number(default=1.5, minimum=1)
    multiplier_rate: float = number(default=1 / 3, maximum=1)
    patience: int = whole(default=4, minimum=0)
    max_rounds: int = whole(default=1000)

    def init(self, sample: Point, eq_tol: Array, ineq_tol: Array) -> _State:
        sizes = magnitudes(sample._replace(fun=sample.fun - jnp.min(sample.fun), ineq=jnp.abs(sample.ineq)))
        ineq, eq = jnp.full_like(sizes.ineq, _BAND * ineq_tol), jnp.full_like(sizes.eq, _BAND * eq_tol)
        upper, penalty = jnp.concatenate([ineq, eq]), jnp.zeros_like(eq_tol) + self.penalty
        return _State(
            lower=jnp.concatenate([ineq - jnp.inf, -eq]),
            upper=upper,
            sizes=sizes,
            penalty=penalty,
            weights=_weights(sizes, penalty),
            multipliers=jnp.zeros_like(upper),
            is_off=jnp.array(False),
            found=upper + jnp.nan,
            record=penalty + jnp.nan,
            stalled=jnp.int32(0),
        )

    def merit(self, state: _State, values: Values) -> Array:
        c = _residuals(state, _joined(values))
        return values.fun + jnp.sum(c * (along(state.multipliers, c) + along(state.weights / 2, c) * c), -1)

    def _follow(self, state: _State, trials: Point, best: Point) -> tuple[_State, Array]:
        rows = jnp.concatenate([trials.merit[:, None], _joined(trials.values)], axis=1)[: 1 + _WITNESSES]
        is_good = rows[:, 0] < jnp.inf
        others = jnp.sum(is_good, dtype=rows.dtype) - 1
        centre = take(rows, jnp.argmax(is_good))  # where the model fails at the mean, a member stands for it
        scatter = jnp.sum(jnp.where(is_good[:, None], jnp.abs(rows - centre[None]), 0), axis=0) / others
        v, to_beat = centre[1:], jnp.where(best.feasible, best.fun, jnp.inf)
        c = jnp.where(others > 0, _residuals(state, v), 0)
        raised = jnp.minimum(self.penalty_growth * state.weights, _weights(state.sizes, _LARGEST))
        state = state._replace(
            weights=jnp.where(jnp.abs(c) > scatter[1:], raised, state.weights),
            multipliers=state.multipliers + self.multiplier_rate * state.weights * c,
            is_off=jnp.any(jnp.abs(v - jnp.clip(v, state.lower, state.upper)) > scatter[1:]),
            record=jnp.where(jnp.isnan(state.record), to_beat, state.record),
        )
        return state, (2 * others >= _WITNESSES) & (centre[0] - to_beat > _HOPELESS * scatter[0])

    def update(self, state: _State, report: Report) -> tuple[_State, Array]:
        penalty = jnp.minimum(jnp.where(state.is_off, _STIFFER, 1) * state.penalty, _LARGEST)
        best = report.best
        noise = self.accuracy(state) + jnp.finfo(penalty.dtype).eps * jnp.abs(best.fun)
        has_improved = best.feasible & (best.fun + _RESOLUTION * noise < state.record)
        state = state._replace(
            record=jnp.where(has_improved, best.fun, state.record),
            stalled=jnp.where(has_improved, 0, state.stalled + 1),
            penalty=penalty,
            weights=_weights(state.sizes, penalty),
            multipliers=jnp.zeros_like(state.multipliers),
            found=jnp.where(report.stalled == 0, state.multipliers, state.found),
        )
        gives_up = report.stalled >= _INFEASIBLE_PATIENCE * self.patience
        return state, jnp.where(best.feasible, state.stalled >= self.patience, gives_up)

    def accuracy(self, state: _State) -> Array:
        return _ACCURACY * jnp.minimum(state.sizes.fun, 1)

    def multipliers(self, state: _State) -> Multipliers:
        both = jnp.where(jnp.isnan(state.found), state.multipliers, state.found)
        return Multipliers(*jnp.split(both, [state.sizes.ineq.size]))

    def with_multipliers(self, state: _State, multipliers: Multipliers) -> _State:
        return state._replace(multipliers=jnp.concatenate(multipliers))


def _joined(values: Values) -> Array:
    return jnp.concatenate([values.ineq, values.eq], axis=-1)


def _weights(sizes: Values, penalty: Array | float) -> Array:
    return penalty * (sizes.fun / _joined(sizes)) / _joined(sizes)


def _residuals(state: _State, v: Array) -> Array:
    """c, in a form that loses no digits of m / w to a large v."""
    slack = along(-state.multipliers / state.weights, v)
    return jnp.clip(slack, v - along(state.upper, v), v - along(state.lower, v))

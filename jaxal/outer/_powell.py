"""An augmented Lagrangian with a penalty for each constraint."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxal._base.fields import number, part, whole
from jaxal._problem.model import Values
from jaxal._run.evaluation import Point
from jaxal._run.protocols import Multipliers, Outer, Report
from jaxal.outer._lagrangian import scaled, terms
from jaxal.outer._scaling import along, damping, resolution


class _State(NamedTuple):
    multipliers: Multipliers  # μ and λ, of the scaled constraints
    penalties: Multipliers  # S and R
    scale: Multipliers  # the factor on each constraint
    residuals: Multipliers  # where the last round ended
    accuracy: Array


@part
class Powell(Outer):
    """Powell's scheme, in which each constraint's penalty adapts by itself, with the merit

        f + Σ (λh + Rh²) + Σ ([μ + 2Sg]₊² - μ²) / (4S).

    After each round λ becomes λ + 2Rh and μ becomes [μ + 2Sg]₊. A constraint's residual is h, or
    max(g, -μ / 2S). While that is outside the tolerance, the penalty falls if the residual has changed sign,
    and otherwise rises if the residual is above a share of the last round's largest.

    Args:
        penalty: The first R and S.
        penalty_growth: The factor by which a penalty rises or falls.
        max_penalty: Penalties stay between this and its inverse.
        progress_ratio: The share above which a residual raises its penalty.
        max_rounds: The most rounds.
        patience: It stops after this many rounds without improvement, if the last met the tolerances.
        scale_above: A constraint whose violations in the first population are typically larger than this is
            scaled to order 1. `math.inf` scales none.
    """

    penalty: float = number(default=1.0, minimum=1e-30)
    penalty_growth: float = number(default=2.0, minimum=1)
    max_penalty: float = number(default=1e12, minimum=1, maximum=1e30)
    progress_ratio: float = number(default=0.25, maximum=1)
    max_rounds: int = whole(default=300)
    patience: int = whole(default=20)
    scale_above: float = number(default=1e4)

    def init(self, sample: Point, eq_tol: Array, ineq_tol: Array) -> _State:
        scale = damping(sample, self.scale_above)
        zero = Multipliers(*map(jnp.zeros_like, scale))
        penalties = Multipliers(*(jnp.full_like(factor, self.penalty) for factor in scale))
        return _State(
            multipliers=zero,
            penalties=penalties,
            scale=scale,
            residuals=zero,
            accuracy=resolution(jnp.zeros((), sample.x.dtype)),
        )

    def merit(self, state: _State, values: Values) -> Array:
        g, h = terms(_residuals(state, values), state.multipliers, state.penalties)
        return values.fun + g + h

    def update(self, state: _State, report: Report) -> tuple[_State, Array]:
        g, h = residuals = _residuals(state, report.leader.values)
        (mu, lam), (s, r) = state.multipliers, state.penalties
        # Comparing merits cannot place a minimiser more closely than this, whatever the tolerance asks.
        floor = jnp.finfo(g.dtype).eps ** 0.6
        outside = (
            jnp.abs(g) > jnp.maximum(report.ineq_tol * state.scale.ineq, floor),
            jnp.abs(h) > jnp.maximum(report.eq_tol * state.scale.eq, floor),
        )
        goal = self.progress_ratio * jnp.max(jnp.abs(jnp.concatenate(state.residuals)), initial=0)

        def adapted(penalty: Array, residual: Array, before: Array, outside: Array) -> Array:
            # A change of sign shows the error of the search, which a stiffer merit would only make larger.
            new = jnp.where(jnp.abs(residual) > goal, penalty * self.penalty_growth, penalty)
            new = jnp.where(residual * before < 0, penalty / self.penalty_growth, new)
            return jnp.where(outside, jnp.clip(new, 1 / self.max_penalty, self.max_penalty), penalty)

        state = state._replace(
            multipliers=Multipliers(jnp.maximum(mu + 2 * s * g, 0), lam + 2 * r * h),
            penalties=Multipliers(*map(adapted, state.penalties, residuals, state.residuals, outside)),
            residuals=residuals,
            accuracy=resolution(report.leader.merit),
        )
        settled = report.best.feasible & ~jnp.any(jnp.concatenate(outside))
        return state, settled & (report.stalled >= self.patience)

    def accuracy(self, state: _State) -> Array:
        return state.accuracy

    def multipliers(self, state: _State) -> Multipliers:
        return Multipliers(*map(jnp.multiply, state.multipliers, state.scale))

    def with_multipliers(self, state: _State, multipliers: Multipliers) -> _State:
        return state._replace(multipliers=Multipliers(*map(jnp.divide, multipliers, state.scale)))


def _residuals(state: _State, values: Values) -> Multipliers:
    """The scaled constraints. With g cut off at -μ / 2S, both kinds follow the formulas of h."""
    g, h = scaled(values, state.scale)
    return Multipliers(jnp.maximum(g, along(-state.multipliers.ineq / (2 * state.penalties.ineq), g)), h)

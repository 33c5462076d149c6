"""The augmented Lagrangian of hgpsal."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxal._base.fields import number, part, whole
from jaxal._problem.model import Values
from jaxal._run.evaluation import Point
from jaxal._run.protocols import Multipliers, Outer, Report
from jaxal.outer._lagrangian import scaled, terms
from jaxal.outer._scaling import along, damping


class _State(NamedTuple):
    multipliers: Multipliers  # δ and λ, of the scaled constraints
    scale: Multipliers  # the factor on each constraint
    penalty: Array  # μ
    threshold: Array  # η


@part
class Safeguarded(Outer):
    """Algorithm 2 of Costa, Espírito Santo and Fernandes, with the merit

        f + λ·h + ‖h‖² / (2μ) + μ/2 (‖[δ + g/μ]₊‖² - ‖δ‖²).

    δ is updated in every round. λ is updated when the error E of equation (3) is at most η; otherwise μ
    shrinks.

    Args:
        penalty: The first μ. A smaller value is a stronger penalty.
        min_penalty: μ_min.
        penalty_decay: gamma, the factor on μ.
        max_multiplier: λ_max, -λ_min and δ_max.
        threshold: The first η.
        threshold_decay: π, the factor on η.
        min_threshold: η*, the error at which it may stop.
        accuracy_factor: τ in ε = τ / (1 + ‖λ‖ + ‖δ‖ + 1/μ).
        min_accuracy: ε*.
        max_rounds: j_max.
        patience: It also stops after this many rounds without improvement, once feasible with E at most η*.
        scale_above: A constraint whose violations in the first population are typically larger than this is
            scaled to order 1. `math.inf` gives the paper's unscaled rule.
    """

    penalty: float = number(default=1.0, minimum=1e-30)
    min_penalty: float = number(default=1e-12, minimum=1e-30)
    penalty_decay: float = number(default=0.5, maximum=1)
    max_multiplier: float = number(default=1e12)
    threshold: float = number(default=1.0)
    threshold_decay: float = number(default=0.5, maximum=1)
    min_threshold: float = number(default=1e-6)
    accuracy_factor: float = number(default=0.5)
    min_accuracy: float = number(default=1e-12)
    max_rounds: int = whole(default=300)
    patience: int = whole(default=10)
    scale_above: float = number(default=1e4)

    def init(self, sample: Point, eq_tol: Array, ineq_tol: Array) -> _State:
        scale = damping(sample, self.scale_above)
        penalty, threshold = (jnp.asarray(value, sample.x.dtype) for value in (self.penalty, self.threshold))
        return _State(
            multipliers=Multipliers(*map(jnp.zeros_like, scale)),
            scale=scale,
            penalty=penalty,
            threshold=threshold,
        )

    def merit(self, state: _State, values: Values) -> Array:
        g, h = scaled(values, state.scale)
        g = jnp.maximum(g, -state.penalty * along(state.multipliers.ineq, g))
        g, h = terms((g, h), state.multipliers, [0.5 / state.penalty] * 2)
        return values.fun + h + g

    def update(self, state: _State, report: Report) -> tuple[_State, Array]:
        (delta, lam), mu, limit = state.multipliers, state.penalty, self.max_multiplier
        g, h = scaled(report.leader.values, state.scale)
        delta = jnp.clip(delta + g / mu, 0, limit)
        error = jnp.maximum(
            jnp.max(jnp.abs(h), initial=0) / (1 + jnp.linalg.norm(report.leader.x)),
            jnp.max(jnp.maximum(g, delta * jnp.abs(g)), initial=0) / (1 + jnp.linalg.norm(delta)),
        )
        satisfactory = error <= state.threshold
        state = state._replace(
            multipliers=Multipliers(
                delta, jnp.where(satisfactory, jnp.clip(lam + h / mu, -limit, limit), lam)
            ),
            penalty=jnp.where(satisfactory, mu, jnp.maximum(self.min_penalty, self.penalty_decay * mu)),
            threshold=self.threshold_decay * state.threshold,
        )
        settled = error <= jnp.maximum(self.min_threshold, 100 * jnp.finfo(error.dtype).eps)
        finished = (self.accuracy(state) <= self.min_accuracy) | (report.stalled >= self.patience)
        return state, report.leader.feasible & settled & finished

    def accuracy(self, state: _State) -> Array:
        size = 1 + sum(map(jnp.linalg.norm, state.multipliers)) + 1 / state.penalty
        return jnp.maximum(self.min_accuracy, self.accuracy_factor / size)

    def multipliers(self, state: _State) -> Multipliers:
        return Multipliers(state.multipliers.ineq * state.scale.ineq, state.multipliers.eq * state.scale.eq)

    def with_multipliers(self, state: _State, multipliers: Multipliers) -> _State:
        return state._replace(multipliers=Multipliers(*map(jnp.divide, multipliers, state.scale)))

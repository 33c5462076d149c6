"""The hyperbolic augmented Lagrangian."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxal._base.fields import number, part, whole
from jaxal._problem.model import Values
from jaxal._run.evaluation import Point
from jaxal._run.protocols import Multipliers, Outer, Report
from jaxal.outer._scaling import along, damping

# Of `eq_tol`, for β. The hyperbola keeps a minimiser inside the band, so only rounding needs a margin.
_BAND_SHARE = 0.999


class _State(NamedTuple):
    weights: Array  # δ: of the inequalities, then of the upper and of the lower sides of the equalities
    scale: Multipliers  # the factor on each constraint
    penalty: Array  # τ
    smoothing: Array  # μ
    relaxation: Array  # β, in the user's units
    error: Array  # ‖V‖ after the last round
    multipliers: Array  # the merit's derivative in each constraint, in the order of `weights`


def hyperbola(g: Array, smoothing: Array) -> Array:
    """g + √(g² + μ²), in a form that does not cancel where g is negative."""
    size = jnp.abs(g)
    return g + size + smoothing**2 / (jnp.sqrt(g * g + smoothing**2) + size)


@part
class Hyperbolic(Outer):
    """The outer rule of Costa, Rocha and Fernandes, with the merit

        f + Σ δ[g]₊ + τ Σ (g + √(g² + μ²)).

    An equality is the two inequalities ±h - β ≤ 0. After each round δ follows equation (3), μ shrinks, and τ
    grows unless the measure ‖V‖ of feasibility and complementarity fell enough. The defaults are jaxal's.

    Args:
        penalty: The first τ.
        penalty_growth: The factor on τ.
        max_penalty: The largest τ.
        smoothing: The first μ.
        smoothing_decay: The factor on μ. Keep it below 1 / `penalty_growth`, so that τμ vanishes.
        progress_ratio: nu, the share of the last ‖V‖ above which τ grows.
        max_multiplier: δ⁺.
        relaxation: β. It is kept just below `eq_tol`.
        min_accuracy: ϵ. A round has the accuracy max(ϵ, τμ / 10). The run may stop once ‖V‖ and pτμ, the most
            that p met constraints add, are below ϵ.
        max_rounds: The most rounds.
        patience: To stop, it also needs a feasible point and this many rounds without improvement.
        scale_above: A constraint whose violations in the first population are typically larger than this is
            scaled to order 1. `math.inf` scales none.
    """

    penalty: float = number(default=1.0, minimum=1e-30)
    penalty_growth: float = number(default=2.0, minimum=1)
    max_penalty: float = number(default=1e12, minimum=1e-30, maximum=1e30)
    smoothing: float = number(default=1.0, minimum=1e-18)
    smoothing_decay: float = number(default=0.4, maximum=1)
    progress_ratio: float = number(default=0.5, maximum=1)
    max_multiplier: float = number(default=1e12)
    relaxation: float = number(default=1e-5)
    min_accuracy: float = number(default=1e-6)
    max_rounds: int = whole(default=100)
    patience: int = whole(default=10, minimum=0)
    scale_above: float = number(default=1e4)

    def init(self, sample: Point, eq_tol: Array, ineq_tol: Array) -> _State:
        scale, dtype = damping(sample, self.scale_above), sample.x.dtype
        zero = jnp.zeros(scale.ineq.size + 2 * scale.eq.size, dtype)
        numbers = self.penalty, self.smoothing, jnp.minimum(self.relaxation, _BAND_SHARE * eq_tol), jnp.inf
        penalty, smoothing, relaxation, error = (jnp.asarray(value, dtype) for value in numbers)
        return _State(
            weights=zero,
            scale=scale,
            penalty=penalty,
            smoothing=smoothing,
            relaxation=relaxation,
            error=error,
            multipliers=zero,
        )

    def merit(self, state: _State, values: Values) -> Array:
        total = values.fun
        for g, weights in zip(_sides(state, values), _by_side(state, state.weights), strict=True):
            terms = along(weights, g) * jnp.maximum(g, 0) + state.penalty * hyperbola(g, state.smoothing)
            total += jnp.sum(terms, axis=-1)
        return total

    def update(self, state: _State, report: Report) -> tuple[_State, Array]:
        g, tau, mu = jnp.concatenate(_sides(state, report.leader.values)), state.penalty, state.smoothing
        derivatives = jnp.where(g > 0, state.weights, 0) + tau * (1 + g / jnp.hypot(g, mu))
        weights = jnp.where(g > 0, jnp.minimum(derivatives, self.max_multiplier), 0)
        error, precision = jnp.linalg.norm(jnp.minimum(-g, weights)), jnp.finfo(g.dtype)
        grown = jnp.minimum(self.penalty_growth * tau, self.max_penalty)
        # Once the hyperbola's corner is finer than a search resolves, the slope at the leader is noise.
        resolved = tau * mu >= precision.eps**0.25 * jnp.maximum(1, jnp.abs(report.leader.fun))
        state = state._replace(
            weights=weights,
            penalty=jnp.where(error <= self.progress_ratio * state.error, tau, grown),
            smoothing=jnp.maximum(self.smoothing_decay * mu, 1e-18),  # its square must not underflow
            error=error,
            multipliers=jnp.where(resolved | (report.round == 1), derivatives, state.multipliers),
        )
        settled = jnp.maximum(error, g.size * tau * mu) <= jnp.maximum(self.min_accuracy, 100 * precision.eps)
        return state, settled & report.best.feasible & (report.stalled >= self.patience)

    def accuracy(self, state: _State) -> Array:
        return jnp.maximum(self.min_accuracy, state.penalty * state.smoothing / 10)

    def multipliers(self, state: _State) -> Multipliers:
        ineq, upper, lower = _by_side(state, state.multipliers)
        return Multipliers(ineq * state.scale.ineq, (upper - lower) * state.scale.eq)

    def with_multipliers(self, state: _State, multipliers: Multipliers) -> _State:
        ineq, eq = map(jnp.divide, multipliers, state.scale)
        weights = jnp.maximum(jnp.concatenate([ineq, eq, -eq]), 0)
        return state._replace(weights=weights, multipliers=weights)


def _sides(state: _State, values: Values) -> list[Array]:
    """The scaled inequalities: g, h - β and -h - β."""
    g, h, factor = values.ineq, values.eq, along(state.scale.eq, values.eq)
    return [g * along(state.scale.ineq, g), *((side - state.relaxation) * factor for side in (h, -h))]


def _by_side(state: _State, numbers: Array) -> list[Array]:
    return jnp.split(numbers, [state.scale.ineq.size, numbers.size - state.scale.eq.size])

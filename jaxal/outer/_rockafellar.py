"""The augmented Lagrangians of Powell, Hestenes and Rockafellar, as em uses them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxal._base.fields import flag, number, part, whole
from jaxal._problem.model import Values
from jaxal._run.evaluation import Point
from jaxal._run.protocols import Multipliers, Outer, Report
from jaxal.outer._lagrangian import scaled, terms
from jaxal.outer._scaling import along, damping


class _State(NamedTuple):
    multipliers: Multipliers  # μ and λ, of the scaled constraints
    scale: Multipliers  # the factor on each constraint
    penalty: Array  # rho
    relaxation: Array  # ε, in the user's units
    accuracy: Array  # ϵ
    error: Array  # ‖v‖ after the last round
    sides: Array  # the sign of each equality when it last lay outside its band


@part
class Rockafellar(Outer):
    """Algorithms 2.1 and 2.2 of Rocha and Fernandes. Up to a constant, the merit is

        f + rho/2 (‖[g + μ/rho]₊‖² + ‖h + λ/rho‖²),

    or the same with each equality relaxed to |h| ≤ ε. After each round a multiplier moves by rho times its
    residual v, and the penalty rho changes unless ‖v‖ fell enough.

    Args:
        relax_equalities: The Lagrangian L^I, equation (6). If False, L^EI, equation (2).
        two_sided: Give the multiplier of a relaxed equality a sign, which makes the merit smooth. If False,
            |h| - ε is one inequality as in the paper, and the merit has a kink at h = 0.
        lower_penalty: Algorithm 2.2, which lowers rho if ‖v‖ is within the round's accuracy. If False,
            Algorithm 2.1, which only raises it.
        shrink_relaxation: Divide ε by `penalty_growth` in each round, equation (5).
        relaxation: The fixed ε. At most half of `eq_tol` is used.
        first_relaxation, min_relaxation: ε¹ and ε*, the ends of the shrinking ε.
        max_first_penalty: The first rho is 2|f| over the squared violation of the start, but at most this.
        penalty_growth: gamma, the factor by which rho rises or falls.
        min_penalty, max_penalty: The limits of rho.
        progress_ratio: τ_c, the share of the last ‖v‖ above which rho changes.
        max_multiplier: The limit of every multiplier's size.
        min_accuracy: ϵ*. Round k has the accuracy max(ϵ*, 10⁻ᵏ), and the run may stop once ‖v‖ ≤ ϵ*.
        max_rounds: k_max.
        patience: To stop, it also needs a feasible point and this many rounds without improvement.
        scale_above: A constraint whose violations in the first population are typically larger than this is
            scaled to order 1. `math.inf` gives the paper's unscaled rule.
        keep_best: Answer with the best feasible point evaluated. If False, answer as the paper does with the
            last minimiser, which may be infeasible, and stop without waiting for a feasible point.
    """

    relax_equalities: bool = flag(default=True)
    two_sided: bool = flag(default=True)
    lower_penalty: bool = flag(default=True)
    shrink_relaxation: bool = flag(default=False)
    relaxation: float = number(default=1e-5)
    first_relaxation: float = number(default=1e-3)
    min_relaxation: float = number(default=1e-12)
    max_first_penalty: float = number(default=1e-3, minimum=1e-6)
    penalty_growth: float = number(default=2.0, minimum=1)
    min_penalty: float = number(default=1e-12, minimum=1e-30)
    max_penalty: float = number(default=1e12, minimum=1e-30, maximum=1e30)
    progress_ratio: float = number(default=0.5, maximum=1)
    max_multiplier: float = number(default=1e12)
    min_accuracy: float = number(default=1e-6)
    max_rounds: int = whole(default=150)
    patience: int = whole(default=20, minimum=0)
    scale_above: float = number(default=1e4)
    keep_best: bool = flag(default=True)

    def init(self, sample: Point, eq_tol: Array, ineq_tol: Array) -> _State:
        scale, dtype = damping(sample, self.scale_above), sample.x.dtype
        g, h = jnp.maximum(sample.ineq[0], 0) * scale.ineq, sample.eq[0] * scale.eq
        squares = jnp.sum(g * g) + jnp.sum(h * h)
        balance = jnp.where(squares > 0, 2 * jnp.abs(sample.fun[0]) / squares, jnp.inf)
        # The answer lies at the edge of the band, so that edge must be well inside the caller's tolerance.
        fixed = jnp.minimum(self.relaxation, eq_tol / 2)
        return _State(
            multipliers=Multipliers(*map(jnp.zeros_like, scale)),
            scale=scale,
            penalty=jnp.clip(balance, 1e-6, self.max_first_penalty),
            relaxation=jnp.where(self.shrink_relaxation, self.first_relaxation, fixed).astype(dtype),
            accuracy=jnp.maximum(self.min_accuracy, 0.1).astype(dtype),
            error=jnp.array(jnp.inf, dtype),
            sides=jnp.ones_like(scale.eq),
        )

    def _residuals(self, state: _State, values: Values) -> Multipliers:
        """The paper's v: with a constraint cut off at -μ/rho, all kinds follow the formulas of h."""
        g, h = scaled(values, state.scale)
        mu, lam = (-multiplier / state.penalty for multiplier in state.multipliers)
        band = along(state.relaxation * state.scale.eq, h)
        relaxed = jnp.maximum(jnp.abs(h) - band, along(lam, h))
        relaxed = jnp.where(self.two_sided, h - jnp.clip(h - along(lam, h), -band, band), relaxed)
        return Multipliers(jnp.maximum(g, along(mu, g)), jnp.where(self.relax_equalities, relaxed, h))

    def merit(self, state: _State, values: Values) -> Array:
        g, h = terms(self._residuals(state, values), state.multipliers, [state.penalty / 2] * 2)
        return values.fun + g + h

    def update(self, state: _State, report: Report) -> tuple[_State, Array]:
        (mu, lam), rho, limit = state.multipliers, state.penalty, self.max_multiplier
        g, h = self._residuals(state, report.leader.values)
        norms = jnp.linalg.norm(g), jnp.linalg.norm(h)
        error = jnp.where(self.relax_equalities, jnp.hypot(*norms), jnp.maximum(*norms))
        lowered = jnp.logical_and(self.lower_penalty, error <= state.accuracy)
        changed = jnp.where(lowered, rho / self.penalty_growth, rho * self.penalty_growth)
        changed = jnp.clip(changed, self.min_penalty, self.max_penalty)
        shrunk = jnp.maximum(self.min_relaxation, state.relaxation / self.penalty_growth)
        outside = jnp.abs(report.leader.eq) > state.relaxation
        state = state._replace(
            multipliers=Multipliers(jnp.clip(mu + rho * g, 0, limit), jnp.clip(lam + rho * h, -limit, limit)),
            penalty=jnp.where(error <= self.progress_ratio * state.error, rho, changed),
            relaxation=jnp.where(self.shrink_relaxation, shrunk, state.relaxation),
            accuracy=jnp.maximum(self.min_accuracy, state.accuracy / 10),
            error=error,
            sides=jnp.where(outside, jnp.sign(report.leader.eq), state.sides),
        )
        settled = error <= jnp.maximum(self.min_accuracy, 100 * jnp.finfo(error.dtype).eps)
        answered = report.best.feasible | self.answers_with_leader()
        return state, settled & answered & (report.stalled >= self.patience)

    def answers_with_leader(self) -> Array:
        return jnp.logical_not(self.keep_best)

    def accuracy(self, state: _State) -> Array:
        return state.accuracy

    def multipliers(self, state: _State) -> Multipliers:
        mu, lam = map(jnp.multiply, state.multipliers, state.scale)
        unsigned = jnp.logical_and(self.relax_equalities, jnp.logical_not(self.two_sided))
        return Multipliers(mu, jnp.where(unsigned, state.sides * lam, lam))

    def with_multipliers(self, state: _State, multipliers: Multipliers) -> _State:
        return state._replace(multipliers=Multipliers(*map(jnp.divide, multipliers, state.scale)))

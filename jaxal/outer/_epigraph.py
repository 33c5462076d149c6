"""The interior epigraph directions method."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxal._base.fields import number, part, whole
from jaxal._base.linear import solve_square
from jaxal._base.pytree import select
from jaxal._problem.model import Values
from jaxal._run.evaluation import Point
from jaxal._run.protocols import Multipliers, Outer, Report
from jaxal.outer._scaling import along, damping, magnitudes, resolution


class _Dual(NamedTuple):
    u: Array
    c: Array


class _Iterate(NamedTuple):
    """A point inside the epigraph of the dual function q."""

    z: _Dual
    value: Array  # q(z)
    gap: Array  # r - q(z), which is positive; infinite before the first round
    residual: Array  # h at the minimiser of L(·, z), which gives a subgradient of q


class _State(NamedTuple):
    z: _Dual  # where this round minimises L
    weights: Array  # A u there
    height: Array  # r at a trial point; infinite in any other round
    iterate: _Iterate
    scale: Multipliers  # the factor on each constraint
    feasible_rounds: Array  # those that have ended at a feasible minimiser


def p_norm(rows: Array, p: Array | float) -> Array:
    """The p-norm along the last axis, for a traced p up to infinity, with a finite derivative at 0."""
    size = jnp.abs(rows)
    largest = jnp.max(size, axis=-1, initial=0)
    some = largest > 0
    # Dividing by the largest entry keeps the powers from overflowing.
    unit = lax.stop_gradient(jnp.where(some, largest, 1))
    shares = size / unit[..., None]

    def total(powers: Array) -> Array:
        return jnp.where(some, jnp.sum(powers, axis=-1), 1)

    def general() -> Array:
        power = jnp.where(p < jnp.inf, p, 1).astype(rows.dtype)
        return jnp.where(p < jnp.inf, unit * total(shares**power) ** (1 / power), largest)

    # On CPU a power costs more than most models do, so the default norm has a branch of its own.
    return jnp.where(some, lax.cond(p == 2, lambda: unit * jnp.sqrt(total(shares**2)), general), 0)


@part
class Epigraph(Outer):
    """The interior epigraph directions method of Freire and others, on the generalised Lagrangian

        L(x, u, c) = f - ⟨Au, h⟩ + c norm(h),

    where h stacks the equalities and then [g]₊. A round minimises L once, which gives the dual function
    q(u, c) = -min L and a subgradient. From a point inside q's epigraph it tries a feasible descent
    direction. The step is serious if it stays inside; otherwise a null step follows the deflected
    subgradient instead.

    The outline is the paper's. The step lengths, the scaling and the stopping rule are jaxal's. The
    multipliers that it reports are -Au. Many u solve this dual, so they need not be the KKT multipliers.

    Args:
        norm: The paper's sigma. A number p from 1 to `math.inf` for the p-norm, or a JAX function of one
            vector that is 0 at 0 and positive elsewhere.
        matrix: A, as a symmetric matrix or a multiple of the identity. No step can worsen q if
            norm(v) ≥ ‖Av‖₂ for all v. None is the identity, shrunk just enough for that if p is above 2.
        penalty: The first c, as a share of the objective's typical size in the first population.
        penalty_growth: The factor on c in a step, which sets the step's length.
        max_rounds: The most minimisations of L.
        patience: The paper stops at the first feasible minimiser. As a minimiser is seldom exact, this goes
            on at the same (u, c) until so many more rounds have brought no improvement. 0 gives the paper's
            rule.
        scale_above: A constraint whose violations in the first population are typically larger than this is
            scaled to order 1. `math.inf` scales none.
    """

    norm: float | Callable[[Array], Array] = 2.0
    matrix: Any = None
    penalty: float = number(default=1e-3, minimum=1e-30)
    penalty_growth: float = number(default=2.0, minimum=1)
    max_rounds: int = whole(default=200)
    patience: int = whole(default=10, minimum=0)
    scale_above: float = number(default=1.0)

    def __post_init__(self) -> None:
        if not (callable(self.norm) or isinstance(self.norm, jax.core.Tracer)):
            p = np.asarray(self.norm)[()]
            if not (isinstance(p, numbers.Real) and float(p) >= 1):
                raise ValueError(
                    f"norm must be a number from 1 to math.inf, or a function, not {self.norm!r}"
                )
            object.__setattr__(self, "norm", float(p))
        if not (self.matrix is None or isinstance(self.matrix, jax.core.Tracer)):
            a = np.asarray(self.matrix)
            usable = a.dtype.kind in "fiu" and a.shape in ((), a.shape[:1] * 2) and np.isfinite(a).all()
            if not (usable and np.allclose(a, a.T)):
                raise ValueError(f"matrix must be a number or a symmetric matrix, not {self.matrix!r}")
            object.__setattr__(self, "matrix", a.astype(float) if a.ndim else float(a))

    def _sigma(self, h: Array) -> Array:
        if not h.shape[-1]:
            return jnp.zeros(h.shape[:-1], h.dtype)
        if callable(self.norm):
            return jnp.vectorize(self.norm, signature="(m)->()")(h).astype(h.dtype)
        return p_norm(h, self.norm)

    def _times_matrix(self, v: Array) -> Array:
        if self.matrix is None:
            return v if callable(self.norm) else v * max(v.size, 1) ** jnp.minimum(1 / self.norm - 0.5, 0)
        a = jnp.asarray(self.matrix, v.dtype)
        if a.shape not in ((), (v.size, v.size)):
            raise ValueError(
                f"matrix has shape {a.shape}, but the problem has {v.size} constraints; "
                "give a row and a column for each, equalities first"
            )
        return a @ v if a.ndim else a * v

    def init(self, sample: Point, eq_tol: Array, ineq_tol: Array) -> _State:
        scale, size = damping(sample, self.scale_above), magnitudes(sample).fun
        zero, inf = jnp.zeros_like(jnp.concatenate(scale)), jnp.full_like(size, jnp.inf)
        z = _Dual(zero, self.penalty * size)
        iterate = _Iterate(z=z, value=jnp.zeros_like(size), gap=inf, residual=zero)
        return _State(
            z=z,
            weights=self._times_matrix(zero),
            height=inf,
            iterate=iterate,
            scale=scale,
            feasible_rounds=jnp.int32(0),
        )

    def merit(self, state: _State, values: Values) -> Array:
        h = _residual(state, values)
        return values.fun - jnp.sum(along(state.weights, h) * h, axis=-1) + state.z.c * self._sigma(h)

    def update(self, state: _State, report: Report) -> tuple[_State, Array]:
        old, q, leader = state.iterate, -report.leader.merit, report.leader
        tried = state.height < jnp.inf
        null = tried & (q >= state.height) & ~leader.feasible
        gap = jnp.where(old.gap < jnp.inf, old.gap, jnp.maximum(1, jnp.abs(q)))
        gap = jnp.where(tried & (q < state.height), state.height - q, gap)
        iterate = select(
            null, old, _Iterate(z=state.z, value=q, gap=gap, residual=_residual(state, leader.values))
        )
        z, height = self._step(iterate, null)
        # A feasible minimiser gives no direction. One that is feasible but for rounding gives a false one.
        exact = leader.feasible | (leader.violation <= 100 * jnp.finfo(q.dtype).eps)
        rests = (exact & ~null) | ~(z.c < jnp.sqrt(jnp.finfo(q.dtype).max))
        z, height = select(rests, (iterate.z, jnp.full_like(q, jnp.inf)), (z, height))
        state = state._replace(z=z, weights=self._times_matrix(z.u), height=height, iterate=iterate)
        # While the minimisers were infeasible, the best point had no reason to improve.
        stalled = jnp.minimum(report.stalled, state.feasible_rounds)
        state = state._replace(feasible_rounds=state.feasible_rounds + exact)
        return state, exact & report.best.feasible & (stalled >= self.patience)

    def _step(self, iterate: _Iterate, null: Array) -> tuple[_Dual, Array]:
        """The next (u, c), and r there: along the feasible direction, or by a null step, which needs no r."""
        (u, c), gap = iterate.z, iterate.gap
        slope, sigma = self._times_matrix(iterate.residual), self._sigma(iterate.residual)
        rise = (self.penalty_growth - 1) * c
        length = rise / jnp.where(sigma > 0, sigma, 1)
        # With B = I and the subgradient s, FDIPA's two systems give a direction parallel to
        # (-s, (rho - s·s - gap) / (1 + rho)). It is feasible and descends for rho between gap / (1 + s·s) and
        # s·s + gap: take the middle.
        square = jnp.minimum(slope @ slope + sigma**2, jnp.finfo(c.dtype).max / 4)
        rho = (gap / (1 + square) + square + gap) / 2
        # This is s·s + gap - rho, without its cancellation for a small s.
        fall = (square + gap * (square / (1 + square))) / 2
        height = iterate.value + gap - length * (fall / (1 + rho))
        z = _Dual(u - jnp.where(null, length / 2, length) * slope, c + rise)
        return z, jnp.where(null, jnp.inf, height)

    def accuracy(self, state: _State) -> Array:
        return resolution(state.iterate.value)

    def multipliers(self, state: _State) -> Multipliers:
        eq, ineq = jnp.split(-state.weights, [state.scale.eq.size])
        return Multipliers(jnp.maximum(ineq, 0) * state.scale.ineq, eq * state.scale.eq)

    def with_multipliers(self, state: _State, multipliers: Multipliers) -> _State:
        ineq, eq = map(jnp.divide, multipliers, state.scale)
        weights = -jnp.concatenate([eq, ineq])
        matrix = jax.vmap(self._times_matrix, out_axes=1)(jnp.eye(weights.size, dtype=weights.dtype))
        z = state.z._replace(u=solve_square(matrix, weights))
        return state._replace(z=z, weights=weights, iterate=state.iterate._replace(z=z))


def _residual(state: _State, values: Values) -> Array:
    """h: the scaled equalities, and then the violations of the scaled inequalities."""
    h = jnp.concatenate([values.eq, jnp.maximum(values.ineq, 0)], axis=-1)
    return h * along(jnp.concatenate([state.scale.eq, state.scale.ineq]), h)

"""The KKT conditions at an answer (Nocedal and Wright, 2006, chapter 12), in the units of `active_set`:

    ∇f + Aᵀλ = 0,   with λ >= 0 for an inequality, and λ = 0 for one that is not active.

An answer may come from any method and be inexact, so its active set and multipliers are estimated afresh:

    1. Take as active the constraints within a small distance.                           `_estimate`
    2. Fit λ by least squares, dropping the most negative until none is.                 `_fit`
    3. Accept if a short step would cancel the residual; else go to 1, ten times as far. `_is_negligible`

An answer that is never accepted has no derivatives.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxal._problem.model import Model
from jaxal._problem.space import Space
from jaxal._run.evaluation import Point
from jaxal._sensitivity.active_set import ActiveSet, Linearisation
from jaxal._sensitivity.expansion import Expansion

# These were set by trial, on no suite. The cases that they must get right are in `test_sensitivity.py`.
_ACTIVE_DISTANCE = 1e-6  # at which a point is on a constraint,
_ACTIVE_ROUNDINGS = 1000  # or so many rounding errors if that is more, as in float32
_DISTANCE_GROWTH = 10
_DRIFT = 100  # a step keeps a constraint active if it leaves it by less than so many tolerances, relatively


class Moving(NamedTuple):
    """Which inputs have a tangent."""

    args: tuple[bool, ...]
    box: tuple[bool, ...]  # lower, upper and step


class _Estimate(NamedTuple):
    distance: Array  # the one to try next
    active: Array
    multipliers: Array
    stationary: Array


class _Fit(NamedTuple):
    active: Array
    multipliers: Array
    residual: Array
    dropped: Array  # whether the last pass dropped a constraint


class Answer:
    """One run's answer, with its active constraints and multipliers.

    Attributes:
        tolerance: The distance at which a point is on a constraint.
        accuracy: How far from a true optimum an answer may be. An objective that is right to `tolerance`
            locates a smooth minimum to its square root.
        fixed: The variables that a grid or equal bounds hold.
        scale: Each variable's unit.
        count: m, the number of constraints before the bounds.
        equality: The constraints whose multipliers may have either sign: equalities and fixed variables.
        distance: To each constraint.
        is_kkt: Whether the point is feasible and stationary.
        dc_dbox: The derivatives of the m + n constraints in the box, at fixed x.
    """

    def __init__(self, model: Model, moving: Moving, point: Point, space: Space, args: list[Any]) -> None:
        self.point, self.space, self.moving = point, space, moving
        self.expansion = Expansion(model, moving.args, space, args)
        self.tolerance = max(_ACTIVE_DISTANCE, _ACTIVE_ROUNDINGS * float(jnp.finfo(space.dtype).eps))
        self.accuracy = self.tolerance**0.5
        self.fixed = (space.step > 0) | (space.width == 0)
        size = jnp.maximum(jnp.abs(point.x), 1)
        self.scale = jnp.where(space.width > 0, jnp.minimum(space.width, size), size)
        self.count = point.ineq.size + point.eq.size
        self.equality = jnp.concatenate([jnp.arange(self.count) >= point.ineq.size, self.fixed])
        self.side = jnp.where(space.upper - point.x < point.x - space.lower, 1, -1).astype(space.dtype)
        self.linear = self.linearise(point.x)
        room = jnp.minimum(space.upper - point.x, point.x - space.lower) / self.scale
        slack = jnp.concatenate([-point.ineq, jnp.zeros_like(point.eq)]) / self.linear.norms
        self.distance = jnp.where(self.equality, 0, jnp.maximum(jnp.concatenate([slack, room]), 0))
        estimate = self._estimate()
        self.active, self.multipliers = estimate.active, estimate.multipliers
        self.is_kkt = point.feasible & estimate.stationary
        # A variable between equal bounds follows the one that it is pressed against.
        pressed = jnp.where(self.multipliers[self.count :] < 0, -self.side, self.side)
        self.dc_dbox = self._box_derivatives(jnp.where(space.width == 0, pressed, self.side) > 0)

    def linearise(self, x: Array) -> Linearisation:
        """The first-order problem at `x`."""
        rows, data = jnp.split(self.expansion.jacobian(x), [len(x)], axis=1)
        rows = rows * self.scale[None]
        if not any(self.moving.box):  # then a fixed variable's derivative, which may be infinite, has no part
            rows = jnp.where(self.fixed[None], 0, rows)
        norms = jnp.linalg.norm(jnp.where(self.fixed[None], 0, rows[1:]), axis=1)
        norms = jnp.where(norms > 0, norms, 1)
        return Linearisation(
            gradient=rows[0],
            normals=rows[1:] / norms[:, None],
            norms=norms,
            side=self.side,
            df_ddata=data[0],
            dc_ddata=jnp.pad(data[1:] / norms[:, None], ((0, len(x)), (0, 0))),
        )

    def dc_dp(self, linear: Linearisation) -> Array:
        """The derivatives of all constraints at fixed x, in the data and then the box."""
        return jnp.concatenate([linear.dc_ddata, self.dc_dbox], axis=1)

    def pad_for_box(self, rows: Array) -> Array:
        """Derivatives in the data alone, with zeros for the box."""
        return jnp.pad(rows, ((0, 0), (0, self.dc_dbox.shape[1])))

    def stays_active(self, linear: Linearisation, active: Array, steps: Array) -> Array:
        """Whether each column of `steps` stays on all `active` constraints; if not, there is a kink."""
        shifts = jnp.where(active[:, None], self.dc_dp(linear), 0)
        drift = jnp.where(active[:, None], linear.change(steps) + shifts, 0)
        moved, shifted, off = (jnp.max(jnp.abs(rows), axis=0) for rows in (steps, shifts, drift))
        return off <= _DRIFT * self.tolerance * (moved + shifted)

    def _box_derivatives(self, upper: Array) -> Array:
        """`dc_dbox`, given the variables that follow their `upper` bound. A grid moves with the lower."""
        space, grid = self.space, self.space.step > 0
        steps = jnp.where(grid, jnp.round((self.point.x - space._origin) / space.step), 0)
        shares = (grid | ~upper, ~grid & upper, steps)
        unit = -self.side / self.scale
        blocks = [
            jnp.diag(unit * share) for share, moves in zip(shares, self.moving.box, strict=True) if moves
        ]
        of_bounds = jnp.concatenate([jnp.zeros((space.size, 0), space.dtype), *blocks], axis=1)
        return jnp.pad(of_bounds, ((self.count, 0), (0, 0)))

    def _estimate(self) -> _Estimate:
        """Take ever farther constraints for active, up to about `accuracy`, until the point is stationary."""

        def attempt(last: _Estimate) -> _Estimate:
            active = self.distance <= last.distance
            fit = self._fit(active)
            return _Estimate(
                distance=_DISTANCE_GROWTH * last.distance,
                active=active,
                multipliers=fit.multipliers,
                stationary=self._is_negligible(fit),
            )

        def unfinished(last: _Estimate) -> Array:
            return self.point.feasible & ~last.stationary & (last.distance < 2 * self.accuracy)

        first = _Estimate(
            distance=jnp.asarray(self.tolerance, self.space.dtype),
            active=self.equality,
            multipliers=jnp.zeros_like(self.distance),
            stationary=jnp.array(False),
        )
        return lax.while_loop(unfinished, attempt, first)

    def _fit(self, active: Array) -> _Fit:
        """Multipliers of the right sign, on some of the `active` constraints."""

        def drop(last: _Fit) -> _Fit:
            rows = ActiveSet(self.linear, last.active, self.tolerance)
            multipliers, residual = rows.multipliers(self.linear.gradient[:, None])
            signed = jnp.where(self.equality, 0, multipliers[:, 0])
            wrong = (signed < 0) & (signed <= jnp.min(signed))
            return _Fit(
                active=last.active & ~wrong,
                multipliers=multipliers[:, 0],
                residual=residual[:, 0],
                dropped=jnp.any(wrong),
            )

        zeros = jnp.zeros_like(self.distance)
        first = _Fit(active=active, multipliers=zeros, residual=self.linear.gradient, dropped=jnp.array(True))
        return lax.while_loop(lambda last: last.dropped, drop, first)

    def _is_negligible(self, fit: _Fit) -> Array:
        """Whether the residual is tiny beside ∇f, or a step of length `accuracy` would cancel it.

        The curvature comes from two points beyond the answer, so that a kink there cannot pass for it.
        """
        free, size = ~fit.active[self.count :], jnp.linalg.norm(fit.residual)
        step = -self.scale * fit.residual / jnp.where(size > 0, size, 1)
        multipliers = fit.multipliers[: self.count] / self.linear.norms

        def slope(length: Array) -> Array:
            gradient = self.expansion.gradient(self.point.x + length * step, multipliers)
            return jnp.where(free, gradient[: len(step)], 0) @ step

        first, second = jax.vmap(slope)(jnp.array([self.accuracy, 2 * self.accuracy], step.dtype))
        whole = jnp.linalg.norm(jnp.where(free, self.linear.gradient, 0))
        return jnp.isfinite(size) & (size <= self.accuracy * whole + jnp.fmax(second - first, 0))

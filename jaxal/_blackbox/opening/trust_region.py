"""A local search that spends few calls: a trust region on quadratic models of all the functions.

1. Take the gradients by differences, and update each function's Hessian from their change.
2. Find the models' least point within the radius, and call the black box there.
3. Bend the models through the new values. Accept the point if the merit f + μ max(c / w, 0) falls, and change
   the radius by the ratio of that fall to the predicted one. w is how fast each constraint c changes.
4. While the models predict well, go to 2, at one call a step. Otherwise go to 1.
5. If failed calls have shrunk the radius to little, follow the `edge` of the region where they fail.

See Conn, Gould and Toint, Trust-Region Methods, 2000, chapter 15. As the constraints' models are curved too,
a step needs no second-order correction. A search that beats the best goes on with central differences,
and ends with Newton steps onto the active constraints.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxal._blackbox.opening.coordinates import Coordinates
from jaxal._blackbox.opening.differences import EPS, Asking, Foresight, Noise, differentiate, resolution
from jaxal._blackbox.opening.edge import Ellipsoid, is_beyond_edge
from jaxal._blackbox.opening.quadratic import TINY, Quadratic, secant_update
from jaxal._blackbox.opening.subproblem import least_point

APART = 0.02  # of the box's width: a point nearer to an earlier start or end is not new
LEAST_SIZE = 1e-3  # of a minimum, as a share of its depth, or of 1
_FIRST_RADIUS = 0.2  # of the box's width
_POOR, _GOOD = 0.1, 0.7  # the usual ratios below which the radius shrinks, and above which it grows
_WILD = -1e3  # a point with a worse ratio says nothing about the functions near the centre
_LONGEST_RADIUS = 100  # in steps, so that the subproblem, which it scales, stays accurate
_LEAST_LAST_RADIUS = 1e-4  # biased gradients may have shrunk it to nothing
_MOST_STEPS = 250  # and as many more for every ten variables
_SOLVED = 1e-14  # a predicted reduction of this share of the objective ends the search
_HOPELESS = 1000  # a search ends if it is behind the best by so many times the reduction that it predicts
_STUCK = 0.02  # or if no step of some length would remove this share of its violation
_MET = 1e-6  # a scaled violation below this is left to the last Newton steps
_MOST_LANDINGS = 6  # of those
_NEARLY = 0.99  # of a step to the trust region's edge, or to a bound at which the function is undefined
_PENALTY_FACTOR = 1.5  # times the multipliers: above 1, the merit's minimum is the problem's
_LEAST_PENALTY = 0.01  # times the objective's slope, so that a violation always costs something
_GAP_PRICE = 10  # a multiplier times its constraint's gap counts so many times a residual of the gradient
_JAMMED = 1e-3  # a step that fails within so small a radius may have met an edge
_MOST_DRAWS = 500  # along an edge, for each variable
_ALONG_EDGE = 1e-8  # steps there that change the objective by this share of its size end the search
_CLEAR = 10  # so many calls with no failure, and as many more as there are variables, have left it


class End(NamedTuple):
    """Where a search ended.

    Attributes:
        estimate: The objective at the minimum that it was approaching; infinite if that is not feasible.
        noise: That of the objective.
        effective: The coordinates that had any effect there, as they have not on a plateau.
        has_converged: False if it ran out of steps.
        is_on_edge: Whether failures hold it there, whose share of the multipliers is unknown.
    """

    z: np.ndarray
    value: np.ndarray
    model: Quadratic
    multipliers: np.ndarray
    estimate: float
    noise: float
    effective: np.ndarray
    has_converged: bool
    is_on_edge: bool


class TrustRegion:
    """One search, from the centre of `guess`: a model with the right values and a guess of the Hessians.

    `is_equality` marks the constraints that are one side of an equality, and so have no inside. `foresee` is
    told of each step before it is tried.
    """

    def __init__(
        self,
        box: Coordinates,
        noise: Noise,
        is_equality: np.ndarray,
        guess: Quadratic,
        foresee: Callable[[Foresight], None],
        rng: np.random.Generator,
    ) -> None:
        self._foresee, self._rng = foresee, rng
        self._box, self._noise, self._is_equality, self._model = box, noise, is_equality, guess
        self._z, self._value, self._radius = guess.centre, guess.value, _FIRST_RADIUS
        self._path: list[tuple[np.ndarray, np.ndarray]] = []

    def search(self, to_beat: float, margin: float, known: End | None) -> Asking[End]:
        """Descend to a minimum, but only roughly unless it beats the objective `to_beat` by `margin`.

        An edge is costly to follow, so a search there that comes near a `known` end takes that for its own.
        """
        has_converged = is_on_edge = False
        yield from self._differentiate()
        for _ in range(_MOST_STEPS * (1 + self._box.size // 10)):
            local = self._local
            trial = self._step(local)
            expected = local(trial)
            self._raise_penalty(expected)
            if not self._is_finished(trial, expected, to_beat, margin):
                self._foresee(ahead := Foresight(trial, self._noise))
                is_short = _NEARLY * self._radius < self._length(trial) < _JAMMED
                ratio = yield from self._try(trial, expected)
                if ratio == -np.inf and is_short and (yield from is_beyond_edge(self._box, self._z, trial)):
                    yield from self._walk_grids()
                    is_on_edge, has_converged = yield from self._follow_edge(to_beat, margin, known)
                    if known and self._is_behind(known):
                        return known
                    if is_on_edge:
                        break
                # Good models need no new gradients, but take those that are paid for.
                if self._is_fresh or (abs(ratio - 1) <= 1 - _GOOD and not ahead.is_called):
                    continue
            elif has_converged := self._is_fresh:
                is_best = self._violation(expected) < _MET and self._merit(self._value) < to_beat - margin
                if self._noise.is_two_sided or not is_best:
                    break
                self._noise, self._radius = self._noise.refined(), max(self._radius, _LEAST_LAST_RADIUS)
                self._path = []
            yield from self._differentiate()

        multipliers = self._multipliers()
        is_met = min(self._violation(self._value), self._violation(expected)) < _MET
        estimate = self._value[0] + multipliers @ np.maximum(self._value[1:], 0) if is_met else np.inf
        if estimate < to_beat - margin:
            yield from self._land(multipliers)
        return End(
            z=self._z,
            value=self._value,
            model=self._model,
            multipliers=multipliers,
            estimate=estimate,
            noise=self._noise.level[0],
            effective=self._effective,
            has_converged=has_converged,
            is_on_edge=is_on_edge,
        )

    @property
    def _is_fresh(self) -> bool:
        """Whether the gradients were taken at the current point."""
        return self._model.centre is self._z

    @property
    def _local(self) -> Quadratic:
        """The models about the current point, with its true values."""
        return self._model.about(self._z)._replace(value=self._value)

    def _differentiate(self) -> Asking[None]:
        """Centre the models on the current point, with new gradients."""
        box, z, hessian = self._box, self._z, self._model.hessian
        slopes = yield from differentiate(box, z, self._value, self._noise)
        gradient = slopes.gradient - hessian.diagonal(axis1=1, axis2=2) * slopes.offset / 2
        self._path = [(z, gradient), *self._path[: box.size]]
        hessian = secant_update(hessian, self._path, slopes.error, box.width)
        np.copyto(np.einsum("kii->ki", hessian), slopes.curvature, where=~np.isnan(slopes.curvature))
        self._model = Quadratic(centre=z, value=self._value, gradient=gradient, hessian=hessian)
        self._effective = slopes.effective
        rate = self._model.change(box.scales(z) * _FIRST_RADIUS)[1:] / _FIRST_RADIUS
        self._weight = np.maximum(rate, _MET * abs(self._value[1:]))
        self._penalty = _PENALTY_FACTOR * self._multipliers() @ self._weight

    def _step(self, local: Quadratic) -> np.ndarray:
        """The models' least point within the radius. Variables with grids are rounded, and others follow."""
        box, z = self._box, self._z
        radius, on_grid = self._radius * box.width, box.step > 0
        # Just under a half rounds down, so that half of a failed step on a grid is no step.
        radius = np.where(on_grid, np.floor(radius / (box.step + TINY) + _NEARLY / 2) * box.step, radius)
        lower, upper = np.maximum(z - radius, box.lower), np.minimum(z + radius, box.upper)
        trial = box.snap(least_point(local, lower, upper, self._weight))
        if on_grid.any() and not on_grid.all():
            lower, upper = (np.where(on_grid, trial, side) for side in (lower, upper))
            trial = box.snap(least_point(local.about(trial), lower, upper, self._weight))
        return trial

    def _raise_penalty(self, expected: np.ndarray) -> None:
        """Make the step to the `expected` values pay, if it lowers the violation."""
        gain = self._violation(self._value) - self._violation(expected)
        if gain > EPS:
            slope = self._model.change(self._box.width * self._radius)[0] / self._radius
            needed = 2 * (expected[0] - self._value[0]) / gain
            self._penalty = max(self._penalty, needed, _LEAST_PENALTY * slope)

    def _is_finished(self, trial: np.ndarray, expected: np.ndarray, to_beat: float, margin: float) -> bool:
        """Whether the models see nothing that is worth another call."""
        box, z = self._box, self._z
        merit, violation, left = self._merit(self._value), *map(self._violation, (self._value, expected))
        predicted = merit - self._merit(expected)
        enough = _SOLVED * abs(self._value[0]) + self._noise.level[0] / 10
        is_newton = self._length(trial) < _NEARLY * self._radius and left < _MET
        if is_newton and merit - 2 * predicted > to_beat - margin:
            enough = max(enough, margin / 10, (merit - to_beat) / _HOPELESS)
        share = _STUCK * min(1, self._radius / _STUCK)
        is_stuck = violation > _MET and violation - left < share * violation
        is_unresolved = np.all(abs(trial - z) < resolution(box, z, self._noise))
        return bool(predicted <= enough or is_stuck or is_unresolved or box.has_diverged(z))

    def _try(self, trial: np.ndarray, expected: np.ndarray) -> Asking[float]:
        """Call the black box at `trial`, and learn from it. Return the ratio of the reductions."""
        box, z, merit = self._box, self._z, self._merit(self._value)
        (value,) = yield trial[None]
        arrived = (trial != z) & ((trial == box.lower) | (trial == box.upper))
        if np.isnan(value[0]) and arrived.any():
            trial = box.snap(np.where(arrived, z + _NEARLY * (trial - z), trial))
            (value,) = yield trial[None]
        ratio = (
            -np.inf if np.isnan(value[0]) else (merit - self._merit(value)) / (merit - self._merit(expected))
        )
        length = self._length(trial)
        if ratio > _GOOD:
            self._radius = max(min(self._radius, _LONGEST_RADIUS * length), 2 * length)
        elif ratio < _POOR and self._is_fresh:
            self._radius = length / (2 if ratio > -1 else 4)
        if ratio > _WILD:
            self._model = self._model.through(trial, value, box.width)
        if ratio > 0:
            self._z, self._value = trial, value
        return ratio

    def _walk_grids(self) -> Asking[None]:
        """Step the variables with grids alone, since at an edge no radius is left for them."""
        box = self._box
        for _ in range(_MOST_STEPS * box.step.any()):
            lower, upper = np.clip([self._z - box.step, self._z + box.step], box.lower, box.upper)
            trial = box.snap(least_point(self._local, lower, upper, self._weight))
            may_gain = self._merit(expected := self._local(trial)) < self._merit(self._value)
            if not (may_gain and (yield from self._try(trial, expected)) > 0):
                return

    def _follow_edge(self, to_beat: float, margin: float, known: End | None) -> Asking[tuple[bool, bool]]:
        """Descend by random steps. Return whether they ended on the edge, and whether at a minimum there."""
        box, ellipsoid = self._box, Ellipsoid(self._box, self._rng)
        gains: deque[float] = deque(maxlen=_CLEAR + box.size)
        least_size, since_failure = LEAST_SIZE * min(self._model.change(box.width)[0], 1), 0
        for _ in range(_MOST_DRAWS * box.size):
            local = self._local
            u = min(
                ellipsoid.draws(local),
                key=lambda u: self._merit(local(ellipsoid.point(local.centre, u))),
            )
            trial = ellipsoid.point(self._z, u)
            self._raise_penalty(expected := local(trial))
            merit = self._merit(self._value)
            gains.append(abs(predicted := merit - self._merit(expected)))
            behind = merit - to_beat - margin
            enough = max(_ALONG_EDGE * (abs(merit) + least_size), behind / _HOPELESS, self._noise.level[0])
            if (len(gains) == gains.maxlen and max(gains) <= enough) or (known and self._is_behind(known)):
                return True, True
            if not predicted > 0:
                ellipsoid.overshoot(u)
                continue
            (value,) = yield trial[None]
            since_failure = 0 if np.isnan(value[0]) else since_failure + 1
            if not since_failure:
                ellipsoid.fail(u)
            elif self._merit(value) < merit:
                ellipsoid.succeed(u)
                self._z, self._value = trial, value
            elif self._is_fresh:
                ellipsoid.overshoot(u)
            else:
                yield from self._differentiate()
            if since_failure == gains.maxlen:
                self._radius = _FIRST_RADIUS
                return False, False
        return True, False

    def _is_behind(self, known: End) -> bool:
        return self._length(known.z) < APART and self._merit(self._value) > known.estimate

    def _length(self, trial: np.ndarray) -> float:
        return float(np.max(abs(trial - self._z) / self._box.width))

    def _violation(self, value: np.ndarray) -> float:
        return float(np.max(value[1:] / self._weight, initial=0))

    def _merit(self, value: np.ndarray) -> float:
        return float(value[0] + self._penalty * self._violation(value))

    def _multipliers(self) -> np.ndarray:
        """Those that come nearest to the KKT conditions, by non-negative least squares."""
        from scipy.optimize import nnls

        box, z, count = self._box, self._z, self._weight.size
        scale, free = box.scales(z), box.step == 0
        if not (count and free.any()):
            return np.zeros(count)
        gradient, unit = (self._model.about(z).gradient * scale)[:, free], np.eye(free.sum())
        normals = np.vstack([gradient[1:] / self._weight[:, None], unit, -unit])
        to_bounds = (np.array([box.upper - z, z - box.lower]) / scale)[:, free]
        gaps = np.maximum(np.append(-self._value[1:] / self._weight, to_bounds), 0)
        found, near = np.zeros(gaps.size), np.flatnonzero(gaps < _FIRST_RADIUS)
        if near.size:
            system = np.vstack([normals[near].T, np.diag(_GAP_PRICE * gaps[near] + _MET)])
            wanted = np.append(-gradient[0], np.zeros(near.size))
            found[near] = nnls(system, wanted, maxiter=_MOST_STEPS * near.size)[0]
        return found[:count] / self._weight

    def _land(self, multipliers: np.ndarray) -> Asking[None]:
        """Newton steps onto the equalities, and further inside the active inequalities until they hold."""
        box = self._box
        for attempt in range(_MOST_LANDINGS):
            z, rows = self._z, self._value[1:]
            jacobian = self._model.about(z).gradient[1:]
            rounding = abs(jacobian) @ box.rounding(z) + EPS * self._weight + self._noise.level[1:]
            if np.all(rows <= np.where(self._is_equality, rounding, 0)):
                return
            inside = np.where(self._is_equality, 0, 4**attempt * rounding)
            active = rows > -np.maximum(_MET * self._weight * (multipliers > 0), inside)
            scale = box.scales(z) * ((box.step == 0) & (box.lower < z) & (z < box.upper))
            system = (jacobian * scale / self._weight[:, None])[active]
            step = np.linalg.lstsq(system, (-(rows + inside) / self._weight)[active])[0]
            trial = box.snap(z + step * scale)
            (value,) = yield trial[None]
            if self._violation(value) < self._violation(self._value) + EPS:
                self._z, self._value = trial, value

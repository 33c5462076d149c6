"""Steps along the edge of the region where a black box fails.

A failure says nothing of where the edge runs, so a step to the models' least point only meets it again. Here
steps are drawn at random from an ellipsoid, which learns to lie along the edge, or along several that meet.
It shrinks in the mean direction of recent failures, and grows in that of recent successes, as in the
(1+1)-CMA-ES of Arnold and Hansen (2012). The models spare it the calls that would be no better, and keep its
steps within the constraints that can be seen.

The rates were chosen on balls, half-spaces and corners in 2 to 10 variables. An optimum on one smooth edge
then takes about 100 n calls to seven digits, and one in a corner up to five times that.
"""

import numpy as np

from jaxal._blackbox.opening.coordinates import Coordinates
from jaxal._blackbox.opening.differences import Asking
from jaxal._blackbox.opening.quadratic import TINY, Quadratic

_FIRST_SIZE = 0.02  # of the box's width
_SHRINKING, _GROWTH = 0.5, 1.0  # over n + 2. The volume is steady when a third of the calls succeed
_NEWEST_FAILURE = 0.3  # its share of the mean
_PROJECTIONS = 3  # Newton steps, which suffice for constraints that are nearly straight at this scale
_REACH = 3.0  # how far the constraints may move a draw, in standard deviations
_FARTHER = (1.5, 2, 2.5, 3)  # times a failed step


def is_beyond_edge(box: Coordinates, z: np.ndarray, failed: np.ndarray) -> Asking[bool]:
    """Whether longer steps from `z` fail too, as they seldom all do where a black box fails by chance."""
    if box.step.all():
        return False
    for factor in _FARTHER:
        (value,) = yield box.snap(z + factor * (failed - z))[None]
        if not np.isnan(value[0]):
            return False
    return True


class Ellipsoid:
    """The steps A u, for standard normal u. Variables with grids stay as they are."""

    def __init__(self, box: Coordinates, rng: np.random.Generator) -> None:
        self._box, self._rng = box, rng
        self._axes = np.diag(_FIRST_SIZE * box.width)[:, box.step == 0]
        self._failures = self._successes = np.zeros(self._axes.shape[1])
        self._rate = 1 / (self._failures.size + 2)

    def draws(self, model: Quadratic) -> list[np.ndarray]:
        """A random u and its opposite, each moved into the bounds and the `model`'s constraints."""
        u, box, z = self._rng.standard_normal(self._failures.size), self._box, model.centre
        axes, flat = self._axes, np.zeros((2 * z.size, u.size, u.size))
        rows = Quadratic(
            centre=0 * u,
            value=np.concatenate([model.value[1:], box.lower - z, z - box.upper]),
            gradient=np.vstack([model.gradient[1:] @ axes, -axes, axes]),
            hessian=np.concatenate([axes.T @ model.hessian[1:] @ axes, flat]),
        )
        return [_projected(rows, each) for each in (u, -u)]

    def point(self, z: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Where a draw leads from `z`."""
        return self._box.snap(z + self._axes @ u)

    def succeed(self, u: np.ndarray) -> None:
        """Learn from a draw that gave a better point."""
        self._successes = self._successes + 2 * self._rate * (u - self._successes)
        self._stretch(self._successes, _GROWTH)

    def fail(self, u: np.ndarray) -> None:
        """Learn from one at which the black box failed."""
        self._failures = self._failures + _NEWEST_FAILURE * (u - self._failures)
        self._stretch(self._failures, -_SHRINKING)

    def overshoot(self, u: np.ndarray) -> None:
        """Learn from one that was no better."""
        self._stretch(u, -_SHRINKING)

    def _stretch(self, u: np.ndarray, amount: float) -> None:
        if u @ u > 0:
            self._axes = self._axes + amount * self._rate * np.outer(self._axes @ u, u / (u @ u))


def _projected(rows: Quadratic, u: np.ndarray) -> np.ndarray:
    """`u` after the shortest Newton steps onto the `rows` that it breaks, or part of a long way."""
    moved, is_active = u, np.zeros(rows.value.size, bool)
    for _ in range(_PROJECTIONS):
        local = rows.about(moved)
        is_active |= local.value > 0
        if not is_active.any():
            return u
        norms = np.linalg.norm(local.gradient[is_active], axis=1) + TINY
        shift = np.linalg.lstsq(local.gradient[is_active] / norms[:, None], local.value[is_active] / norms)[0]
        moved = moved - shift
        moved = u + (moved - u) * min(1, _REACH / (np.linalg.norm(moved - u) + TINY))
    return moved

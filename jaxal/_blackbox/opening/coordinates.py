"""The coordinates in which the search works: the free variables, some of them by their logarithm."""

import dataclasses
from typing import Any

import numpy as np

from jaxal._problem.space import Space, far

# Positive bounds that are far apart may mean that the order of magnitude is unknown, or only "above 0". So a
# variable that the user did not put on a logarithmic scale is drawn evenly in this share of the samples.
_EVEN_SHARE = 0.3
_ORDINARY = 100  # the width of a range that holds only one scale


class Coordinates:
    """Maps coordinates z, in float64, to the points x of a `Space`.

    Args:
        log, given_log: Masks of the variables that go by their logarithm, and of those that the user named.

    Attributes:
        lower, upper: The bounds on z. They are finite, but very far where the problem has none.
        window, width: The lower and upper ends of the range that is sampled, and their distance.
        step: The grid spacing of each coordinate, or 0.
    """

    def __init__(self, space: Space, centre: np.ndarray, log: np.ndarray, given_log: np.ndarray) -> None:
        self._space, self._centre = space, centre
        self._free = free = np.asarray(space.lower < space.upper)
        self._log, self._is_guessed = log[free], (log & ~given_log)[free]
        lower, upper, step = (np.asarray(a, float)[free] for a in (space.lower, space.upper, space.step))
        self._of_free: Any = dataclasses.replace(space, lower=lower, upper=upper, step=step)
        self._limits = np.nan_to_num(
            [lower, upper], neginf=-10 * far(space.dtype), posinf=10 * far(space.dtype)
        )
        self.lower, self.upper = self._forward(self._limits)
        self.size, self.step = step.size, step
        self.follow(self.of(centre))

    def follow(self, best: np.ndarray) -> None:
        """Move the sampled range of each side that has no bound, so that it holds `best`."""
        window = self._space._window(self._centre, self.points(best))
        self.window = self.of(np.array([window.lower, window.upper]))
        self.width = self.window[1] - self.window[0]

    def of(self, x: np.ndarray) -> np.ndarray:
        """The coordinates of points."""
        return self._forward(np.clip(np.asarray(x, float)[..., self._free], *self._limits))

    def points(self, z: np.ndarray) -> np.ndarray:
        """The nearest points in the box, on its grids and in its precision."""
        free = self._of_free._snap(np.exp(z, out=z.copy(), where=self._log), np)
        free = np.where(z <= self.lower, self._limits[0], np.where(z >= self.upper, self._limits[1], free))
        x = np.tile(self._space.lower, (*z.shape[:-1], 1))
        x[..., self._free] = np.clip(free, *self._limits)
        return x

    def snap(self, z: np.ndarray) -> np.ndarray:
        """The coordinates of the points that would be evaluated for `z`."""
        return self.of(self.points(z))

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """A Latin hypercube."""
        strata = rng.permuted(np.tile(np.arange(count), (self.size, 1)), axis=1).T
        draws = (strata + rng.random(strata.shape)) / count
        z = self.window[0] - self.step / 2 + draws * (self.width + self.step)
        even = self._is_guessed & (rng.random((count, 1)) < _EVEN_SHARE)
        # A bound such as 1e6 often stands for "large", so half the points are drawn towards 0.
        shrink = np.maximum(self.width / _ORDINARY, 1) ** -np.maximum(2 * rng.random((count, 1)) - 1, 0)
        origin = np.clip(0, self.window[0], self.window[1])
        return self.snap(np.where(even, self.window[1] + np.log1p(-draws), origin + shrink * (z - origin)))

    def scales(self, z: np.ndarray) -> np.ndarray:
        """Each coordinate's scale at `z`."""
        return np.where(self._log, np.minimum(self.upper - self.lower, 1), self._of_free._scales(z, np))

    def rounding(self, z: np.ndarray) -> np.ndarray:
        """How far rounding to the problem's precision may move each coordinate."""
        return float(np.finfo(self._space.dtype).eps) * (abs(z) + self._log)

    def has_diverged(self, z: np.ndarray) -> bool:
        """Whether `z` is far out on a side with no bound."""
        x = np.zeros(self._space.size)
        x[self._free] = z
        return bool(self._space._has_diverged(x, np))

    def _forward(self, free: np.ndarray) -> np.ndarray:
        return np.log(free, out=free.copy(), where=self._log)

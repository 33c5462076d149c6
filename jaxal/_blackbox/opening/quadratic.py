"""Quadratic models of the objective and of every constraint, and how they learn.

Row 0 of a model is the objective, and the others are constraints c ≤ 0. Each row has a Hessian of its own, so
a linear constraint stays linear, and a quadratic is exact after n steps.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

TINY = 1e-150  # keeps a divisor above 0, and can be squared
_LEAST_SHRINKING = 0.1  # of a Hessian in one update
_LEAST_SINE = 0.1  # between a step and the later ones: a smaller new part would magnify its errors


class Quadratic(NamedTuple):
    """`value + gradient s + s hessian s / 2` for each row, where s is the step from `centre`."""

    centre: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray

    def __call__(self, z: np.ndarray) -> np.ndarray:
        step = z - self.centre
        return self.value + (self.gradient + self.hessian @ step / 2) @ step

    def about(self, z: np.ndarray) -> Self:
        """The same functions, expanded about `z`."""
        gradient = self.gradient + self.hessian @ (z - self.centre)
        return self._replace(centre=z, value=self(z), gradient=gradient)

    def through(self, z: np.ndarray, value: np.ndarray, scale: np.ndarray) -> Self:
        """The model that also has `value` at `z`, by the least change of its scaled Hessians."""
        step = (z - self.centre) / scale
        along = step / scale / (step @ step + TINY)
        change = 2 * (value - self(z))[:, None, None] * np.outer(along, along)
        return self._replace(hessian=self.hessian + change)

    def change(self, scale: np.ndarray) -> np.ndarray:
        """A bound on how much each row changes within `scale` of the centre."""
        return (abs(self.gradient) + abs(self.hessian) @ scale / 2) @ scale + TINY


def secant_update(
    hessian: np.ndarray, path: Sequence[tuple[np.ndarray, np.ndarray]], error: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """Hessians that explain how the gradients change along a `path` of points and gradients, newest first.

    For a step s that changes a gradient by y, let r = y - H s. Powell's symmetric update adds
    r a' + a r' - (r's) a a', with a = s / s's. For an older step, r and a are first made orthogonal to the
    newer steps, whose equations so stay true (Schnabel, Quasi-Newton methods using multiple secant equations,
    1983). A residual within the gradients' `error` teaches nothing. Before all that, H shrinks by |y| / |H s|
    (Oren and Luenberger, 1974), or the curvature of a steep start would never be unlearnt.
    """
    hessian, unexplored = hessian * np.outer(scale, scale), np.eye(scale.size)
    least = np.linalg.norm(error * scale, axis=1)
    for age, ((z, gradient), (z_before, gradient_before)) in enumerate(itertools.pairwise(path)):
        step, change = (z - z_before) / scale, (gradient - gradient_before) * scale
        is_wrong = np.linalg.norm(change - hessian @ step, axis=1) > least
        if age == 0:
            ratio = np.linalg.norm(change, axis=1) / (np.linalg.norm(hessian @ step, axis=1) + TINY)
            hessian *= np.where(is_wrong, np.clip(ratio, _LEAST_SHRINKING, 1), 1)[:, None, None]
        new = unexplored @ step
        if new @ new > _LEAST_SINE**2 * (step @ step):
            residual, along = is_wrong[:, None] * (change - hessian @ step) @ unexplored, new / (new @ step)
            half = (residual - np.outer(residual @ step, along / 2))[:, :, None] * along
            hessian += half + half.transpose(0, 2, 1)
            unexplored = unexplored - np.outer(new, along)
    return hessian / np.outer(scale, scale)


class Regression:
    """The least-squares quadratics, without cross terms, of `values` at points `z`.

    Attributes:
        error: The root mean square of each row's error.
    """

    def __init__(self, z: np.ndarray, values: np.ndarray, centre: np.ndarray, scale: np.ndarray) -> None:
        self._centre, self._scale = centre, scale
        self._weights = np.linalg.lstsq(self._terms(z), values)[0]
        self.error = np.linalg.norm(self(z) - values, axis=0) / np.sqrt(max(1, len(z) - len(self._weights)))

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self._terms(z) @ self._weights

    @property
    def model(self) -> Quadratic:
        """The same functions in the form that the subproblem takes."""
        linear, square = np.split(self._weights[1:].T, 2, axis=1)
        return Quadratic(
            centre=self._centre,
            value=self._weights[0],
            gradient=linear / self._scale,
            hessian=square[:, :, None] * np.diag(self._scale**-2.0),
        )

    def _terms(self, z: np.ndarray) -> np.ndarray:
        scaled = (z - self._centre) / self._scale
        return np.hstack([np.ones((len(z), 1)), scaled, scaled**2 / 2])

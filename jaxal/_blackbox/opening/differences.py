"""Gradients by differences, over a spacing that suits the black box's noise.

If the noise is s, and the function changes by L across its scale, the best forward difference has a spacing
of about √(s / L). The noise is read from the third differences of close points on a line, in which a smooth
function cancels (Moré and Wild, Estimating computational noise, 2011).
"""

import dataclasses
from collections.abc import Generator
from typing import NamedTuple, Self, TypeVar

import numpy as np

from jaxal._blackbox.opening.coordinates import Coordinates
from jaxal._blackbox.opening.quadratic import TINY

T = TypeVar("T")
# A routine that yields rows of coordinates, is sent a row of values for each, and returns a T.
Asking = Generator[np.ndarray, np.ndarray, T]

EPS = float(np.finfo(float).eps)
_FINEST, _COARSEST = 1e-8, 0.1  # spacings, as shares of each coordinate's scale
_FINEST_CENTRAL = 3e-7  # at which rounding and the third derivative cost about the same
_TWO_SIDED = 1e-4  # above this spacing a forward difference is too biased even to begin with
_FORWARD_RESOLUTION, _CENTRAL_RESOLUTION = 0.1, 1e-4  # in spacings
_PROBES = (1e-6, 1e-4, 1e-2)  # spacings of the line: a wider one is tried while rounding hides all change
_ON_LINE = np.array([1.0, 2.3, 3.1, 4.7])  # uneven, or the rounding of a linear function could cancel
_CLEAR = 10  # times the noise, which a second difference must exceed
_ABOVE_ROUNDING = 1e3  # a long formula gathers so many rounding errors


class Noise(NamedTuple):
    """The standard deviation of each row, 0 if it is only rounding; and the differences that suit it."""

    level: np.ndarray
    spacing: float
    is_two_sided: bool

    def refined(self) -> Self:
        """The same noise, with central differences."""
        return self._replace(spacing=max(self.spacing, _FINEST_CENTRAL), is_two_sided=True)


@dataclasses.dataclass
class Foresight:
    """Where a search may want its next gradient. Spare workers can call those points a turn early.

    See Byrd, Schnabel and Shultz, Parallel quasi-Newton methods for unconstrained optimization, 1988.
    """

    z: np.ndarray
    noise: Noise | None  # None while it is being measured
    is_called: bool = False

    def points(self, box: Coordinates) -> np.ndarray:
        """The first batch of that gradient."""
        noise = self.noise or Noise(level=np.zeros(1), spacing=_FINEST, is_two_sided=False)
        return next(differentiate(box, self.z, noise.level, noise))


def measure_noise(box: Coordinates, z: np.ndarray, value: np.ndarray, spread: np.ndarray) -> Asking[Noise]:
    """The noise near `z`, of rows that differ by about `spread` between points of the box."""
    inward = np.where(z < box.window.mean(axis=0), 1, -1) * box.scales(z) * (box.step == 0)
    level = np.zeros_like(value)
    for spacing in _PROBES if inward.any() else ():
        line = box.snap(z + _ON_LINE[:, None] * spacing * inward)
        changes = np.vstack([0 * value, (yield line) - value])
        if not np.isfinite(changes).all():
            break
        # Rounding moves the points off the line, which is no noise of the function's.
        moved = np.max(box.rounding(z) / (spacing * box.scales(z))) * abs(changes[-1])
        residual = np.linalg.svd(np.vander(np.append(0, _ON_LINE), 3))[0][:, 3:].T @ changes
        found = np.sqrt(np.mean(residual**2, axis=0))
        is_noise = found > np.maximum(_ABOVE_ROUNDING * EPS * (abs(value) + spread), moved)
        level = np.where(is_noise, found, 0)
        if changes[-1, 0] != 0 or (spread[0] == 0 and changes.any()):
            break
    spacing = float(np.clip(np.sqrt(np.max(level / (spread + TINY))), _FINEST, _COARSEST))
    return Noise(level=level, spacing=spacing, is_two_sided=spacing > _TWO_SIDED)


class Slopes(NamedTuple):
    """For each row and coordinate: the slope, its likely error, and the curvature or NaN."""

    gradient: np.ndarray
    error: np.ndarray
    curvature: np.ndarray
    effective: np.ndarray  # the coordinates that changed any value
    offset: np.ndarray  # of each coordinate's one-sided difference; 0 for a two-sided one


def _spacings(box: Coordinates, z: np.ndarray, noise: Noise) -> np.ndarray:
    """Each coordinate's step for a difference: that of its grid, if it has one."""
    return np.where(box.step > 0, box.step, np.maximum(noise.spacing * box.scales(z), 4 * box.rounding(z)))


def resolution(box: Coordinates, z: np.ndarray, noise: Noise) -> np.ndarray:
    """The shortest step that such differences can guide."""
    return _spacings(box, z, noise) * (_CENTRAL_RESOLUTION if noise.is_two_sided else _FORWARD_RESOLUTION)


def differentiate(box: Coordinates, z: np.ndarray, value: np.ndarray, noise: Noise) -> Asking[Slopes]:
    """The slopes at `z` from one batch of points, and from a second for those of them that are bad."""
    spacing = _spacings(box, z, noise)
    ahead = np.where(z + spacing <= box.upper, spacing, -spacing)
    behind = np.where((box.lower <= z - ahead) & (z - ahead <= box.upper), -ahead, 2 * ahead)
    points = box.snap(z + np.vstack([np.diag(ahead), np.diag(behind)]))
    steps = np.stack([np.diag(half - z) for half in np.split(points, 2)])
    usable = np.stack([steps[0] != 0, (steps[1] != 0) & (steps[1] != steps[0])])
    wanted = usable & [np.ones(box.size, bool), (box.step > 0) | noise.is_two_sided]
    values = np.full((2, box.size, value.size), np.nan)
    values[wanted] = yield points[wanted.ravel()]
    again = usable & ~wanted & np.isnan(values[0, :, 0])
    values[again] = yield points[again.ravel()]

    known = ~np.isnan(values[:, :, 0])
    first, second = ((values - value) / np.where(usable, steps, 1)[:, :, None]).transpose(0, 2, 1)
    curvature = 2 * (first - second) / np.where(usable[1], steps[0] - steps[1], 1)
    both = known.all(axis=0)
    gradient = np.nan_to_num(
        np.where(both, first - curvature * steps[0] / 2, np.where(known[0], first, second))
    )
    uncertainty = noise.level + EPS * (abs(value) + abs(gradient) @ abs(z))
    # A curvature that rounding could explain would spoil what the steps have taught.
    curvature[abs(curvature) * spacing**2 < _CLEAR * uncertainty[:, None]] = np.nan
    return Slopes(
        gradient=gradient,
        error=4 * uncertainty[:, None] / spacing,
        curvature=curvature,
        effective=np.count_nonzero(abs(values - value) > 0, axis=(0, 2)) > 0,
        offset=np.sum(steps * known, axis=0) * ~both,
    )

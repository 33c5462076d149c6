"""Where to look next: targets near the front so far, each with a direction and a point to start from."""

import dataclasses
from typing import Any

import numpy as np

from jaxal._pareto import geometry
from jaxal._pareto.points import Archive, Table

_OUTWARD = 0.5  # of its hole, a target beyond a point counts: it lies a whole link away, and a middle half
_GAP = 2.5  # holes: filling leaves links of 2, so a longer one has nothing in its middle
_CLOUD = 12  # candidates for each point of an even spread, which is then right to a twentieth of a spacing


@dataclasses.dataclass(frozen=True)
class Rays(Table):
    """Subproblems along a leading axis, in the units of `Archive.y`.

    Attributes:
        start: The row of the archive at which each begins.
    """

    target: np.ndarray
    direction: np.ndarray
    start: np.ndarray


class Chart:
    """An archive's points with their neighbours."""

    def __init__(self, archive: Archive, points: int) -> None:
        self.y = y = archive.y
        self.flat = geometry.flattened(y)
        self.ends = geometry.ends(y)
        self.first, self.second = geometry.links(y).T
        self.length = np.linalg.norm(self.flat[self.first] - self.flat[self.second], axis=1)
        # The largest hole that `points` of them leave. Where there is a larger one, more points are needed.
        hole = geometry.farthest_first(self.flat, points, self.ends)[1] if len(y) > points else 0
        self.hole = max(hole, archive.resolution)

    def along(self, links: np.ndarray, share: Any) -> Rays:
        """Targets at a `share` of the way along links, each from the link's first point.

        The direction is the diagonal of the box that the link spans. So the subproblem finds any point in
        that box, and is as well scaled where the front is nearly flat as elsewhere.
        """
        start = self.first[links]
        step = self.y[self.second[links]] - self.y[start]
        least = np.minimum(step.max(axis=1), -step.min(axis=1))  # for a third objective that hardly changes
        direction = np.maximum(np.abs(step), least[:, None])
        target = self.y[start] + np.reshape(share, (-1, 1)) * step
        return Rays(target, direction / direction.max(axis=1, keepdims=True), start)

    def at(self, rows: np.ndarray) -> Rays:
        """Targets at points of the archive, each from itself."""
        direction, order = np.ones_like(self.y), np.argsort(-self.length)
        direction[self.first[order]] = self.along(order, 0).direction  # the shortest link is written last
        return Rays(self.y[rows], direction[rows], rows)

    def holes(self) -> tuple[Rays, np.ndarray]:
        """Targets between neighbours and beyond them, the farthest from any point first, and how far."""
        every = np.arange(len(self.length))
        beyond = -np.maximum(1, 1.1 * self.hole / _OUTWARD / self.length)
        rays = self.along(every, 0.5).join(self.along(every, beyond))
        size = geometry.distance_to(self.flat, geometry.flattened(rays.target))
        size[len(every) :] *= _OUTWARD
        order = np.argsort(-size, kind="stable")[: np.sum(size > self.hole)]
        return rays.take(order), size[order]

    def gaps(self) -> np.ndarray:
        """The links that span a gap in the front, the longest first."""
        order = np.argsort(-self.length, kind="stable")
        return order[self.length[order] > _GAP * self.hole]

    def even_spread(self, points: int) -> tuple[np.ndarray, Rays]:
        """An even spread of so many points: those that the archive has, and targets for the others."""
        links = np.flatnonzero((self.first < self.second) & (self.length <= _GAP * self.hole))
        length = np.linalg.norm(self.y[self.first[links]] - self.y[self.second[links]], axis=1)
        counts = (length * _CLOUD * points / max(length.sum(), self.hole)).astype(int)
        share = np.concatenate([[], *(np.arange(1, count + 1) / (count + 1) for count in counts)])
        links = np.repeat(links, counts)
        between = self.along(links, share)
        # Along a flat diagonal a target would slide far before it met a curved front.
        start = np.where(share < 0.5, between.start, self.second[links])
        between = dataclasses.replace(between, direction=np.sqrt(between.direction), start=start)
        chosen = geometry.evenly(np.concatenate([self.y, between.target]), points, self.ends)
        return chosen[chosen < len(self.y)], between.take(chosen[chosen >= len(self.y)] - len(self.y))

"""Solved points, and the archive of those that no other dominates."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from jaxal._pareto.scalarised import augmentation

_BLOCK = 256  # rows that are compared with all others at once, which bounds the memory


@dataclasses.dataclass(frozen=True)
class Table:
    """Arrays that share their leading axis."""

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(next(iter(vars(self).values())))

    def take(self, rows: Any) -> Self:
        """Some of them."""
        return type(self)(*(field[rows] for field in vars(self).values()))

    def join(self, other: Self) -> Self:
        """These, and then the others."""
        return type(self)(*(np.concatenate([own, vars(other)[name]]) for name, own in vars(self).items()))


@dataclasses.dataclass(frozen=True)
class Points(Table):
    """Answers of subproblems, along a leading axis.

    Attributes:
        fun: The objectives, as minimised.
        weights, multipliers: Of the objectives and of all constraints in the KKT conditions, up to a common
            factor. NaN unless the search verified those.
        is_raw: Whether it is an end or came from a global run, and has not yet been sought from itself.
    """

    x: np.ndarray
    fun: np.ndarray
    ineq: np.ndarray
    eq: np.ndarray
    violation: np.ndarray
    feasible: np.ndarray
    weights: np.ndarray
    multipliers: np.ndarray
    is_raw: np.ndarray

    @property
    def is_verified(self) -> np.ndarray:
        """Whether each meets the KKT conditions."""
        return ~np.isnan(self.weights).any(axis=1)


def blocks(count: int) -> Iterator[slice]:
    """Slices that cover so many rows."""
    return (slice(first, first + _BLOCK) for first in range(0, count, _BLOCK))


def dominated(y: np.ndarray, by: np.ndarray, margin: float = 0.0) -> np.ndarray:
    """The matrix of whether `by[j]` is nowhere above `y[i]`, and somewhere below by more than `margin`."""
    nowhere_above, below = np.ones((len(y), len(by)), bool), np.zeros((len(y), len(by)), bool)
    for own, others in zip(y.T, by.T, strict=True):
        nowhere_above &= others[None] <= own[:, None]
        below |= others[None] < own[:, None] - margin
    return nowhere_above & below


class Archive(NamedTuple):
    """The front so far. With nothing feasible it holds the least violating point.

    Attributes:
        scale: The range of each objective over the front; where that is only noise, its typical change.
        typical: How much each objective changes near the front. Until that is measured, its size.
    """

    points: Points
    scale: np.ndarray
    typical: np.ndarray

    @classmethod
    def empty(cls, variables: int, dtype: np.dtype) -> Self:
        """The archive before the first points."""
        none = np.zeros(0, bool)
        return cls(
            Points(np.zeros((0, variables), dtype), *[none] * (len(dataclasses.fields(Points)) - 1)),
            np.ones(0),
            np.ones(0),
        )

    @property
    def is_feasible(self) -> bool:
        """Whether it holds a feasible point, and so no other."""
        return bool(self.points.feasible.any())

    @property
    def resolution(self) -> float:
        """The distance within which two points are the same, where the front spans 1."""
        return augmentation(self.points.x.dtype) / 10

    @property
    def y(self) -> np.ndarray:
        """The objectives, each from 0 to 1."""
        return self.scaled(self.points.fun)

    def scaled(self, fun: np.ndarray) -> np.ndarray:
        """Any objectives in the units of `y`."""
        return (fun.astype(float) - self.points.fun.min(axis=0)) / self.scale

    def unscaled(self, y: np.ndarray) -> np.ndarray:
        """The reverse."""
        return self.points.fun.min(axis=0) + y * self.scale

    def add(self, new: Points) -> "Archive":
        """The archive with these points too. Of two alike it keeps one that is verified, an end, or new."""
        points = new.join(self.points) if self.points.size else new
        if not points.feasible.any():
            return self._replace(points=points.take(np.argsort(points.violation)[:1]))
        points, typical = points.take(points.feasible), self.typical
        if not len(typical):
            size = np.abs(points.fun).max(axis=0).astype(float)
            typical = np.where(size > 0, size, 1)
        is_end = np.isin(np.arange(points.size), points.fun.argmin(axis=0))
        archive = Archive(points.take(np.lexsort([~is_end, ~points.is_verified])), typical, typical)
        # What is the same, or as good as dominated, depends on the scale, which the dominated must not set.
        fun = archive.points.fun
        is_dominated = np.concatenate([dominated(fun[rows], fun).any(axis=1) for rows in blocks(len(fun))])
        archive = archive._rescaled(~is_dominated)._distinct()
        return archive._efficient()._rescaled(slice(None))

    def succeeded(self, parents: np.ndarray, new: Points) -> "Archive":
        """The archive in which `parents` are no longer raw, or gone if only their successors are verified.

        A point that is not verified may use up the tolerances, and would then dominate the exact one.
        """
        is_raw, new = self.points.is_raw.copy(), new.take(slice(len(parents)))
        is_raw[parents] = False
        is_gone = new.is_verified & new.feasible & ~self.points.is_verified[parents]
        kept = np.setdiff1d(np.arange(self.points.size), parents[is_gone])
        return self._replace(points=dataclasses.replace(self.points, is_raw=is_raw).take(kept))

    def measured(self, sample: np.ndarray) -> "Archive":
        """The archive with the typical changes in a `sample` of the objectives, for those that show any."""
        if not len(sample):
            return self
        change = np.subtract(*np.quantile(sample.astype(float), [0.75, 0.25], axis=0))
        return self._replace(typical=np.where(change > 0, change, self.typical)).add(self.points)

    def _rescaled(self, rows: Any) -> "Archive":
        """A range is noise if it is minute beside the values, or beside the others in typical changes."""
        fun = self.points.fun[rows].astype(float)
        span = np.ptp(fun, axis=0)
        size = np.maximum(np.abs(fun).max(axis=0), self.typical * min(1, np.max(span / self.typical)))
        return self._replace(scale=np.where(span > self.resolution**2 * size, span, self.typical))

    def _distinct(self) -> "Archive":
        from scipy.spatial import KDTree

        pairs = KDTree(self.y).query_pairs(self.resolution, p=np.inf, output_type="ndarray")
        return self._replace(points=self.points.take(np.setdiff1d(np.arange(self.points.size), pairs[:, 1])))

    def _efficient(self) -> "Archive":
        """Without the dominated, and those whose gain in one objective is noise beside their loss in another.

        A search that stops at the slope ε is about ε² above the least value of an objective.
        """
        y = self.y
        y += augmentation(self.points.x.dtype) ** 2 * y.sum(axis=1, keepdims=True)
        is_dominated = np.concatenate([dominated(y[rows], y).any(axis=1) for rows in blocks(len(y))])
        return self._replace(points=self.points.take(~is_dominated))

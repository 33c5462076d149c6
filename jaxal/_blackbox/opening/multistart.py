"""Local searches from well-chosen points, and the evidence that they have found the global minimum.

The scattered points and the searches' ends are fitted by a quadratic without cross terms, the tail of
SACOBRA's surrogate (Bagheri, Konen, Emmerich and Bäck, 2017). It needs only 2n + 1 points, and sees through
ripples. The searches start, in turn, at the best of a batch of

- the surrogate's minima, or of random points if those have been tried;
- random points that the surrogate takes for feasible;
- hops: the best minimum with a few coordinates drawn anew.

The surrogate gives each constraint the benefit of the doubt, so one that it fits badly excludes nothing.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxal._blackbox.opening.coordinates import Coordinates
from jaxal._blackbox.opening.differences import Asking, Foresight, Noise, measure_noise
from jaxal._blackbox.opening.quadratic import TINY, Quadratic, Regression
from jaxal._blackbox.opening.subproblem import least_point
from jaxal._blackbox.opening.trust_region import APART, LEAST_SIZE, End, TrustRegion

_MOST_PROPOSALS = 6  # minima of the surrogate in a batch
_CANDIDATES = 500  # random points from which the surrogate picks a batch
_DOUBT = 2  # times its error
_WELL_FITTED = 0.1  # a model whose error is below this share of a row's change lends its Hessian to a search
_LEVEL = 1e-6  # minima are the same if they differ by this share of their size
_SAME_MINIMUM, _DISTINCT = (
    3,
    1000,
)  # times that: one search confirms another, or has surely found another minimum
_NOISY = 1e-3  # the spacing of differences for noise of a millionth
_QUIETER = 0.1  # a minimum at which the noise is below this share of that assumed is sought again

# The search has settled when the best minimum has been found so often from unrelated starts,
_CONFIRMATIONS = 3
_ON_PLATEAU = 1 / 8  # of which one where a variable had no effect counts so little,
_PATIENCE, _MOST_PATIENCE = 10, 40  # and so many searches for each known minimum have found no better.


class _Batch(NamedTuple):
    z: np.ndarray
    values: np.ndarray


class Multistart:
    """The searches of one run. Several may be under way at once, and learn from each other.

    Args:
        equalities: Gives the mask of the constraints that are one side of an equality. It is asked only after
            some call has returned values.

    Attributes:
        count: The searches that have ended.
        best: The end of the best search so far.
        is_noisy: Whether the noise has anywhere been a millionth of the values' spread, or more.
        is_confirmed: Whether unrelated starts have led to the best minimum several times.
        is_settled: Whether, besides, many searches have found no better one.
        foresight: That of the last search to have any.
    """

    def __init__(
        self, box: Coordinates, equalities: Callable[[], np.ndarray], rng: np.random.Generator
    ) -> None:
        self._box, self._equalities, self._rng = box, equalities, rng
        self._z: list[np.ndarray] = []
        self._values: list[np.ndarray] = []
        self._visited: list[np.ndarray] = []
        self._minima: list[tuple[float, float]] = []  # each search's estimate, and its weight as evidence
        self._clean: Noise | None = None  # the last measure, if it showed no noise and no plateau followed
        self._last: Quadratic | None = None
        self._beside_start: list[np.ndarray] | None = None  # the first sample, while the best is the start's
        self._turns = itertools.cycle([self._minima_of_surrogate, self._likely_feasible, self._hops])
        self._is_sampling = False  # whether the first sample's values are still to come
        self.foresight: Foresight | None = None
        self.count = self._stalled = 0
        self.best: End | None = None
        self.is_noisy = self.is_confirmed = self.is_settled = False

    def once(self, start: np.ndarray | None) -> Asking[None]:
        """One search, from `start` or a random point."""
        batch = yield from self._scatter(self._box.sample(1, self._rng) if start is None else start[None])
        if self._box.size:
            yield from self._descend(batch, is_related=False)

    def forever(self, start: np.ndarray | None) -> Asking[None]:
        """A search from `start`, if there is one, and then others without end."""
        yield from self.first(start)
        while True:
            yield from self.another()

    def first(self, start: np.ndarray | None) -> Asking[None]:
        """The first sample, and a search from `start` if there is one."""
        sample = self._box.sample(self._box.size + 2, self._rng)
        self._beside_start = None if start is None else list(sample)
        self._is_sampling = True
        batch = yield from self._scatter(sample if start is None else np.vstack([start, sample]))
        self._is_sampling = False
        if start is not None:
            given = np.all(batch.z == start, axis=1)
            self._beside_start = self._beside_start if given.any() else None
            yield from self._descend(_Batch(batch.z[given], batch.values[given]), is_related=False)

    def another(self) -> Asking[None]:
        """A search from the next kind of start."""
        choose = next(self._turns)
        will_fit = self._z or (self._is_sampling and choose == self._minima_of_surrogate)
        batch = yield from (choose() if will_fit else self._random())
        yield from self._descend(batch, is_related=choose == self._hops)

    def adopt(self, z: np.ndarray, *, descends: bool) -> Asking[None]:
        """Fit points that were called unasked, and search from the first if it `descends`."""
        batch = yield from self._scatter(z)
        if descends:
            yield from self._descend(_Batch(batch.z[:1], batch.values[:1]), is_related=True)

    def apart(self, z: np.ndarray) -> list[int]:
        """The indices of the points that are near no earlier one of those."""
        kept: list[int] = []
        for index, each in enumerate(z):
            if self._is_new(each, list(z[kept])):
                kept.append(index)
        return kept

    @property
    def size(self) -> float:
        """What differences between minima are measured against, noise included."""
        return self._margin() / _LEVEL

    @property
    def is_unanimous(self) -> bool:
        """Whether every search has ended at the best minimum."""
        return sum(self._is_level(estimate) for estimate, _ in self._minima) == self.count

    def stands_at(self, fun: Any) -> bool:
        """Whether the best search ended at this objective, and not short of it."""
        return bool(self._to_beat <= fun + _SAME_MINIMUM * self._margin())

    def owes_to_start(self, z: np.ndarray, fun: float) -> bool:
        """Whether a run's best point is only what the given start led to, as it would for any seed."""
        if self._beside_start is None:
            return False
        if self.best is None:
            return bool(self._is_new(z, self._beside_start))
        return fun >= self.best.estimate - self._margin()

    # Batches to start from.

    def _scatter(self, z: np.ndarray) -> Asking[_Batch]:
        """The good points among `z`, which the surrogate will fit too."""
        values = yield z
        good = ~np.isnan(values[:, 0])
        self._z.extend(z[good])
        self._values.extend(values[good])
        return _Batch(z[good], values[good])

    def _random(self) -> Asking[_Batch]:
        return self._scatter(self._box.sample(self._box.size + 1, self._rng))

    def _minima_of_surrogate(self) -> Asking[_Batch]:
        random = yield from self._random()
        if not self._z:
            return random
        box, surrogate = self._box, self._surrogate()
        model = surrogate.model
        model, weight = model._replace(value=model.value - _DOUBT * surrogate.error), model.change(box.width)
        found: list[np.ndarray] = []
        for start in box.sample(_MOST_PROPOSALS, self._rng):
            z = box.snap(least_point(model.about(start), box.window[0], box.window[1], weight[1:]))
            if not self._is_new(z, found):
                break
            found.append(z)
        new = [z for z in found if self._is_new(z, self._visited)]
        batch = yield from self._scatter(np.reshape(new, (-1, box.size)))
        return batch if len(batch.z) else random

    def _likely_feasible(self) -> Asking[_Batch]:
        z, surrogate = self._box.sample(_CANDIDATES, self._rng), self._surrogate()
        order = np.argsort(self._violation(surrogate(z) - _DOUBT * surrogate.error), kind="stable")
        return self._scatter(z[order[: self._box.size + 1]])

    def _hops(self) -> Asking[_Batch]:
        if self.best is None:
            return self._random()
        box, rng = self._box, self._rng
        z = box.sample(max(2, box.size // 2), rng)
        moved = rng.random(z.shape) < 1 / box.size
        moved[np.arange(len(z)), rng.integers(box.size, size=len(z))] = True
        share = np.where((box.step > 0) | ~self.best.effective, 1, rng.random())
        return self._scatter(box.snap(self.best.z + moved * share * (z - self.best.z)))

    # One search.

    def _descend(self, batch: _Batch, *, is_related: bool) -> Asking[None]:
        """Search from the batch's best new point, by the sum of its ranks in objective and violation."""
        if not len(batch.z):
            return
        box, violation = self._box, self._violation(batch.values)
        ranks = sum(np.searchsorted(np.sort(column), column) for column in (batch.values[:, 0], violation))
        is_old = [not self._is_new(z, self._visited) for z in batch.z]
        index = np.lexsort(np.array([violation, ranks, is_old]))[0]
        z, value = batch.z[index], batch.values[index]
        to_beat, margin = self._to_beat, self._margin()
        self._visited.append(z)
        # Noise may grow with the values, so where there is any it is measured at both ends of each search.
        self._foresee(None if self._clean else Foresight(z, None))
        noise = self._clean or (yield from measure_noise(box, z, value, self._spread()))
        self.is_noisy |= noise.spacing > _NOISY
        while True:
            search = TrustRegion(
                box, noise, self._equalities(), self._guess(z, value), self._foresee, self._rng
            )
            end = yield from search.search(to_beat, margin, self.best if self.is_confirmed else None)
            z, value, self._last = end.z, end.value, end.model
            assumed = noise.level[0]
            self._clean = noise if end.effective.all() and not noise.level.any() else None
            if assumed == 0:
                break
            noise = yield from measure_noise(box, z, value, self._spread())
            if not 0 < noise.level[0] < _QUIETER * assumed:
                break
        # Another search may have ended meanwhile.
        self._record(end, end.estimate < self._to_beat - self._margin(), is_related)

    @property
    def _to_beat(self) -> float:
        return np.inf if self.best is None else self.best.estimate

    def _foresee(self, foresight: Foresight | None) -> None:
        self.foresight = foresight

    def _guess(self, z: np.ndarray, value: np.ndarray) -> Quadratic:
        """A first model, with the Hessians of the last search or of the surrogate where they have held."""
        surrogate = self._surrogate()
        is_fitted = (surrogate.error < _WELL_FITTED * self._spread()) & (len(self._z) > 2 * z.size + 1)
        hessian = surrogate.model.hessian * is_fitted[:, None, None]
        if (last := self._last) is not None:
            bend = abs(last(z) - last.value - last.gradient @ (z - last.centre))
            has_held = abs(last(z) - value) < np.minimum(surrogate.error, _WELL_FITTED * bend)
            hessian[has_held] = last.hessian[has_held]
        return Quadratic(centre=z, value=value, gradient=np.zeros(hessian.shape[:2]), hessian=hessian)

    def _record(self, end: End, is_better: bool, is_related: bool) -> None:
        """Note a search's end, and weigh the evidence."""
        if self.best is not None and self.best.estimate == np.inf and not is_better:
            is_better = end.value[1:].max(initial=0) < self.best.value[1:].max(initial=0)
        if self.best is not None and (is_better or (self._is_level(end.estimate) and not is_related)):
            self._beside_start = None
        self.count, self._stalled = self.count + 1, self._stalled + 1
        if self.best is None or is_better:
            self.best, self._stalled = end, 0
            self._box.follow(end.z)
        self._visited.append(end.z)
        self._z.append(end.z)
        self._values.append(end.value)
        if end.estimate < np.inf:
            weight = 1 if end.effective.all() else _ON_PLATEAU * end.effective.any()
            self._minima.append((end.estimate, weight * (end.has_converged and not is_related)))
            estimates, weights = np.transpose(self._minima)
            distinct = 1 + int(np.sum(np.diff(np.sort(estimates)) > _DISTINCT * self._margin()))
            self.is_confirmed = weights @ self._is_level(estimates) >= _CONFIRMATIONS
            self.is_settled = self.is_confirmed and self._stalled >= min(_PATIENCE * distinct, _MOST_PATIENCE)

    # What the scattered points show.

    def _surrogate(self) -> Regression:
        return Regression(
            np.array(self._z), np.array(self._values), self._box.window.mean(axis=0), self._box.width
        )

    def _spread(self) -> np.ndarray:
        """Each row's median absolute deviation; the size of its value if there is only one."""
        values = np.array(self._values)
        return np.median(abs(values - np.median(values, axis=0) * (len(values) > 1)), axis=0)

    def _violation(self, values: np.ndarray) -> np.ndarray:
        """The largest of each point, in spreads; 0 if it is as small as at the surrogate's minima."""
        violation = np.max(values[:, 1:] / (self._spread()[1:] + TINY), axis=1, initial=0)
        return np.where(violation > _LEVEL, violation, 0)

    def _margin(self) -> float:
        """By how much a minimum must beat the best to be another."""
        if self.best is None or self.best.estimate == np.inf:
            return 0.0
        depth = np.quantile(abs(np.array(self._values)[:, 0] - self.best.estimate), 0.25)
        return _LEVEL * (abs(self.best.estimate) + LEAST_SIZE * min(depth, 1)) + 2 * self.best.noise

    def _is_level(self, estimates: Any) -> Any:
        """Whether searches with these estimates have found the best minimum again."""
        return self.best is not None and estimates <= self.best.estimate + _SAME_MINIMUM * self._margin()

    def _is_new(self, z: np.ndarray, others: list[np.ndarray]) -> bool:
        return not others or np.min(np.max(abs(np.array(others) - z) / self._box.width, axis=1)) > APART

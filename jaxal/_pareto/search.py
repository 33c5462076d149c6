"""The stages in which a front is traced. Each solves waves of subproblems, and adds their answers."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxal._pareto import geometry
from jaxal._pareto.budget import Budget
from jaxal._pareto.chart import Chart, Rays
from jaxal._pareto.models import SharedBox
from jaxal._pareto.points import Archive, Points, blocks, dominated
from jaxal._pareto.scalarised import REACH, Goal, augmentation
from jaxal._pareto.subproblems import Subproblems, Wave
from jaxal._run.status import Status

# These were set on eleven problems of 3 to 15 variables: seven of Ma and Wang's, two of Deb's CTP, Osyczka
# and Kundu's, and a truss. The rugged and the broken fronts need this much, and the smooth ones far less.
_RUN_EVALS = 1500  # the most of a run, for each variable
_ENDS_TRIES = 4  # after which nothing counts as feasible. Each takes up to a fifth of the budget
_COARSE = 8  # points an objective, while exploring
_GAP_RUNS, _GLOBAL_RUNS = 4, 6  # of an exploration, beside those for the ends: in gaps, and in all
_CROSSINGS = 16  # its further targets in gaps, for local runs
_GLOBAL_SHARE = 0.25  # of what is left, for its global runs
_MOST_RAYS = 4  # a point, for one filling. With many objectives there is always another hole at the edge
_FINE_RUNS = 3  # a point, which the last two stages take
_FEWEST_RAYS = 8  # of a wave, if there are so many holes
_WAVE_RANGE = 3  # from its largest hole to its least, since filling the large ones moves the others
_CLEARLY = 10  # resolutions, by which a winner dominates
_LEAST_SPACING = 0.1  # of that of an even spread, in a front that was cut short
_FIRST_GUESS = 20  # iterations of a local run, until some have been counted


class Ended(Exception):
    """The search cannot go on."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Search:
    """A front under way.

    Args:
        tell: Is given the archive after each wave.
    """

    def __init__(
        self,
        subproblems: Subproblems,
        points: int,
        max_evals: int,
        time_limit: float | None,
        tell: Callable[[Archive], None],
    ) -> None:
        self._subproblems, self._points, self._tell = subproblems, points, tell
        self._random, self._count = subproblems.random, subproblems.objectives
        size = subproblems.variables + 1
        self._budget = budget = Budget(max_evals, time_limit, lambda: subproblems.nfev, _FIRST_GUESS * size)
        self._run_evals = _RUN_EVALS * size
        self._tried = np.zeros((0, 2, self._count))  # the objectives at the target and the start of rays
        self._winners = np.zeros((0, self._count))  # those of new points that clearly dominate older ones
        self._spread: np.ndarray | None = None  # those of the even spread
        self.archive = Archive.empty(subproblems.variables, subproblems.dtype)
        if isinstance(subproblems.model, SharedBox):
            subproblems.model.ended = lambda: budget.evals <= 0 or not budget.seconds

    def run(self) -> Status:
        """Trace the front, and return why that ended."""
        coarse, kinds = _COARSE * self._count, ["near", "global"]
        try:
            self._start_clock()
            self._find_ends()
            self._fill(coarse)
            # It ends when both kinds of run in a row have found nothing.
            while kinds and self._may_explore():
                before = self.archive
                self._explore(kinds[0], coarse)
                self._fill(coarse)
                kinds = ["near", "global"] if self._has_gained(before, coarse) else kinds[1:]
            limit = self._limit()
            self._fill(max(self._points, coarse))
            self._spread_evenly()
        except Ended as ended:
            return ended.status
        except KeyboardInterrupt:
            if not self.archive.points.size:
                raise
            return Status.INTERRUPTED
        return limit if kinds else Status.CONVERGED

    def answer(self) -> Points:
        """An even choice from the archive, in the order of the objectives."""
        archive, model = self.archive, self._subproblems.model
        if isinstance(model, SharedBox) and self._spread is None and archive.points.size < self._points:
            # The calls made on the way are paid for, and may fill a front that was cut short.
            seen = self._subproblems.evaluated(model.points().astype(self._subproblems.dtype))
            for rows in blocks(seen.size):
                archive = archive.add(seen.take(rows))
        if not archive.is_feasible:
            return archive.points
        chart, verified = Chart(archive, self._points), archive.points.is_verified
        # A point that is not verified is left out if one that is can stand for it.
        is_needed = verified | (geometry.distance_to(chart.flat[verified], chart.flat) > chart.hole / 2)
        if self._spread is None:  # the steps of one search lie close together
            order = np.concatenate([chart.ends, np.flatnonzero(is_needed)])
            radii = np.full(len(order), _LEAST_SPACING / self._points)
            distinct = order[geometry.apart(chart.flat[order], radii, len(order))]
            is_needed = np.isin(np.arange(archive.points.size), distinct)
        points = archive.points.take(is_needed)
        spread = None if self._spread is None else archive.scaled(self._spread)
        points = points.take(geometry.spread(chart.y[is_needed], self._points, spread))
        size = (points.weights @ archive.scale)[:, None]
        points = dataclasses.replace(
            points, weights=points.weights / size, multipliers=points.multipliers / size
        )
        return points.take(np.lexsort(points.fun.T[::-1]))

    # The stages.

    def _start_clock(self) -> None:
        """A time limit leaves out compiling, which a run of no evaluations brings about."""
        if self._budget.is_timed:
            for kind in ("global", "local"):
                self._subproblems.solve(self._ends().take([0]), kind, 0, None)
        self._budget.start()

    def _find_ends(self) -> None:
        """Minimise each objective alone, with twice the effort for as long as nothing is feasible.

        Every second try goes on from the least violating point.
        """
        for tries in range(_ENDS_TRIES):
            wave, kind = self._ends(), "near" if tries % 2 else "global"
            if kind == "near":
                wave.starts[:] = np.append(self.archive.points.x[0], 0)
            elif (x0 := self._subproblems.x0) is not None and not tries:
                wave.starts[:] = np.append(x0, 0)
            self._globally(wave, kind, self._run_evals * 2**tries, 1 / (_ENDS_TRIES + 1 - tries))
            if self.archive.is_feasible:
                break
        else:
            raise Ended(Status.CONVERGED)
        sample = self._subproblems.sample(self.archive.points.x, self._budget.evals // 2)
        self.archive = self.archive.measured(sample)
        if self._count > 2:
            corners = self._ends().take(slice(self._count, None))
            corners.starts[:] = np.nan
            self._globally(corners, "global", self._run_evals, 1 / (_ENDS_TRIES + 1))
        self._locally(self._ends())  # the budget may have cut those runs short

    def _fill(self, points: int) -> None:
        """Search from the points at hand, until no hole is left that `points` of them would not leave."""
        runs = 0
        while runs < _MOST_RAYS * max(points, _COARSE * self._count):
            chart, raw = Chart(self.archive, points), np.flatnonzero(self.archive.points.is_raw)
            raw = raw[: self._most_runs()]
            rays = chart.at(raw).join(self._challenges(chart, points)).take(slice(self._most_runs()))
            if not rays.size and not (rays := self._holes(chart, points)).size:
                return
            self._locally(self._wave(rays), raw)
            runs += rays.size

    def _explore(self, kind: str, points: int) -> None:
        """Look for what no search from the front has reached: in its gaps, below it, and beyond its ends."""
        chart, random = Chart(self.archive, points), self._random
        drawn = gaps = chart.gaps()
        if len(gaps) > _GAP_RUNS:
            chance = chart.length[gaps] ** 2
            drawn = random.choice(gaps, _GAP_RUNS, replace=False, p=chance / chance.sum())
        rows = random.integers(self.archive.points.size, size=_GLOBAL_RUNS - len(drawn))
        wave = self._wave(chart.along(drawn, 0.5).join(chart.at(rows))).unhinted()
        gaps = gaps[:_CROSSINGS]
        crossing = wave.join(self._wave(chart.along(gaps, random.random(len(gaps))))).unhinted()
        wave = wave.join(self._ends())
        if kind == "global":
            wave.starts[:] = np.nan
        self._globally(wave, kind, self._run_evals, _GLOBAL_SHARE)
        if self._subproblems.model.shape.ineq.names:
            self._cross(crossing.take(slice(max(1, self._most_runs() // 2))))

    def _cross(self, wave: Wave) -> None:
        """Solve without the inequalities, and from there with them, to pass infeasible ground.

        That is the push and pull of Fan and others (2019).
        """
        free = self._locally(wave._replace(goals=wave.goals._replace(binds=0 * wave.goals.binds)))
        if len(beyond := np.flatnonzero(~free.feasible & (free.violation < np.inf))):
            wave, free = wave.take(beyond), free.take(beyond)
            t = np.max((free.fun - wave.goals.target) * wave.goals.slopes, axis=1)
            starts = np.column_stack([free.x, np.clip(t, -REACH, REACH)])
            self._locally(wave._replace(starts=starts, multipliers=np.zeros_like(wave.multipliers)))

    def _spread_evenly(self) -> None:
        """Spread the points evenly along the links between those at hand, and land each on the front."""
        kept, rays = Chart(self.archive, max(self._points, _COARSE * self._count)).even_spread(self._points)
        spread = [self.archive.points.fun[kept]]
        if rays.size > self._budget.local_runs:
            raise Ended(self._limit())
        wave, step = self._wave(rays), self._subproblems.width or max(1, rays.size)
        for first in range(0, rays.size, step):
            new = self._locally(wave.take(slice(first, first + step)))
            spread.append(new.fun[new.feasible])
        self._spread = np.concatenate(spread)

    # What they decide by.

    def _may_explore(self) -> bool:
        """Whether half the budget is left, or more than the last stages need."""
        return (
            self._budget.share > 0.5
            or self._budget.local_runs * (1 - _GLOBAL_SHARE) > _FINE_RUNS * self._points
        )

    def _has_gained(self, before: Archive, points: int) -> bool:
        """Whether a new point clearly dominates one from `before`, or lies in a gap between those."""
        old, new = self.archive.scaled(before.points.fun), self.archive.y
        far = geometry.distance_to(geometry.flattened(old), geometry.flattened(new)).max()
        return bool(far > 2 * Chart(self.archive, points).hole or self._wins(old, new).any())

    def _wins(self, old: np.ndarray, new: np.ndarray) -> Any:
        return dominated(old, new, _CLEARLY * self.archive.resolution).any(axis=0)

    def _challenges(self, chart: Chart, points: int) -> Rays:
        """Points all over the front, each to be sought from the nearest winner, in its better valley."""
        is_winner = geometry.distance_to(self.archive.scaled(self._winners), chart.y)
        winners, self._winners = np.flatnonzero(is_winner <= 2 * self.archive.resolution), self._winners[:0]
        if not len(winners):
            return chart.at(winners)
        count = len(winners) + min(_FEWEST_RAYS + 2 * len(winners), points)
        rows = geometry.farthest_first(chart.y, count, winners)[0][len(winners) :]
        nearest = geometry.squared_distances(chart.y[rows], chart.y[winners]).argmin(axis=1)
        return dataclasses.replace(chart.at(rows), start=winners[nearest])

    def _holes(self, chart: Chart, points: int) -> Rays:
        """The largest holes that no ray has tried from about the same start."""
        holes, size = chart.holes()
        tried = np.hstack([geometry.flattened(self.archive.scaled(self._tried[:, i])) for i in range(2)])
        flat = geometry.flattened(holes.target)
        rows = np.flatnonzero(
            geometry.distance_to(tried, np.hstack([flat, chart.flat[holes.start]])) > size / 2
        )
        if not len(rows):
            return holes.take(rows)
        rows = rows[size[rows] > size[rows[0]] / _WAVE_RANGE]
        most = max(_FEWEST_RAYS, min(points, self.archive.points.size) // 2)
        holes = holes.take(rows[geometry.apart(flat[rows], size[rows], min(most, self._most_runs()))])
        pairs = np.stack([self.archive.unscaled(holes.target), self.archive.points.fun[holes.start]], axis=1)
        self._tried = np.concatenate([self._tried, pairs])
        return holes

    def _most_runs(self) -> int:
        """The local runs of a wave. They take half of what is left at most, as some cost more than others."""
        return int(max(1, min(self._budget.local_runs / 2, self._subproblems.width or np.inf)))

    def _limit(self) -> Status:
        return Status.TIME_LIMIT if self._budget.is_time_scarcer else Status.MAX_EVALS

    # Waves.

    def _ends(self) -> Wave:
        """Each objective alone. With a front for scales and starts, of more than two also all but each.

        Those give the corners, where an objective is at its worst.
        """
        archive, subproblems, weights = self.archive, self._subproblems, np.eye(self._count)
        target, starts = 0 * weights, np.full((self._count, subproblems.variables + 1), np.nan)
        if archive.is_feasible:
            weights = np.vstack([weights, 1 - weights]) if self._count > 2 else weights
            starts = np.pad(archive.points.x[np.argmin(weights @ archive.y.T, axis=1)], ((0, 0), (0, 1)))
            # Each then runs from 1 to 2, which is a size for the solver's relative tolerances.
            target, weights = archive.unscaled(-np.ones_like(weights)), weights / archive.scale
        count = len(weights)
        goals = Goal(target, weights, slopes=0 * weights, slides=np.zeros(count), binds=np.ones(count))
        return Wave(goals, starts, np.full((count, self._count + subproblems.constraints), np.nan))

    def _wave(self, rays: Rays) -> Wave:
        archive, ones = self.archive, np.ones(rays.size)
        starts, slopes = archive.points.take(rays.start), 1 / (rays.direction * archive.scale)
        weights = augmentation(self._subproblems.dtype) * slopes
        t = np.max((archive.y[rays.start] - rays.target) / rays.direction, axis=1)
        own = starts.weights / slopes  # the multipliers of the new constraints sum to 1
        return Wave(
            Goal(archive.unscaled(rays.target), weights, slopes, slides=ones, binds=ones),
            starts=np.column_stack([starts.x, np.clip(t, -REACH, REACH)]),
            multipliers=np.nan_to_num(np.hstack([own, starts.multipliers]) / own.sum(axis=1, keepdims=True)),
        )

    def _globally(self, wave: Wave, kind: str, evals: int, share: float) -> None:
        """Global runs of at most `evals` each, on a `share` of what is left."""
        evals = min(evals, max(1, int(share * self._budget.evals / len(wave.starts))))
        self._solve(wave, kind, evals, share * self._budget.seconds)

    def _locally(self, wave: Wave, parents: np.ndarray | None = None) -> Points:
        """Local runs. The first of them may be for raw `parents`, which they succeed if verified."""
        began, spent = time.monotonic(), self._subproblems.nfev
        new = self._solve(wave, "local", self._run_evals, self._budget.seconds, parents)
        self._budget.note(new.size, self._subproblems.nfev - spent, time.monotonic() - began)
        return new

    def _solve(
        self, wave: Wave, kind: str, evals: int, seconds: float, parents: np.ndarray | None = None
    ) -> Points:
        budget, old = self._budget, self.archive
        evals = min(evals, budget.evals // len(wave.starts) - 1)  # one more gives the answer's own values
        if evals < 1 or (not budget.seconds and old.points.size):
            raise Ended(Status.TIME_LIMIT if not budget.seconds else Status.MAX_EVALS)
        new, status = self._subproblems.solve(wave, kind, evals, seconds if budget.is_timed else None)
        self.archive = archive = (old if parents is None else old.succeeded(parents, new)).add(new)
        if old.is_feasible:
            fun = new.fun[new.feasible]
            wins = self._wins(archive.scaled(old.points.fun), archive.scaled(fun))
            self._winners = np.concatenate([self._winners, fun[wins]])
        self._tell(archive)
        if Status.INTERRUPTED in status:
            raise Ended(Status.INTERRUPTED)
        if Status.UNBOUNDED in status[wave.goals.binds != 0]:
            raise Ended(Status.UNBOUNDED)
        return new

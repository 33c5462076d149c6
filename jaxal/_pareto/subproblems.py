"""Waves of subproblems, solved by the default method under one compilation."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxal import methods
from jaxal._backends.placement import Site
from jaxal._driver.jobs import run_jobs
from jaxal._pareto.models import SharedBox, Traced
from jaxal._pareto.points import Points
from jaxal._pareto.population import Inheriting
from jaxal._pareto.scalarised import REACH, Goal
from jaxal._prepare import prepare
from jaxal._problem import objectives
from jaxal._problem.model import Values
from jaxal._problem.problem import Problem
from jaxal._result.job import Job
from jaxal._run.evaluation import Task
from jaxal._run.method import Method
from jaxal._run.protocols import Multipliers
from jaxal._run.state import Outcome
from jaxal._run.status import Status
from jaxal.local import SQP

_STARTS = 2  # searches a round: in a global run from the best member and a fresh point
_INHERITED = 0.8  # of a member's variables; so that of 15 about 3 are new
_SAMPLE = 16  # points, for the quartiles of the objectives
_LEAST_WIDTH, _MOST_WIDTH = 16, 1024  # of a batch on an accelerator


class Wave(NamedTuple):
    """Subproblems along a leading axis, for the objectives as minimised.

    Attributes:
        starts: x and t; NaN for none.
        multipliers: First ones, with which a search keeps close to its start; NaN for none.
    """

    goals: Goal
    starts: np.ndarray
    multipliers: np.ndarray

    def take(self, rows: Any) -> "Wave":
        """Some of them."""
        return jax.tree.map(lambda field: field[rows], self)

    def join(self, other: "Wave") -> "Wave":
        """These, and then the others."""
        return jax.tree.map(lambda *fields: np.concatenate(fields), self, other)

    def unhinted(self) -> "Wave":
        """The same with no first multipliers, so that the searches may stray."""
        return self._replace(multipliers=np.full_like(self.multipliers, np.nan))


class Subproblems:
    """Solves waves. Runs of each kind differ only in their numbers, and so share one program.

    Args:
        options: For `prepare`.

    Attributes:
        jobs: For each kind of run, the job of the plain goal. A "local" one is one round with no generations.
            A "global" one is the default method, and a "near" one that with an inheriting population.
        width: The most subproblems of a wave on an accelerator, where all batches are alike; else None.
        signs: -1 for an objective to maximise, and else 1.
    """

    def __init__(
        self, problem: Problem, model: Traced | SharedBox, points: int, workers: Any, **options: Any
    ) -> None:
        space, (_, _, integer, step) = problem._space(), problem._flat
        self.model, self.dtype, self.variables = model, space.dtype, space.size
        self.objectives = model.shape.layout.size
        self.constraints = len(model.shape.ineq.names) + len(model.shape.eq.names)
        self.signs = np.where(objectives.maximised(problem.maximize, model.shape.layout), -1, 1).astype(
            self.dtype
        )
        if (x0 := options.pop("x0")) is not None:
            x0 = problem._functions.layout.first_guess(x0, self.dtype)
        self.x0 = problem._x0 if x0 is None else x0
        extended = Problem.from_model(
            model.subproblem,
            lower=np.append(space.lower, -REACH).astype(self.dtype),
            upper=np.append(space.upper, REACH).astype(self.dtype),
            x0=None if self.x0 is None else np.append(self.x0, 0).astype(self.dtype),
            integer=np.append(integer, 0),
            step=np.append(step, 0),
            log=np.append(problem._log, 0),
            traceable=problem.traceable,
        )
        args = Goal.plain(self.objectives, self.dtype), model.data

        def job(method: Method) -> Job:
            prepared = prepare(
                extended, method, seeds=1, args=args, multipliers=((), ()), _settings=None, **options
            )
            # A wave fills an accelerator by itself. Searches in step would multiply each run's evaluations.
            return job(method.replace(local=SQP())) if prepared.plan.outline.in_step else prepared

        self.jobs = {kind: job(method) for kind, method in _methods(traceable=problem.traceable).items()}
        self.random = np.random.default_rng(np.asarray(self.jobs["local"].inputs.key))
        is_batched = problem.traceable and not Site.of(options["devices"]).by_core
        self.width = min(max(points, _LEAST_WIDTH, 4 * self.objectives), _MOST_WIDTH) if is_batched else None
        self._host = {
            "devices": options["devices"],
            "workers": model.map if isinstance(model, SharedBox) else workers,
        }
        self._nfev = self._failed = 0

    @property
    def nfev(self) -> int:
        """The evaluations so far."""
        return self.model.calls if isinstance(self.model, SharedBox) else self._nfev

    @property
    def failed(self) -> int:
        """Those at which the model was not finite."""
        return self.model.failed if isinstance(self.model, SharedBox) else self._failed

    def solve(
        self, wave: Wave, kind: str, max_evals: int, seconds: float | None
    ) -> tuple[Points, np.ndarray]:
        """The answers and the statuses. Each subproblem has `max_evals`, and all together have `seconds`."""
        jobs = self._jobs(wave, self.jobs[kind], max_evals)
        count = len(jobs)
        if self.width is not None:
            jobs += [_idle(jobs[0])] * (self.width + 1 - count)
        runs: list[Outcome] = run_jobs(
            jobs, progress=False, time_limit=seconds, read=lambda _, outcome: outcome, **self._host
        )[:count]
        status = np.concatenate([run.status for run in runs])
        x = np.concatenate([run.best.x for run in runs])[:, :-1]
        multipliers = np.concatenate([np.hstack(run.multipliers) for run in runs])
        self._nfev += sum(int(run.nfev[0]) for run in runs) + count
        self._failed += sum(int(run.failed.nfev[0]) for run in runs)

        multipliers[(status != Status.CONVERGED) | np.isnan(multipliers).any(axis=1)] = np.nan
        own, multipliers = np.split(multipliers, [self.objectives], axis=1)
        weights = wave.goals.weights + own * wave.goals.slopes
        points, is_raw = self.evaluated(x), (wave.goals.slides == 0) | (kind != "local")
        return dataclasses.replace(points, weights=weights, multipliers=multipliers, is_raw=is_raw), status

    def evaluated(self, x: np.ndarray) -> Points:
        """Points with the model's own values, and no multipliers."""
        plain, count = self.jobs["local"], len(x)
        rows = self.model.rows(x, plain).astype(self.dtype)
        fun, ineq, eq = np.split(rows, np.cumsum([self.objectives, len(self.model.shape.ineq.names)]), axis=1)
        given = plain.inputs
        task = Task(plain.plan.model, [], given.space, given.eq_tol, given.ineq_tol, given.max_evals, xp=np)
        arguments: Any = x, Values._make([abs(fun).max(axis=1), ineq, eq]), True
        judged: Any = task._as_point(*arguments)
        return Points(
            x=x,
            fun=fun * self.signs,
            ineq=ineq,
            eq=eq,
            violation=judged.violation,
            feasible=judged.feasible,
            weights=np.full((count, self.objectives), np.nan),
            multipliers=np.full((count, self.constraints), np.nan),
            is_raw=np.zeros(count, bool),
        )

    def sample(self, near: np.ndarray, most: int) -> np.ndarray:
        """The objectives at random points around those `near`; of a black box, at its first points."""
        if isinstance(self.model, SharedBox):
            x = self.model.points()[:_SAMPLE]
        else:
            space = self.jobs["local"].inputs.space
            lower, upper = np.asarray(space.lower)[:-1], np.asarray(space.upper)[:-1]
            margin = np.maximum(np.abs(near).max(axis=0), 1)  # a wide box says nothing of the scale
            box = np.maximum(lower, near.min(axis=0) - margin), np.minimum(upper, near.max(axis=0) + margin)
            x = self.random.uniform(*box, (max(1, min(most, _SAMPLE)), self.variables))
            self._nfev += len(x)
        points = self.evaluated(x.astype(self.dtype))
        return points.fun[points.violation < np.inf]

    def _jobs(self, wave: Wave, plain: Job, max_evals: int) -> list[Job]:
        """The plain job with each subproblem's numbers. To prepare one takes longer than to solve it."""
        signed = {name: getattr(wave.goals, name) * self.signs for name in ("target", "weights", "slopes")}
        goals = [np.asarray(field, self.dtype) for field in wave.goals._replace(**signed)]
        keys = self.random.integers(2**32, size=(len(wave.starts), 2), dtype=np.uint32)
        inequalities, jobs = self.objectives + len(self.model.shape.ineq.names), []
        for index, (start, first) in enumerate(
            zip(wave.starts.astype(self.dtype), wave.multipliers.astype(self.dtype), strict=True)
        ):
            goal, has_start = Goal(*(field[index, ...] for field in goals)), not np.isnan(start[0])
            numbers: dict[str, Any] = {
                "x0": start if has_start else plain.inputs.x0,
                "has_x0": np.asarray(has_start),
                "multipliers": Multipliers._make(np.split(first, [inequalities])),
                "key": keys[index],
                "max_evals": np.asarray(max_evals, np.int32),
            }
            if isinstance(self.model, SharedBox):
                jobs.append(
                    plain._replace(inputs=plain.inputs._replace(**numbers), untouched=(goal, self.model))
                )
            else:
                args = [*goal, *plain.inputs.args[len(goal) :]]
                jobs.append(plain._replace(inputs=plain.inputs._replace(args=args, **numbers)))
        return jobs


def _methods(*, traceable: bool) -> dict[str, Method]:
    def default(inherited: float, **parameters: Any) -> Method:
        return methods.auto(population=Inheriting(inherited=inherited), starts=_STARTS, **parameters)

    # A round begins with a population's points. To spare a black box those is worth a second compilation.
    one_round = default(_INHERITED, patience=0, extra_patience=0, max_rounds=1)
    return {
        "global": default(0.0),
        "near": default(_INHERITED),
        "local": one_round if traceable else methods.local(local=SQP()),
    }


def _idle(job: Job) -> Job:
    """A job that only fills a batch. It differs from `job` in every number in which subproblems may.

    A batch is compiled for its width and for the numbers that differ in it, so both are then always the same.
    """

    def other(array: Any) -> Any:
        return np.asarray(array == 0).astype(array.dtype)

    inputs, count = job.inputs, len(Goal._fields)
    assert inputs.multipliers is not None
    numbers: dict[str, Any] = {name: other(getattr(inputs, name)) for name in ("has_x0", "key", "max_evals")}
    numbers["x0"] = np.append(inputs.x0[:-1], other(inputs.x0[-1:]))
    return job._replace(
        inputs=inputs._replace(
            args=[*map(other, inputs.args[:count]), *inputs.args[count:]],
            multipliers=Multipliers(*map(other, inputs.multipliers)),
            **numbers,
        )
    )

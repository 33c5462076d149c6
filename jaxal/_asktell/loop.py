"""The front door for someone who makes the calls."""

import collections
import contextlib
import numbers
import threading
from collections.abc import Iterator
from time import monotonic
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxal._asktell.file import JournalFile
from jaxal._asktell.journal import Journal
from jaxal._asktell.replay import Replay
from jaxal._base.atomic import FilePath
from jaxal._base.names import with_cures
from jaxal._base.warn import warn
from jaxal._blackbox.calls import Names
from jaxal._blackbox.opening.run import ALLOWANCE
from jaxal._prepare import plan_call
from jaxal._problem.model import flatten_outputs
from jaxal._problem.problem import Problem
from jaxal._result.job import Job, assemble
from jaxal._result.result import Result
from jaxal._run.status import Status

_CURES = {
    "bounds": "give lower=[...] and upper=[...]",
    "seeds": "it makes one run, so give one seed=",
} | dict.fromkeys(("ineq", "eq", "constraints"), "give their values to tell")
_SPINNING = 200  # asks in vain within a second: no loop that waits for jobs polls so fast
_ROUNDING = 8  # in units of the last place, by which a point of the user's may miss a bound or a grid


class Trial(NamedTuple):
    """A point to evaluate.

    Attributes:
        id: The number by which `tell` knows it, in any process.
        x: NumPy arrays of float64, in the structure of the bounds.
    """

    id: int
    x: Any


class AskTell:
    """A search that proposes points, for evaluations that are cluster jobs or experiments.

    Args:
        lower, upper, x0, integer, step, log, maximize, name: As for `Problem`.
        eq_tol, ineq_tol, target, history: As for `solve`.
        max_evals: The most trials to propose; by default the checkpoint's, or 500 (n + 1) for n variables.
        seed: The seed of the run.
        checkpoint: A file that holds all that was asked and told before `ask` or `tell` returns. If it
            exists, the loop goes on from there, also with another `max_evals` or `target`.

    Example:
        >>> loop = AskTell(lower=[-5, -5], upper=[5, 5], max_evals=100)
        >>> while not loop.done:
        ...     for trial in loop.ask(4):
        ...         loop.tell(trial, trial.x @ trial.x, eq=trial.x.sum() - 1)
        >>> round(float(loop.result.fun), 3)
        0.5
    """

    @with_cures(_CURES.get)
    def __init__(
        self,
        *,
        lower: Any = None,
        upper: Any = None,
        x0: Any = None,
        integer: Any = None,
        step: Any = None,
        log: Any = None,
        maximize: bool = False,
        name: str | None = None,
        max_evals: int | None = None,
        eq_tol: float | None = None,
        ineq_tol: float | None = None,
        target: float | None = None,
        history: bool = False,
        seed: int = 0,
        checkpoint: FilePath | None = None,
    ) -> None:
        box = {"lower": lower, "upper": upper, "x0": x0, "integer": integer, "step": step, "log": log}
        problem = Problem(_uncalled, **box, maximize=maximize, name=name, traceable=False)
        self._layout = problem._functions.layout
        job = plan_call(
            problem, seeds=[seed], eq_tol=eq_tol, ineq_tol=ineq_tol, target=target, history=history
        )
        job = job._replace(choice=job.choice._replace(summary="trust regions on surrogates, by ask and tell"))
        usual = ALLOWANCE * (self._layout.size + 1)
        self._job, self._max_evals = job, usual if max_evals is None else _count("max_evals", max_evals, 1)
        self._journal = Journal.empty(self._layout.size, job.inputs.space.dtype)
        self._file: JournalFile | None = None
        if checkpoint is not None:
            self._file = JournalFile(checkpoint, _identity(job), self._max_evals, inherits=max_evals is None)
            self._journal = self._file.open(self._journal)
        self._replay: Replay | None = None
        self._lock = threading.RLock()
        self._inherited = self._journal.pending
        self._in_vain: collections.deque[float] = collections.deque(maxlen=_SPINNING)

    def ask(self, count: int = 1) -> list[Trial]:
        """Up to `count` new trials; none while the search must wait for results, or once it is done.

        One at a time, the trials are the points that `solve` calls. With more, several searches run at once.
        """
        count = _count("count", count, 0)
        with self._changing(), self._replayed() as replay:
            search, before = replay.search, self._journal
            search.advance()
            room = 0 if search.ending() else min(count, self._trials_left)
            replay.journal = before.asked(room, search.propose(room))
            self._commit(replay.journal)
            rows = list(range(len(before.x), len(self._journal.x)))
            return self._trials(rows or self._abandoned(count))

    def tell(self, trial: Any, fun: Any, ineq: Any = None, eq: Any = None) -> None:
        """Give the result of a trial. If this raises, nothing has changed.

        Args:
            trial: A trial or its id; or a point that was never proposed, in the structure of the bounds.
            fun: The objective. NaN tells of a failure, which needs no constraints.
            ineq, eq: The constraints, as a `Problem`'s functions return them, and the same each time.
        """
        values, names = self._flat(fun, ineq, eq)
        with self._changing():
            journal = self._journal
            if names and journal.names not in (None, names):
                raise ValueError(
                    f"the constraints were {_listed(journal.names)} at first, but are {_listed(names)} now; "
                    "tell the same ones for every point, or NaN as the objective of one that failed"
                )
            if isinstance(trial, Trial) or _is_whole(trial):
                self._commit(journal.told(self._pending_row(trial), values, names))
                return
            x = self._point(trial)
            row = next(iter(np.flatnonzero((journal.x == x).all(axis=1)).tolist()), None)
            if row is None:
                self._commit(journal.added(x, values, names))
            elif row in journal.pending:
                self._commit(journal.told(row, values, names))
            # A script that is run again tells its earlier measurements again.
            elif not np.array_equal(journal.values[row, : values.size], values, equal_nan=True):
                raise ValueError(
                    "this point already has another result; tell repeated measurements as one mean"
                )

    @property
    def pending(self) -> list[Trial]:
        """The trials that wait for a result, whichever process asked for them."""
        with self._lock:
            self._refresh()
            return self._trials(self._journal.pending)

    @property
    def done(self) -> bool:
        """Whether the search has ended or spent its budget, and every trial has its result."""
        with self._replayed() as replay:
            return self._status(replay) is not None

    @property
    def result(self) -> Result:
        """The best of all results so far. Until the loop is done its status is `RUNNING`."""
        with self._replayed() as replay:
            replay.search.status = self._status(replay)
            outcome: Any = replay.search.outcome()
            outcome = outcome._replace(is_copy=False)  # there is no other run
            job = self._job._replace(plan=self._job.plan._replace(model=replay.search.record.task.model))
        return assemble(job, jax.tree.map(lambda leaf: np.asarray(leaf)[None], outcome))

    def __repr__(self) -> str:
        pending = len(self.pending)
        told = len(self._journal.x) - pending
        return f"AskTell(variables={self._layout.size}, told={told}, pending={pending})"

    # The journal, and the search that follows it.

    @contextlib.contextmanager
    def _changing(self) -> Iterator[None]:
        with self._lock, self._file.locked() if self._file else contextlib.nullcontext():
            self._refresh()
            yield

    def _refresh(self) -> None:
        if self._file:
            self._journal = self._file.news() or self._journal
            self._max_evals = self._file.max_evals

    def _commit(self, journal: Journal) -> None:
        if journal is not self._journal:
            if self._file:
                self._file.write(journal)
            self._journal = journal
            self._in_vain.clear()

    @contextlib.contextmanager
    def _replayed(self) -> Iterator[Replay]:
        """The search, up to date. One that an exception has left halfway is not kept."""
        with self._lock:
            self._refresh()
            replay, self._replay, journal = self._replay, None, self._journal
            # The marks of a history span all the results that there can be.
            span = (
                min(len(journal.x) + self._trials_left, np.iinfo(np.int32).max)
                if self._job.plan.history
                else 0
            )
            if replay is None or replay.span != span or not journal.continues(replay.journal):
                replay = Replay(self._job, journal, span)
            if not replay.follow(journal):
                warn(
                    "the checkpoint's search cannot be repeated with this machine and these releases; "
                    "all results and trials are kept, and a new search goes on from the best point"
                )
                self._journal = journal._replace(since=len(journal.events))
                replay = Replay(self._job, self._journal, span)
            yield replay
            self._replay = replay

    @property
    def _trials_left(self) -> int:
        return max(0, self._max_evals - self._journal.trials)

    def _status(self, replay: Replay) -> Status | None:
        if replay.search.out:
            return None
        return replay.search.ending() or (None if self._trials_left else Status.MAX_EVALS)

    def _trials(self, rows: list[int]) -> list[Trial]:
        return [Trial(row, self._layout.unflatten(self._journal.x[row].astype(np.float64))) for row in rows]

    def _abandoned(self, count: int) -> list[int]:
        """The trials of a killed process, for a loop that would spin for ever without them."""
        self._in_vain.append(monotonic())
        if len(self._in_vain) < _SPINNING or self._in_vain[-1] - self._in_vain[0] > 1:
            return []
        rows = sorted(set(self._inherited).intersection(self._journal.pending))
        self._inherited = rows[count:]
        return rows[:count]

    # What is told.

    def _flat(self, fun: Any, ineq: Any, eq: Any) -> tuple[np.ndarray, Names | None]:
        if fun is None or isinstance(fun, tuple | list | dict | str):
            raise TypeError(
                f"fun must be one real number, not {type(fun).__name__}; "
                "give constraints as ineq= and eq=, and NaN for a failure"
            )
        if not np.isfinite(flatten_outputs((fun, None, None), np.float64, np)[0].fun):
            return np.array([np.nan]), None
        (fun, ineq, eq), ineq_names, eq_names = flatten_outputs((fun, ineq, eq), np.float64, np)
        return np.concatenate([[-fun if self._job.problem.maximize else fun], ineq, eq]), (
            ineq_names,
            eq_names,
        )

    def _pending_row(self, trial: Any) -> int:
        journal, row = self._journal, int(trial.id if isinstance(trial, Trial) else trial)
        if not 0 <= row < len(journal.x):
            raise ValueError(
                f"no trial has the id {row}; give one that ask returned, as loop.pending lists them"
            )
        if row not in journal.pending:
            raise ValueError(f"trial {row} already has a result, and takes no second one")
        return row

    def _point(self, point: Any) -> np.ndarray:
        space: Any = self._job.inputs.space
        if isinstance(point, str):
            raise TypeError(f"trial is the string {point!r}; give a trial, its id as an int, or a point")
        given = np.asarray(self._layout.flatten(point, "the point", np.float64, broadcast=False))
        with np.errstate(all="ignore"):
            x = np.clip(space._snap(given.astype(space.dtype), np), space.lower, space.upper)
            size = abs(x) + np.where(space.step > 0, abs(space._origin), 0)
            is_off = ~(abs(x - given) <= _ROUNDING * np.finfo(space.dtype).eps * size)
        if is_off.any():
            i = is_off.argmax()
            raise ValueError(
                f"the point has {self._layout.names[i]} = {given[i]}, which is outside its bounds or off its "
                "grid; tell only points that could be the answer"
            )
        return x.astype(space.dtype)


def _uncalled(x: Any) -> None:
    """Stands in for the objective, which only the user can call."""


def _is_whole(value: Any) -> bool:
    is_array = getattr(value, "shape", None) == () and value.dtype.kind in "iu"
    return is_array or (isinstance(value, int) and not isinstance(value, bool))


def _count(name: str, value: Any, least: int) -> int:
    if not (isinstance(value, numbers.Real) and float(value).is_integer() and float(value) >= least):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(float(value))


def _listed(names: Any) -> str:
    return " and ".join(
        f"{len(each)} {kind} {list(each)}" for kind, each in zip(("ineq", "eq"), names, strict=True)
    )


def _identity(job: Job) -> dict[str, Any]:
    """The arguments that shape the search. Numbers are text, since JSON has no infinity."""
    problem, inputs, space = job.problem, job.inputs, job.inputs.space
    given = dict(zip(("lower", "upper", "integer", "step"), problem._flat, strict=True))
    given |= {"log": problem._log, "x0": problem._x0}
    given |= {
        name: None if is_usual else getattr(inputs, name)
        for name, is_usual in zip(("ineq_tol", "eq_tol"), np.asarray(inputs.exact), strict=True)
    }
    return {
        name: None if each is None else " ".join(map(repr, np.ravel(each).tolist()))
        for name, each in given.items()
    } | {
        "variables": problem._functions.layout.names,
        "maximize": problem.maximize,
        "seed": int(job.seeds[0]),
        "precision (jax_enable_x64)": space.dtype.name,
    }

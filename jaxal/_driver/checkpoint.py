"""A solve on disk, from which the same call goes on where it was killed."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxal._backends.packing import Packing
from jaxal._base.version import __version__
from jaxal._base.warn import warn
from jaxal._driver.identity import contents, digest
from jaxal._driver.openings import Openings
from jaxal._driver.run_table import SHORT_OF_BUDGET, RunTable
from jaxal._driver.shelf import Shelf, refusal
from jaxal._result import archive
from jaxal._result.job import Job
from jaxal._run.agreement import Tally
from jaxal._run.evaluation import history_marks
from jaxal._run.ranking import rank
from jaxal._run.state import Outcome
from jaxal._run.status import Status

_LEAST_SECONDS = 1.0  # between two writes
_MOST_SHARE = 0.05  # of the time spent writing

Evaluate = Callable[[np.ndarray], np.ndarray]


def _columns(outcomes: Outcome) -> dict[str, Any]:
    """The runs' answers under the names that files use, which never change."""
    best, multipliers, history = outcomes.best, outcomes.multipliers, outcomes.history
    columns = {name: getattr(best, name) for name in ("x", "fun", "ineq", "eq", "violation", "feasible")}
    columns |= {name: getattr(outcomes, name) for name in ("status", "nfev", "njev", "nit")}
    columns |= {"multipliers.ineq": multipliers.ineq, "multipliers.eq": multipliers.eq}
    columns |= {
        "failed.nfev": outcomes.failed.nfev,
        "failed.x": outcomes.failed.x,
        "is_copy": outcomes.is_copy,
    }
    if history is not None:
        columns |= {f"history.{name}": getattr(history, name) for name in ("nfev", "fun", "violation")}
    return {f"runs.{name}": column for name, column in columns.items()}


def _shared(outcomes: Outcome, tally: Tally | None) -> dict[str, Any]:
    """What runs that stop together keep beside."""
    groups: dict[str, Any] = {} if tally is None else {"tally": tally, "runs.evidence": outcomes.evidence}
    return {f"{group}.{name}": a for group, fields in groups.items() for name, a in fields._asdict().items()}


def allows_sharing(shelf: Shelf | None) -> bool:
    """Whether runs may stop together. Those that began independent go on so."""
    return shelf is None or not shelf.header or bool({"tally.mark", "calls.tally.mark"} & shelf.arrays.keys())


def _stage(outcomes: Outcome) -> bytes:
    """What changes whenever a run advances."""
    return outcomes.nfev.tobytes() + outcomes.status.tobytes()


def _leaves(packing: Packing, buffers: list[np.ndarray]) -> dict[str, np.ndarray]:
    """Views of packed states, by the path of each leaf."""
    leaves = jax.tree.leaves_with_path(packing.unpack(buffers))
    return {"state." + jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _agree(stored: np.ndarray, found: np.ndarray, dtype: np.dtype) -> bool:
    """Whether two tables of values differ by no more than another machine's rounding."""
    if stored.shape != found.shape:
        return False
    typical = np.median(np.where(np.isfinite(stored), np.abs(stored), 0), axis=0, keepdims=True)
    tolerance = np.finfo(dtype).eps ** 0.7
    return bool(np.allclose(found, stored, rtol=tolerance, atol=tolerance * typical, equal_nan=True))


class Checkpoint:
    """What a shelf holds of runs that have one plan. `job` is the first of theirs."""

    def __init__(self, shelf: Shelf, job: Job) -> None:
        self._shelf, self._path, self._job = shelf, shelf.path, job
        self._header, self._arrays, self._has_grown = shelf.header, shelf.arrays, shelf.has_grown
        self._witness: list[tuple[np.ndarray, np.ndarray]] = []
        self._evaluate: Evaluate | None = None
        self._due, self._saved, self._failing = 0.0, b"", False
        self._calls: dict[str, np.ndarray] = {}

    @property
    def is_new(self) -> bool:
        """Whether there was no file."""
        return not self._header

    @property
    def has_opening(self) -> bool:
        """Whether the file's runs began with the opening search. Those of earlier releases did not."""
        return "calls.x" in self._arrays

    @property
    def _is_compiled(self) -> bool:
        """Whether the file's runs have reached the compiled method."""
        return "state.rows" in self._arrays

    def _stored(self, name: str) -> np.ndarray:
        if name not in self._arrays:
            raise archive.damaged(self._path, "checkpoint")
        return self._arrays[name]

    def recognise(self, evaluate: Evaluate, points: Callable[[], np.ndarray]) -> None:
        """Hold the problem's functions against the file's values, or note their values at `points()`."""
        traceable, dtype = self._job.problem.traceable, self._job.inputs.space.dtype
        x = self._stored("witness.x") if self._header else points()
        values = np.stack([evaluate(point) for point in x])
        if self._header and not _agree(self._stored("witness.values"), values, dtype):
            if traceable or _agree(values, np.stack([evaluate(point) for point in x]), dtype):
                raise refusal(self._path, "problem (what its functions compute)")
            warn(f"the black box is noisy, so it cannot be held against {self._path}")
        # A traced problem's last witness is its best point, which each write renews.
        self._witness = list(zip(x, values, strict=True))[: -1 if traceable and self._header else None]
        self._evaluate = evaluate if traceable else None

    def _fingerprint(self, state: Packing) -> str:
        """All that gives a state its meaning."""
        layout = {name: f"{leaf.dtype}{leaf.shape}" for name, leaf in _leaves(state, state.zeros(0)).items()}
        return digest(__version__, layout, contents(self._job.method, code=True), *self._job.plan.log)

    def restore(self, table: RunTable) -> None:
        """Put the file's runs on a new table."""
        table.last_pauses, first = {}, jax.tree.map(np.copy, table.tally)
        if self.is_new or (self.has_opening and not self._is_compiled):
            return
        if self._has_grown and self._job.plan.history:
            self._extend_history("runs.history", "runs.nfev")
        for name, column in (_columns(table.outcomes) | _shared(table.outcomes, table.tally)).items():
            if self._stored(name).shape != column.shape:
                raise refusal(self._path, "problem (its constraints)")
            column[:] = self._stored(name)
        status, rows = table.outcomes.status, self._stored("state.rows")
        self._saved = _stage(table.outcomes)
        reopened = np.isin(status, SHORT_OF_BUDGET) & self._has_grown
        status[reopened] = Status.RUNNING
        is_ours = self._header.get("fingerprint") == self._fingerprint(table.program.segment.state)
        if is_ours:
            self._restore_states(table, rows)
        elif unfinished := np.sum((status == Status.RUNNING) & (table.outcomes.nfev > 0)):
            warn(
                f"{self._path} is from another build of jaxal ({self._header.get('release')}): its "
                f"finished runs and best points are kept, and its {unfinished} unfinished runs begin again"
            )
        if table.tally is not None:
            table.share_stop(table.tally if is_ours else first)
        # A run that ended before its first pause will pass the same points again.
        repeated = reopened & is_ours & ~table.begun
        table.outcomes.nfev[repeated] = 0
        lost = ~table.begun & ~repeated & (status == Status.RUNNING) & (table.outcomes.best.fun < np.inf)
        if lost.any():
            table.restart(lost)

    def _restore_states(self, table: RunTable, rows: np.ndarray) -> None:
        assert table.last_pauses is not None
        packing = table.program.segment.state
        if len(rows) and self._has_grown and self._job.plan.history:
            self._extend_history("state.ledger.history", "state.ledger.nfev")
        for index, row in enumerate(rows.tolist()):
            state = packing.zeros(1)
            for name, leaf in _leaves(packing, state).items():
                leaf[...] = self._stored(name)[index]
            if table.outcomes.status[row] == Status.RUNNING:
                table.states[row], table.begun[row] = state, True
            else:
                table.last_pauses[row] = state

    def _extend_history(self, history: str, used: str) -> None:
        """Give stored histories the new budget's counts, each with the last entry that it has passed."""
        marks, old = history_marks(self._job.inputs.max_evals), self._stored(f"{history}.nfev")
        passed = np.searchsorted(old.max(axis=0), marks, side="right") - 1
        entries = np.where(marks >= self._stored(used)[:, None], -1, passed)
        for name in (f"{history}.fun", f"{history}.violation"):
            self._arrays[name] = np.take_along_axis(self._stored(name), entries, axis=1)
        self._arrays[f"{history}.nfev"] = np.broadcast_to(marks, old.shape)

    def restore_calls(self, openings: Openings) -> None:
        """Give new openings the file's calls, which take them to where they were."""
        if self.is_new:
            return
        ineq, eq = self._stored("calls.names.ineq").tolist(), self._stored("calls.names.eq").tolist()
        if openings.box.names not in (None, names := (tuple(ineq), tuple(eq))):
            raise refusal(self._path, "problem (its constraints)")
        openings.box.names = names
        if openings.tally is not None:
            openings.tally = Tally._make(self._stored(f"calls.tally.{name}") for name in Tally._fields)
        for run, x, values in zip(
            *(self._stored(f"calls.{name}") for name in ("run", "x", "values")), strict=True
        ):
            openings.runs[run].record.add(x, values)

    def save_calls(self, openings: Openings, *, now: bool = False) -> None:
        """Write the openings' calls if there are new ones: `now`, or when the next write is due."""
        began = time.monotonic()
        if not (now or began >= self._due) or (names := openings.box.names) is None:
            return
        records = [run.record for run in openings.runs]
        x = np.array([x for record in records for x in record.x])
        values = np.concatenate([record.at(record.x) for record in records])
        if not len(x):
            return
        first = np.isnan(values[:, 0]).argmin()
        self._witness = self._witness or [(x[first], values[first])]
        self._calls = {
            "calls.run": np.repeat(np.arange(len(records)), list(map(len, records))),
            "calls.x": x,
            "calls.values": values,
            "calls.names.ineq": np.array(names[0], str),
            "calls.names.eq": np.array(names[1], str),
        }
        if openings.tally is not None:
            self._calls |= {f"calls.tally.{name}": a for name, a in openings.tally._asdict().items()}
        if not self._is_compiled and (stage := str(len(x)).encode()) != self._saved:
            self._write(_columns(openings.so_far()), self._witness, None, stage, began)

    def save(self, table: RunTable, *, now: bool = False) -> None:
        """Write the table if a run has advanced: `now`, or when the next write is due."""
        began = time.monotonic()
        if not (now or began >= self._due) or _stage(table.outcomes) == self._saved:
            return
        segment, (outcomes, states) = table.program.segment, table.snapshot()
        if (stage := _stage(outcomes)) == self._saved or not outcomes.nfev.any():
            return
        witness = self._witness
        if self._evaluate is not None:
            best = np.asarray(outcomes.best.x)[rank(outcomes.best).argmin()]
            witness = [*witness, (best, self._evaluate(best))]
        arrays = _columns(outcomes) | _shared(outcomes, table.tally)
        arrays["state.rows"] = np.array(list(states), np.int64)
        if states:
            arrays |= _leaves(segment.state, list(map(np.concatenate, zip(*states.values(), strict=True))))
        self._write(arrays, witness, self._fingerprint(segment.state), stage, began)

    def _write(
        self, arrays: dict[str, Any], witness: list[Any], fingerprint: str | None, stage: bytes, began: float
    ) -> None:
        x, values = map(np.stack, zip(*witness, strict=True))
        arrays = arrays | self._calls | {"witness.x": x, "witness.values": values}
        try:
            self._shelf.write({"release": __version__, "fingerprint": fingerprint}, arrays)
            self._saved, self._failing = stage, False
        except OSError as error:
            if not self._failing:
                warn(f"the checkpoint {self._path} cannot be written ({error.strerror}); the solve goes on")
            self._failing = True
        ended = time.monotonic()
        self._due = ended + max(_LEAST_SECONDS, (ended - began) / _MOST_SHARE)

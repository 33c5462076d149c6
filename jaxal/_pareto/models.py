"""The user's model behind the subproblems: traced, or a black box. Both have the same attributes."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxal._base.caches import recent
from jaxal._base.pytree import Keyed, Skeleton, split
from jaxal._blackbox.calls import Call
from jaxal._blackbox.worker_pool import Workers
from jaxal._pareto.scalarised import Goal, Outputs, Scalarised, outputs, scalarise
from jaxal._prepare import caught_kinds
from jaxal._problem.guard import guarded
from jaxal._problem.layout import Layout
from jaxal._problem.model import Functions, Model, Named, Values, inspect
from jaxal._problem.problem import Problem
from jaxal._problem.space import scattered
from jaxal._result.job import Job

_MOST_BAD_POINTS = 200  # at which a black box may raise an exception of `catch` before it has shown its shape


class Traced:
    """A model that JAX traces.

    Attributes:
        subproblem: The model of the subproblem, whose `args` are a `Goal` and `data`.
        shape: Outputs of which only the names and the layout mean anything.
    """

    def __init__(self, problem: Problem, args: Any) -> None:
        dtype = problem._space().dtype
        self.subproblem: Callable[..., Any] = Scalarised(problem._functions)
        self.data = args
        self._on_device: list[Any] = []
        self.shape = _shape(problem._functions, dtype, split((args,), dtype)[1], jax.enable_x64.value)

    def rows(self, x: np.ndarray, plain: Job) -> np.ndarray:
        """The objectives and all constraints at each point, from the job of the plain goal."""
        at = _at_one_point(plain.plan.model)
        self._on_device = self._on_device or jax.device_put(plain.inputs.args)
        return np.array([at(z, self._on_device) for z in np.pad(x, ((0, 0), (0, 1)))])


@recent
def _shape(functions: Functions, dtype: np.dtype, args: Skeleton, _x64: bool) -> Outputs:
    found = []

    def note(x: Any, data: tuple[Any]) -> tuple[float, None, None]:
        _, ineq, eq, layout = outputs(functions, x, *data)
        found.append(Outputs(None, Named(ineq.names, np.zeros(0)), Named(eq.names, np.zeros(0)), layout))
        return 0.0, None, None

    flat = Layout.of(np.zeros(functions.layout.size), 0)
    inspect(Functions((Keyed(note),), flat, maximize=False, traceable=True), dtype, args)
    return found[0]


@recent
def _at_one_point(model: Model) -> Callable[..., Any]:
    def row(z: Any, args: list[Any]) -> Any:
        values: Values = model.at(z, args)
        return jax.numpy.concatenate([values.ineq, values.eq])

    return jax.jit(guarded(row))


@dataclasses.dataclass(frozen=True)
class _Stacked:
    """A black box with its objectives before its inequalities, which is a form that `Call` takes."""

    functions: Functions

    def __call__(self, x: Any, args: Any = None) -> tuple[float, Named, Named]:
        fun, ineq, eq, _ = outputs(self.functions, self.functions.layout.flatten(x, "x", float), args)
        names = (*map(str, range(len(fun))), *ineq.names)
        return 0.0, Named(names, np.concatenate([fun, ineq.values])), eq

    def __reduce__(self) -> tuple[Any, ...]:
        return _stacked, (Call(self.functions, None),)  # which knows how to send functions to a worker


def _stacked(call: Call) -> _Stacked:
    return _Stacked(call.functions)


class SharedBox:
    """A black box that all subproblems share: it has one set of workers, and is called once for each point.

    Attributes:
        known: The objectives and all constraints at each point so far, by its bytes in float64.
        calls: Their count, with those that raised an exception to catch.
        ended: Whether no further call may begin. A point is then a bad one.
    """

    def __init__(self, problem: Problem, args: Any, catch: Any, workers: Any) -> None:
        catch = caught_kinds(catch, problem)
        functions = problem._functions
        stacked = Functions((Keyed(_Stacked(functions)),), functions.layout, maximize=False, traceable=False)
        self.subproblem: Callable[..., Any] = _subproblem
        self.data = self
        self.known: dict[bytes, np.ndarray] = {}
        self.ended: Callable[[], bool] = lambda: False
        self.calls = 0
        self.shape = self._first_outputs(problem, args, catch)
        self._call = Call(stacked, args, catch)
        self.workers = Workers(workers, [self._call])

    @property
    def failed(self) -> int:
        """The calls that gave no finite values."""
        return self.calls - sum(bool(np.isfinite(row).all()) for row in self.known.values())

    def _first_outputs(self, problem: Problem, args: Any, catch: tuple[type[Exception], ...]) -> Outputs:
        window = problem._first_window()
        points = scattered(window, _MOST_BAD_POINTS)
        if problem.x0 is not None:
            points[0] = window.project(problem._centre())
        for x in points:
            self.calls += 1
            try:
                first = outputs(problem._functions, x.astype(float), args)
            except catch:
                continue
            self.known[_key(x)] = np.concatenate([first.fun, first.ineq.values, first.eq.values])
            return first
        raise ValueError(
            f"the black box raised an exception of catch at all of {self.calls} points, so its objectives "
            "are unknown; call pareto without catch to see it"
        )

    def map(self, function: Callable[[Any], Any], tasks: Iterable[tuple[Call, np.ndarray]]) -> Iterator[Any]:
        """The `workers` of the subproblems. It has the black box evaluated for all their tasks at once."""
        tasks = list(tasks)
        wanted = {key: z[:-1] for _, z in tasks if (key := _key(z[:-1])) not in self.known}
        keys, (fun, ineq, eq, _) = list(wanted), self.shape
        names = (*map(str, range(len(fun))), *ineq.names), eq.names
        for index, answer in self.workers.map([(self._call, x) for x in wanted.values()], self.ended):
            self.calls += 1
            if len(row := answer.checked(names)) > 1:
                self.known[keys[index]] = row[1:]
        return map(function, tasks)

    def points(self) -> np.ndarray:
        """All at which it has given values."""
        return np.array([np.frombuffer(key) for key in self.known])

    def rows(self, x: np.ndarray, _plain: Job | None = None) -> np.ndarray:
        """The objectives and all constraints at each point, with no further call; NaN where it gave none."""
        fun, ineq, eq, _ = self.shape
        bad = np.full(len(fun) + len(ineq.names) + len(eq.names), np.nan)
        return np.array([self.known.get(_key(point), bad) for point in x])


def _key(x: np.ndarray) -> bytes:
    return x.astype(float).tobytes()


def _subproblem(z: np.ndarray, data: tuple[Goal, SharedBox]) -> tuple[Any, Named, Named]:
    goal, box = data
    fun, ineq, eq, layout = box.shape
    fun, g, h = np.split(box.rows(z[None, :-1])[0], [len(fun), len(fun) + len(ineq.names)])
    with np.errstate(all="ignore"):
        return scalarise(Outputs(fun, Named(ineq.names, g), Named(eq.names, h), layout), z[-1], goal, np)

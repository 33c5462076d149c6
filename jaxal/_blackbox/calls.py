"""One call of a black box and its answer, in forms that pass between processes."""

import dataclasses
import pickle
import traceback
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from jaxal._base.pytree import Keyed
from jaxal._problem.layout import Layout, variables
from jaxal._problem.model import Functions, flatten_outputs
from jaxal._problem.space import Space, scattered
from jaxal._result.job import Job

Names = tuple[tuple[str, ...], tuple[str, ...]]  # of the inequalities and of the equalities
NO_NAMES: Names = ((), ())
_MOST_BAD_POINTS = 200  # enough to meet a region of a few per cent of the box


@dataclasses.dataclass
class Answer:
    """What a call gave: the minimised objective and the constraints in one row, or an exception.

    A bad point, where the exception was one to catch, has no names, a single NaN, and that exception's text.
    """

    point: Any
    values: np.ndarray = dataclasses.field(default_factory=lambda: np.array([np.nan]))
    names: Names | None = None
    error: Exception | None = None
    caught: str = ""

    def checked(self, names: Names | None) -> np.ndarray:
        """The values, if they are those of these constraints; else raise, with the point."""
        error = self.error
        if error is None and self.names not in (None, names):
            error = ValueError(
                f"the constraints were {names} at first, but are {self.names} now; "
                "return the same ones at every point, with NaN for those that cannot be computed"
            )
            if names == NO_NAMES:
                error.add_note("if it raised at all of its first points, give an x0 at which it returns")
        if error is None:
            return self.values
        vars(error).setdefault("x", self.point)
        error.add_note(f"jaxal was evaluating x = {jax.tree.map(np.ndarray.tolist, variables(self.point))}")
        raise error

    def __reduce__(self) -> tuple[Any, ...]:
        if self.error is None:
            return Answer, (self.point, self.values, self.names, None, self.caught)
        self.error.add_note(
            "In a worker:\n" + "".join(traceback.format_tb(self.error.__traceback__)).rstrip()
        )
        return _failed, (self.point, _portable(self.error))


def _text(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".removesuffix(": ")


def _failed(point: Any, error: bytes) -> Answer:
    return Answer(point, error=pickle.loads(error))


def _rebuilt(kind: type[Exception], args: tuple[Any, ...], attributes: dict[str, Any]) -> Exception:
    error = kind.__new__(kind, *args)
    vars(error).update(attributes)
    return error


class _Unbuilt:
    """An exception's parts. Pickle would call its `__init__` with `args`, which many classes do not take."""

    def __init__(self, *parts: Any) -> None:
        self._parts = parts

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, self._parts


def _portable(error: Exception) -> bytes:
    """The most faithful form of an exception that another process can load."""
    import cloudpickle  # type: ignore[import-untyped]

    kind, notes = type(error), {"__notes__": error.__notes__}
    for form in (error, _Unbuilt(kind, error.args, vars(error)), _Unbuilt(kind, (str(error),), notes)):
        try:
            data = cloudpickle.dumps(form)
            if str(pickle.loads(data)) == str(error):
                return data
        except Exception:
            continue
    return pickle.dumps(_Unbuilt(RuntimeError, (repr(error),), notes))


@dataclasses.dataclass(frozen=True, eq=False)
class Call:
    """A black box with its `args`, as a function of a flat point that any process pool can take."""

    functions: Functions
    args: Any
    catch: tuple[type[Exception], ...] = ()

    @classmethod
    def of(cls, job: Job) -> Self:
        """The job's functions and data."""
        return cls(job.problem._functions, job.args, job.catch)

    @property
    def constrained(self) -> bool:
        """Whether there may be constraints."""
        callables = self.functions.callables
        return len(callables) == 1 or any(function.value is not None for function in callables[1:])

    def __call__(self, x: np.ndarray) -> Answer:
        x = x.astype(np.float64)
        point = self.functions.layout.unflatten(x)
        try:
            try:
                outputs = self.functions(x, self.args)
            except self.catch as error:
                return Answer(point, caught=_text(error))
            (fun, ineq, eq), *names = flatten_outputs(outputs, np.float64, np)
        except Exception as error:
            return Answer(point, error=error)
        return Answer(
            point,
            np.concatenate([[-fun if self.functions.maximize else fun], ineq, eq]),
            (names[0], names[1]),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        functions, layout = self.functions, self.functions.layout
        # A structure is sent as an instance of itself, since JAX's own objects for it do not all pickle.
        parts = (
            [f.value for f in functions.callables],
            layout.unflatten(np.zeros(layout.size)),
            functions.maximize,
        )
        return _received, (cloudpickle.dumps((*parts, self.args, self.catch)),)


def names_from(evaluate: Callable[[np.ndarray], Answer], first: np.ndarray, box: Space) -> Names:
    """The names of a black box's constraints, from the `first` point, or from others if that is a bad one.

    One that raises at all of them is taken to have none, so that its runs can fail as others do.
    """
    for x in (first, *scattered(box, _MOST_BAD_POINTS)):
        (answer := evaluate(x)).checked(answer.names)
        if answer.names is not None:
            return answer.names
    return NO_NAMES


def _received(data: bytes) -> Call:
    callables, point, maximize, args, catch = pickle.loads(data)
    return Call(
        Functions(tuple(map(Keyed, callables)), Layout.of_point(point), maximize, traceable=False),
        args,
        catch,
    )

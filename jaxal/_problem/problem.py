"""What is solved."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxal._base.arrays import full_precision
from jaxal._base.atomic import FilePath
from jaxal._base.names import with_cures
from jaxal._base.pytree import Keyed, namespace
from jaxal._problem import objectives
from jaxal._problem.layout import Layout, precision
from jaxal._problem.model import Functions, Values, flatten_outputs
from jaxal._problem.nl.model import NlModel
from jaxal._problem.space import Space

_CURES = {
    "bounds": "give lower=[...] and upper=[...]",
    "constraints": "state them as ineq <= 0 and eq == 0, or give SciPy's to jaxal.minimize",
    "args": "pass it to solve",
}


class Problem:
    """Minimise `objective(x)` subject to `ineq(x) <= 0`, `eq(x) == 0` and `lower <= x <= upper`.

    Args:
        objective: A JAX function that returns one real number; for `pareto`, a vector or a pytree of them.
        lower, upper: Arrays, lists of numbers or matching pytrees, whose structure `x` has. An infinite
            bound is none, as is one that is left out.
        x0: A first guess. It gives `x` its structure, so each bound may then be one number. It may be
            an Equinox or a Flax NNX module, whose floating arrays are then the variables.
        ineq, eq: Functions that return a scalar, an array, or a list or dict of them. Dict keys name the
            constraints in reports.
        integer: A mask of the variables that take whole numbers, shaped like the bounds. A dict may leave
            keys out.
        step: A grid spacing for each variable, from its lower bound or else from 0; 0 leaves it continuous.
        log: A mask of positive variables to search by their logarithm.
        maximize: Seek the largest objective instead. For several it may be a mask, shaped like them.
        name: A name for reports.
        traceable: False for NumPy code or an external simulator.

    Example:
        >>> problem = Problem(lambda x: x @ x, lower=[-5, -5], upper=[5, 5], eq=lambda x: x.sum() - 1)
        >>> float(problem.evaluate([1, 2]).fun)
        5.0
    """

    @with_cures(_CURES.get)
    def __init__(
        self,
        objective: Callable[..., Any],
        *,
        lower: Any = None,
        upper: Any = None,
        ineq: Callable[..., Any] | None = None,
        eq: Callable[..., Any] | None = None,
        integer: Any = None,
        step: Any = None,
        maximize: Any = False,
        name: str | None = None,
        traceable: bool = True,
        x0: Any = None,
        log: Any = None,
    ) -> None:
        callables = {"objective": objective, "ineq": ineq, "eq": eq}
        self._define(callables, lower, upper, x0, integer, step, log, maximize, name, traceable)

    @classmethod
    @with_cures(_CURES.get)
    def from_model(
        cls,
        model: Callable[..., Any],
        *,
        lower: Any = None,
        upper: Any = None,
        integer: Any = None,
        step: Any = None,
        maximize: Any = False,
        name: str | None = None,
        traceable: bool = True,
        x0: Any = None,
        log: Any = None,
    ) -> Self:
        """A problem whose `model(x)` returns `(objective, ineq, eq)` at once; the last two may be None."""
        self = cls.__new__(cls)
        self._define({"model": model}, lower, upper, x0, integer, step, log, maximize, name, traceable)
        return self

    @classmethod
    def from_nl(cls, path: FilePath) -> Self:
        """The model in an AMPL `.nl` file, text or binary. `x` is one array, in the file's order.

        Names come from `.col` and `.row` files beside it. A file that is damaged, or that needs what jaxal
        lacks, raises a `ValueError` that gives the place.
        """
        return cls._from_nl_model(NlModel(path))

    @classmethod
    def _from_nl_model(cls, model: NlModel) -> Self:
        box = {"lower": model.lower, "upper": model.upper, "integer": model.integer}
        self = cls.from_model(model, **box, x0=model.guess, maximize=model.maximize, name=model.name)
        layout = dataclasses.replace(self._functions.layout, given_names=model.names)
        self._functions = dataclasses.replace(self._functions, layout=layout)
        return self

    def _define(
        self,
        callables: dict[str, Any],
        lower: Any,
        upper: Any,
        x0: Any,
        integer: Any,
        step: Any,
        log: Any,
        maximize: Any,
        name: str | None,
        traceable: bool,
    ) -> None:
        for argument, function in callables.items():
            if not callable(function) and not (function is None and argument in ("ineq", "eq")):
                raise TypeError(
                    f"{argument} must be one function of x, not {type(function).__name__}; "
                    "for several constraints return a list from one function"
                )
        if lower is None and upper is None and x0 is None:
            raise TypeError("a problem needs lower, upper or x0, from which it learns the shape of x")
        lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
        layout = Layout.of(lower, upper) if x0 is None else Layout.of_point(x0)
        self._given = (lower, upper, x0)
        self._x0 = None if x0 is None else layout.first_guess(x0, float)
        self._spaces: dict[np.dtype, Space] = {}
        self._name = name
        # A mask can be read only once the objective has been called, which `pareto` does.
        is_mask = isinstance(maximize, dict) or objectives.count(maximize) > 1
        self._maximize = maximize if is_mask else bool(np.any(maximize))
        self._functions = Functions(
            tuple(map(Keyed, callables.values())), layout, self._maximize is True, bool(traceable)
        )
        # The precision is settled only by `solve`, since float64 may be turned on after this.
        self._flat = (
            layout.flatten(lower, "lower", float, missing=None if x0 is None else -np.inf),
            layout.flatten(upper, "upper", float, missing=None if x0 is None else np.inf),
            layout.flatten(0 if integer is None else integer, "integer", float, missing=0),
            layout.flatten(0 if step is None else step, "step", float, missing=0),
        )
        if namespace(log) is not np:
            raise TypeError("log is traced, but it shapes the search; give a mask that is known beforehand")
        self._log = layout.flatten(0 if log is None else log, "log", float, missing=0)
        # The run's status judges traced parts. Harmless values stand in, so that the rest is judged now.
        limits = np.finfo(float)
        harmless = (np.where(self._log, limits.tiny, limits.min), limits.max, 0.0, 0.0)
        pairs = zip(self._flat, harmless, strict=True)
        box = (flat if namespace(flat) is np else np.full(layout.size, x) for flat, x in pairs)
        _check_box(layout, *box, log=self._log)

    @property
    def lower(self) -> Any:
        """The lower bounds, as floats in the structure of `x`."""
        return self._functions.layout.unflatten(self._flat[0].copy())

    @property
    def upper(self) -> Any:
        """The upper bounds, as floats in the structure of `x`."""
        return self._functions.layout.unflatten(self._flat[1].copy())

    @property
    def x0(self) -> Any:
        """The first guess, as floats in the structure of `x`; None if there is none."""
        return None if self._x0 is None else self._functions.layout.unflatten(self._x0.copy())

    @property
    def integer(self) -> Any:
        """The mask of integer variables, in the structure of `x`."""
        return self._functions.layout.unflatten(self._flat[2] != 0)

    @property
    def step(self) -> Any:
        """The grid spacings as given, in the structure of `x`."""
        return self._functions.layout.unflatten(self._flat[3].copy())

    @property
    def log(self) -> Any:
        """The mask of variables to search by their logarithm, in the structure of `x`."""
        return self._functions.layout.unflatten(self._log != 0)

    @property
    def maximize(self) -> Any:
        """Whether the largest objective is sought, or the mask that was given for several."""
        return self._maximize

    @property
    def name(self) -> str | None:
        """The name for reports."""
        return self._name

    @property
    def traceable(self) -> bool:
        """Whether JAX traces the functions."""
        return self._functions.traceable

    @full_precision
    def evaluate(self, x: Any, args: Any = None) -> Values:
        """`(fun, ineq, eq)` at one point. The constraints, and several objectives, are flat arrays."""
        xp = jnp if self.traceable else np
        flat = self._functions.layout.flatten(x, "x", precision(x), broadcast=False)
        objective, ineq, eq = self._functions(xp.asarray(flat), args)
        if objectives.count(objective) < 2:
            return flatten_outputs((objective, ineq, eq), flat.dtype, xp)[0]
        values = flatten_outputs((0.0, ineq, eq), flat.dtype, xp)[0]
        return values._replace(fun=xp.asarray(objectives.flatten(objective, flat.dtype)[0]))

    def _centre(self) -> Any:
        """The flat point around which sides with no bound are sampled: a first guess, or else 0."""
        space, x0 = self._space(), self._x0
        xp = namespace(space, x0)
        return xp.clip(0 if x0 is None else x0, space.lower, space.upper).astype(space.dtype)

    def _first_window(self) -> Space:
        """The finite box that a run samples first."""
        return self._space()._window(centre := self._centre(), centre)

    def _space(self) -> Space:
        """The box and grids at the precision now in force."""
        default = precision()
        if default in self._spaces:
            return self._spaces[default]
        dtype = precision(*self._given)
        lower, upper, integer, step = self._flat
        with np.errstate(over="ignore", invalid="ignore"):
            if namespace(lower, upper) is np:
                finite = np.isfinite(upper.astype(dtype) - lower.astype(dtype))
                finite |= np.isinf(lower) | np.isinf(upper)
                if not finite.all():
                    name = self._functions.layout.names[finite.argmin()]
                    raise ValueError(f"lower and upper of {name} are too large for {dtype}; narrow the box")
            space = Space._of(lower, upper, integer != 0, step, dtype)
        if namespace(space) is np:
            self._spaces[default] = space
        return space

    def __repr__(self) -> str:
        return f"Problem(name={self.name!r}, variables={self._functions.layout.size})"


def _check_box(
    layout: Layout,
    lower: np.ndarray,
    upper: np.ndarray,
    integer: np.ndarray,
    step: np.ndarray,
    *,
    log: np.ndarray,
) -> None:
    with np.errstate(invalid="ignore"):
        faults = [
            (~(lower < np.inf), "lower is {lower} for {name}; give a number, or -inf for no bound"),
            (~(upper > -np.inf), "upper is {upper} for {name}; give a number, or inf for no bound"),
            (lower > upper, "lower ({lower}) is above upper ({upper}) for {name}; swap them"),
            (
                (integer != 0) & (integer != 1),
                "integer is {integer:g} for {name}; give a mask of True and False, not indices",
            ),
            (
                ~np.isfinite(step) | (step < 0),
                "step is {step} for {name}; give a positive spacing, or 0 for a continuous variable",
            ),
            (
                (integer != 0) & (step % 1 != 0),
                "step is {step} for {name}, which is an integer; give a whole step or unset integer",
            ),
            (
                (integer != 0) & (np.ceil(lower) > np.floor(upper)),
                "integer is set for {name}, but no integer lies in [{lower}, {upper}]; widen its bounds",
            ),
            (
                (log != 0) & (log != 1),
                "log is not 0 or 1 for {name}; give a mask of True and False, not indices",
            ),
            (
                (log != 0) & (lower <= 0),
                "log is set for {name}, whose lower bound is {lower}; give one above 0",
            ),
            (
                (log != 0) & (integer + step != 0),
                "log is set for {name}, which has a grid; unset one of them",
            ),
        ]
    for found, message in faults:
        if found.any():
            i = int(found.argmax())
            given = {"lower": lower[i], "upper": upper[i], "integer": integer[i], "step": step[i]}
            raise ValueError(message.format(name=layout.names[i], **given))

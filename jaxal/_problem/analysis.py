"""What a model's trace tells without evaluating it: its cost."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend.core as jex

from jaxal._base.caches import recent
from jaxal._base.kernels import equations
from jaxal._problem.model import Model

T = TypeVar("T")

_FACTORISATIONS = frozenset(("cholesky", "lu", "qr", "geqrf", "eig", "eigh", "svd", "triangular_solve"))

LIBRARY_SPEED = 16  # multiplications that BLAS makes in the time of one elementwise operation, roughly
LOOP_TURNS = 100  # a guess for a loop whose length is not known


@recent
def trace(model: Model) -> Any:
    """The closed jaxpr of `model.at`, whose first input is x."""
    return jax.make_jaxpr(model.at)(*model.shapes)


def finding(analyse: Callable[..., T]) -> Callable[..., T]:
    """`recent`, for an analysis of a model that may have the result among its `findings`."""
    anew = recent(analyse)

    @functools.wraps(analyse)
    def find(model: Model, *options: Any) -> T:
        name = (analyse.__name__, *options)
        return model.findings[name] if name in model.findings else anew(model, *options)

    return find


def has_loop(model: Model) -> bool:
    """Whether the model has a `while_loop`, as a solver does."""
    return any(equation.primitive.name == "while" for equation in equations(trace(model).jaxpr))


def work(jaxpr: Any) -> float:
    """An estimate of the time that a jaxpr takes, in elementwise operations."""
    return sum(map(_work, jaxpr.eqns))


def _work(equation: Any) -> float:
    name, inner = equation.primitive.name, list(jex.jaxprs_in_params(equation.params))
    if name == "custom_linear_solve":
        return work(equation.params["jaxprs"].solve.jaxpr)
    if inner and "scatter" not in name and name != "reduce":
        turns = LOOP_TURNS if name == "while" else equation.params.get("length", 1)
        return turns * sum(map(work, inner))
    size = max((elements(result) for result in equation.outvars), default=0)
    if name == "dot_general":
        (contracted, _), _ = equation.params["dimension_numbers"]
        depth = math.prod(equation.invars[0].aval.shape[axis] for axis in contracted)
        return size * (1 + depth / LIBRARY_SPEED) + max(map(elements, equation.invars))
    if name in _FACTORISATIONS:
        return size * (1 + equation.invars[0].aval.shape[-1] / LIBRARY_SPEED)
    return size


def elements(variable: Any) -> int:
    """The size of a jaxpr's variable."""
    return math.prod(getattr(variable.aval, "shape", ()))


def scan_counts(equation: Any) -> tuple[int, int]:
    """The numbers of a scan's constant operands, and of those that it carries. The rest have rows."""
    if "ft_in" in equation.params:  # as newer JAX has them
        constants, carried, _ = equation.params["ft_in"].unpack()
        return len(constants), len(carried)
    return equation.params["num_consts"], equation.params["num_carry"]

"""What a model's trace tells without evaluating it: its cost, and whether it is a polynomial."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend.core as jex
import jax.numpy as jnp

from jaxal._base.caches import recent
from jaxal._base.kernels import equations
from jaxal._problem.model import Model

T = TypeVar("T")

_FACTORISATIONS = frozenset(("cholesky", "lu", "qr", "geqrf", "eig", "eigh", "svd", "triangular_solve"))
_POLYNOMIAL_NAMES = """
    add broadcast_in_dim concatenate convert_element_type cumsum dot_general dynamic_slice gather integer_pow
    jit mul neg pad reduce_prod reduce_sum reshape rev slice split square squeeze stack sub transpose unstack
"""
_POLYNOMIAL = frozenset(_POLYNOMIAL_NAMES.split())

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


@recent
def is_polynomial(model: Model) -> bool:
    """Whether the model is known to be one, and so has neither a jump nor an edge where it fails."""

    def is_allowed(equation: Any) -> bool:
        if not any(jnp.issubdtype(operand.aval.dtype, jnp.inexact) for operand in equation.invars):
            return True
        name, parameters = equation.primitive.name, equation.params
        rounds = parameters.get("new_dtype", model.dtype) != model.dtype
        return name in _POLYNOMIAL and parameters.get("y", 0) >= 0 and not rounds

    return model.traceable and all(map(is_allowed, equations(trace(model).jaxpr)))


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

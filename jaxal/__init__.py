"""Constrained global optimization in JAX."""

from jaxal import local, methods, outer, parts, population, problems
from jaxal._method import Method
from jaxal._problem import Problem
from jaxal._result import Result
from jaxal._solve import solve
from jaxal._status import Status

__all__ = [
    "Method",
    "Problem",
    "Result",
    "Status",
    "local",
    "methods",
    "outer",
    "parts",
    "population",
    "problems",
    "solve",
]

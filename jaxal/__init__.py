"""Constrained global optimization in JAX."""

from jaxal import local, methods, outer, parts, plot, population, problems
from jaxal._method import Method
from jaxal._minimize import minimize
from jaxal._problem import Problem
from jaxal._result import Result
from jaxal._solve import solve
from jaxal._status import Status
from jaxal._storage import load
from jaxal._sweep import sweep

__all__ = [
    "Method",
    "Problem",
    "Result",
    "Status",
    "load",
    "local",
    "methods",
    "minimize",
    "outer",
    "parts",
    "plot",
    "population",
    "problems",
    "solve",
    "sweep",
]

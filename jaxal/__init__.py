"""Constrained global optimization in JAX."""

from jaxal import local, methods, outer, parts, plot, population, problems
from jaxal._answer._result import Result
from jaxal._answer._storage import load
from jaxal._base._version import __version__ as __version__
from jaxal._run._method import Method
from jaxal._run._status import Status
from jaxal._scipy._minimize import minimize
from jaxal._solve import solve
from jaxal._statement._problem import Problem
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

"""Constrained global optimization in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxal._base.version import __version__ as __version__

if TYPE_CHECKING:
    from jaxal import local, methods, outer, parts, plot, population, problems
    from jaxal._asktell.loop import AskTell
    from jaxal._explain import explain
    from jaxal._pareto import pareto
    from jaxal._problem.problem import Problem
    from jaxal._result.result import Result
    from jaxal._result.storage import load
    from jaxal._run.method import Method
    from jaxal._run.status import Status
    from jaxal._scipy.minimize import minimize
    from jaxal._solve import solve
    from jaxal._sweep import sweep

__all__ = [
    "AskTell",
    "Method",
    "Problem",
    "Result",
    "Status",
    "explain",
    "load",
    "local",
    "methods",
    "minimize",
    "outer",
    "pareto",
    "parts",
    "plot",
    "population",
    "problems",
    "solve",
    "sweep",
]

# The module of each name that is no subpackage. They load on first use, so that `jaxal -v` needs no JAX.
_HOMES = {
    "AskTell": "_asktell.loop",
    "Method": "_run.method",
    "Problem": "_problem.problem",
    "Result": "_result.result",
    "Status": "_run.status",
    "explain": "_explain",
    "load": "_result.storage",
    "minimize": "_scipy.minimize",
    "pareto": "_pareto",
    "solve": "_solve",
    "sweep": "_sweep",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jaxal' has no attribute {name!r}", name=name)
    module = importlib.import_module(f"jaxal.{_HOMES.get(name, name)}")
    globals()[name] = found = getattr(module, name) if name in _HOMES else module
    return found


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

"""One call of the solver: from a stub and its options to the `.sol` file."""

from collections.abc import Mapping
from typing import Any

from jaxal import methods
from jaxal._ampl import solution
from jaxal._base.atomic import replacing
from jaxal._base.names import unknown
from jaxal._prepare import as_method, prepare
from jaxal._problem.nl.model import EmptyBounds, NlModel
from jaxal._problem.problem import Problem
from jaxal._result.result import Result
from jaxal._run.method import Method
from jaxal._run.status import Status
from jaxal._solve import solve

_OF_SOLVE = ("seeds", "max_evals", "time_limit", "eq_tol", "ineq_tol", "target", "workers", "progress")


def answer(stub: str, options: Mapping[str, Any]) -> str:
    """Solve `stub.nl`, write `stub.sol`, and return the report.

    An option is `method`, or belongs to it or to `solve`.
    """
    parameters = dict(options)
    keywords = {name: parameters.pop(name) for name in _OF_SOLVE if name in parameters}
    recipe = as_method(name := str(parameters.pop("method", "auto")))
    known = ["method", *_OF_SOLVE, *recipe._parameters()]
    for parameter in parameters:
        if parameter not in known:
            raise ValueError(unknown("option", parameter, known))
    method = getattr(methods, name)(**parameters)

    stub = stub.removesuffix(".nl")
    try:
        model = NlModel(f"{stub}.nl")
    except EmptyBounds as error:
        with replacing(f"{stub}.sol") as file:
            file.write(solution.without_point(error.header, str(error)).encode())
        return f"infeasible: {error}"
    problem = Problem._from_nl_model(model)
    # Opened first, so that a folder that cannot be written is found before any time is spent on solving.
    with replacing(f"{stub}.sol") as file:
        result = solve(problem, method, **keywords)
        status = _ending(result, problem, method, keywords.get("max_evals"))
        file.write(solution.text(model, result, status).encode())
    return str(result)


def _ending(result: Result, problem: Problem, method: Method, max_evals: Any) -> Status:
    """What ended the run. A result says INFEASIBLE also after a limit, which AMPL tells apart."""
    if result.status != Status.INFEASIBLE:
        return result.status
    job = prepare(problem, method, max_evals=max_evals)
    # A run also stops short of its budget if a Jacobian, which counts as up to n, does not fit.
    if job.inputs.max_evals - result.nfev < job.inputs.space.size:
        return Status.MAX_EVALS
    return Status.MAX_ROUNDS if result.nit >= job.method.outer.max_rounds else Status.INFEASIBLE

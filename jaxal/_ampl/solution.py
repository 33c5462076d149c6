"""The `.sol` file: a message, the duals, the point and a result code."""

import numpy as np

from jaxal._base.text import number
from jaxal._base.version import __version__
from jaxal._problem.nl.header import Header
from jaxal._problem.nl.model import NlModel
from jaxal._result.result import Result
from jaxal._run.status import Status

# AMPL reads a code by its hundreds: solved, solved but doubtful, infeasible, unbounded, a limit, a failure.
_CODES = {
    Status.CONVERGED: 0,
    Status.TARGET_REACHED: 1,
    Status.STALLED: 100,
    Status.INFEASIBLE: 200,
    Status.UNBOUNDED: 300,
    Status.MAX_EVALS: 400,
    Status.MAX_ROUNDS: 401,
    Status.TIME_LIMIT: 402,
    Status.INTERRUPTED: 403,
}
_FAILURE = 500
_NO_FEASIBLE_POINT = 70  # AMPL keeps 470 to 499 for a limit that was reached without one


def text(model: NlModel, result: Result, status: Status) -> str:
    """The file's contents, for a run that ended with this `status`."""
    outcome = "objective" if result.feasible else "not feasible, objective"
    message = [f"{outcome} {number(float(result.fun))}", result.message]
    code = _CODES.get(status, _FAILURE)
    if _CODES[Status.MAX_EVALS] <= code < _FAILURE and not result.feasible:
        code += _NO_FEASIBLE_POINT
    return _file(model.header, message, _duals(model, result), np.asarray(result.x).tolist(), code)


def without_point(header: Header, reason: str) -> str:
    """The contents for a model that is infeasible before any search."""
    return _file(header, ["infeasible", reason], [], [], _CODES[Status.INFEASIBLE])


def _file(header: Header, message: list[str], duals: list[float], x: list[float], code: int) -> str:
    tolerance = [] if header.tolerance is None else [header.tolerance]
    lines = [
        f"jaxal {__version__}, {message[0]}",  # Pyomo garbles a colon
        *message[1:],
        "",
        "Options",
        len(header.options) + 2 * len(tolerance),  # a real takes the room of two integers
        *header.options,
        *(header.constraints, len(duals), header.variables, len(x)),
        *tolerance,
        *duals,
        *x,
        f"objno 0 {code}",
    ]
    return "".join(f"{line}\n" for line in lines)


def _duals(model: NlModel, result: Result) -> list[float]:
    """Those of the file's rows; none if the multipliers are unknown."""
    is_known = all(np.isfinite(each).all() for each in result.multipliers)
    return model.duals(result.x, *result.multipliers).tolist() if is_known else []

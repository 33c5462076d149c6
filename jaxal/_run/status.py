"""Why a run ended."""

import enum


class Status(enum.IntEnum):
    """Why a run ended. The numbers are stored in files, so they never change."""

    RUNNING = 0
    CONVERGED = 1
    TARGET_REACHED = 2
    MAX_EVALS = 3
    MAX_ROUNDS = 4
    TIME_LIMIT = 5
    STOPPED = 6
    INTERRUPTED = 7
    INFEASIBLE = 8
    NOT_FINITE = 9
    INVALID_INPUT = 10
    UNBOUNDED = 11
    STALLED = 12
    CALLED_OFF = 13

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.CONVERGED: "The method's stopping rule was met at a feasible point.",
    Status.TARGET_REACHED: "A feasible point reached the target.",
    Status.MAX_EVALS: "The budget was spent; a larger max_evals may improve on this feasible point.",
    Status.MAX_ROUNDS: "The last round was reached; a larger max_rounds may improve on this feasible point.",
    Status.TIME_LIMIT: "The time limit was reached; this is the best point so far.",
    Status.STOPPED: "The callback stopped the run; this is the best point so far.",
    Status.INTERRUPTED: "The run was interrupted; this is the best point so far.",
    Status.INFEASIBLE: (
        "No feasible point was found; this is the least violating one. "
        "Check the constraints, or raise max_evals or the tolerances."
    ),
    Status.NOT_FINITE: (
        "The model gave NaN or an infinity at every point that was tried; check it and the bounds, "
        "or give an x0 at which it works."
    ),
    Status.INVALID_INPUT: (
        "The traced bounds are crossed, NaN or hold no grid point, or a traced limit is negative."
    ),
    Status.UNBOUNDED: (
        "The objective improves without limit on feasible points; a bound or a constraint is missing."
    ),
    Status.STALLED: (
        "The search stalled at a feasible point where the KKT conditions do not hold, so it may not be "
        "optimal. Rescale the variables, check any custom derivatives, or try another x0."
    ),
    Status.CALLED_OFF: "Other runs had the call's answer, so this one was not finished.",
}

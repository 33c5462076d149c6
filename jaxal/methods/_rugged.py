"""When a run of the default method hands over to CMA-ES, and on what terms. `_driver/detours.py` does it."""

from typing import Any

import numpy as np

from jaxal._run.method import Method
from jaxal._run.state import State
from jaxal.methods._cmaes import cmaes

# Evaluations, for each variable and one more.
_LOOKED_AT = 2000  # by then a run has ended some dozens of searches
_KEPT_FOR_POLISH = 200
_KEPT_IN_STEP = 2000  # there a polish waits for a free place, and all places spend meanwhile
_LEAST_BUDGET = 4  # times the count at which a run is looked at: a smaller one pays for no large restart
# Of the searches. On rotated rippled and stepped functions 0.6 to 1 end at new optima. On g02 of CEC 2006,
# which has as many optima but yields to differential evolution, under 0.4 do.
_NEW_SHARE = 0.5
_FEWEST_OPTIMA = 8  # a few slow searches say nothing
_FEWEST_AMONG_KINKS = 2  # there searches are slow, and most stall, which counts as no optimum
_CONFIRMING = 2  # searches from random points that end at the best value, whose basin then is not small
_PATIENCE = 2  # restarts: where CMA-ES does not help, it never gets to its largest population


def detour() -> Method:
    """The method of a detour."""
    return cmaes(patience=_PATIENCE)


def detour_count(variables: int) -> int:
    """The count of evaluations at which a run is looked at."""
    return _LOOKED_AT * (variables + 1)


def affords_detour(max_evals: Any, variables: int) -> bool:
    """Whether a run with this budget is looked at."""
    return bool(max_evals >= _LEAST_BUDGET * detour_count(variables))


def detour_budget(max_evals: Any, variables: int, *, in_step: bool) -> Any:
    """The count of evaluations at which a detour must end."""
    return np.asarray(
        max_evals - (_KEPT_IN_STEP if in_step else _KEPT_FOR_POLISH) * (variables + 1), np.int32
    )


def is_rugged(state: State) -> Any:
    """For each of some runs, whether its searches keep ending at new optima."""
    optima = state.outer.optima
    fewest = np.maximum(_NEW_SHARE * state.searched, _FEWEST_OPTIMA)
    if state.finisher is not None:
        fewest = _FEWEST_AMONG_KINKS
    return (optima.distinct >= fewest) & (optima.agreed < _CONFIRMING)

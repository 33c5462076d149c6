"""The recipe for large populations."""

from typing import Any

from jaxal._run.method import Method
from jaxal.outer._tracking import Tracking
from jaxal.population import CMAES


def cmaes(**parameters: Any) -> Method:
    """CMA-ES with restarts of growing population, in an augmented Lagrangian that adapts every generation.

    It uses no derivatives. `local=jaxal.local.SQP()` adds a local search after each restart.

    Example:
        >>> cmaes(population_size=10_000, first_share=1).population.size
        10000
    """
    return Method(outer=Tracking(), population=CMAES(), name="cmaes").replace(**parameters)

"""The default method."""

from typing import Any, Self

from jaxal._base.fields import part, static
from jaxal._run.method import Method
from jaxal.local import SQP, HookeJeeves
from jaxal.methods._recipe import Recipe
from jaxal.outer import Scaled
from jaxal.population import DifferentialEvolution

MAX_DENSE = 150  # variables, above which an iteration of SQP, whose cost is n³, takes milliseconds


@part
class Auto(Recipe):
    """What `auto` builds. All that it does beside running its parts is decided in `_choice`."""

    max_dense: int = static(default=MAX_DENSE, minimum=0)

    def replace(self, **parameters: Any) -> Self:
        if parameters.get("derivatives") == "none":
            del parameters["derivatives"]
            parameters = {"local": HookeJeeves(), "starts": 1, "patience": 20} | parameters
        return super().replace(**parameters)


def auto(**parameters: Any) -> Method:
    """Differential evolution, and local searches from `x0`, the best member, fresh points and the best point.

    The search is `SQP` for a small problem, and `InteriorPoint` for a large or a sparse one. With grids and
    more than 50 variables, branch and cut does most of the work. `jaxal.explain` shows the choices.

    Beside the fields of its parts it takes `derivatives="none"`, for pattern search in place of those, and
    `max_dense`: the most variables (150) for which it uses SQP.

    Example:
        >>> auto(derivatives="finite", patience=10).outer.patience
        10
    """
    method = Auto(outer=Scaled(), population=DifferentialEvolution(), local=SQP(), starts=5, name="auto")
    return method.replace(**parameters)

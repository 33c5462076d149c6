"""One local search."""

from typing import Any

from jaxal._base.fields import part
from jaxal._run.method import Method
from jaxal.local import InteriorPoint
from jaxal.methods._recipe import Recipe
from jaxal.outer._single import SingleRound


@part
class SingleSearch(Recipe):
    """What `local` builds."""


def local(**parameters: Any) -> Method:
    """One local search from `x0`, with no population: for control loops, inner problems and polishing.

    It is `InteriorPoint`, or `SQP` for a small problem that has grids or no exact Hessian. It makes one run
    unless `seeds` asks for more, and those start at random points.

    Example:
        >>> local(max_iterations=20).local.max_iterations
        20
    """
    return SingleSearch(outer=SingleRound(), local=InteriorPoint(), name="local").replace(**parameters)

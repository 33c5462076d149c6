"""The recipe of Freire and others."""

from typing import Any

from jaxal._base.fields import part
from jaxal._run.method import Method
from jaxal.local import NelderMead
from jaxal.methods._recipe import Recipe
from jaxal.outer import Epigraph
from jaxal.population import Genetic


@part
class Ied(Recipe):
    """What `ied` builds."""


def ied(**parameters: Any) -> Method:
    """Interior epigraph directions with a genetic algorithm (Freire and others).

    A simplex search refines each minimiser of the Lagrangian, or above 100 variables a pattern search.
    `local=None` leaves the genetic algorithm alone, as in the paper.

    Example:
        >>> ied(norm=1, population_size=100).outer.norm
        1.0
    """
    genetic = Genetic(
        size=60,
        elites=1,
        selection="rank",
        crossover_index=2,
        bounded_mutation=True,
        max_generations=50,
    )
    # The less c overshoots, the blunter is the kink that the search must follow.
    outer = Epigraph(penalty_growth=1.5, patience=20)
    return Ied(outer=outer, population=genetic, local=NelderMead(), name="ied").replace(**parameters)

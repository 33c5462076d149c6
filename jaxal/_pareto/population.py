"""The population of a front's global runs."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxal.parts import Members, Search, number, part
from jaxal.population import DifferentialEvolution


@part
class Inheriting(DifferentialEvolution):
    """Differential evolution whose fresh members take most of their variables from the incumbent.

    Points of one front share much. So what one run has learnt, such as the right valley of a rugged variable,
    need not be found again by the next.

    Args:
        inherited: The chance that a variable is the incumbent's.
    """

    inherited: float = number(default=0.0, maximum=1)

    def begin(self, members: Members, memory: Any, sample: Array, search: Search) -> tuple[Array, Any]:
        # The sample is uniform, so each member's coins can be the variables of the member before it.
        space = search.space
        is_kept = jnp.roll(sample, 1, axis=0) < (space.lower + self.inherited * space.width)[None]
        return super().begin(members, memory, jnp.where(is_kept, search.incumbent[None], sample), search)

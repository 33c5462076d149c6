"""Where a round's local searches begin."""

import jax.numpy as jnp
from jax import Array

from jaxal._evaluation import Ledger
from jaxal._protocols import Members, Start
from jaxal._search import Search


def choose(index: Array, count: int, members: Members, ledger: Ledger, key: Array, search: Search) -> Start:
    """The start of the round's `index`-th search out of `count`."""
    return Start(ledger.leader.x, ledger.leader.merit, jnp.zeros(search.space.size, bool))

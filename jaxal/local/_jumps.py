"""Turn a jump of the objective into a bound, which the next steps slide along.

The jump lies between an iterate and a trial that its line search rejected. A path that changes one variable
at a time joins them: at position p, the first ⌊p⌋ variables have the trial's values, and the next is on its
way. So one bisection on p finds both the variable at which the objective jumps, and its value there.

A region where the model is not finite counts as a jump. Arrays may have a last axis of several searches.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

BISECTIONS = 40  # which leave 1e-12 of the path


class Bisection(NamedTuple):
    """The path from `x` to `trial`, and the part of it that holds the jump."""

    x: Array
    trial: Array
    good: Array  # a position before the jump
    width: Array  # from there to one after it

    def at(self, position: Array) -> Array:
        """The point of the path at a `position`."""
        return self.x + jnp.clip(position - self._order, 0, 1) * (self.trial - self.x)

    @property
    def middle(self) -> Array:
        """The position to try next."""
        return self.good + self.width / 2

    def halved(self, is_before: Array) -> "Bisection":
        """The half that holds the jump, given whether the middle `is_before` it."""
        return self._replace(good=jnp.where(is_before, self.middle, self.good), width=self.width / 2)

    def bounds(self, lower: Array, upper: Array, is_jump: Array) -> tuple[Array, Array]:
        """These bounds, with a new one just before the jump if there is one."""
        variable, edge = is_jump & (self._order == jnp.floor(self.good)), self.at(self.good)
        return (
            jnp.where(variable & (self.trial < self.x), edge, lower),
            jnp.where(variable & (self.trial > self.x), edge, upper),
        )

    @property
    def _order(self) -> Array:
        return lax.broadcasted_iota(self.x.dtype, self.x.shape, 0)

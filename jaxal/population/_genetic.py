"""The genetic algorithm."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxal._base.arrays import indices, take, unfused, uniform
from jaxal._base.fields import number, part, static, whole
from jaxal._problem.space import Space
from jaxal._run.protocols import Members, Population
from jaxal._run.search import Search
from jaxal.population._operators import fittest, polynomial, ranking, simulated_binary, tournament


class _Memory(NamedTuple):
    reference: Array  # the least merit when it last improved
    stalled: Array  # generations since then


@unfused
def _mutations(draws: Array, rate: Array, index: Array | float) -> Array:
    # A draw that falls below the rate is uniform below it, so it also gives the size of the mutation.
    return jnp.where(draws < rate, polynomial(draws / rate, index), 0)


@part
class Genetic(Population):
    """Selection, simulated binary crossover, polynomial mutation and elitism.

    The defaults are Algorithm 3 of Costa, Espírito Santo and Fernandes. Each round begins with the
    incumbent and new uniform members.

    Args:
        size: s, the number of members.
        elites: e, the best members that survive a generation. At least one member is always a child.
        selection: "tournament" picks the better of two members, and "rank" one by a chance linear in rank.
        crossover_rate: p_c, the chance that a pair is crossed.
        crossover_index: η_c; larger keeps children nearer their parents.
        mutation_rate: p_m, the chance that a variable mutates; 1/n if None.
        mutation_index: η_m; larger makes mutations smaller.
        bounded_mutation: Mutate by a fraction of the way to a bound, not of the box's width.
        max_generations: k_max, for each round.
        stall_generations: A round ends when this many generations improve by less than its accuracy. The
            paper ends a round early only by knowing the optimum, so by default every generation runs.
    """

    size: int = static(default=20, minimum=2)
    elites: int = static(default=2, minimum=0)
    selection: str = static(default="tournament", choices=("tournament", "rank"))
    crossover_rate: float = number(default=0.9, maximum=1)
    crossover_index: float = number(default=20.0)
    mutation_rate: float | None = number(default=None, maximum=1)
    mutation_index: float = number(default=20.0)
    bounded_mutation: bool = static(default=False, choices=(False, True))
    max_generations: int = whole(default=200)
    stall_generations: int = whole(default=200)

    @property
    def _children(self) -> int:
        return max(1, self.size - self.elites)

    def count(self, variables: int) -> int:
        return self.size

    def init(self, space: Space) -> _Memory:
        return _Memory(reference=jnp.array(jnp.inf, space.dtype), stalled=jnp.int32(0))

    def begin(
        self, members: Members, memory: _Memory, sample: Array, search: Search
    ) -> tuple[Array, _Memory]:
        return super().begin(members, self.init(search.space), sample, search)

    def ask(
        self, members: Members, memory: _Memory, key: Array, search: Search
    ) -> tuple[Array, Array, _Memory]:
        space, n, pairs = search.space, search.space.size, (self.size + 1) // 2
        draws = uniform(key, (pairs * (5 + 3 * n),))
        picks, coins, spreads, changes = jnp.split(draws, [4 * pairs, 5 * pairs, (5 + n) * pairs])
        if self.selection == "rank":
            winners = ranking(members.merit, picks[: 2 * pairs])
        else:
            winners = tournament(members.merit, picks.reshape(2, -1))

        @unfused
        def cross() -> Array:
            first, second = take(members.x, winners[:pairs]), take(members.x, winners[pairs:])
            crossed = (coins < jnp.asarray(self.crossover_rate, coins.dtype))[:, None]
            one, other = simulated_binary(first, second, spreads.reshape(pairs, n), self.crossover_index)
            return jnp.concatenate([jnp.where(crossed, one, first), jnp.where(crossed, other, second)])

        rate = jnp.asarray(1 / n if self.mutation_rate is None else self.mutation_rate, changes.dtype)
        moves = _mutations(changes, rate, self.mutation_index)
        children, moves, room = cross(), moves.reshape(-1, n).astype(space.dtype), space.width[None]
        if self.bounded_mutation:
            children = space.clip(children)
            room = jnp.where(moves < 0, children - space.lower[None], space.upper[None] - children)
        shifts = moves * room
        if space.has_grid:
            # A move shorter than a grid step would be rounded away.
            shifts = jnp.sign(moves) * jnp.maximum(jnp.abs(shifts), space.step[None])
        return (children + shifts)[: self.size], indices(self.size) < self._children, memory

    def tell(
        self, members: Members, memory: _Memory, trials: Members, search: Search
    ) -> tuple[Members, _Memory]:
        elites = fittest(members.merit, self.size - self._children)
        members = Members(
            *(
                jnp.concatenate([new[: self._children], take(old, elites)])
                for new, old in zip(trials, members, strict=True)
            )
        )
        least = jnp.min(members.merit)
        improved = least + search.accuracy < memory.reference
        return members, _Memory(
            reference=jnp.where(improved, least, memory.reference),
            stalled=jnp.where(improved, 0, memory.stalled + 1),
        )

    def done(self, members: Members, memory: _Memory, search: Search) -> Array:
        return (search.generation >= self.max_generations) | (memory.stalled >= self.stall_generations)

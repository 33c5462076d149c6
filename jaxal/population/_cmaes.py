"""The evolution strategy with covariance matrix adaptation, in a form that factorises nothing.

A generation draws z ~ N(0, I) for each of λ members, and tries x = m + D B z. The diagonal D holds each
variable's standard deviation, and B has rows of length 1. With the z in order of merit and weights w that
fall with the rank:

    z̄ = Σ w z,   m ← m + D B z̄,   p ← (1 - c) p + √(c (2 - c) μ) z̄
    E = c₁ (p pᵀ - I) + c₂ (Σ w z zᵀ - I) - c₂ (Σ w' z zᵀ - I) / 2
    D B ← D B (I + E / 2 + E² / 8) exp(c (‖p‖ / χ - 1) / d)

Here μ = 1 / Σ w², χ is the mean of ‖z‖, and w' are the same weights for the worst members. The weights and
the rates are those of Hansen's tutorial (2016). To multiply the factor, with one path p for both step size
and shape, is Beyer and Sendhoff's matrix adaptation (2017). The series is that of exp(E / 2): it is positive
definite whatever E is, so the negative weights need no safeguard. The diagonal form keeps only the diagonal
of E, and so may learn (n + 2) / 3 times as fast (Ros and Hansen, 2008).

B and z are float32 at either precision. That resolves axes a million times shorter than the longest.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxal._base.arrays import in_memory, indices, order, take, unfused
from jaxal._base.fields import number, part, static, whole
from jaxal._base.pytree import zeros
from jaxal._problem.space import Space
from jaxal._run.protocols import Members, Population
from jaxal._run.search import Search

# By default. Rastrigin's function of 30 variables needs about the most, and 250 generations of them.
_MEMBERS_PER_VARIABLE, _MOST_MEMBERS = 100, 1000
_MOST_FULL = 100  # variables: a full matrix takes of the order of n² evaluations to learn
_DIAGONAL_MEMBERS = 200  # a member of so many variables is costly, also while it is not active
_WORST_WEIGHT = 0.5  # of the worst members against the best; it saves a third of the generations
_WIDEST = 0.3  # of the box: the deviation of a uniform variable, beyond which members only pile up on bounds
_LEAST_STEPS = 0.2  # of a grid's step: with this deviation at least one member in 80 tries a neighbour
# A member that lies a deviation outside the box in every variable falls back by so many spreads of the merit.
_BOUND_PENALTY = 3
_ROUNDING = 100  # times eps: values that differ relatively by less are level
_PATIENCE = 100  # generations without progress that end a round, times 1 + n^1.5 / λ


class _Rates(NamedTuple):
    """What follows from a round's λ."""

    active: Array  # λ, and the mean
    best: Array  # w, by rank
    both: Array  # c₂ (w - w' / 2)
    path: Array  # c
    gain: Array  # √(c (2 - c) μ)
    step: Array  # c / d
    rank_one: Array  # c₁
    decay: Array  # the multiple of I in -E


class _Progress(NamedTuple):
    """The best merit of a generation and the spread of its better half, when either last fell markedly."""

    level: Array
    spread: Array
    generation: Array


class _Memory(NamedTuple):
    rates: _Rates
    mean: Array
    deviations: Array  # D
    shape: Array | None  # B; None for the diagonal form
    path: Array
    draws: Array  # the z of the trials
    outside: Array  # how far each trial is from the box: the mean square, in deviations
    spread: Array  # of the merit in the last generation's better half
    progress: _Progress
    is_over: Array


@part
class CMAES(Population):
    """CMA-ES: it draws its members from a normal distribution, which learns the shape of the valley.

    Each round is a restart from a random point, the first from `x0`. It lasts until the merit is level or
    has stopped falling. Only some of the members are active at first, and more in each round. One is the
    mean. A member outside the box is evaluated at the nearest point inside, and ranks lower for the distance.

    Args:
        size: The most members; by default 100 a variable up to 1,000, or 200 in the diagonal form.
        first_share: The share of them that is active in the first round.
        growth: The factor on that share from round to round.
        step_size: The first standard deviation of each variable, as a share of its range: 0.3 or less.
        max_generations: For each round.
        diagonal: Learn only each variable's scale, at a cost linear in n. By default above 100 variables.
    """

    size: int | None = static(default=None, minimum=5)
    first_share: float = number(default=1 / 9, maximum=1)
    growth: float = number(default=3.0, minimum=1)
    step_size: float = number(default=0.3, minimum=1e-30, maximum=_WIDEST)
    max_generations: int = whole(default=100_000)
    diagonal: bool | None = static(default=None, choices=(None, False, True))

    def count(self, variables: int) -> int:
        usual = min(_MEMBERS_PER_VARIABLE * variables, _MOST_MEMBERS)
        return self.size or (min(usual, _DIAGONAL_MEMBERS) if self._is_diagonal(variables) else usual)

    def init(self, space: Space) -> _Memory:
        return zeros(jax.eval_shape(lambda: self._restart(space.lower, space, jnp.int32(0))))

    def begin(
        self, members: Members, memory: _Memory, sample: Array, search: Search
    ) -> tuple[Array, _Memory]:
        return sample, self._restart(sample[0], search.space, search.round)

    def ask(
        self, members: Members, memory: _Memory, key: Array, search: Search
    ) -> tuple[Array, Array, _Memory]:
        space, rows, draws = search.space, indices(len(members.x)), _normal(key, members.x.shape)
        steps = draws if memory.shape is None else draws @ memory.shape.T
        # In deviations, how far the mean is from each bound. A grid's last value has its half step too.
        below, above = (
            ((bound - memory.mean) / jnp.where(space.width > 0, memory.deviations, 1)).astype(steps.dtype)
            for bound in (space.lower - space.step / 2, space.upper + space.step / 2)
        )
        beyond = jnp.where((space.width > 0)[None], steps - jnp.clip(steps, below[None], above[None]), 0)
        x = memory.mean[None] + memory.deviations[None] * steps.astype(space.dtype)
        memory = memory._replace(draws=draws, outside=jnp.mean(beyond**2, axis=1))
        return x, rows < memory.rates.active, memory

    def tell(
        self, members: Members, memory: _Memory, trials: Members, search: Search
    ) -> tuple[Members, _Memory]:
        space, rates, merit = search.space, memory.rates, trials.merit
        penalised = merit + _BOUND_PENALTY * memory.spread * memory.outside.astype(merit.dtype)
        ranking = order(in_memory(jnp.where(indices(merit.size) == 0, jnp.inf, penalised)))
        memory = _adapted(memory, in_memory(take(memory.draws, ranking)))
        widest = _WIDEST * _ranges(space)
        deviations = jnp.minimum(jnp.maximum(memory.deviations, _LEAST_STEPS * space.step), widest)
        level, median = take(merit, ranking[0]), take(merit, take(ranking, rates.active // 2))
        return trials, _judged(memory._replace(deviations=deviations), level, jnp.abs(median - level), search)

    def done(self, members: Members, memory: _Memory, search: Search) -> Array:
        return memory.is_over | (search.generation >= self.max_generations)

    def _is_diagonal(self, variables: int) -> bool:
        return variables > _MOST_FULL if self.diagonal is None else self.diagonal

    def _restart(self, mean: Array, space: Space, round: Array) -> _Memory:
        n, size, is_diagonal = space.size, self.count(space.size), self._is_diagonal(space.size)
        fewest = 5 + int(3 * math.log(n))  # the textbook's population, and the mean
        wanted = jnp.maximum(size * self.first_share, fewest) * self.growth ** round.astype(space.dtype)
        active = jnp.round(jnp.minimum(wanted, size)).astype(jnp.int32)
        unknown = jnp.full((), jnp.inf, space.dtype)
        return _Memory(
            rates=_rates(active, size, n, (n + 2) / 3 if is_diagonal else 1),
            mean=mean,
            deviations=self.step_size * _ranges(space),
            shape=None if is_diagonal else jnp.eye(n, dtype=jnp.float32),
            path=jnp.zeros(n, jnp.float32),
            draws=jnp.zeros((size, n), jnp.float32),
            outside=jnp.zeros(size, jnp.float32),
            spread=jnp.zeros((), space.dtype),
            progress=_Progress(level=unknown, spread=unknown, generation=jnp.int32(0)),
            is_over=jnp.array(False),
        )


def _ranges(space: Space) -> Array:
    return jnp.where(space.width > 0, space.width + space.step, 0)


@unfused
def _normal(key: Array, shape: tuple[int, ...]) -> Array:
    """A z in each row. The first is 0, so that the mean is evaluated."""
    return jnp.where(indices(shape[0])[:, None] == 0, 0, jax.random.normal(key, shape, jnp.float32))


def _rates(active: Array, size: int, n: int, haste: float) -> _Rates:
    """For `active` of `size` members. `haste` is a factor on c₁ and c₂."""
    count, ranks = (active - 1).astype(jnp.float32), indices(size).astype(jnp.float32) + 1

    def weights(ranks: Array) -> Array:
        raw = jnp.where((ranks >= 1) & (2 * ranks <= count), jnp.log((count + 1) / (2 * ranks)), 0)
        return raw / jnp.sum(raw)

    best, worst = weights(ranks), weights(count + 1 - ranks)
    mu = 1 / jnp.sum(best**2)
    path = (mu + 2) / (n + mu + 5)
    damping = 1 + path + 2 * jnp.maximum(jnp.sqrt((mu - 1) / (n + 1)) - 1, 0)
    rank_one = haste * 2 / ((n + 1.3) ** 2 + mu)
    rank_mu = jnp.minimum(haste * 2 * (mu - 1.75 + 1 / mu) / ((n + 2) ** 2 + mu), 1 - rank_one)
    return _Rates(
        active=active,
        best=best,
        both=rank_mu * (best - _WORST_WEIGHT * worst),
        path=path,
        gain=jnp.sqrt(path * (2 - path) * mu),
        step=path / damping,
        rank_one=rank_one,
        decay=rank_one + rank_mu * (1 - _WORST_WEIGHT),
    )


def _adapted(memory: _Memory, z: Array) -> _Memory:
    """The distribution after a generation whose draws, best first, were `z`."""
    rates, n, dtype = memory.rates, z.shape[1], memory.mean.dtype
    move = rates.best @ z
    path = (1 - rates.path) * memory.path + rates.gain * move
    expected = math.sqrt(2) * math.exp(math.lgamma((n + 1) / 2) - math.lgamma(n / 2))
    growth = jnp.exp(jnp.minimum(rates.step * (jnp.linalg.norm(path) / expected - 1), 1))
    if (shape := memory.shape) is None:
        change = rates.rank_one * path**2 + rates.both @ z**2 - rates.decay
        lengths = 1 + change / 2 + change**2 / 8
    else:
        move, identity = shape @ move, np.eye(n, dtype=np.float32)
        change = rates.rank_one * jnp.outer(path, path) + (rates.both[:, None] * z).T @ z
        # I + E / 2 + E² / 8 is (I + H²) / 2, with H = I + E / 2.
        half = identity + (change - rates.decay * identity) / 2
        shape = (shape + shape @ half @ half) / 2
        lengths = jnp.linalg.norm(shape, axis=1)
        shape = shape / lengths[:, None]
    return memory._replace(
        mean=memory.mean + memory.deviations * move.astype(dtype),
        deviations=memory.deviations * (growth * lengths).astype(dtype),
        shape=shape,
        path=path,
    )


def _judged(memory: _Memory, level: Array, spread: Array, search: Search) -> _Memory:
    """Note a generation's best merit and its spread, and whether the round is over."""
    space, before, eps = search.space, memory.progress, jnp.finfo(level.dtype).eps
    is_known = spread < jnp.inf  # the better half is all finite
    spread = jnp.where(is_known, spread, 0)
    has_fallen = (level + spread < before.level) | (is_known & (2 * spread < before.spread))
    now = _Progress(level, jnp.where(is_known, spread, jnp.inf), search.generation)
    progress = _Progress(*(jnp.where(has_fallen, *pair) for pair in zip(now, before, strict=True)))
    patience = _PATIENCE * (1 + space.size**1.5 / memory.rates.active.astype(jnp.float32))
    is_stuck = (search.generation - progress.generation).astype(jnp.float32) > patience
    is_level = is_known & (spread <= jnp.maximum(search.accuracy, _ROUNDING * eps * jnp.abs(level)))
    is_point = jnp.all(memory.deviations <= eps * jnp.maximum(jnp.abs(memory.mean), eps * space.width))
    return memory._replace(spread=spread, progress=progress, is_over=is_level | is_stuck | is_point)

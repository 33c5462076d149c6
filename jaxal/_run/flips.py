"""Starts for a problem with switches: variables that are off at one value, and on elsewhere.

Which are off is a discrete choice, and once it is made the rest is smooth. So every search holds those that
are off at its start, a fresh point has a random share of them off, and a hop *flips* a few of the best
point's. That is a local search among the choices, each of whose moves takes a solve, and so a round makes
many hops. `_problem/switches.py` finds the switches.

The chances were set by trial on least orders, fixed charges, unit commitment and the choice of regressors,
with 12 to 24 switches.
"""

import jax.numpy as jnp
from jax import Array

from jaxal._base.arrays import argmin, indices, uniform
from jaxal._problem.space import Space
from jaxal._run.local import Start

_HOPS = 2  # for each switch, on average, in place of one
_FLIP_CHANCE = 0.9  # that a hop is one of these
_EXCHANGE_CHANCE = 0.7  # that it flips a second switch the other way, which keeps their count
_NEAR_CHANCE = 0.5  # that it prefers switches of near indices, which are often successive periods
_FURTHER = 0.25  # the greatest chance that it also flips the next switch; that falls with the distance
_NEARLY_OFF = 1e-6  # of its scale: a search that reaches a bound may miss it by so much


def is_chosen(space: Space, draw: Array) -> Array:
    """Whether a hop is to flip."""
    return jnp.any(_are_switches(space)) & (draw >= 1 - _FLIP_CHANCE)


def hop(space: Space, x: Array, fresh: Array, key: Array) -> tuple[Array, Array]:
    """`x` with a few switches flipped, and the variables to hold. One that goes on gets a `fresh` value."""
    size, are_switches, are_off = space.size, _are_switches(space), _are_off(space, x)
    draws = uniform(key, (3 * size + 3,)).astype(space.dtype)
    (firsts, seconds, coins), (exchange, near, share) = draws[3:].reshape(3, size), draws[:3]
    offsets = indices(size) - argmin(jnp.where(are_switches, firsts, 2))
    distances = jnp.where(near < _NEAR_CHANCE, jnp.abs(offsets), _FURTHER * jnp.sum(are_switches))
    are_opposite = are_switches & (are_off != jnp.any(are_off & (offsets == 0)))
    is_second = indices(size) == argmin(jnp.where(are_opposite, seconds * distances, jnp.inf))
    flips = (offsets == 0) | (is_second & are_opposite & (exchange < _EXCHANGE_CHANCE))
    flips |= are_switches & (coins * distances < _FURTHER * share)
    return turned_off(space, jnp.where(flips, fresh, x), flips & ~are_off), (space.step > 0) & ~are_switches


def turned_off(space: Space, x: Array, wanted: Array) -> Array:
    """`x` with those of the `wanted` variables off that are switches."""
    assert space._off is not None
    return jnp.where(wanted & _are_switches(space), space._off, x)


def holding(space: Space, start: Start) -> Start:
    """The start with the switches that are off, or nearly, held there."""
    are_off = _are_off(space, start.x)
    x = turned_off(space, start.x, are_off)
    return Start(x=x, merit=jnp.where(jnp.all(x == start.x), start.merit, jnp.inf), held=start.held | are_off)


def is_repeated(space: Space, index: Array, key: Array) -> Array:
    """Whether a round's `index`-th search is a hop that is to be made anew."""
    is_hop = (index & 1 == 0) & (index > 0)
    return is_hop & (uniform(key, ()) * _HOPS * jnp.sum(_are_switches(space)) > 1)


def _are_switches(space: Space) -> Array:
    assert space._off is not None
    return jnp.isfinite(space._off)


def _are_off(space: Space, x: Array) -> Array:
    assert space._off is not None
    return jnp.abs(x - space._off) <= _NEARLY_OFF * space._scales(x)

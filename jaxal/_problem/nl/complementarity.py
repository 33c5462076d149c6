"""Rows that complement a variable x in [l, u]: the body F is 0, or above 0 with x = l, or below 0 with x = u.

Each is one equality, φ(x - l, -φ(u - x, -F)) = 0, where φ(a, b) is 0 just if a, b ≥ 0 and ab = 0 (Facchinei
and Pang, Finite-Dimensional Variational Inequalities and Complementarity Problems, 2003).

In a small model φ is the minimum, on which SQP is an active-set method and ends exactly. In a large one that
misleads the interior-point search. There φ is Fischer and Burmeister's a + b - √(a² + b²), and F is divided
by its largest coefficient, to be in the units of x. An obstacle problem on 100 points needed both.
"""

from collections import defaultdict
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxal._base.arrays import take
from jaxal._problem.nl.graph import Graph
from jaxal._problem.nl.segments import Segments

_MOST_IN_SMALL = 50  # variables: up to here the default method always takes SQP
_FAR = 1e6  # distances to bounds level off here, since F would be lost in the rounding of a larger one


class Pairs:
    """The complementarities of a `file`, given the nodes of its rows and the variables' bounds."""

    def __init__(self, file: Segments, bodies: Sequence[int], lower: np.ndarray, upper: np.ndarray) -> None:
        self.rows = np.array([*file.complements], np.int32)
        self._variables, *has_bound = np.array([*file.complements.values()], np.int32).reshape(-1, 3).T
        self._lower = np.where(has_bound[0], lower[self._variables], -np.inf)
        self._upper = np.where(has_bound[1], upper[self._variables], np.inf)
        self._is_small = file.header.variables <= _MOST_IN_SMALL
        if self.rows.size and not self._is_small:
            self._sources, self._weights, self._offsets = _in_units_of_x(file, bodies)

    def at(self, bodies: Array, x: Array) -> Array:
        """The equalities' values, given those of all rows."""
        x, phi = take(x, jnp.asarray(self._variables)), jnp.minimum if self._is_small else _fischer_burmeister
        if self._is_small:
            value = take(bodies, jnp.asarray(self.rows))
        else:
            terms = self._weights.astype(x.dtype) * take(bodies, jnp.asarray(self._sources))
            value = terms.sum(axis=1) + self._offsets.astype(x.dtype)
        for sign, bounds in ((-1, self._upper), (1, self._lower)):
            if (is_finite := np.isfinite(bounds)).any():
                distance = sign * (x - np.where(is_finite, bounds, 0).astype(x.dtype))
                value = jnp.where(
                    is_finite, sign * phi(jnp.where(is_finite, distance, 1), sign * value), value
                )
        return value


def _fischer_burmeister(distance: Array, b: Array) -> Array:
    a = distance / (1 + distance / _FAR)
    return a + b - jnp.hypot(a, b)


def _in_units_of_x(file: Segments, bodies: Sequence[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each F as the weighted bodies of two rows, and an offset.

    Pyomo makes the body a variable of its own, which one equality defines. That is then looked through.
    """
    terms, equalities = [_terms(file.graph, body) for body in bodies], defaultdict(list)
    for row, (lower, upper) in enumerate(file.ranges):
        for node in terms[row] if lower == upper else ():
            equalities[node].append(row)
    found = []
    for row in file.complements:
        source, weight, offset, body = row, 0.0, 0.0, bodies[row]
        if (
            body < file.header.variables
            and len(equalities[body]) == 1
            and len(terms[equalities[body][0]]) > 1
        ):
            (source,) = equalities[body]
            weight = -1 / terms[source][body]
            offset = -weight * file.ranges[source][0]
        scale = max([1.0, *(abs(each * (weight or 1)) for each in terms[source].values())])
        found.append(((row, source), (1 / scale, weight / scale), offset / scale))
    sources, weights, offsets = zip(*found, strict=True)
    return np.array(sources, np.int32), np.array(weights), np.array(offsets)


def _terms(graph: Graph, number: int) -> dict[int, float]:
    """The weight of each node in a row, but for its constant."""
    node = graph.nodes.get(number)
    terms = (
        zip(node.operands, node.weights, strict=True) if node and node.operator == "sum" else [(number, 1.0)]
    )
    return {operand: weight for operand, weight in terms if operand != graph.one}

"""Special ordered sets (Beale and Tomlin, 1970), as rows in the file's own variables.

In a set of type k only k neighbours may be nonzero. Call two members apart if they are k or more places from
each other. If each member keeps one sign, the set is one smooth inequality in their sizes s:

    Σ s_i s_j / Σ s_i ≤ 0,   the first sum over the pairs that are apart.

That is about the size of what should be 0, so the tolerance is in the members' units. Unlike a minimum, a
product lets a search pass from one pair of neighbours to the next. A size has a kink if the member may take
either sign. Then each member gets an equality: it is 0 if one that is apart from it is at least as large.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxal._problem.nl.graph import Combination, Graph

# The suffix that numbers the sets, and the one that orders their members. Modellers write the first pair,
# with a negative number for type 2. AMPL writes the second for piecewise-linear terms, all of type 2.
SUFFIXES = {b"sosno": b"ref", b"sos": b"sosref"}
_LEAST_TOTAL = 1e-9  # keeps the divisor above 0, and is far below any usual tolerance


class OrderedSet(NamedTuple):
    """Variables in their order, of which only `type` neighbours may be nonzero."""

    type: int
    members: list[int]


class Row(NamedTuple):
    """`lower <= node <= 0`. It is named after a `member`."""

    member: int
    node: int
    lower: float


def ordered_sets(suffixes: Mapping[bytes, Mapping[int, float]]) -> Iterator[OrderedSet]:
    """The sets that restrict anything. A suffix that is left out is 0, and ties keep the file's order."""
    for numbering, ordering in SUFFIXES.items():
        sets, weights = defaultdict(list), suffixes[ordering]
        for variable, number in suffixes[numbering].items():
            sets[number].append((weights.get(variable, 0), variable))
        for number, members in sets.items():
            kind = 1 if number > 0 and numbering == b"sosno" else 2
            if number and len(members) > kind:
                yield OrderedSet(kind, [variable for _, variable in sorted(members)])


def rows(graph: Graph, found: OrderedSet, lower: np.ndarray, upper: np.ndarray) -> Iterator[Row]:
    """The rows that state a set, given the bounds of all variables."""
    kind, members = found
    if not any(lower[i] < 0 < upper[i] for i in members):
        sizes: Combination = [(-1.0 if lower[i] < 0 else 1.0, i) for i in members]
        share = graph.apply("divide", [_products(graph, sizes, kind), [*sizes, (_LEAST_TOTAL, 1.0)]])
        yield Row(members[0], graph.node(share), -math.inf)
        return
    lengths = [graph.apply("abs", [i]) for i in members]
    for place, member in enumerate(members):
        if apart := [length for other, length in enumerate(lengths) if abs(other - place) >= kind]:
            is_outdone = graph.apply("less_equal", [lengths[place], graph.apply("max", apart)])
            yield Row(member, graph.node(graph.apply("where", [is_outdone, member, 0.0])), 0.0)


def _products(graph: Graph, sizes: Combination, kind: int) -> Combination:
    """The sum over the pairs that are apart. By halving, it takes n log n terms, and nothing cancels."""
    if len(sizes) <= kind:
        return []
    left, right = sizes[: len(sizes) // 2], sizes[len(sizes) // 2 :]
    across = [(left, right)] if kind == 1 else [(left[:-1], right), (left[-1:], right[1:])]
    terms = [graph.apply("multiply", pair) for pair in across]
    return [(1.0, term) for term in (*terms, _products(graph, left, kind), _products(graph, right, kind))]

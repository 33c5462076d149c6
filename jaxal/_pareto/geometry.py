"""Neighbours on a front, and even choices of points, in any number of objectives."""

import numpy as np

from jaxal._pareto.points import blocks

_TIE = 1e-9  # in an objective that spans 1
_FEW_PAIRS = 50_000  # of points, which are sooner compared than a tree is built
_WITNESSES = 6  # a point's nearest, which rule out most of its links before the full test
_BISECTIONS = 10  # of the spacing, which is then known to a part in 500
_PASSES = 5  # of relaxation; later ones move few points
_ENERGY_POWER = 2  # times the number of objectives: a steep energy evens out the nearest distances


def flattened(y: np.ndarray) -> np.ndarray:
    """Points as seen along the diagonal, from where no part of a front hides another."""
    return y - y.mean(axis=1, keepdims=True)


def squared_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """From each row of `a` to each of `b`."""
    from scipy.spatial.distance import cdist

    return cdist(a, b, "sqeuclidean")


def _squares_from(point: np.ndarray, y: np.ndarray) -> np.ndarray:
    offsets = y.T - point[:, None]
    return np.einsum("ij,ij->j", offsets, offsets)


def distance_to(known: np.ndarray, points: np.ndarray) -> np.ndarray:
    """From each of `points` to the nearest of `known`; infinite if there is none."""
    from scipy.spatial import KDTree

    if len(known) * len(points) <= _FEW_PAIRS:
        return np.sqrt(squared_distances(points, known).min(axis=1, initial=np.inf))
    return KDTree(known).query(points)[0]


def ends(y: np.ndarray) -> np.ndarray:
    """Rows among which each objective has its largest value and its least. A corner serves for several."""
    rows: list[int] = []
    for values in (*y.T[::-1], *-y.T):
        if values[rows].max(initial=-np.inf) < values.max() - _TIE:
            rows.append(int(values.argmax()))
    return np.array(rows)


def links(y: np.ndarray) -> np.ndarray:
    """The pairs of neighbours, in both orders: those with no point inside the ball that they span.

    That is the graph of Gabriel and Sokal (1969). For two objectives it is the chain along the front.
    """
    flat, found = flattened(y), []
    for rows in blocks(len(y)):
        own = squared_distances(flat[rows], flat)
        is_link = own > 0
        nearest = np.argpartition(own, min(_WITNESSES, len(y) - 1), axis=1)[:, : _WITNESSES + 1]
        for witness in nearest.T:
            detour = np.take_along_axis(own, witness[:, None], 1) + squared_distances(flat[witness], flat)
            is_link &= detour >= own
        found.append(np.argwhere(is_link) + np.array([rows.start, 0]))
    pairs = np.concatenate(found)
    first, second = flat[pairs.T]
    radius = np.linalg.norm(first - second, axis=1) / 2
    return pairs[distance_to(flat, (first + second) / 2) >= radius * (1 - 1e-9)]


def farthest_first(y: np.ndarray, count: int, first: np.ndarray) -> tuple[np.ndarray, float]:
    """The rows `first`, then always the farthest from all before, up to `count`; and the next distance."""
    chosen, nearest = first[:count].tolist(), distance_to(y[first[:count]], y) ** 2
    y = np.asfortranarray(y)
    while len(chosen) < count and nearest.max() > 0:
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, _squares_from(y[chosen[-1]], y))
    return np.array(chosen, int), float(nearest.max()) ** 0.5


def apart(y: np.ndarray, radii: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` rows in their order, but for those that lie within the radius of one before."""
    chosen: list[int] = []
    y, is_free = np.asfortranarray(y), np.ones(len(y), bool)
    while len(chosen) < most and is_free[row := int(is_free.argmax())]:
        chosen.append(row)
        is_free[row:] &= _squares_from(y[row], y[row:]) > radii[row] ** 2
    return np.array(chosen, int)


def evenly(y: np.ndarray, count: int, fixed: np.ndarray) -> np.ndarray:
    """`count` rows that are evenly spread, among them those `fixed`.

    A sweep across the front takes each point that keeps a distance from those before, and bisection finds the
    distance that gives so many. That settles each piece's share. Relaxation then evens out the rest.
    """
    if len(y) <= count:
        return np.arange(len(y))
    chosen, low = farthest_first(y, count, fixed)
    if low == 0 or len(fixed) >= count:
        return chosen
    order = np.lexsort(y.T[::-1])
    clearance, wanted = distance_to(y[fixed], y[order]), count - len(fixed)
    low, high = low / 2, 3 * low  # taking the farthest first is within a factor of 2 of the best
    for _ in range(_BISECTIONS):
        spacing = (low + high) / 2
        free = order[clearance > spacing]
        swept = free[apart(y[free], np.full(len(free), spacing), wanted)] if len(free) else free
        if len(swept) == wanted:
            low, chosen = spacing, np.concatenate([fixed, swept])
        else:
            high = spacing
    return relaxed(y, chosen, len(fixed))


def spread(y: np.ndarray, count: int, wanted: np.ndarray | None) -> np.ndarray:
    """`count` rows that are evenly spread, with the ends. It begins with those nearest to any `wanted`."""
    fixed = ends(y)
    if wanted is None:
        return evenly(y, count, fixed)
    first = np.array(list(dict.fromkeys([*fixed, *squared_distances(wanted, y).argmin(axis=1)])))
    return relaxed(y, farthest_first(y, count, first)[0], len(fixed))


def relaxed(y: np.ndarray, chosen: np.ndarray, held: int) -> np.ndarray:
    """Move each chosen row, but the first `held`, to the one near it where its Riesz energy is least.

    That energy is Σ 1 / distanceˢ to the others. It also drives points to the edges of each piece.
    """
    from scipy.spatial import KDTree

    chosen, power = chosen.copy(), _ENERGY_POWER * y.shape[1]
    for _ in range(_PASSES):
        before, owner = chosen.copy(), KDTree(y[chosen]).query(y)[1]
        for index in range(held, len(chosen)):
            if len(rows := np.flatnonzero(owner == index)) > 1:
                squares = squared_distances(y[rows], y[chosen])
                squares[:, index] = np.inf
                with np.errstate(divide="ignore", over="ignore"):
                    chosen[index] = rows[np.sum(squares ** -(power // 2), axis=1).argmin()]
        if np.array_equal(before, chosen):
            break
    return chosen

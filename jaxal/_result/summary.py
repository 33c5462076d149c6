"""Statistics over runs."""

from typing import NamedTuple

import numpy as np

AGREEMENT = 1e-4  # objectives this close count as one answer
_SAME_POINT = 1e-3  # of the box


class Summary(NamedTuple):
    """Statistics of the objective over the feasible runs; NaN if there is none.

    Attributes:
        best: The answer's. A run that has used up a default tolerance may have gone beyond it.
        agree: The feasible runs within 1e-4 x |best| of the best, or within 1e-4 of it at the same point.
            Copies count as one: runs of one seed, and those cut off with only what `x0` led to.
        nfev: The mean evaluations of all runs.
    """

    best: float
    worst: float
    mean: float
    std: float
    runs: int
    feasible: int
    agree: int
    nfev: float


def summarise(
    fun: np.ndarray,
    feasible: np.ndarray,
    nfev: np.ndarray,
    distance: np.ndarray,
    origins: np.ndarray,
    *,
    best: float,
    maximize: bool,
) -> Summary:
    """The statistics of arrays with a value for each run.

    `distance` is from the answer, whose objective is `best`, in boxes. Runs of equal `origins` are copies.
    """
    zero = max(1e-12, float(np.finfo(fun.dtype).eps) ** 1.5)  # what rounding leaves of a sum of squares
    fun, evaluations = fun[feasible].astype(float), float(nfev.mean())
    if not fun.size:
        return Summary(np.nan, np.nan, np.nan, np.nan, feasible.size, 0, 0, evaluations)
    worst = float(fun.min() if maximize else fun.max())
    # An optimum of 0 needs an absolute margin, but in small units that alone would cover every local optimum.
    margin = np.maximum(AGREEMENT * abs(best), np.where(distance[feasible] <= _SAME_POINT, AGREEMENT, zero))
    agree = np.unique(origins[feasible][np.abs(fun - best) <= margin]).size
    std = float(fun.std(ddof=1)) if fun.size > 1 else 0.0
    return Summary(best, worst, float(fun.mean()), std, feasible.size, fun.size, agree, evaluations)

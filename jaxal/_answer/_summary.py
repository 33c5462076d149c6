"""Statistics over runs."""

from typing import NamedTuple

import numpy as np

AGREEMENT = 1e-4  # objectives this close, relative to max(1, |best|), count as one answer


class Summary(NamedTuple):
    """Statistics of the objective over the feasible runs; NaN if there is none.

    Attributes:
        agree: The feasible runs within 1e-4 x max(1, |best|) of the best.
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


def summarise(fun: np.ndarray, feasible: np.ndarray, nfev: np.ndarray, *, maximize: bool) -> Summary:
    """The statistics of arrays with a value for each run."""
    fun, evaluations = fun[feasible].astype(float), float(nfev.mean())
    if not fun.size:
        return Summary(np.nan, np.nan, np.nan, np.nan, feasible.size, 0, 0, evaluations)
    best, worst = map(float, (fun.max(), fun.min()) if maximize else (fun.min(), fun.max()))
    agree = int(np.sum(np.abs(fun - best) <= AGREEMENT * max(1, abs(best))))
    std = float(fun.std(ddof=1)) if fun.size > 1 else 0.0
    return Summary(best, worst, float(fun.mean()), std, feasible.size, fun.size, agree, evaluations)

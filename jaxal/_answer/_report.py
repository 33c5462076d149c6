"""The tables that a person reads: the runs' statistics, the variables and the constraints."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxal._answer._summary import AGREEMENT, Summary
from jaxal._base._text import number, table

_MOST_ROWS = 20
_NEAR_A_BOUND = 1e-6


def statistics(summary: Summary) -> dict[str, str]:
    """A table's row for some runs."""
    return {
        "best": number(summary.best),
        "worst": number(summary.worst),
        "mean": number(summary.mean),
        "std": number(summary.std, 2),
        "feasible": f"{summary.feasible}/{summary.runs}",
        "agree": f"{summary.agree}/{summary.runs}",
        "evaluations": f"{summary.nfev:,.0f}",
    }


def variables(names: Sequence[str], x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> str:
    """The variables, and the bound that each sits on."""

    def on(bound: np.ndarray) -> np.ndarray:
        # Relative to the width alone, most of a very wide box's useful range would count as its edge.
        return np.abs(x - bound) <= _NEAR_A_BOUND * np.minimum(upper - lower, np.maximum(1, np.abs(bound)))

    cases = [lower == upper, on(lower), on(upper)]
    states = np.select(cases, ["fixed", "on lower bound", "on upper bound"], "")
    urgency = np.select(cases, [0, 1, 1], 0)
    return _listing("variable", names, states, urgency, lambda i: {"value": number(x[i], _digits(x))})


def constraints(
    names: Sequence[str],
    values: np.ndarray,
    multipliers: np.ndarray,
    is_equality: np.ndarray,
    tolerance: np.ndarray,
    fun: float,
) -> str:
    """The constraints, and whether each is violated, active or slack."""
    excess, price = np.where(is_equality, np.abs(values), values), np.abs(multipliers)
    tight = -excess <= np.maximum(tolerance, np.finfo(values.dtype).eps ** 0.5)
    # In large units a binding constraint keeps some slack, but one that is worth nothing to the objective.
    with np.errstate(over="ignore", invalid="ignore"):
        binding = (price > -excess) & (price * -excess <= AGREEMENT * max(1, abs(fun)))
    cases = [excess > tolerance, tight | binding]
    states = np.select(cases, ["violated", "active"], "slack")
    urgency = np.select(cases, [excess, np.where(is_equality, -2, -1)], -3)

    def cells(i: int) -> dict[str, str]:
        return {"value": number(values[i], 4), "multiplier": number(multipliers[i], 6)}

    return _listing("constraint", names, states, urgency, cells)


def _digits(x: np.ndarray) -> int:
    return min(10, np.finfo(x.dtype).precision + 1)


def _listing(
    kind: str,
    names: Sequence[str],
    states: np.ndarray,
    urgency: np.ndarray,
    cells: Callable[[int], dict[str, str]],
) -> str:
    """The most urgent rows in their own order, and a count by state of the rest."""
    shown, hidden = np.split(np.argsort(-urgency, kind="stable"), [_MOST_ROWS])
    text = table([{kind: names[i], **cells(i), "": str(states[i])} for i in sorted(shown)], left=(kind, ""))
    if not hidden.size:
        return text
    counts = zip(*np.unique(states[hidden], return_counts=True), strict=True)
    among = ", ".join(f"{count} {state}" for state, count in counts if state)
    return f"{text}\nand {hidden.size} more" + (f": {among}" if among else "")

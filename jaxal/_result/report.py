"""What a person reads: reasons for doubt, the runs' statistics, the variables and the constraints."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxal._base.text import number, printable, table
from jaxal._result.constraints import Constraint
from jaxal._result.remarks import Remarks, decoded
from jaxal._result.summary import Summary
from jaxal._run.status import Status

_MOST_ROWS = 20
_FEW = 0.25  # of the runs
_NEAR_A_BOUND = 1e-6
_MOST_IN_LINE = 6  # variables
# What lets runs go further, by what cut them off.
_CURES = {
    Status.INTERRUPTED: "let the runs finish",
    Status.STOPPED: "let the runs finish",
    Status.TIME_LIMIT: "raise time_limit",
    Status.MAX_EVALS: "raise max_evals",
    Status.MAX_ROUNDS: "raise max_rounds",
}


def statistics(summary: Summary, digits: int) -> dict[str, str]:
    """A table's row for some runs."""
    return {
        "best": number(summary.best, digits),
        "worst": number(summary.worst, digits),
        "mean": number(summary.mean, digits),
        "std": number(summary.std, 2),
        "feasible": f"{summary.feasible}/{summary.runs}",
        "agree": f"{summary.agree}/{summary.runs}",
        "evaluations": f"{summary.nfev:,.0f}",
    }


def doubts(summary: Summary, statuses: np.ndarray, origins: np.ndarray) -> list[str]:
    """Lines that say how far the runs confirm the answer, and what to do. Copies have equal `origins`."""
    limit = next((cure for status, cure in _CURES.items() if status in statuses), None)
    distinct, copies, lines = np.unique(origins).size, int(np.sum(origins < 0)), []
    found = f"{summary.agree} of {summary.runs} found this value"
    if copies > 1 and limit:
        lines.append(f"{copies} runs were cut off with only what x0 led to, so they count as one; {limit}.")
    if distinct < summary.runs - max(0, copies - 1):
        lines.append("Runs of the same seed are copies, and count as one.")
    if 0 < summary.agree < distinct and Status.CALLED_OFF in statuses:
        lines.append(
            f"The runs stopped together: {found}. With seeds={summary.runs} each goes on to its end."
        )
    elif 0 < summary.agree < distinct:
        doubt = "is likely" if summary.agree <= max(1, _FEW * distinct) else "may exist"
        lines.append(f"The runs disagree: {found}, so a better optimum {doubt}; {limit or 'try more seeds'}.")
    elif summary.agree > 1 and limit:
        lines.append(f"The runs agree, although they were cut off: {found}.")
    return lines


def failures(remarks: Remarks, runs: Any, names: Sequence[str]) -> list[str]:
    """Lines on the evaluations at which the model failed: their share, one of the points, and the message."""
    if not (count := int(remarks.failed.sum())):
        return []
    x, total = remarks.failed_at, int(runs.nfev.sum())
    shown = [f"{name} = {number(value, 6)}" for name, value in zip(names[:_MOST_IN_LINE], x, strict=False)]
    point = ", ".join(shown) + ", ... (result.failures.x)" * (x.size > _MOST_IN_LINE)
    if np.isnan(runs.fun).all():
        lines = [f"The model failed at all {count:,} points, as at {point}."]
    else:
        share = float(f"{100 * count / max(count, total):.2g}")
        lines = [
            f"The model failed in {count:,} of {total:,} evaluations ({share:g}%), as at {point}; "
            "an optimum there would be missed."
        ]
    if message := decoded(remarks.failure):
        lines.append(f"It said: {message}")
    return list(map(printable, lines))


def variables(names: Sequence[str], x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> str:
    """The variables, and the bound that each sits on."""

    def on(bound: np.ndarray) -> np.ndarray:
        # Relative to the width alone, most of a very wide box's useful range would count as its edge.
        scale = np.minimum(upper - lower, np.maximum(1, np.abs(bound)))
        return np.isfinite(bound) & (np.abs(x - bound) <= _NEAR_A_BOUND * scale)

    cases = [lower == upper, on(lower), on(upper)]
    states = np.select(cases, ["fixed", "on lower bound", "on upper bound"], "")
    # The rarer kind says more: the few variables that a bound stops, or the few that are not 0.
    bounded, free = (cases[1] | cases[2]) & ~cases[0], states == ""
    urgency = np.select([bounded, free], [-bounded.sum(), -free.sum()], -x.size - 1)
    return _listing("variable", names, states, urgency, lambda i: {"value": number(x[i], digits(x.dtype))})


def constraints(by_name: Mapping[str, Constraint], inequalities: int) -> str:
    """The constraints, of which the inequalities come first."""
    values, multipliers, states = map(np.array, zip(*by_name.values(), strict=True))
    cases = [states == "violated", states == "active"]
    urgency = np.select(cases, [np.abs(values), np.where(np.arange(values.size) < inequalities, -1, -2)], -3)

    def cells(i: int) -> dict[str, str]:
        return {"value": number(values[i], 4), "multiplier": number(multipliers[i], 6)}

    return _listing("constraint", list(by_name), states, urgency, cells)


def digits(dtype: np.dtype) -> int:
    """The significant digits to print."""
    return min(10, np.finfo(dtype).precision + 1)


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

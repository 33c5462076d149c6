"""The six methods under the protocol of the CEC 2006 competition.

Each has 25 runs of at most 500,000 evaluations a problem, with g <= 0 and |h| <= 1e-4. A run succeeds, and
stops, at a feasible point within 1e-4 of the best known value. It also stops by its method's own rule.
"""

import math
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import jaxal
from experiments._study import Cell, Study, command_line, table


class Score(NamedTuple):
    """The competition's measures for one method on one problem.

    Attributes:
        feasible, success: Shares of the runs.
        nfev: The mean evaluations of the successful runs; NaN if there is none.
    """

    feasible: float
    success: float
    nfev: float

    @classmethod
    def of(cls, runs: Cell, target: float) -> "Score":
        """Judge runs by their points, whatever their status says."""
        solved = runs.feasible & (runs.fun <= target)
        return cls(
            runs.feasible.mean(), solved.mean(), runs.nfev[solved].mean() if solved.any() else math.nan
        )

    @property
    def performance(self) -> float:
        """The competition's success performance: `nfev` over the success rate."""
        return self.nfev / self.success if self.success else math.inf


def _score(study: Study, method: str, problem: str) -> Score:
    target = jaxal.problems.info(problem).best_fun + 1e-4
    seeds, budget = (2, 50_000) if study.quick else (25, 500_000)
    recipe = getattr(jaxal.methods, method)()
    runs = study.solve(
        method, problem, recipe, seeds=seeds, max_evals=budget, eq_tol=1e-4, ineq_tol=0.0, target=target
    )
    return Score.of(runs, target)


def _count(nfev: float) -> int | str:
    return round(nfev) if math.isfinite(nfev) else "-"


def report(problems: list[str], scores: dict[str, list[Score]]) -> None:
    """Print the summary, and then each measure by problem."""
    rows = []
    for method, row in scores.items():
        feasible, success, nfev = np.transpose(row)
        typical = np.median(nfev[success > 0]) if success.any() else math.nan
        rates = f"{feasible.mean():.1%}", f"{success.mean():.1%}"
        rows.append([method, *rates, int((success > 0).sum()), int((success == 1).sum()), _count(typical)])
    header = ["Method", "Feasible rate", "Success rate", "Ever solved", "Always solved", "Evaluations"]
    note = (
        f"Problems: {len(problems)}. Evaluations are the median, over the problems that a method ever "
        "solved, of its successful runs' mean. auto uses exact Jacobians, each counted as n evaluations."
    )
    table("Summary", header, rows, note)
    by_problem = list(zip(problems, zip(*scores.values(), strict=True), strict=True))
    rates_by_problem = [
        [name, *(f"{s.feasible:.0%} / {s.success:.0%}" for s in row)] for name, row in by_problem
    ]
    table("Feasible rate / success rate", ["Problem", *scores], rates_by_problem)
    costs = [[name, *(_count(s.nfev) for s in row)] for name, row in by_problem]
    table("Evaluations to success", ["Problem", *scores], costs, "The mean of the successful runs.")


def main() -> None:
    """Run the study."""
    parser, methods = command_line(__doc__), [name for name in jaxal.methods.__all__ if name != "local"]
    usual = [name for name in methods if name != "cmaes"]
    parser.add_argument(
        "--methods", nargs="+", choices=methods, default=usual, help="(default: auto and the papers')"
    )
    options = parser.parse_args()
    study = Study(options)
    # No feasible point of g20 is known, so no run on it can succeed.
    problems = ["g24"] if study.quick else [name for name in jaxal.problems.names("cec2006") if name != "g20"]
    scores = {method: [_score(study, method, problem) for problem in problems] for method in options.methods}
    report(problems, scores)
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    costs = {method: [score.performance for score in row] for method, row in scores.items()}
    ax = jaxal.plot.performance_profile(costs, ax=figure.subplots())
    ax.set_title("CEC 2006: evaluations to success, over the success rate")
    study.save(figure, "cec2006-profile")


if __name__ == "__main__":
    main()

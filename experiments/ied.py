"""The studies of Freire and others: ied on 20 Hock-Schittkowski problems in seven norms, and four designs.

The paper's tables and its list of norms are not at hand, so this compares with the best known values.
"""

import math
from typing import Any

import jaxal
from experiments._study import Cell, Study, beside_optimum, command_line, error_figure, errors, table

NORMS = (1, 1.5, 2, 3, 4, 10, math.inf)


def _solve(study: Study, problem: str, **parameters: Any) -> Cell:
    method = jaxal.methods.ied(**parameters)
    return study.solve("ied", problem, method, seeds=2 if study.quick else 30, eq_tol=1e-6, ineq_tol=1e-6)


def hock_schittkowski(study: Study, problems: list[str]) -> None:
    """Print the default norm's statistics, and then every norm's successes."""
    cells = {problem: _solve(study, problem) for problem in problems}
    beside_optimum(
        "Hock-Schittkowski, 2-norm", cells, "Beside the best known values, not the paper's tables."
    )
    study.save(error_figure({"ied, 2-norm": cells}), "ied-hock-schittkowski")
    rows = []
    for problem in problems:
        found = [errors(problem, _solve(study, problem, norm=norm)) for norm in NORMS]
        rows.append([problem, *(f"{(error <= 1e-3).sum()} ({error.min():.0e})" for error in found)])
    note = "Feasible runs whose error (f - f*) / max(1, |f*|) is at most 1e-3, and the least error."
    table("Hock-Schittkowski, seven norms", ["Problem", *(f"p = {norm:g}" for norm in NORMS)], rows, note)


def designs(study: Study, problems: list[str]) -> None:
    """Print the designs' statistics and best points."""
    cells = {problem: _solve(study, problem) for problem in problems}
    beside_optimum("Designs", cells, "Beside the best known values, not the paper's tables.")
    points = {name: runs.x[errors(name, runs).argmin()] for name, runs in cells.items()}
    rows = [[name, ", ".join(f"{value:.7g}" for value in x)] for name, x in points.items()]
    table("The best designs found", ["Problem", "x"], rows)


def main() -> None:
    """Run the study."""
    study = Study(command_line(__doc__).parse_args())
    hock_schittkowski(study, ["hs22"] if study.quick else jaxal.problems.names("hock-schittkowski"))
    designs(study, ["pressure_vessel"] if study.quick else jaxal.problems.names("engineering"))


if __name__ == "__main__":
    main()

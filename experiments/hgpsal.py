"""Table 4 and Figure 1 of Costa, Espírito Santo and Fernandes: hgpsal on g01 to g13, and its parts alone."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import jaxal
from experiments._study import Cell, Study, command_line, table


class _Row(NamedTuple):
    """A row of the paper's Table 4, as text where the number of printed digits matters."""

    best: str
    mean: str
    worst: str
    std: str
    nfev: int


# The paper maximises g02, g03, g08 and g12; here their signs are turned.
PAPER = {
    "g01": _Row("-15.00000", "-14.99998", "-14.99993", "0.00003", 87_927),
    "g02": _Row("-0.61133", "-0.556323", "-0.52666", "0.02501", 227_247),
    "g03": _Row("-1.000000", "-1.000000", "-1.000000", "0.00000", 113_890),
    "g04": _Row("-30665.54", "-30665.54", "-30665.54", "0.00000", 106_602),
    "g05": _Row("5126.498", "5126.498", "5126.498", "0.00000", 199_439),
    "g06": _Row("-6961.814", "-6961.814", "-6961.809", "0.00127", 77_547),
    "g07": _Row("24.30621", "24.30621", "24.30621", "0.00000", 81_060),
    "g08": _Row("-0.095825", "-0.095825", "-0.095825", "0.00000", 39_381),
    "g09": _Row("680.6301", "680.6301", "680.6301", "0.00000", 56_564),
    "g10": _Row("7049.247", "7049.248", "7049.248", "0.00050", 150_676),
    "g11": _Row("0.750000", "0.750000", "0.750000", "0.00000", 17_948),
    "g12": _Row("-1.000000", "-1.000000", "-1.000000", "0.00000", 61_344),
    "g13": _Row("0.053950", "0.349041", "0.438851", "0.16558", 31_269),
}
VARIANTS = {"hybrid": {}, "GA": {"local": None}, "pattern search": {"population": None}}


def _solve(study: Study, variant: str, problem: str) -> Cell:
    method = jaxal.methods.hgpsal(**VARIANTS[variant])
    return study.solve(variant, problem, method, seeds=2 if study.quick else 30, eq_tol=1e-6, ineq_tol=1e-6)


def _pair(ours: float, paper: str) -> str:
    """Our figure to the paper's digits, in bold if it is then the greater, and the paper's under it."""
    text = f"{ours:.{len(paper.partition('.')[2])}f}"
    return f"{text if float(text) <= float(paper) else f'**{text}**'}<br>{paper}"


def table_4(study: Study, problems: list[str]) -> None:
    """Print our statistics above the paper's."""
    rows = []
    for problem in problems:
        runs, paper = _solve(study, "hybrid", problem), PAPER[problem]
        pairs = [
            _pair(getattr(runs, name), getattr(paper, name)) for name in ("best", "mean", "worst", "std")
        ]
        nfev = round(runs.nfev.mean())
        effort = f"**{nfev:,}**" if nfev > paper.nfev else f"{nfev:,}"
        rows.append([problem, int(runs.feasible.sum()), *pairs, f"{effort}<br>{paper.nfev:,}"])
    header = ["Problem", "Feasible", "Best", "Mean", "Worst", "St. dev.", "Evaluations"]
    table("Table 4", header, rows, "Each cell has ours above the paper's, in bold where ours is worse.")


def figure_1(study: Study, problems: list[str]) -> None:
    """Draw the hybrid beside each of its parts alone, and print the same runs."""
    figure, rows = Figure(figsize=(3.2 * len(problems), 3.4), layout="constrained"), []
    for ax, problem in zip(figure.subplots(1, len(problems), squeeze=False)[0], problems, strict=True):
        cells = {variant: _solve(study, variant, problem) for variant in VARIANTS}
        jaxal.plot.box_plot({name: np.where(r.feasible, r.fun, np.nan) for name, r in cells.items()}, ax=ax)
        ax.set_title(problem)
        ax.ticklabel_format(axis="y", useOffset=False)
        for name, runs in cells.items():
            feasible, nfev = int(runs.feasible.sum()), round(runs.nfev.mean())
            rows.append([problem, name, feasible, runs.best, runs.mean, runs.worst, nfev])
    study.save(figure, "hgpsal-figure-1")
    table("Figure 1", ["Problem", "Method", "Feasible", "Best", "Mean", "Worst", "Evaluations"], rows)


def main() -> None:
    """Run the study."""
    study = Study(command_line(__doc__).parse_args())
    table_4(study, ["g11"] if study.quick else list(PAPER))
    figure_1(study, ["g11"] if study.quick else ["g01", "g02", "g09", "g13"])


if __name__ == "__main__":
    main()

"""fish and lude on g01 to g24: 30 runs of at most 200,000 evaluations, with g <= 1e-6 and |h| <= 1e-4.

Their papers' tables are not at hand, so this compares with the best known values. No run is told that value:
a target would cut the statistics off at it, so these are not the runs of `experiments.cec2006`.
"""

import jaxal
from experiments._study import Study, beside_optimum, command_line, error_figure


def main() -> None:
    """Run the study."""
    study = Study(command_line(__doc__).parse_args())
    problems = ["g24"] if study.quick else jaxal.problems.names("cec2006")
    seeds, budget = (2, 50_000) if study.quick else (30, 200_000)
    note = (
        f"{seeds} runs of at most {budget:,} evaluations, beside the best known values, not the paper's "
        "tables. The statistics are of the feasible runs."
    )
    groups = {}
    for method in (jaxal.methods.fish(), jaxal.methods.lude()):
        groups[method.name] = {
            name: study.solve(
                method.name, name, method, seeds=seeds, max_evals=budget, eq_tol=1e-4, ineq_tol=1e-6
            )
            for name in problems
        }
        beside_optimum(method.name, groups[method.name], note)
    study.save(error_figure(groups), "fish-lude")


if __name__ == "__main__":
    main()

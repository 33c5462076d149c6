"""The section on the ways to call jaxal: what the first call costs, and what the later ones do."""

import statistics

from experiments._bars import bars
from experiments._study import table
from experiments.bench._cases import EQ_TOL, INEQ_TOL, solvable
from experiments.bench._lab import Lab


def calls(lab: Lab) -> None:
    """The default method from Python, under `jit` and from the command line."""
    problems, rows = lab.pick(["g07"], solvable()[::3], solvable()), {}
    for way, options in (("From Python", {}), ("Under jit", {"jit": True})):
        records = [
            lab.solve(problem, "auto", max_evals=500_000, eq_tol=EQ_TOL, ineq_tol=INEQ_TOL, **options)
            for problem in problems
        ]
        rows[way] = [statistics.geometric_mean(each[kind] for each in records) for kind in ("cold", "warm")]
    command = lab.command(words := "solve g07 --seeds 30")
    rows[f"jaxal {words}"] = [command["first"], command["second"]]
    note = (
        f"30 seeds of {', '.join(problems)}, geometric means. The first call is timed from the start of its "
        "process, with no cache. The command's later call is a new process with the first one's cache."
    )
    cells = [[way, *(f"{seconds:.3g}" for seconds in times)] for way, times in rows.items()]
    table("The first call and the later ones", ["Called", "First call s", "Later call s"], cells, note)
    first, later = zip(*rows.values(), strict=True)
    bars(lab.picture("calls"), "seconds for 30 runs", list(rows), {"first call": first, "later call": later})

"""The sections on jaxal alone: its distance from the model's own cost, its growth, and float32."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from experiments._bars import bars
from experiments._study import table
from experiments.bench._cases import cases, solvable
from experiments.bench._lab import RUNS, Lab
from experiments.bench._measures import Record
from experiments.bench._peers import MEMBERS
from jaxal._backends.cpu import cores

_LINEAR, _PAIRWISE = ("Genetic", "DifferentialEvolution", "LineUp"), ("Electromagnetism", "FishSwarm")
_MEMORY = "Peak is the whole process's, compiler included; working memory is the host's rise in a warm call."


def _nanoseconds(record: Record) -> float:
    return 1e9 * record["warm"] / record["nfev"]


def _megabytes(record: Record) -> list[str]:
    return [f"{record['peak'] / 1e6:,.0f}", f"{record['working'] / 1e6:,.1f}"]


def limit(lab: Lab) -> None:
    """Each population's cost an evaluation beside the model's."""
    bare = 1e9 * lab.measure("bare", problem="g07", cores=1)["seconds"]
    rows = [["the model alone", f"{bare:.3g}", "1x"]]
    for name in lab.pick(_LINEAR[:1], _LINEAR + _PAIRWISE):
        record = lab.solve("g07", name, {"size": MEMBERS}, max_evals=lab.pick(1000, 20_000), cores=1)
        rows.append([name, f"{_nanoseconds(record):,.0f}", f"{_nanoseconds(record) / bare:.1f}x"])
    note = f"g07, {MEMBERS} members, 30 seeds, one core, hgpsal's outer rule and no local search."
    table("Distance to the limit", ["Population", "ns an evaluation", "Against the model"], rows, note)


def growth(lab: Lab) -> None:
    """Time and memory at ten times the seeds, the population and the variables."""
    rows, series, budget = [], {}, lab.pick(1000, 20_000)
    sizes = {
        "base": (10, 50, 10),
        "seeds": (100, 50, 10),
        "members": (10, 500, 10),
        "variables": (10, 50, 100),
    }
    for method in lab.pick(["hgpsal"], ["hgpsal", "auto"]):
        records = {
            change: lab.solve(variables, method, {"population_size": members}, seeds=seeds, max_evals=budget)
            for change, (seeds, members, variables) in list(sizes.items())[: lab.pick(2, 4)]
        }
        series[method] = [record["warm"] / records["base"]["warm"] for record in records.values()][1:]
        for change, record in records.items():
            ratios = [
                record["warm"] / records["base"]["warm"],
                _nanoseconds(record) / _nanoseconds(records["base"]),
            ]
            times = [f"{record['warm']:.3g}", *(f"{ratio:.2f}x" for ratio in ratios)]
            rows.append([method, *sizes[change], *times, *_megabytes(record)])
    header = ["Method", "Seeds", "Members", "Variables", "Warm s", "Time", "Time an evaluation"]
    note = f"Rastrigin's function outside a ball, at most {budget:,} evaluations a run. {_MEMORY}"
    table("Growth", [*header, "Peak MB", "Working MB"], rows, note)
    labels = [f"10 times the {change}" for change in list(records)[1:]]
    bars(lab.picture("growth"), "warm time against that of the smallest job", labels, series, log=False)


def sharing(lab: Lab) -> None:
    """What more seeds cost, and what a second core gains."""
    budget = lab.pick(2000, 100_000, 500_000)
    record = lab.solve("g09", "hgpsal", max_evals=budget, more_seeds=10 * RUNS)
    rows = [[RUNS, "all", record["warm"]], [10 * RUNS, "all", record["more"]]]
    if lab.machine()["backend"] == "cpu":
        rows.append([RUNS, 1, lab.solve("g09", "hgpsal", max_evals=budget, cores=1)["warm"]])
    note = f"hgpsal on g09, {budget:,} evaluations. More seeds took {record['recompiled']} compilations."
    table("Seeds and cores", ["Seeds", "Cores", "Warm s"], [[*row, f"{s:.3g}"] for *row, s in rows], note)


def large(lab: Lab) -> None:
    """Large populations."""
    rows, sizes = [], lab.pick((100, 1000), (10_000, 100_000))
    for name in lab.pick(_LINEAR[:1], _LINEAR):
        small, big = (
            lab.solve("g07", name, {"size": size}, seeds=2, max_evals=20 * sizes[1]) for size in sizes
        )
        time = _nanoseconds(big) / _nanoseconds(small)
        memory = big["working"] / sizes[1] / (max(small["working"], 1) / sizes[0])
        rows.append([name, sizes[0], f"{_nanoseconds(small):,.0f}", *_megabytes(small), "", ""])
        rows.append(
            [name, sizes[1], f"{_nanoseconds(big):,.0f}", *_megabytes(big), f"{time:.2f}x", f"{memory:.2f}x"]
        )
    header = ["Population", "Members", "ns an evaluation", "Peak MB", "Working MB"]
    note = f"g07, 2 seeds, {20 * sizes[1]:,} evaluations each. {_MEMORY}"
    table("Large populations", [*header, "Time an evaluation", "Memory a member"], rows, note)

    rows, size = [], lab.pick(64, 4096)
    for method in lab.pick(["em"], ["em", "fish"]):
        record = lab.solve("g07", method, {"population_size": size}, max_evals=3 * size)
        rows.append([method, size, f"{_nanoseconds(record):,.0f}", *_megabytes(record)])
    note = f"g07, 30 seeds, {3 * size:,} evaluations each."
    table("Large populations with pairwise work", ["Method", *header[1:]], rows, note)


def float32(lab: Lab) -> None:
    """The success of "auto" on the g suite in float32."""
    problems, seeds = lab.pick(["g07"], solvable()), lab.pick(2, 10, RUNS)

    def counts(problem: str) -> list[int]:
        record, case = lab.measure("answers", x64=False, problem=problem, seeds=seeds), cases()[problem]
        x, feasible = np.array(record["x"]), np.array(record["feasible"])
        values = [case.values(point) for point in x]
        near = np.array([fun - case.best <= 1e-3 * max(1, abs(case.best)) for fun, _, _ in values])
        holds = np.array([np.concatenate([ineq, np.abs(eq)]).max() <= 1e-3 for _, ineq, eq in values])
        return [int(mask.sum()) for mask in (feasible, feasible & near, holds & near)]

    # Nothing here is timed, so the problems may compile side by side.
    with ThreadPoolExecutor(cores() if lab.machine()["backend"] == "cpu" else 1) as pool:
        found = dict(zip(problems, pool.map(counts, problems), strict=True))
    rows = [[problem, *row] for problem, row in found.items() if min(row) < seeds]
    rows.append(
        [f"all {len(found)}", *(f"{share:.1%}" for share in np.mean([*found.values()], axis=0) / seeds)]
    )
    note = (
        f"{seeds} seeds at the default tolerances. float32 cannot resolve the usual rule, so a run is "
        "solved if it reports a feasible point within 1e-3 x max(1, |f*|) of the best known value. The last "
        "column asks instead that the constraints hold to 1e-3 in float64. Only misses are listed."
    )
    table('"auto" in float32', ["Problem", "Feasible", "Solved", "Rechecked in float64"], rows, note)
    shares = 100 * np.mean([*found.values()], axis=0) / seeds
    labels = ["feasible", "solved", "rechecked in float64"]
    bars(lab.picture("float32"), "runs, %", labels, {"float32": shares.tolist()}, log=False)

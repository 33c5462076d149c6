"""The sections that set jaxal beside its peers."""

import functools
import statistics
from typing import NamedTuple

from matplotlib.figure import Figure

from experiments._bars import bars
from experiments._study import table
from experiments.bench import _costly, _fronts, _strategies
from experiments.bench._cases import EQ_TOL, INEQ_TOL, RULE, cases, solvable
from experiments.bench._lab import RUNS, Lab
from experiments.bench._measures import Record
from experiments.bench._peers import MEMBERS
from jaxal import problems as catalogue


class Peer(NamedTuple):
    """A function of `_peers`, and the runs and evaluations that it gets unless the benchmark is full."""

    function: str
    setup: str
    seeds: int
    budget: int = 0
    options: Record | None = None


AUTO, DIFFERENCES, EXACT = 'jaxal "auto"', "SciPy SLSQP, differences", "SciPy SLSQP, exact Jacobians"
PEERS = {
    DIFFERENCES: Peer("slsqp", "20 starts; NumPy model, one set of forward differences for all outputs", 4),
    EXACT: Peer("slsqp", "20 starts; model and Jacobians compiled by JAX", 4, options={"exact": True}),
    "SciPy differential evolution": Peer(
        "scipy_evolution", "vectorised, compiled model, no polish", 2, 100_000
    ),
    "pygmo": Peer("pygmo_evolution", "sade under a fixed penalty; its own C++ model", 6, 500_000),
    "nlopt ISRES": Peer("isres", "NumPy model", 2, 100_000),
    "pymoo": Peer("pymoo_evolution", "DE; vectorised, compiled model", 2, 30_000),
    "evosax": Peer("evosax", "DE in scan and vmap, feasible points first, Philox keys", 4, 50_000),
}
_SCALED = (
    "Times are for 30 runs on all cores; those of a solver with fewer runs are scaled to 30 and marked *."
)


def _budget(lab: Lab, solver: str) -> int:
    return PEERS[solver].budget and lab.pick(1000, PEERS[solver].budget, 500_000)


def _record(lab: Lab, solver: str, problem: str) -> Record:
    if solver == AUTO:
        record = lab.solve(problem, "auto", max_evals=500_000, eq_tol=EQ_TOL, ineq_tol=INEQ_TOL)
    else:
        peer = PEERS[solver]
        seeds = lab.pick(2, peer.seeds, RUNS)
        record = lab.peer(peer.function, problem, _budget(lab, solver), seeds, **peer.options or {})
    return record | {"solved": sum(map(cases()[problem].solved, record["x"])), "runs": len(record["x"])}


def _seconds(value: float, runs: int = RUNS) -> str:
    return f"{value:,.0f}" + "*" * (runs < RUNS) if value >= 100 else f"{value:.3g}" + "*" * (runs < RUNS)


def _starts(lab: Lab) -> dict[str, dict[str, Record]]:
    problems = lab.pick(["g07"], solvable())
    return {p: {solver: _record(lab, solver, p) for solver in (AUTO, DIFFERENCES, EXACT)} for p in problems}


def slsqp(lab: Lab) -> None:
    """The default method against SLSQP from 20 starts, problem by problem."""
    rows, found = [], _starts(lab)
    for problem, records in found.items():
        row = [problem]
        for solver, record in records.items():
            row += [f"{record['solved']}/{record['runs']}", _seconds(record["warm"], record["runs"])]
            row += [f"{record['warm'] / records[AUTO]['warm']:.1f}x"] * (solver != AUTO)
        rows.append(row)
    shares = [_success([records[s] for records in found.values()]) for s in (AUTO, DIFFERENCES, EXACT)]
    means = [
        statistics.geometric_mean(each[s]["warm"] for each in found.values())
        for s in (AUTO, DIFFERENCES, EXACT)
    ]
    row = ["all; geometric mean", f"{shares[0]:.1%}", _seconds(means[0])]
    for share, mean in zip(shares[1:], means[1:], strict=True):
        row += [f"{share:.1%}", _seconds(mean), f"{mean / means[0]:.1f}x"]
    header = ["Problem", "jaxal solved", "Warm s"]
    header += ["SLSQP, differences", "Warm s", "Ratio", "SLSQP, exact", "Warm s", "Ratio"]
    table('"auto" against SLSQP from 20 starts', header, [*rows, row], f"{RULE} {_SCALED}")
    series = {solver: [each[solver]["warm"] for each in found.values()] for solver in (AUTO, DIFFERENCES)}
    bars(lab.picture("slsqp"), "warm seconds for 30 runs", list(found), series)


def _success(records: list[Record]) -> float:
    return statistics.mean(record["solved"] / record["runs"] for record in records)


def peers(lab: Lab) -> None:
    """Every solver on the same problems, as a table and a picture."""
    problems = lab.pick(["g07"], solvable()[::3], solvable())
    rows, points = [], {}
    for solver in (AUTO, *PEERS):
        records = [_record(lab, solver, problem) for problem in problems]
        cold, warm = (statistics.geometric_mean(r[kind] for r in records) for kind in ("cold", "warm"))
        runs, success = records[0]["runs"], _success(records)
        setup, budget = (
            ("defaults", 500_000) if solver == AUTO else (PEERS[solver].setup, _budget(lab, solver))
        )
        times = [_seconds(cold, runs), _seconds(warm, runs)]
        memory = round(max(record["peak"] for record in records) / 1e6)
        rows.append([solver, setup, runs, budget or "-", f"{success:.0%}", *times, memory])
        points[solver + " *" * (runs < RUNS) + f" ({budget:,})" * bool(budget)] = (cold, warm, success)
    header = ["Solver", "Set-up", "Runs a problem", "Budget", "Solved", "Cold s", "Warm s", "Peak MB"]
    note = (
        f"On {', '.join(problems)}. {RULE} {_SCALED} They are geometric means. Cold runs from "
        "the start of a process, with imports and compiling. Memory is summed over a solver's processes. "
        "A smaller budget lowers a peer's time and may lower its success; `--full` gives each 500,000."
    )
    table("All solvers", header, rows, note)
    path = lab.picture("bench")
    _picture(points, len(problems)).savefig(path, dpi=90)
    print(f"![Success against time]({path.name})\n")


def _picture(points: dict[str, tuple[float, float, float]], problems: int) -> Figure:
    figure = Figure(figsize=(10, 4.5), layout="constrained")
    ax = figure.subplots()
    for (label, (cold, warm, success)), marker in zip(points.items(), "osD^vPXp", strict=True):
        (dot,) = ax.plot(warm, 100 * success, marker, markersize=9, label=label)
        ax.plot([warm, cold], [100 * success] * 2, "-|", color=dot.get_color(), linewidth=1, markevery=[1])
    ax.set(
        xscale="log", ylim=(-4, 104), ylabel="runs solved, %", title=f"On {problems} of the CEC 2006 problems"
    )
    ax.set_xlabel("seconds for 30 runs: warm (marker) and cold (bar)")
    ax.grid(alpha=0.3)
    figure.legend(
        loc="outside right center", frameon=False, title="solver (budget); * time scaled to 30 runs"
    )
    return figure


def genetic(lab: Lab) -> None:
    """The evaluations a second of hgpsal's genetic algorithm, beside those of evosax's."""
    budget = lab.pick(2000, 50_000)
    ours = lab.solve("g07", "hgpsal", {"population_size": MEMBERS, "local": None}, max_evals=budget)
    rates = {"jaxal": ours["nfev"] / ours["warm"]}
    generators = lab.pick({"Philox": "philox4x32"}, {"default": "threefry2x32", "Philox": "philox4x32"})
    for keys, generator in generators.items():
        peer = lab.peer("evosax", "g07", budget, RUNS, genetic=True, generator=generator)
        rates[f"evosax's SimpleGA, {keys} keys"] = RUNS * budget / peer["warm"]
    rows = [[name, f"{rate / 1e6:.3g}"] for name, rate in rates.items()]
    note = f"g07, {RUNS} seeds of {MEMBERS} members and {budget:,} evaluations."
    table("A genetic algorithm alone", ["Solver", "Million evaluations a second"], rows, note)


def cmaes(lab: Lab) -> None:
    """The evaluations a second of CMA-ES, beside those of evosax's."""
    rows = []
    for members, generations in lab.pick([(100, 5)], [(1000, 200), (100_000, 10)]):
        for x64 in lab.pick([True], [True, False]):
            rate = functools.partial(
                lab.measure, "strategy", members=members, generations=generations, x64=x64
            )
            ours = rate(solver="ours")["rate"]
            theirs = max(rate(solver="theirs", generator=g)["rate"] for g in ("threefry2x32", "philox4x32"))
            figures = f"{ours / 1e6:.3g}", f"{theirs / 1e6:.3g}", f"{ours / theirs:.1f}x"
            rows.append([f"{members:,}", "float64" if x64 else "float32", *figures])
    header = ["Members", "Precision", "jaxal", "evosax", "Faster by"]
    note = (
        f"Million evaluations a second of one run on Rosenbrock's function of {_strategies.VARIABLES} "
        "variables. evosax has the faster of JAX's default keys and Philox's."
    )
    table("CMA-ES", header, rows, note)


def control(lab: Lab) -> None:
    """The method "local" beside Ipopt, and in a batch beside SLSQP."""
    rows, records = [], {}
    for knots in lab.pick([20], [40, 400, 4000]):
        record = records[f"{5 * knots:,} variables"] = lab.measure(
            "control", comparison="sparse_control", size=knots
        )
        times = (f"{record[name]:.3g}" for name in ("first", "ours", "theirs"))
        ratio, difference = record["ours"] / record["theirs"], abs(record["fun"] / record["their_fun"] - 1)
        rows.append([f"{5 * knots:,}", *times, f"{ratio:.2f}x", f"{difference:.0e}"])
    header = ["Variables", "First call s", "Warm s", "Ipopt s", "Time against Ipopt", "Objectives differ by"]
    note = (
        "A crane's move by collocation, from one first guess. Ipopt is CasADi's, with exact sparse Hessians."
    )
    table('"local" against Ipopt', header, rows, note)
    names = {"jaxal, first call": "first", "jaxal, warm": "ours", "Ipopt": "theirs"}
    series = {title: [record[name] for record in records.values()] for title, name in names.items()}
    bars(lab.picture("control"), "seconds for one solve", list(records), series)

    count = lab.pick(4, 256)
    record = lab.measure("control", comparison="batched_control", size=count)
    times = (f"{record[name]:.3g}" for name in ("sweep", "vmap", "theirs"))
    row = [count, *times, f"{record['theirs'] / record['sweep']:.1f}x", f"{record['difference']:.0e}"]
    note = "Predictive control of the crane, 20 variables. SLSQP runs in a loop, on compiled derivatives."
    header = ["States", "Sweep, warm s", "One vmap s", "SLSQP s", "The sweep's lead", "Objectives differ by"]
    table('"local" in a batch against SLSQP', header, [row], note)


def costly(lab: Lab) -> None:
    """Black boxes on a small budget, and on none."""
    problems, rows, shares = lab.pick(["g11"], _costly.PROBLEMS), [], {}
    # COBYQA's own arithmetic is slow, so it makes few runs.
    settings = ("SLSQP", True, 10), ("COBYQA", True, 1), ("jaxal", True, 10), ("jaxal", False, 5)
    for solver, limited, usual in settings:
        runs = lab.pick(1, usual, RUNS)
        records = [
            lab.measure("costly", solver=solver, problem=p, seeds=runs, limited=limited) for p in problems
        ]
        solved, calls = (
            [each for record in records for each in record[name]] for name in ("solved", "calls")
        )
        budget, typical = f"{_costly.CALLS} (n + 1)" if limited else "none", statistics.geometric_mean(calls)
        rows.append([solver, budget, len(solved), f"{statistics.mean(solved):.0%}", f"{typical:.0f} (n + 1)"])
        shares[f"{solver}, {typical:.0f} (n + 1) calls"] = 100 * statistics.mean(solved)
    header = ["Solver", "Budget", "Runs", "Solved", "Calls, geometric mean"]
    table("Costly black boxes", header, rows, f"On {', '.join(problems)}. {_costly.RULE}")
    bars(lab.picture("costly"), "runs solved, %", list(shares), {"solved": list(shares.values())}, log=False)


def fronts(lab: Lab) -> None:
    """Pareto fronts beside NSGA-II: by default, and on its budget and a tenth of that."""
    budget = lab.pick(2000, _fronts.EVALUATIONS)
    budgets, rows = [budget, budget // 10], []
    for name in lab.pick(["tnk"], catalogue.names("fronts")):
        ours = lab.measure(
            "fronts", solver="jaxal", problem=name, budgets=[None, *budgets], seeds=lab.pick(1, 5)
        )
        theirs = lab.measure("fronts", solver="pymoo", problem=name, budgets=budgets, seeds=lab.pick(1, 1, 5))
        (volume, evaluations, seconds), *limited = ours["means"]
        volumes = [f"{each[0]:.4f}" for pair in zip(limited, theirs["means"], strict=True) for each in pair]
        times = [f"{each:.2f}" for each in (seconds, ours["first"], theirs["means"][0][2])]
        rows.append([name, f"{volume:.4f}", f"{evaluations:,.0f}", *volumes, *times])
    equal = [f"{solver}, {count:,}" for count in budgets for solver in ("jaxal", "NSGA-II")]
    header = ["Problem", "jaxal", "Its evaluations", *equal, "jaxal, s", "First call, s", "NSGA-II, s"]
    table("Pareto fronts", header, rows, _fronts.RULE)

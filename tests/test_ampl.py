"""The solver protocol, with Pyomo as the caller, and the MINLPLib study."""

import dataclasses
import json
import os
import subprocess
import sys
import sysconfig

import jax
import numpy as np
import pyomo.environ as pyo
import pytest
from nl_files import text
from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file
from pyomo.opt import ReaderFactory
from sweeps import slow_but

import jaxal
from jaxal._ampl import solver
from jaxal._cli import jax_config, main

# x0 + x1 over a box, with x0 x1 >= 1.
HYPERBOLA = text(
    "C0, o2, v0, v1, O0 0, o0, v0, v1, r, 2 1., b, 0 0. 4., 0 0. 4.",
    variables=2,
    constraints=1,
    nonlinear="2 2 2",
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jax_config, "configure", lambda: None)
    monkeypatch.delenv("jaxal_options", raising=False)
    (tmp_path / "stub.nl").write_text(HYPERBOLA)
    return tmp_path


@pytest.fixture
def from_pyomo(monkeypatch):
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    monkeypatch.setenv("JAX_ENABLE_COMPILATION_CACHE", "false")
    monkeypatch.setenv("XDG_CACHE_HOME", ".")
    return pyo.SolverFactory("asl:jaxal")


@pytest.mark.slow
def test_pyomo_gets_the_point_and_the_duals(from_pyomo):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), initialize={0: 7})
    m.n = pyo.Var(domain=pyo.NonNegativeIntegers)
    m.profit = pyo.Objective(expr=-sum(x**2 for x in m.x.values()) - (m.n - 2.4) ** 2, sense=pyo.maximize)
    m.rows = pyo.ConstraintList()
    for row in (m.x[0] >= 1, m.x[1] <= -2, m.x[2] == 3, (4, m.x[3], 5), (-6, m.x[4], -5), m.x[0] + m.n <= 8):
        m.rows.add(row)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = from_pyomo.solve(m, options={"seeds": 2})
    assert pyo.check_optimal_termination(results)
    assert [m.n.value, *(x.value for x in m.x.values())] == pytest.approx([2, 1, -2, 3, 4, -5], abs=1e-5)
    # The optimum holds -b^2 for each active bound b.
    assert [m.dual[row] for row in m.rows.values()] == pytest.approx([-2, 4, -6, -8, 10, 0], abs=1e-3)


def test_pyomo_tells_a_spent_budget_from_an_infeasible_model(from_pyomo):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(-9, 9))
    m.cost = pyo.Objective(expr=m.x[0])
    m.circle = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 == 1)
    options = {"method": "hgpsal", "local": None, "seeds": 1, "max_evals": 60}
    results = from_pyomo.solve(m, options=options, load_solutions=False)
    assert (results.solver.id, results.solver.termination_condition) == (470, "maxIterations")


@pytest.mark.parametrize(
    ("option", "code"),
    slow_but([("seeds=1", 200), ("max_evals=101", 470), ("max_rounds=1", 471)], ("seeds=1", 200)),
)
def test_the_code_says_what_ended_a_run_without_a_feasible_point(folder, option, code):
    (folder / "stub.nl").write_text(HYPERBOLA.replace("\n2 1.\n", "\n0 2. 1.\n"))  # 2 <= x0 x1 <= 1
    assert main(["stub", "-AMPL", "seeds=1", option]) == 0
    assert ReaderFactory("sol")("stub.sol").solver.id == code


@pytest.mark.parametrize(
    ("segments", "discrete", "fault"),
    [
        ("r, 3, b, 0 2. 1.", "0 0", "no number lies between the bounds of x[0], 2.0 and 1.0"),
        ("r, 3, b, 0 0.2 0.8", "0 1", "no integer"),
        ("r, 3, b, 2 2.", "1 0", "no integer"),
        ("r, 3, b, 2 inf", "0 0", "x[0], inf and inf"),
        ("r, 1 -inf, b, 3", "0 0", "c[0], -inf and -inf"),
    ],
)
def test_bounds_that_hold_no_value_are_infeasible(folder, segments, discrete, fault):
    (folder / "stub.nl").write_text(
        text(f"C0, v0, O0 0, v0, {segments}", 1, constraints=1, discrete=discrete)
    )
    assert main(["stub", "-AMPL"]) == 0
    results = ReaderFactory("sol")("stub.sol")
    assert (results.solver.id, results.solver.termination_condition) == (200, "infeasible")
    assert fault in results.solver.message
    with pytest.raises(ValueError, match=r"stub\.nl, no \w+ lies between"):
        jaxal.Problem.from_nl("stub.nl")


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    stub = tmp_path_factory.mktemp("ampl") / "stub"
    stub.with_suffix(".nl").write_text(HYPERBOLA)
    results = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solver, "solve", lambda *a, **k: results.append(jaxal.solve(*a, **k)) or results[0])
        solver.answer(str(stub), {"seeds": 1})
    return results[0], stub.with_suffix(".sol")


def test_a_minimum_and_its_dual(solved):
    _, _, *lines = solved[1].read_text().splitlines()
    assert lines[:10] == ["", "Options", "3", "1", "1", "0", "1", "1", "2", "2"]
    # The optimum is 2 sqrt(b).
    assert list(map(float, lines[10:13])) == pytest.approx([1, 1, 1], abs=1e-3)
    assert lines[13:] == ["objno 0 0"]


@pytest.mark.parametrize(
    ("status", "feasible", "code", "condition"),
    [
        ("TARGET_REACHED", True, 1, "optimal"),
        ("INFEASIBLE", False, 200, "infeasible"),
        ("UNBOUNDED", True, 300, "unbounded"),
        ("MAX_EVALS", True, 400, "maxIterations"),
        ("TIME_LIMIT", False, 472, "maxIterations"),
        ("NOT_FINITE", False, 500, "internalSolverError"),
    ],
)
def test_result_codes_as_pyomo_reads_them(solved, monkeypatch, status, feasible, code, condition):
    unknown = solved[0].multipliers._replace(ineq=np.array([np.nan]))
    changes = {"_status": np.int32(jaxal.Status[status]), "feasible": feasible, "multipliers": unknown}
    monkeypatch.setattr(solver, "solve", lambda *_: dataclasses.replace(solved[0], **changes))
    assert main(["stub.nl", "-AMPL"]) == 0
    results = ReaderFactory("sol")("stub.sol", suffixes=["dual"])
    assert (results.solver.id, results.solver.termination_condition) == (code, condition)
    assert not any(solution.constraint for solution in results.solution)


def test_both_of_pyomos_readers_take_a_file_with_vbtol(solved, folder, monkeypatch):
    monkeypatch.setattr(solver, "solve", lambda *_: solved[0])
    (folder / "stub.nl").write_text(HYPERBOLA.replace("g3 1 1 0", "g3 1 3 0 1e-06"))
    assert main(["stub", "-AMPL"]) == 0
    with (folder / "stub.sol").open() as file:
        found = parse_asl_sol_file(file)
    assert (found.ampl_options, found.primals) == ([1, 3, 0, 1e-6], solved[0].x.tolist())
    assert ReaderFactory("sol")("stub.sol").solution(0).variable["v1"]["Value"] == solved[0].x[1]


def test_options_of_the_call_override_those_of_the_environment(solved, monkeypatch):
    calls = []
    monkeypatch.setattr(
        solver, "solve", lambda _, *method, **more: calls.append((*method, more)) or solved[0]
    )
    monkeypatch.setenv("jaxal_options", 'method="hgpsal" seeds 4  time_limit = 2.5 population_size=20')
    assert main(["stub", "-AMPL", "seeds=3,5", "target=-1e3", "local=None"]) == 0
    method = jaxal.methods.hgpsal(population_size=20, local=None)
    assert calls == [(method, {"seeds": [3, 5], "time_limit": 2.5, "target": -1000})]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("stub -AMPL timelimit=3", "unknown option 'timelimit'; did you mean 'time_limit'?"),
        ("stub -AMPL seeds method=em", "option seeds: give a count"),
        ("stub -AMPL time_limit=soon", "time_limit"),
        ("stub -AMPL method=annealing", "unknown method 'annealing'"),
        ("stub -AMPL method=ipopt", "ipopt is a local search"),
        ("other -AMPL", "other.nl: No such file"),
        ("-AMPL", "give the model's file"),
        ("stub.nl", "jaxal solve stub.nl"),
        ("solve stub.nl --args data", "stub.nl holds its own data"),
        ("solve stub.nl --output stub.nl", "would overwrite stub.nl"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_no_file(folder, capsys, words, message):
    assert main(words.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in folder.iterdir()] == ["stub.nl"]


def test_the_version_is_where_pyomo_looks_and_needs_no_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jaxal", "-v"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout == f"jaxal {jaxal.__version__}, JAX {jax.__version__}\n"
    assert not {"jax", "numpy"} & set(done.stderr.split())


def test_the_command_takes_a_file_and_its_names(folder, capsys):
    (folder / "stub.col").write_text("width\nheight\n")
    (folder / "stub.row").write_text("area\ncost\n")
    assert (
        main(["solve", "stub.nl", "--method", "hgpsal", "--seeds", "1", "--json", "--output", "runs.csv"])
        == 0
    )
    record = json.loads(capsys.readouterr().out)
    assert (record["problem"], list(record["ineq"])) == ("stub", ["area"])
    assert record["fun"] == pytest.approx(2, abs=1e-2)
    assert "width,height" in (folder / "runs.csv").read_text()

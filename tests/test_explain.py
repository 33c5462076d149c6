"""The plan: what `explain` says, and that what the user gives is kept."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxal
from jaxal import Problem, Status, explain
from jaxal._cli import main
from jaxal._prepare import prepare
from jaxal.local import SQP, InteriorPoint, NelderMead
from jaxal.methods import auto, ied, local
from jaxal.population import DifferentialEvolution


def squares(x):
    return jnp.sum(x**2)


def neighbours(x):
    return x[1:] ** 2 - x[:-1]


def box(size=2, objective=squares, **more):
    return Problem(objective, **{"lower": np.full(size, -3.0), "upper": 3} | more)


LARGE = box(160, ineq=neighbours)


@pytest.mark.parametrize(
    ("problem", "options", "choices"),
    [
        (box(), {}, {"opening": "random points", "search": "SQP", "check": "KKT conditions"}),
        (box(), {"x0": [1, 1], "key": 0, "time_limit": 1}, {"opening": "a search from x0"}),
        (box(), {"devices": 1}, {"search": "32 Newton searches in step"}),
        (box(), {"method": "hgpsal"}, {"search": "HookeJeeves", "derivatives": "none", "check": "none"}),
        (box(integer=True), {}, {"branching": "branch and bound"}),
        (box(objective=lambda x: jnp.abs(x).sum()), {}, {"finisher": "InteriorPoint", "check": "none"}),
        (box(lower=[1e-12, 1]), {}, {"logarithms": "1 of 2 variables", "check": "KKT conditions"}),
        (box(traceable=False), {}, {"opening": "trust regions on surrogates", "platform": "the host"}),
        (LARGE, {}, {"derivatives": "reverse-mode sparse Jacobians, sparse Hessians"}),
    ],
)
def test_the_plan_follows_the_facts(problem, options, choices):
    plan = explain(problem, **options)
    assert {name: getattr(plan, name).choice for name in choices} == choices
    for line, (name, decision) in zip(str(plan).splitlines()[1:], vars(plan).items(), strict=True):
        assert line.split() == f"{name} {decision.choice} {decision.reason}".split()


def test_explaining_compiles_nothing_and_calls_no_black_box(caplog):
    problems = box(3, upper=np.inf, ineq=lambda x: x.sum() - 1), box(objective=pytest.fail, traceable=False)
    with jax.log_compiles():
        assert [explain(problem).search.choice for problem in problems] == ["SQP", "SQP"]
    assert not [record for record in caplog.records if "ompil" in record.getMessage()]


def test_a_wrong_option_is_named():
    with pytest.raises(TypeError, match="max_evals"):
        explain(box(), max_eval=3)


def test_the_command_prints_the_plan(capsys):
    assert main(["explain", "g07", "--set", "population_size=33", "--json"]) == 0
    assert "of 33," in json.loads(capsys.readouterr().out)["population"]["choice"]


@pytest.mark.parametrize(
    ("method", "generations"),
    [
        (auto(), 20),
        (auto(max_generations=100), 100),
        (auto(max_generations=100).replace(population_size=30), 100),
        (auto(population=DifferentialEvolution(max_generations=100)), 100),
        (auto(population=DifferentialEvolution(size=30)), 20),
    ],
)
def test_a_value_that_equals_the_default_is_given_all_the_same(method, generations):
    assert f"up to {generations} generations" in explain(LARGE, method).population.choice


def test_given_values_reach_another_search_and_share_its_compilation():
    usual, job = (prepare(LARGE, method) for method in (auto(), auto(max_iterations=150, extra_patience=7)))
    assert (job.method.local.max_iterations, job.method.outer.extra_patience) == (150, 7)
    assert job.plan == usual.plan
    assert prepare(box(), auto(local=SQP())).plan == prepare(box()).plan


def test_a_search_that_is_given_is_the_one_that_runs():
    assert explain(LARGE, auto(local=SQP())).search == ("SQP", "as given")
    assert explain(box(), auto(local=SQP()), devices=1).search.choice == "SQP"
    assert explain(box(integer=True), local(local=InteriorPoint())).search.choice == "InteriorPoint"
    assert explain(LARGE, ied()).search.choice == "HookeJeeves"
    assert explain(LARGE, ied(local=NelderMead())).search.choice == "NelderMead"
    through_jit = jax.tree.map(lambda leaf: leaf, auto(local=SQP()))
    assert explain(LARGE, through_jit).search.choice == "SQP"


@pytest.mark.slow
def test_a_wrong_derivative_stalls_with_logarithms_too():
    @jax.custom_jvp
    def bowl(x):
        return jnp.sum((x - 2) ** 2)

    bowl.defjvps(lambda change, _, x: jnp.sum(2 * (x - 1) * change))
    result = jaxal.solve(box(objective=bowl, lower=[0.1, 0.1], log=True), seeds=1)
    assert result.status == Status.STALLED
    assert str(result).splitlines()[-1] == (
        "Ran DifferentialEvolution, SQP (forward-mode Jacobians, BFGS), logarithms of 2 of 2 variables, "
        "a check of the KKT conditions, on the CPU."
    )


def test_a_black_box_takes_the_same_logarithms_when_its_bounds_are_traced():
    def rate(x):
        return (np.log10(x[0]) + 7) ** 2

    def solve(upper):
        problem = Problem(rate, lower=[1e-9], upper=upper, traceable=False)
        return jaxal.solve(problem, "local", seeds=2, max_evals=12).runs.x

    np.testing.assert_array_equal(jax.jit(solve)(1.0), solve(1.0))

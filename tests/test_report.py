import dataclasses
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxal
from jaxal._base.text import table
from jaxal._result import report


@pytest.fixture
def result():
    return jaxal.load(Path(__file__).parent / "data" / "result.npz")


def cells(text):
    """Each line's cells, under its first."""
    return {row[0]: row[1:] for line in text.splitlines() if (row := re.split(r"\s{2,}", line.strip()))}


def constrained(result, values, multipliers, equalities=0, dtype=np.float64, exact=False, fun=7000):
    values, multipliers, cut = np.array(values, dtype), np.array(multipliers, dtype), len(values) - equalities
    names, tolerance = (
        tuple(f"c{i}" for i in range(len(values))),
        dtype(1e-6 if dtype is np.float64 else 1e-4),
    )
    return dataclasses.replace(
        result,
        fun=np.array(fun, dtype),
        ineq=values[:cut],
        eq=values[cut:],
        multipliers=jaxal.parts.Multipliers(multipliers[:cut], multipliers[cut:]),
        _limits=result._limits._replace(eq_tol=tolerance, ineq_tol=tolerance),
        _labels=result._labels._replace(ineq=names[:cut], eq=names[cut:], exact_multipliers=exact),
    )


def states(result):
    return [constraint.state for constraint in result.constraints.values()]


def with_runs(result, fun, heights):
    runs = result.runs._replace(fun=np.array(fun), x=result.runs.x | {"height": result.x["height"] + heights})
    return dataclasses.replace(result, fun=runs.fun.min(), runs=runs)


def test_the_report_names_what_binds(result):
    text = str(result)
    assert text.startswith("can by auto: minimum 265.5404")
    assert result.message in text
    rows = cells(text)
    assert rows["radius"] == ["3.5", "on upper bound"]
    assert len(rows["height"]) == 1
    assert (rows["volume"][-1], rows["slim"][-1]) == ("active", "slack")


@pytest.mark.parametrize(
    ("maximize", "best", "worst", "agree"), [(False, "1", "3", "2/4"), (True, "3", "1", "1/4")]
)
def test_statistics_are_over_the_feasible_runs(result, maximize, best, worst, agree):
    runs = result.runs._replace(
        fun=np.array([1, 1.00001, 3, -9]), feasible=np.array([True, True, True, False])
    )
    labels = result._labels._replace(maximize=maximize)
    text = str(dataclasses.replace(result, fun=np.float64(best), runs=runs, _labels=labels))
    assert cells(text)[best][:5] == [worst, "1.66667", "1.2", "3/4", agree]
    assert ("maximum" in text) == maximize


def test_an_infeasible_answer_is_not_called_a_minimum(result):
    failed = dataclasses.replace(
        result,
        ineq=np.array([0.5, -1]),
        violation=np.array(0.5),
        feasible=np.array(False),
        runs=result.runs._replace(feasible=np.zeros(4, bool)),
        _status=np.array(jaxal.Status.INFEASIBLE),
    )
    assert re.match(r"can by auto: not feasible, .* violation 0\.5\nNo feasible point", str(failed))
    assert cells(str(failed))["volume"][-1] == "violated"
    assert "volume" not in str(dataclasses.replace(failed, fun=np.array(np.nan)))


def test_constraint_states(result):
    values, multipliers = (
        [1e-3, 1e-6, -1e-7, -0.5, -0.5, -1e-3, -2, -1e-3, 0],
        [0, 0, 0, 0, 1e-12, 0.01, 50, 0, 0],
    )
    expected = ["violated", "active", "active", "slack", "slack", "active", "slack", "violated", "active"]
    assert states(constrained(result, values, multipliers, 2)) == expected


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_states_hold_in_large_and_small_units(result, dtype):
    found = constrained(result, [-536, -5e-6, -2.9e-4], [2.7e-8, 2.7e-8, 0], dtype=dtype, exact=True, fun=40)
    assert states(found) == ["active", "active", "slack"]


def test_constraints_by_name(result):
    assert list(result.constraints) == ["volume", "slim"]
    assert result.constraints["volume"] == (result.ineq[0], pytest.approx(2 / 3.5), "active")
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 3), result).constraints["slim"]
    assert (list(batch.value), list(batch.state)) == ([result.ineq[1]] * 3, ["slack"] * 3)


def test_a_name_used_twice_keeps_both_constraints(result):
    both = constrained(result, [-1, -2, 0], [0, 0, 3], 1)
    both = dataclasses.replace(both, _labels=both._labels._replace(ineq=("a", "b"), eq=("a",)))
    assert {name: c.value for name, c in both.constraints.items()} == {"ineq.a": -1, "ineq.b": -2, "eq.a": 0}


@pytest.mark.parametrize(
    ("fun", "heights", "agree"),
    [
        ([1e-7, 1.00001e-7, 2e-7, 9e-7], [0, 1, 2, 3], 2),  # local optima, in small units
        ([1e-15, 1e-9, 1e-6, 1e-2], [0, 1e-5, 1e-3, 1e-3], 3),  # one zero, found more or less exactly
        ([1e-22, 1e-19, 1e-15, 1e-6], [0, 1, 2, 3], 3),  # several zeros
    ],
)
def test_agreement_does_not_depend_on_units(result, fun, heights, agree):
    assert with_runs(result, fun, np.array(heights)).summary().agree == agree


def test_float32_is_named_and_printed_to_its_digits(result):
    text = str(jax.tree.map(lambda a: a.astype(np.float32) if a.dtype == float else a, result))
    assert text.startswith("can by auto in float32: minimum 265.5404,")
    assert cells(text)["265.5404"][:2] == ["265.5404", "265.5404"]


def test_bound_states():
    x, lower, upper = np.array([[0, 1e-9, 1, 100, 5e-10], [0, 0, 0, 0, 0], [0, 1, 1, 1e9, 1e-9]])
    rows = cells(report.variables("abcde", x, lower, upper))
    assert [rows[name][1:] for name in "abcde"] == [["fixed"], ["on lower bound"], ["on upper bound"], [], []]


@pytest.mark.parametrize(("most", "few"), [(0, 0.5), (0.5, 0)])
def test_a_long_list_of_variables_shows_the_rarer_kind(most, few):
    x = np.where(np.arange(50) < 47, most, few)
    rows = cells(report.variables([f"v{i}" for i in range(50)], x, np.zeros(50), np.ones(50)))
    assert {"v47", "v48", "v49"} <= rows.keys()


def test_a_long_list_keeps_what_matters(result):
    text = report.constraints(
        constrained(result, [*[-1] * 500, *[0] * 30, 4], np.zeros(531)).constraints, 531
    )
    assert cells(text)["c530"][-1] == "violated"
    assert text.splitlines()[21:] == ["and 511 more: 11 active, 500 slack"]


def test_names_are_never_markup(result):
    labels = result._labels._replace(problem="[/bold]\x1b[2J", ineq=("[red]a[/red]", "two\nlines"))
    text = str(dataclasses.replace(result, _labels=labels))
    assert text.startswith(r"[/bold]\x1b[2J by auto")
    assert {"[red]a[/red]", r"two\nlines"} <= cells(text).keys()


def test_wide_characters_align():
    assert table([{"a": "高さ", "b": "1"}, {"a": "r", "b": "22"}], left="a") == "a      b\n高さ   1\nr     22"


def test_repr_is_short_and_never_fails(result):
    assert re.fullmatch(r"Result\(fun=265\.54\d+, feasible=True, status=CONVERGED, runs=4\)", repr(result))
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 3), result)
    assert str(batch) == "Result(batch=(3,), feasible=3/3)"
    with pytest.raises(ValueError, match="needs one result"):
        batch.summary()
    assert str(jax.tree.map(np.shape, result)) == "Result(fun=(), ...)"
    seen = []
    jax.eval_shape(lambda traced: seen.append(str(traced)), result)
    assert "Tracer" in seen[0]

"""Ordered sets and complementarity rows in `.nl` files."""

import itertools

import jax
import numpy as np
import pyomo.environ as pyo
import pytest
from nl_files import binary, text
from pyomo.mpec import Complementarity, complements
from test_ampl import from_pyomo  # noqa: F401

import jaxal
from jaxal._problem.nl import complementarity
from jaxal._problem.nl.model import NlModel


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.nl"


def violations(path, points):
    _, ineq, eq = jax.jit(jax.vmap(jaxal.Problem.from_nl(path).evaluate))(np.asarray(points, float))
    return np.hstack([ineq, abs(eq)]).max(axis=1)


ORDER = [3, 0, 4, 1, 2]  # a weight of 0, which AMPL leaves out, is that of variable 0
WEIGHTS = "3 -1.5, 4 0.5, 1 2., 2 7."


@pytest.mark.parametrize(
    ("suffixes", "number", "kind", "bounds"),
    [
        ("sosno ref", 3, 1, ["2 0."] * 5),
        ("sosno ref", -3, 2, ["2 0.", "1 0.", "0 0. 9.", "0 -9. 0.", "2 0."]),
        ("sos sosref", 24, 2, ["2 0."] * 5),
        ("sosno ref", 1, 1, ["3"] * 5),
        ("sosno ref", -1, 2, ["2 0."] * 4 + ["3"]),
    ],
)
def test_a_set_allows_only_neighbours_to_be_nonzero(path, suffixes, number, kind, bounds):
    numbering, ordering = suffixes.split()
    members = ", ".join(f"{i} {number}" for i in range(5))
    segments = f"S0 5 {numbering}, {members}, S4 4 {ordering}, {WEIGHTS}, S1 1 {numbering}, 9 1"
    file = text(f"{segments}, b, {', '.join(bounds)}", 5, objectives=0)
    path.write_bytes(binary(file) if kind == 2 else file.encode())
    problem = jaxal.Problem.from_nl(path)
    points = np.clip([*itertools.product([-2, 0, 2, 1e-4], repeat=5)], problem.lower, problem.upper)
    spans = np.array([np.ptp(np.flatnonzero(x[ORDER])) if x.any() else 0 for x in points])
    found = violations(path, points)
    assert np.all(found[spans < kind] == 0)
    assert np.all(found[(spans >= kind) & (abs(points) != 1e-4).all(axis=1)] > 0.5)
    assert np.all(found[spans >= kind] > 0)
    # The violation is in the members' units, however small they are.
    np.testing.assert_allclose(violations(path, 1e3 * points), 1e3 * found, rtol=1e-4)


def test_pyomos_sets_with_fractional_weights_and_their_names(path):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(3), bounds=(0, 1)), pyo.Var(range(2), bounds=(0, 1))
    m.line = pyo.SOSConstraint(var=m.x, weights={0: 0.5, 1: 0.25, 2: 0.75}, sos=2)
    m.idle = pyo.SOSConstraint(var=m.y, sos=2)
    m.cost = pyo.Objective(expr=sum(m.x.values()) + sum(m.y.values()))
    m.write(str(path), io_options={"symbolic_solver_labels": True})
    assert NlModel(path)(np.zeros(5))[1].names == ("sos2(x[1])",)
    points = [[1, 1, 0, 1, 1], [1, 0, 1, 1, 1], [0, 1, 1, 1, 1]]
    assert violations(path, points) == pytest.approx([0, 0, 0.5])


@pytest.mark.parametrize(
    ("sides", "bounds", "solutions"),
    [
        (1, "2 1.", {(1, 0), (1, 1), (2, 0), (3, 0)}),
        (1, "0 1. 3.", {(1, 0), (1, 1), (2, 0), (3, 0)}),  # the upper bound is only a bound
        (2, "0 1. 3.", {(1, 0), (2, 0), (3, 0), (3, -1)}),
        (3, "0 1. 3.", {(1, 0), (1, 1), (2, 0), (3, 0), (3, -1)}),
        (0, "3", {(1, 0), (2, 0), (3, 0)}),
        (3, "3", {(1, 0), (2, 0), (3, 0)}),
    ],
)
@pytest.mark.parametrize("most_in_small", [0, 50])
def test_a_row_complements_the_bounds_that_the_file_names(
    path, monkeypatch, most_in_small, sides, bounds, solutions
):
    monkeypatch.setattr(complementarity, "_MOST_IN_SMALL", most_in_small)
    path.write_text(
        text(f"C0, v1, r, 5 {sides} 1, b, {bounds}, 3", 2, constraints=1, objectives=0, complementarity=1)
    )
    points = [*itertools.product([1, 2, 3], [-1, 0, 1])]
    found, is_solution = violations(path, points), np.array([point in solutions for point in points])
    assert found[is_solution].max() < 1e-15 < 0.3 < found[~is_solution].min()


def test_a_large_models_row_is_in_the_units_of_its_variable(path, monkeypatch):
    # x0 in [0, 1e19] complements x1, where 2 x1 - 200 x0 = -600. So the body is 100 (x0 - 3).
    monkeypatch.setattr(complementarity, "_MOST_IN_SMALL", 0)
    rows = "C0, v1, C1, n0., J1 2, 0 -200., 1 2., r, 5 3 1, 4 -600."
    path.write_text(text(f"{rows}, b, 0 0. 1e19, 3", 2, constraints=2, objectives=0, nonzeros="2 0"))
    model = NlModel(path)
    found = [model(jax.numpy.array([x, 77.0]))[2].values[1] for x in (3.0, 3.001, 2.999)]
    assert found == pytest.approx([0, 1e-3, -1e-3], abs=1e-6)


def test_a_complementarity_has_a_dual_only_where_it_holds_its_row(path):
    rows = "C0, v2, C1, v3, C2, v0, r, 5 1 1, 5 1 2, 2 1."
    path.write_text(text(f"{rows}, b, 2 0., 2 0., 3, 3", 4, constraints=3, objectives=0))
    duals = NlModel(path).duals(np.array([1.0, 0, 0, 1]), np.array([7.0]), np.array([2.0, 3]))
    assert duals.tolist() == [-2, 0, 7]


def two_kinds():
    """Bard's bilevel problem, whose optimum is 17, beside two concave costs that must supply 5."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.price = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None)), pyo.Var(range(3))
    m.follower = pyo.Constraint(
        expr=2 * (m.y - 1) - 1.5 * m.x + m.price[0] - m.price[1] / 2 + m.price[2] == 0
    )
    slacks = [3 * m.x - m.y - 3, 4 - m.x + m.y / 2, 7 - m.x - m.y]
    m.limits = Complementarity(range(3), rule=lambda m, i: complements(slacks[i] >= 0, m.price[i] >= 0))
    m.power, m.cost, costs = pyo.Var(range(2), bounds=(0, 4)), pyo.Var(range(2)), [[0, 6, 7], [0, 4, 7]]
    m.curve = pyo.Piecewise(
        [0, 1],
        m.cost,
        m.power,
        pw_pts=[0, 2, 4],
        pw_constr_type="EQ",
        f_rule=lambda _, unit, power: costs[unit][power // 2],
    )
    m.demand = pyo.Constraint(expr=sum(m.power.values()) == 5)
    m.total = pyo.Objective(expr=(m.x - 5) ** 2 + (2 * m.y + 1) ** 2 + sum(m.cost.values()))
    return m


@pytest.mark.slow
def test_pyomo_gets_its_own_variables_and_duals(from_pyomo):  # noqa: F811
    m = two_kinds()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert pyo.check_optimal_termination(from_pyomo.solve(m, options={"seeds": 2}))
    assert [m.x(), m.y(), m.power[0](), m.power[1](), m.total()] == pytest.approx([1, 0, 4, 1, 26], abs=1e-6)
    assert m.dual[m.demand] == pytest.approx(2, abs=1e-4)

"""Fronts against closed forms. Most share one compiled model, whose `args` choose its shape."""

import csv
import itertools
import json
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxal
from jaxal import Problem, Status, problems
from jaxal._backends import batch, cpu
from jaxal._cli import jax_config, main
from jaxal._pareto import geometry, search
from jaxal._result import archive


def model(x, args):
    """Outside the unit circle, the front of (u, v) is a quarter of it, less a notch around the diagonal."""
    u, v = x["u"], x["v"]
    fun = {"u": args["units"][0] * u, "minus v": -args["units"][1] * (v + args["link"] * u)}
    ineq = {"circle": args["radius"] ** 2 - u**2 - v**2, "notch": args["notch"] ** 2 - (u - v) ** 2}
    return fun, ineq, x["w"] - u * v + args["bad"]


QUARTER = Problem.from_model(
    model,
    lower={"u": 0, "v": 0, "w": -np.inf},
    upper={"u": 1.5, "v": 1.5, "w": np.inf},
    maximize={"minus v": True},
    name="quarter",
)


def quarter(points=20, *, units=(1.0, 1.0), radius=1.0, notch=0.0, link=0.0, bad=0.0, **options):
    args = {"units": np.array(units), "radius": radius, "notch": notch, "link": link, "bad": bad}
    return jaxal.pareto(QUARTER, points, args=args, **options)


def steps(front):
    return np.hypot(np.diff(front.x["u"]), np.diff(front.x["v"]))


@pytest.fixture(scope="module")
def front():
    return quarter()


def test_a_concave_front_is_exact_and_even_with_its_ends(front):
    u, v, w = (front.x[name] for name in "uvw")
    assert (len(front), front.status, front.success) == (20, Status.CONVERGED, True)
    assert_allclose(np.hypot(u, v), 1, atol=1e-9)
    assert_allclose(w, u * v, atol=1e-9)
    assert_allclose([u[[0, -1]], v[[0, -1]]], [[0, 1], [1, 0]], atol=1e-6)
    assert_allclose(steps(front), np.pi / 2 / 19, rtol=0.15)
    assert list(front.fun) == list(front.objectives) == ["u", "minus v"]
    assert_array_equal([front.fun["u"], front.fun["minus v"]], [u, -v])
    assert (front.ineq <= 0).all()
    assert_allclose(front.ineq[:, 1], -((u - v) ** 2), atol=1e-12)


def test_each_point_has_its_trade_off_and_meets_the_kkt_conditions(front):
    u, v = front.x["u"], front.x["v"]
    assert_allclose(front.tradeoff("minus v", per="u")[1:-1], u[1:-1] / v[1:-1], rtol=1e-4)
    assert_allclose(front.tradeoff()[1:-1], v[1:-1] / u[1:-1], rtol=1e-4)
    (by_u, by_minus_v), circle = front.weights.T, front.multipliers.ineq[:, 0]
    assert_allclose(by_u[1:-1], (2 * circle * u)[1:-1], rtol=1e-4)  # at the ends a bound has a multiplier too
    assert_allclose(-by_minus_v[1:-1], (2 * circle * v)[1:-1], rtol=1e-4)
    assert_allclose(by_u - by_minus_v, 1, rtol=1e-6)
    with pytest.raises(ValueError, match="unknown objective 'w'"):
        front.tradeoff("w")


def test_a_broken_front_has_both_pieces_with_their_ends():
    front = quarter(30, notch=0.5)
    u, v = front.x["u"], front.x["v"]
    gap = steps(front).argmax()
    assert (len(front), gap) == (30, 14)
    assert_allclose((u - v)[[0, gap, gap + 1, -1]], [-1, -0.5, 0.5, 1], atol=1e-3)
    assert_allclose(np.delete(steps(front), gap), np.median(steps(front)), rtol=0.2)


def test_objectives_of_any_size_and_any_count_of_points_share_the_compilation(front, monkeypatch):
    monkeypatch.delattr(cpu, "Segment")
    scaled = quarter(33, units=(1e-6, 1e6))
    assert_allclose(np.hypot(scaled.x["u"], scaled.x["v"]), 1, atol=1e-9)
    assert_allclose(steps(scaled), np.pi / 2 / 32, rtol=0.15)
    assert_allclose(quarter(2).x["u"], [0, 1], atol=1e-6)


def test_a_key_sets_the_stream(front):
    assert_array_equal(quarter().x["u"], front.x["u"])
    assert quarter(key=jax.random.key(1)).nfev != front.nfev


def test_objectives_that_agree_have_a_front_of_one_point():
    front = quarter(link=2.0)
    assert (len(front), front.status) == (1, Status.CONVERGED)
    assert_allclose([front.x["u"], front.x["v"]], [[0], [1]], atol=1e-6)


def test_with_nothing_feasible_it_gives_the_least_violating_point():
    front = quarter(radius=3.0, max_evals=20_000)
    assert (len(front), front.status, front.feasible, front.success) == (1, Status.INFEASIBLE, False, False)
    assert_allclose(front.violation, [9 - 2 * 1.5**2], rtol=1e-3)
    assert "not feasible" in str(front)
    assert quarter(bad=np.nan, max_evals=2000).status == Status.NOT_FINITE


@pytest.mark.parametrize("budget", [20, 300, 3000])
def test_the_budget_is_kept(budget):
    front = quarter(max_evals=budget)
    assert front.nfev <= budget
    assert front.status == (Status.MAX_EVALS if front.feasible else Status.INFEASIBLE)


def test_no_time_still_gives_a_point():
    front = quarter(time_limit=0)
    assert (front.status, len(front) >= 1) == (Status.TIME_LIMIT, True)


def test_ctrl_c_returns_the_front_so_far(monkeypatch):
    monkeypatch.setattr(search.Search, "_spread_evenly", lambda _: signal.raise_signal(signal.SIGINT))
    front = quarter()
    assert (len(front), front.status, front.success) == (20, Status.INTERRUPTED, False)
    assert_allclose(np.hypot(front.x["u"], front.x["v"]), 1, atol=1e-6)


def test_the_bar_counts_points(capsys):
    quarter(progress=True)
    assert "20/20 points" in capsys.readouterr().err


def test_a_front_is_saved_whole(front, tmp_path):
    front.save(path := tmp_path / "front.npz")
    again = jaxal.load(path)
    assert (str(again), again.status, list(again.fun)) == (str(front), front.status, list(front.fun))
    for name in ("x", "fun", "ineq", "eq", "violation", "weights", "multipliers"):
        jax.tree.map(assert_array_equal, getattr(again, name), getattr(front, name))

    version, header, arrays = archive.read(path, "front")
    archive.write(path, "front", version + 1, header, arrays)
    with pytest.raises(ValueError, match="format version 2, but this jaxal reads up to 1"):
        jaxal.load(path)
    archive.write(path, "front", version, header, arrays | {"weights": arrays["weights"][1:]})
    with pytest.raises(ValueError, match="no usable front"):
        jaxal.load(path)


def test_csv_has_a_row_for_each_point(front, tmp_path):
    front.to_csv(path := tmp_path / "front.csv")
    header, *rows = csv.reader(path.read_text().splitlines())
    expected = "u,minus v,x.u,v,w,circle,notch,eq,violation,feasible,u per minus v,format_version"
    assert ",".join(header) == expected
    columns = dict(zip(header, zip(*rows, strict=True), strict=True))
    assert_array_equal(np.array(columns["v"], float), front.x["v"])
    assert_array_equal(np.array(columns["u per minus v"], float), front.tradeoff())


def test_plots_of_two_three_and_more_objectives(front):
    ax = jaxal.plot.front(front, ax=Figure().subplots())
    assert_array_equal(ax.lines[0].get_data(), list(front.fun.values()))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("u", "minus v (maximised)")

    def widened(count):
        labels = front._labels._replace(objectives=tuple("abcd"[:count]), maximize=(False, True) * 2)
        labels = labels._replace(maximize=labels.maximize[:count])
        return type(front)(**vars(front) | {"fun": np.tile(front.x["u"][:, None], count), "_labels": labels})

    assert jaxal.plot.front(widened(3), ax=Figure().add_subplot(projection="3d")).get_zlabel() == "c"
    lines = jaxal.plot.front(widened(4), ax=Figure().subplots()).lines
    assert_allclose(lines[0].get_ydata(), [0, 1, 0, 1])


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: jaxal.solve(Problem(lambda x: x, lower=[0, 0], upper=1)), TypeError, "jaxal.pareto"),
        (lambda: jaxal.solve(Problem(lambda x: {"a": x, "b": x}, x0=0.0)), TypeError, "jaxal.pareto"),
        (lambda: jaxal.solve(QUARTER), TypeError, "jaxal.pareto"),
        (lambda: jaxal.pareto(problems.get("g24")), TypeError, "two or more objectives.*jaxal.solve"),
        (lambda: jaxal.pareto(Problem(lambda x: x, x0=[0, 0], maximize=[True] * 3)), ValueError, r"fun\[1\]"),
        (lambda: jaxal.pareto(Problem(lambda x: x, x0=[0, 0], maximize=[1, -1])), ValueError, "not indices"),
        (lambda: jaxal.pareto(Problem(np.sin, x0=[0, 0])), TypeError, "traceable=False"),
        (lambda: jax.jit(quarter)(), TypeError, "outside jit"),
        (lambda: quarter(0), ValueError, "points must be"),
        (lambda: quarter(max_evals=5), ValueError, "at least 20"),
        (lambda: quarter(seeds=3), TypeError, "give key="),
    ],
)
def test_mistakes_are_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.slow
def test_the_command_traces_saves_and_shows_a_front(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jax_config, "configure", lambda: None)
    command = "pareto tnk --points 30 --key 1 --json --output front.npz --plot front.png"
    assert main(command.split()) == 0
    record, info = json.loads(capsys.readouterr().out), problems.info("tnk")
    assert_allclose([np.min(record["fun"], 0), np.max(record["fun"], 0)], [info.ideal, info.nadir], atol=1e-5)
    assert_allclose(record["ineq"]["ineq[0]"], 0, atol=1e-6)
    assert main(["show", "front.npz", "--output", "front.csv"]) == 0
    assert capsys.readouterr().out.startswith("tnk: a front of 30 points")
    assert len((tmp_path / "front.csv").read_text().splitlines()) == 31
    assert (tmp_path / "front.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_black_box_is_called_once_a_point_and_within_its_budget():
    called = []

    def objective(x):
        called.append(tuple(x))
        if x[1] > 0.9:
            raise ArithmeticError
        return [float(x @ x), float((x[0] - 1) ** 2 + x[1] ** 2)]

    problem = Problem(objective, ineq=lambda x: 0.25 - x[0], lower=[-1, -1], upper=[1, 1], traceable=False)
    front = jaxal.pareto(problem, 10, max_evals=1000, catch=ArithmeticError)
    good = [x for x in called if x[1] <= 0.9]
    assert front.nfev == len(called) <= 1000
    assert (len(front), len(set(good)), front.failed) == (10, len(good), len(called) - len(good))
    assert_allclose(front.x[[0, -1], 0], [0.25, 1], atol=1e-3)
    assert_allclose(front.x[:, 1], 0, atol=1e-3)


def test_links_are_the_chain_of_a_curve_and_the_edges_of_a_lattice():
    u = np.random.default_rng(0).permutation(np.r_[0:20, 60:70]) / 70
    pairs = geometry.links(np.column_stack([u, (1 - u) ** 4]))
    place = np.argsort(np.argsort(u))
    assert sorted(place[pairs].tolist()) == sorted([i + a, i + 1 - a] for i in range(29) for a in (0, 1))
    lattice = np.array([p for p in itertools.product(range(5), repeat=3) if sum(p) == 4], float)
    first, second = lattice[geometry.links(lattice).T]
    assert_array_equal(np.abs(first - second).sum(axis=1), [2] * 60)


def test_an_even_choice_shares_the_points_among_pieces_by_their_length():
    u = np.r_[np.linspace(0, 0.2, 401), np.linspace(0.6, 1, 801)]
    chosen = np.sort(u[geometry.spread(np.column_stack([u, 1 - u]), 14, None)])
    assert_allclose(chosen, np.r_[np.linspace(0, 0.2, 5), np.linspace(0.6, 1, 9)], atol=0.006)


@pytest.mark.slow
def test_the_whole_front_of_a_knapsack_matches_enumeration():
    value, risk, weight = np.random.default_rng(0).integers(1, 30, (3, 10))
    box = {"lower": np.zeros(10), "upper": 1, "integer": True, "maximize": [True, False]}
    front = jaxal.pareto(Problem(lambda x: [x @ value, x @ risk], ineq=lambda x: x @ weight - 80, **box))
    every = {(x @ value, x @ risk) for x in itertools.product((0, 1), repeat=10) if x @ weight <= 80}
    best = [p for p in every if not any(q != p and q[0] >= p[0] and q[1] <= p[1] for q in every)]
    assert_array_equal(front.fun, sorted(best, reverse=True))


@pytest.mark.slow
def test_five_objectives_reach_every_corner_of_a_sphere():
    def sphere(x):
        angles, one = x[:4] * np.pi / 2, jnp.ones(1)
        radius = 1 + jnp.sum((x[4:] - 0.5) ** 2)
        return radius * jnp.r_[one, jnp.cumprod(jnp.cos(angles))] * jnp.r_[jnp.sin(angles), one]

    front = jaxal.pareto(Problem(sphere, lower=np.zeros(7), upper=1), 50)
    assert_allclose(np.linalg.norm(front.fun, axis=1), np.ones(50), atol=1e-6)
    assert_allclose(front.fun.max(axis=0), 1, atol=1e-6)
    assert np.sort(geometry.squared_distances(front.fun, front.fun))[:, 1].min() > 0.3**2


@pytest.mark.slow
def test_devices_take_every_wave_as_one_batch_of_one_program(monkeypatch):
    programs, build = set(), batch.program
    monkeypatch.setattr(batch, "program", lambda *given: programs.add(given) or build(*given))
    front = quarter(10, devices=1)
    assert_allclose(np.hypot(front.x["u"], front.x["v"]), np.ones(10), atol=1e-6)
    assert len(programs) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", problems.names("fronts"))
def test_the_catalogues_fronts_span_their_ideal_and_nadir(name):
    info, fun = problems.info(name), np.array(list(jaxal.pareto(problems.get(name)).objectives.values())).T
    scaled = (fun - np.array([info.ideal])) / np.subtract([info.nadir], [info.ideal])
    assert_allclose([scaled.min(axis=0), scaled.max(axis=0) - 1], 0, atol=1e-3)


@pytest.mark.parametrize("name", problems.names("fronts"))
def test_the_catalogues_fronts_have_pymoos_formulas(name):
    peers = pytest.importorskip("pymoo.problems", reason="pymoo is in the bench extra")
    theirs = peers.get_problem("truss2d" if name == "two_bar_truss" else name)
    problem = problems.get(name)
    x = np.random.default_rng(0).uniform(problem.lower, problem.upper, (200, problem.lower.size))
    fun, ineq, _ = jax.jit(jax.vmap(problem.evaluate))(x)
    their_fun, their_ineq = theirs.evaluate(x, return_values_of=["F", "G"])
    assert_allclose(fun, their_fun, rtol=1e-9)
    assert_array_equal(ineq <= 0, their_ineq <= 0)  # pymoo scales some of them

"""Reading `.nl` files: what they mean, how they are evaluated, and how bad ones are refused."""

import codecs
import math
import random
import re
import tracemalloc

import jax
import numpy as np
import pyomo.environ as pyo
import pytest
from nl_files import EVERYTHING, binary, objective, text

import jaxal
from jaxal._base.kernels import equations, is_plain
from jaxal._base.pytree import split
from jaxal._problem.closures import model_of
from jaxal._problem.nl import model

POINT = np.array([0.3, 2, 1, 1, -4])


@pytest.fixture
def read(tmp_path):
    def read(contents):
        (tmp_path / "model.nl").write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return jaxal.Problem.from_nl(tmp_path / "model.nl")

    return read


def rows(expressions):
    """A file of two variables with the constraint `expression <= 0` for each."""
    bodies = "".join(f"C{i}, {body.replace(' ', ',')}," for i, body in enumerate(expressions))
    segments = bodies + "r" + ", 1 0." * len(expressions) + ", b, 0 -9. 9., 0 -9. 9."
    return text(segments, 2, constraints=len(expressions), objectives=0)


def values(problem, x):
    return np.concatenate([np.ravel(part) for part in problem.evaluate(x)])


def names(problem):
    traced, _ = model_of(problem._functions, np.dtype(float), split(None, float)[1])
    return problem._functions.layout.names, traced.ineq_names, traced.eq_names


def program(problem):
    return list(equations(jax.make_jaxpr(problem.evaluate)(problem.lower).jaxpr))


FORMS = {
    "text": EVERYTHING,
    "binary": binary(EVERYTHING),
    "big-endian": binary(EVERYTHING, ">"),
    "CRLF": EVERYTHING.replace("\n", "\r\n"),
    "CR": EVERYTHING.replace("\n", "\r"),
    "no last line end": EVERYTHING.rstrip(),
    "comments": ("# first\n" + EVERYTHING.replace("\n", " # caf\xe9 \x85 1\n\n#\n")).encode("latin-1"),
    "mark": codecs.BOM_UTF8 + EVERYTHING.encode(),
    "UTF-16": EVERYTHING.encode("utf-16"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_segment_in_every_form(read, form):
    problem, d = read(FORMS[form]), 4.3
    with jax.disable_jit():  # so that the forms share their operations' compilations
        fun, ineq, eq = problem.evaluate(POINT)
    assert fun == pytest.approx(d**2 - 3 + 1)
    assert ineq.tolist() == pytest.approx([-1 - (math.sin(d) - 4), math.sin(d) - 4 - 2, 2.3 - 3, 1 - math.e])
    assert eq.tolist() == [0]
    assert (problem.name, problem.maximize) == ("model", True)
    assert problem.lower.tolist() == [-np.inf, 2, 0, 0, -np.inf]
    assert problem.upper.tolist() == [1, 2, np.inf, 1, np.inf]
    assert problem.x0.tolist() == [0.5, 0, 1, 0, 0]
    assert problem.integer.tolist() == [False, False, True, True, True]


def test_each_block_of_variables_ends_with_its_integers(read):
    segments = "O0 0, n0., b" + ", 0 0. 5." * 10
    problem = read(text(segments, 10, nonlinear="4 7 2", discrete="1 1 1 1 2"))
    assert problem.integer.astype(int).tolist() == [0, 1, 0, 1, 0, 1, 1, 0, 1, 1]
    assert problem.upper.tolist() == [5] * 8 + [1, 5]
    assert problem.x0 is None


A, B = 0.4, 1.7
UNARY = {
    13: math.floor,
    14: math.ceil,
    37: math.tanh,
    38: math.tan,
    39: math.sqrt,
    40: math.sinh,
    41: math.sin,
}
UNARY |= {42: math.log10, 43: math.log, 44: math.exp, 45: math.cosh, 46: math.cos, 47: math.atanh}
UNARY |= {49: math.atan, 50: math.asinh, 51: math.asin, 53: math.acos}
OPERATORS = {f"o{code} v0": function(A) for code, function in UNARY.items()} | {
    "o52 v1": math.acosh(B),
    "o15 o16 v0": A,
    "o77 v1": B * B,
    "o0 v0 v1": A + B,
    "o1 v0 v1": A - B,
    "o2 o2 n3. v0 o16 v1": -3 * A * B,
    "o2 o1 v0 v0 v1": 0,
    "o2 o0 n1. n2. v1": 3 * B,
    f"o39 o2 n0.1 o1 v1 n{B}": 0,
    "o3 v0 v1": A / B,
    "o4 o16 v1 v0": math.fmod(-B, A),
    "o55 o16 v1 v0": -4,
    "o5 v0 v1": A**B,
    "o5 v1 n0.": 1,
    "o5 v1 n1.": B,
    "o76 o16 v1 n3.": -(B**3),
    "o78 n2. v0": 2**A,
    "o6 v0 v1": 0,
    "o6 v1 v0": B - A,
    "o48 v0 o16 v1": math.atan2(A, -B),
    "o11 3 v1 v0 n1.": A,
    "o11 2 v1 n3.": B,
    "o12 3 v0 v1 n1.": B,
    "o54 4 v0 v1 n2. v0": 2 * A + B + 2,
    "o3 n1. o0 n1. o44 o2 n1000. v1": 0,
    "o35 o22 v0 v1 v0 v1": A,
    "o35 o23 v0 v0 v0 v1": A,
    "o35 o24 v0 v1 v0 v1": B,
    "o35 o28 v0 v1 v0 v1": B,
    "o35 o29 v0 v0 v0 v1": B,
    "o35 o30 v0 v1 v0 v1": A,
    "o35 o20 o22 v1 v0 o22 v0 v1 v0 v1": A,
    "o35 o21 o22 v1 v0 o22 v0 v1 v0 v1": B,
    "o35 o34 o22 v1 v0 v0 v1": A,
    "o35 o70 2 o22 v1 v0 n1. v0 v1": B,
    "o35 o71 2 o22 v1 v0 n1. v0 v1": A,
    "o35 o72 o22 v1 v0 n0. n1. v0 v1": A,
    "o35 o73 o22 v1 v0 n0. v0 v1": A,
}


@pytest.fixture(params=["stages", "loop"])
def either_evaluation(request, monkeypatch):
    if request.param == "loop":
        monkeypatch.setattr(model, "_MOST_STAGES", 0)


@pytest.mark.usefixtures("either_evaluation")
def test_operators_on_variables_and_on_constants(read):
    folded = [body.replace("v0", f"n{A}").replace("v1", f"n{B}") for body in OPERATORS]
    problem = read(rows([*OPERATORS, *folded]))
    assert problem.evaluate([A, B]).ineq.tolist() == pytest.approx([*OPERATORS.values()] * 2, rel=1e-13)


@pytest.mark.usefixtures("either_evaluation")
def test_float32_stays_float32(read):
    outputs = jax.eval_shape(read(EVERYTHING).evaluate, np.float32(POINT))
    assert {output.dtype.name for output in outputs} == {"float32"}


@pytest.mark.usefixtures("either_evaluation")
@pytest.mark.parametrize(
    ("either_evaluation", "inner"),
    [("stages", jax.jacfwd), ("stages", jax.jacrev), ("loop", jax.jacfwd)],
    indirect=["either_evaluation"],
)
def test_derivatives_hold_no_spurious_nan(read, inner):
    # At (0, -2): the gradient and the Hessian of each.
    cases = {
        "o35 o29 v0 n0. o2 v1 o39 v0 o2 v1 v1": ([0, -4], [[0, 0], [0, 2]]),
        "o35 o29 v1 n0. o2 v0 o43 v1 o2 v0 v1": ([-2, 0], [[0, 1], [1, 0]]),
        "o12 2 o43 v0 v1": ([0, 1], [[0, 0], [0, 0]]),
        "o0 o5 v0 n3. o5 v1 o3 n6. n2.": ([0, 12], [[0, 0], [0, -12]]),
        "o0 o5 v0 n1.5 o5 v1 n1.": ([0, 1], [[0, 0], [0, 0]]),
    }
    problem = read(rows(cases))
    jacobian = inner(lambda x: problem.evaluate(x).ineq)
    first, second = jax.jit(lambda x: (jacobian(x), jax.jacfwd(jacobian)(x)))(np.array([0.0, -2]))
    assert list(zip(first.tolist(), second.tolist(), strict=True)) == list(cases.values())


def test_a_root_of_zero_leaves_the_other_derivatives_alone(read):
    problem = read(objective("o0 o39 v0 o2 v1 v1"))
    assert jax.jit(jax.jacfwd(lambda x: problem.evaluate(x).fun))(np.array([0.0, 3]))[1] == 6


def test_values_agree_with_pyomo(tmp_path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(40), bounds=(0.5, 2), initialize=lambda _, i: 0.6 + i / 31)
    m.n = pyo.Var(range(3), domain=pyo.Integers, bounds=(1, 4), initialize=2)
    m.shared = pyo.Expression(expr=pyo.exp(m.x[0] * m.n[0]) + 3 * m.x[1])
    m.sums = pyo.Constraint(range(1, 40), rule=lambda m, k: sum(m.x[i] ** 3 / (i + 1) for i in range(k)) <= 9)
    m.long = pyo.Constraint(expr=sum(m.x[i] * m.x[j] for i in m.x for j in m.x) + m.n[1] >= 1)
    m.product = pyo.Constraint(expr=math.prod(m.x[i] ** 0.3 for i in m.x) + m.shared == 2)
    m.band = pyo.Constraint(expr=(1, pyo.Expr_if(m.x[2] <= 1, abs(m.shared), m.x[3]), 4))
    m.cost = pyo.Objective(expr=pyo.log(m.shared) + pyo.sqrt(m.n[2]) + 7)
    m.write(str(tmp_path / "m.nl"), io_options={"symbolic_solver_labels": True})

    problem = jaxal.Problem.from_nl(tmp_path / "m.nl")
    variables, ineq, eq = names(problem)
    assert problem.integer.tolist() == [m.find_component(name).is_integer() for name in variables]
    expected = {"cost": m.cost(), "long": -m.long.lslack(), "product": -m.product.uslack()}
    expected |= {"band.lower": -m.band.lslack(), "band.upper": -m.band.uslack()}
    expected |= {row.name: -row.uslack() for row in m.sums.values()}
    found = values(problem, [m.find_component(name).value for name in variables])
    assert dict(zip(("cost", *ineq, *eq), found, strict=True)) == pytest.approx(expected, rel=1e-13)


def test_the_program_does_not_grow_with_the_file(read):
    def chain(n):
        terms = (f"o2 o41 v{i} o5 o1 v{(i + 1) % n} n{i}.5 n3." for i in range(n))
        return read(objective(f"o54 {n} {' '.join(terms)}", n))

    small, large = program(chain(12)), program(chain(1250))
    assert len(small) == len(large)
    assert all(map(is_plain, large))


def test_a_long_product_is_shallow(read):
    problem = read(objective("o2 " * 999 + " ".join(f"v{i}" for i in range(1000)), 1000))
    x = 1 + np.sin(np.arange(1000)) / 10
    assert problem.evaluate(x).fun == pytest.approx(x.prod())
    assert 0 < sum(equation.primitive.name == "mul" for equation in program(problem)) <= 20


def test_any_depth_is_read(read):
    assert read(objective("o16 o0 v1 " * 20_001 + "v0")).evaluate([1, 2]).fun == -3
    expected = 1.0
    for _ in range(3000):
        expected = math.sin(expected)
    problem = read(objective("o41 " * 3000 + "v0"))
    assert problem.evaluate([1, 2]).fun == pytest.approx(expected)
    assert len(program(problem)) < 100


def test_names(read, tmp_path):
    unnamed = names(read(EVERYTHING))
    assert unnamed[1:] == (("c[0].lower", "c[0].upper", "c[1]", "c[2]"), ("c[3]",))
    (tmp_path / "model.col").write_bytes("z\r\nflow['a b']\r\nh\xf6he\r\nb\r\na\r\n".encode("utf-8-sig"))
    (tmp_path / "model.row").write_text("band\ncap\nfloor\nlink\nfree\nprofit\n")
    variables = ("z", "flow['a b']", "h\xf6he", "b", "a")
    assert names(read(EVERYTHING)) == (variables, ("band.lower", "band.upper", "cap", "floor"), ("link",))
    for wrong, fault in (("a\nb\n", "has 2 names, but the model needs 5"), ("a\nb\nc\nd\nb", "name b twice")):
        (tmp_path / "model.col").write_text(wrong)
        with pytest.raises(ValueError, match=rf"model\.col .*{fault}"):
            read(EVERYTHING)


@pytest.mark.parametrize("with_names", [False, True])
def test_the_names_of_an_earlier_model_are_not_used(tmp_path, with_names):
    def write(variable, row, path, labels):
        m = pyo.ConcreteModel()
        m.add_component(variable, x := pyo.Var(bounds=(0, 1)))
        m.add_component(row, pyo.Constraint(expr=x**2 <= 1))
        m.f = pyo.Objective(expr=x)
        m.write(str(path), io_options={"symbolic_solver_labels": labels})

    write("width", "timber", path := tmp_path / "model.nl", labels=True)
    assert names(jaxal.Problem.from_nl(path)) == (("width",), ("timber",), ())
    write("mass", "sag", tmp_path / "other.nl", labels=with_names)
    (tmp_path / "other.nl").replace(path)
    with pytest.warns(UserWarning, match=r"model\.(col|row) is ignored"):
        assert names(jaxal.Problem.from_nl(path)) == (("x[0]",), ("c[0]",), ())


@pytest.mark.parametrize("most_stages", [0, 200])
def test_a_power_has_a_slope_in_its_base_whatever_its_sign(read, monkeypatch, most_stages):
    monkeypatch.setattr(model, "_MOST_STAGES", most_stages)
    problem = read(objective("o5 v0 v1"))
    points = np.array([[-2.0, 3], [-2, 1], [-2, 0], [-2, -1], [0, 1], [0, 2], [0, 0.5], [2, 3]])
    slopes = [[12, 0], [1, 0], [0, 0], [-0.25, 0], [1, 0], [0, 0], [0, 0], [12, 8 * math.log(2)]]

    def fun(x):
        return problem.evaluate(x).fun

    every = jax.jit(jax.vmap(lambda x: (fun(x), jax.jacfwd(fun)(x), jax.grad(fun)(x), jax.hessian(fun)(x))))
    value, forward, reverse, hessian = every(points)
    np.testing.assert_allclose(value, points[:, 0] ** points[:, 1])
    np.testing.assert_allclose([forward, reverse], [slopes] * 2)
    np.testing.assert_allclose(hessian[:, 0, 0], [-12, 0, 0, -0.25, 0, 2, 0, 12])


def test_the_first_of_several_objectives_is_used(read):
    with pytest.warns(UserWarning, match="has 2 objectives; jaxal uses the first"):
        problem = read(text("O1 1, n5., O0 0, v0, b, 0 0. 1.", 1, objectives=2))
    assert (problem.evaluate([0.25]).fun, problem.maximize) == (0.25, False)


BOX = "O0 0, v0, b, 0 0. 1."
REFUSED = {
    "line 2: jaxal does not support logical constraints": text(BOX, 1, logical=1),
    "line 6: jaxal does not support imported functions": text(BOX, 1, functions=1),
    "line 11: jaxal does not support logical constraints": text("L0, n1.", 1),
    "line 11: jaxal does not support imported functions": text("F0 0 1 gamma", 1),
    "line 12: jaxal does not support imported functions": text("O0 0, f0 1", 1),
    "line 12: expected a kind of complementarity .* but found 1 0": text("r, 5 1 0", 1, constraints=1),
    "line 12: expected a kind of complementarity .* but found 4 1": text("r, 5 4 1", 1, constraints=1),
    "line 12: expected a kind of bound from 0 to 4": text("b, 5 1 1", 1),
    "line 12: expected an index below 1": text("S0 1 sosno, 1 1", 1),
    "line 12: jaxal does not support the operator alldiff": objective("o74 2 v0 v1"),
    "line 12: o99 is no operator": objective("o99 v0"),
    "line 13: o54 needs at least one operand": objective("o54 0"),
    "line 12: v2 is neither one of 2 variables nor defined": objective("v2"),
    "line 12: v1 is neither": text("V1 0 0, v1", 1, defined=1),
    "line 12: expected a number, but found 'nan'": objective("nnan"),
    "line 14: expected an operator, a variable or a constant, but found 'b'": objective("o0 v0"),
    "line 15: expected the letter of a segment, but found '0'": text(BOX + ", 0 0. 1.", 1),
    "line 15: O0 comes twice": text(BOX + ", O0 0, v0", 1),
    "line 11: C0 is not among the 0": text("C0, v0", 1),
    "line 1: expected a number after the options": text(BOX, 1).replace("g3 1 1 0", "g3 1 3 0 small"),
    "line 14: the file ends with 0 entries of gradients": text(BOX, 1, nonzeros="0 1"),
    "line 7: the counts of nonlinear and discrete variables": text(BOX, 1, discrete="2 0 0 0 0"),
    "line 2: the model has no variable": text("", 0),
    "line 1: this is no .nl file": "var x >= 0;\n",
    r"byte \d+: the file ends too soon": binary(EVERYTHING)[:-3],
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_fault_is_named_with_its_place(read, message):
    with pytest.raises(ValueError, match=rf"model\.nl, {message}"):
        read(REFUSED[message])


def test_a_file_cut_anywhere_is_refused(read):
    # In the text form only a cut inside the last number cannot be told from a whole file.
    for whole in (EVERYTHING.encode()[:-2], binary(EVERYTHING)):
        for length in range(len(whole)):
            with pytest.raises(ValueError, match=r"^[^\n]*model\.nl, (line|byte) \d+: [^\n]*$"):
                read(whole[:length])


def test_counts_allocate_nothing(read):
    many = 10**15
    files = [
        text(BOX, many, constraints=many, objectives=many, defined=many, discrete=f"{many} 0 0 0 0"),
        text(BOX, 1, constraints=many),
        objective(f"o54 {many} v0"),
        text(f"x{many}, 0 1.", 1),
        binary(text(f"G0 {2**31 - 1}, 0 1.", 1)),
    ]
    tracemalloc.start()
    try:
        for file in files:
            with pytest.raises(ValueError, match=r"model\.nl"):
                read(file)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


WORDS = [b"-1", b"0", b"1", b"54", b"1e999", b"nan", b"9" * 400, b"\n", b"#", b"\xff\xff\xff\x7f", b"\0"]


def changed(data, rng):
    """`data` with one byte, number or line replaced, dropped or repeated."""
    pattern = rng.choice([rb"(?s).", rb"\d+", rb".*\n"])
    pieces = list(re.finditer(pattern, data))
    piece = rng.choice(pieces)
    new = rng.choice([b"", piece[0] * 2, rng.choice(pieces)[0], rng.choice(WORDS), rng.randbytes(1)])
    return data[: piece.start()] + new + data[piece.end() :]


@pytest.mark.filterwarnings("ignore:.*objectives; jaxal uses the first")
def test_seeded_changes_raise_only_value_errors(read):
    rng, faults, tries = random.Random(0), [], 1000
    files = [form for file in (EVERYTHING, rows(OPERATORS)) for form in (file.encode(), binary(file))]
    for _ in range(tries):
        data = rng.choice(files)
        for _ in range(rng.randint(1, 3)):
            data = changed(data, rng)
        try:
            read(data)
        except ValueError as error:
            faults.append(error)
    kinds = ValueError, model.EmptyBounds
    assert tries / 2 < len(faults) < tries
    assert [fault for fault in faults if type(fault) not in kinds or "\n" in str(fault)] == []

import csv
import dataclasses
import io
import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import jax
import numpy as np
import pytest

import jaxal
from jaxal import _solve
from jaxal._cli import jax_config, main, problem_source
from jaxal._cli.jax_config import configure

DATA = Path(__file__).parent / "data"
QUICK = ("--method", "hgpsal", "--seeds", "3", "--max-evals", "20000")
LINE = "import jaxal\n{name} = jaxal.Problem({f}, lower=[0], upper=[{upper}]{more})\n"


class Call(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def records(self):
        return [json.loads(line, parse_constant=pytest.fail) for line in self.out.splitlines()]


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Call the command in this process, in an empty folder, and leave JAX's options and the imports alone."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jax_config, "configure", lambda: None)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield lambda *words: Call(main(list(map(str, words))), *capsys.readouterr())
    for name, module in list(sys.modules.items()):
        if str(vars(module).get("__file__") if module else "").startswith(str(tmp_path)):
            del sys.modules[name]


def model(name="problem", f="lambda x: x[0]", upper=1, more=""):
    return LINE.format(name=name, f=f, upper=upper, more=more)


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


def is_png(path):
    return Path(path).read_bytes().startswith(b"\x89PNG")


def test_list(run):
    status, out, _ = run("list")
    rows = {line.split()[0]: line.split()[1:] for line in out.splitlines()[1:]}
    assert (status, list(rows)) == (0, jaxal.problems.names())
    assert rows["g05"] == ["cec2006", "4", "0", "2", "3", "5126.496714"]
    assert [record["name"] for record in run("list", "em", "--json").records] == jaxal.problems.names("em")


def test_solve_prints_the_statistics_and_the_times(run):
    status, out, err = run("solve", "g24", *QUICK)
    header, row = (line.split() for line in out.split("\n\n")[1].splitlines())
    assert (status, err) == (0, "")
    assert " ".join(header) == "best worst mean std feasible agree evaluations known compile solve"
    assert float(row[0]) == pytest.approx(float(row[7]), abs=1e-4)
    assert row[4] == "3/3"


def test_json_is_what_solve_gives(run):
    flags = (
        "--method hgpsal --seeds 4,9 --max-evals 3e3 --ineq-tol 1e-3 --target -5.5 --set crossover-rate=0.5"
    )
    (record,) = run("solve", "g24", "--json", "--time-limit", "600", *flags.split()).records
    method, options = jaxal.methods.hgpsal(crossover_rate=0.5), {"ineq_tol": 1e-3, "target": -5.5}
    result = jaxal.solve(jaxal.problems.get("g24"), method, seeds=[4, 9], max_evals=3000, **options)
    assert (record["x"], record["fun"], record["feasible"]) == (result.x.tolist(), result.fun, True)
    assert [each["seed"] for each in record["runs"]] == [4, 9]
    assert [each["nfev"] for each in record["runs"]] == result.runs.nfev.tolist()


def test_one_infeasible_problem_of_several_is_status_1(run):
    flags = ("--method", "hgpsal", "--max-evals", "100", "--output", "{name}.csv")
    status, out, _ = run("solve", "g24", *flags, "g05")
    assert status == 1
    assert [line.split()[6] for line in out.splitlines()[:3]] == ["feasible", "8/8", "0/8"]
    assert "g05 is for --eq-tol 0.0001" in out
    assert {row["status"] for row in rows_of("g05.csv")} == {"INFEASIBLE"}


def test_a_users_file_with_output_plot_and_checkpoint(run):
    files = ("--output", "can.npz", "--plot", "can.png", "--checkpoint", "can.ckpt")
    first = run("solve", DATA / "can.py", *QUICK, *files, "--json")
    assert first.status == 0
    assert first.records[0]["x"]["radius"] == pytest.approx(3.5, abs=0.1)
    assert is_png("can.png")
    assert Path("can.ckpt").exists()
    assert run("show", "can.npz", "--json").records[0].items() <= first.records[0].items()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_the_answer_is_printed_though_the_disk_is_full(run):
    call = run("solve", "g06", *QUICK, "--output", "/dev/full", "--json")
    assert call.records[0]["feasible"]
    assert (call.status, call.err) == (2, "jaxal: /dev/full: No space left on device\n")


def test_data_neighbours_and_prints_of_a_users_file(run):
    Path("beside.py").write_text("centre = 0.25\n")
    head = "from beside import centre\nprint('hello')\nif __name__ == '__main__':\n    raise SystemExit\n"
    Path("m.py").write_text(head + model(name="only", f="lambda x, c: (x[0] - c) ** 2"))
    call = run("solve", "m.py", "--args", "centre", "--json", "--set", "local=None", *QUICK)
    assert call.records[0]["x"] == pytest.approx([0.25], abs=1e-2)
    assert (call.records[0]["problem"], call.err) == ("m", "hello\n")


@pytest.mark.usefixtures("run")
def test_a_name_picks_a_problem_or_a_function():
    Path("json.py").write_text(model("other", upper=2) + model(upper=3) + "def make():\n    return other\n")
    found = [
        problem_source.find(word, None).problem.upper[0]
        for word in ("json.py", "json.py:other", "json.py:make")
    ]
    assert found == [3, 2, 2]
    assert sys.modules["json"] is json


@pytest.mark.usefixtures("run")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_a_file_as_windows_saves_it(encoding):
    Path("my model.v2.py").write_text(model(more=", name='größe'"), encoding=encoding, newline="\r\n")
    assert problem_source.find("my model.v2.py", None).name == "größe"


def test_compare(run):
    flags = (
        "--seeds",
        "3",
        "--max-evals",
        "20000",
        "--set",
        "local=None",
        "--output",
        "c.csv",
        "--plot",
        "c.png",
    )
    status, out, _ = run("compare", "g24", "--methods", "hgpsal,lude", *flags)
    assert (status, [line.split()[1] for line in out.splitlines()]) == (0, ["method", "hgpsal", "lude"])
    assert [float(row["best"]) for row in rows_of("c.csv")] == pytest.approx([-5.508] * 2, abs=0.2)
    assert is_png("c.png")


def test_sweep(run):
    status, out, _ = run("sweep", "g24", *QUICK, "crossover_rate=0.25,0.75", "--output", "s.csv")
    assert status == 0
    assert "0.75" in out
    assert [row["crossover_rate"] for row in rows_of("s.csv")] == ["0.25", "0.75"]


def test_show(run):
    result = jaxal.load(DATA / "result.npz")
    assert run("show", DATA / "result.npz", "--output", "r.csv", "--plot", "r.png") == (0, f"{result}\n", "")
    assert rows_of("r.csv") == rows_of(DATA / "result.csv")
    assert is_png("r.png")
    failed = dataclasses.replace(result, fun=np.array(np.nan), feasible=np.array(False))
    jax.tree.map(lambda *leaves: np.stack(leaves), result, failed).save("batch")
    call = run("show", "batch", "--json")
    assert (call.status, [record["fun"] for record in call.records]) == (1, [result.fun, None])


def test_a_terminal_without_unicode(run, monkeypatch):
    result = jaxal.load(DATA / "result.npz")
    dataclasses.replace(result, _labels=result._labels._replace(problem="缶")).save("r")
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    assert main(["show", "r"]) == 0
    assert stream.buffer.getvalue().startswith(rb"\u7f36 by auto")


def test_ctrl_c_keeps_the_answer_and_skips_the_rest(run, monkeypatch):
    result = jaxal.load(DATA / "result.npz")
    runs = result.runs._replace(status=np.full(4, jaxal.Status.INTERRUPTED))
    monkeypatch.setattr(_solve, "solve", lambda *_, **__: dataclasses.replace(result, runs=runs))
    call = run("solve", "g24", "g05", *QUICK, "--json", "--output", "{name}")
    assert (call.status, len(call.records), [path.name for path in Path().iterdir()]) == (130, 1, ["g24"])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "give a command"),
        ("slove g07", "did you mean 'solve'"),
        ("solve", "required: PROBLEM"),
        ("solve g7", "did you mean 'g"),
        ("solve g07 --method hgspal", "did you mean 'hgpsal'"),
        ("solve g07 --seed 3", "did you mean '--seeds'"),
        ("solve g07 --seeds many", "--seeds: give a count"),
        ("solve g07 --seeds 0", "seeds names no run"),
        ("solve g07 --eq-tol -1", "eq_tol is -1"),
        ("solve g07 --max-evals 2", "less than one population"),
        ("solve g07 --set population_sise=9", "did you mean 'population_size'"),
        ("solve g07 --set population_size", "write it like"),
        ("solve g07 --args data", "from the catalogue"),
        ("solve g07 --output absent/r.npz", "no folder absent"),
        ("solve g07 --output .", "is a folder"),
        ("solve g07 g08 --output r.npz", "{name}"),
        ("solve g07 --output r --checkpoint r", "would overwrite"),
        ("solve g07 --plot r.doc", ".png"),
        ("solve absent.py", "absent.py: No such file"),
        ("solve m.py --output m.py", "would overwrite m.py"),
        ("solve m.py:problme", "did you mean 'problem'"),
        ("solve m.py:jaxal", "not a jaxal.Problem"),
        ("compare g07 g08", "does not expect 'g08'"),
        ("compare g07 --methods auto,fsh", "did you mean 'fish'"),
        ("sweep g07 --method hgpsal crossover_rat=0.1,0.2", "did you mean 'crossover_rate'"),
        ("sweep g07 starts=1 starts=2", "named twice"),
        ("list cec", "unknown suite"),
        ("show m.py", "not a jaxal result"),
    ],
)
def test_a_mistake_is_one_line(run, words, message):
    Path("m.py").write_text(model())
    status, out, err = run(*words.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x = 1\ny = (\n", "m.py, line 2: SyntaxError"),
        ("\n\n{}['a']\n", "m.py, line 3: KeyError"),
        ("raise SystemExit(0)", "m.py exits when run"),
        ("# größe\n", "not UTF-8"),
        ("", "defines no problem"),
        (model("a") + model("b"), "pick one, as in m.py:a"),
        (model(upper=-1), "m.py, line 2: ValueError: lower (0.0) is above upper"),
        (model(f="lambda x: float(x[0])"), "traceable=False"),
        (model(f="lambda x, data: x[0]"), "or the command --args\n"),
        (model(f="lambda x: 1 / 0", more=", traceable=False"), "m.py, line 2: ZeroDivisionError"),
    ],
)
def test_a_mistake_in_a_file_is_one_line(run, text, message):
    Path("m.py").write_text(text, encoding="cp1252")
    status, out, err = run("solve", "m.py", *QUICK)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_tracebacks(run, monkeypatch):
    assert "Traceback" in run("solve", "g7", "--traceback").err
    monkeypatch.setattr(jaxal.problems, "names", lambda suite: {}[suite])
    status, _, err = run("list")
    assert (status, "Traceback" in err) == (3, True)


@pytest.mark.parametrize("words", ["--help", "--version", "solve --help", "sweep -h"])
def test_help(words, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(words.split())
    assert "jaxal" in capsys.readouterr().out


def test_a_cache_folder_that_cannot_be_made_is_no_error(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    options = {}
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(variable, str(tmp_path / "file"))
    monkeypatch.setattr(jax, "config", SimpleNamespace(update=options.__setitem__, values={}))
    configure()
    assert options["jax_enable_x64"]
    assert options["jax_compilation_cache_dir"] is None


@pytest.mark.slow
def test_the_process_uses_float64_and_fills_the_cache(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment |= dict.fromkeys(("XDG_CACHE_HOME", "LOCALAPPDATA"), str(tmp_path))
    command = [sys.executable, "-m", "jaxal", "solve", "g24", *QUICK, "--output", tmp_path / "r"]
    subprocess.run(command, env=environment, check=True, capture_output=True)
    assert jaxal.load(tmp_path / "r").fun.dtype == np.float64
    assert any((tmp_path / "jaxal").iterdir())

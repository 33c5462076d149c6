"""The study that scores a folder of `.nl` files."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from nl_files import text

import jaxal

CHECKOUT = Path(__file__).parent.parent
# Maximise x0 + x1 with x0^2 + x1^2 <= 5, for an integer x1: 3, at (2, 1) and at (1, 2).
DISC = text(
    "C0, o0, o5, v0, n2., o5, v1, n2., O0 1, n0., r, 1 5., b, 0 0. 4., 0 0. 4., k1, 1, J0 2, 0 0., 1 0.,"
    "G0 2, 0 1., 1 1.",
    variables=2,
    constraints=1,
    nonlinear_rows=1,
    nonlinear="2 0 0",
    discrete="0 0 0 1 0",
    nonzeros="2 2",
)


@pytest.fixture
def study(monkeypatch):
    pytest.importorskip("pyscipopt", reason="SCIP is in the dev extra")
    monkeypatch.syspath_prepend(CHECKOUT)
    return pytest.importorskip("experiments.minlplib")


def test_a_point_is_judged_by_the_model(study, tmp_path):
    (tmp_path / "disc.nl").write_text(DISC)
    problem = jaxal.Problem.from_nl(tmp_path / "disc.nl")
    losses = {
        (2, 1): "",
        (1, 1): "gap 3.3e-01",
        (2, 2): "violation 3.0e+00",
        (1.5, 1.5): "violation 5.0e-01",
        (-1, 0): "violation 1.0e+00",
        (np.nan, 0): "violation nan",
    }
    assert {x: study.judge(problem, study.Answer(np.array(x, float), 1, 1), 3).loss for x in losses} == losses


def test_both_lists_of_optima(study, tmp_path):
    (tmp_path / "a.solu").write_text("=opt= a 1.5\n=best=  b  -2\n=bestdual= b -3\n=inf= c\n\n=unkn= d\n")
    (tmp_path / "a.json").write_text('{"a": 1.5, "b": -2}')
    assert (
        study.read_optima(tmp_path / "a.solu")
        == study.read_optima(tmp_path / "a.json")
        == {"a": 1.5, "b": -2}
    )


@pytest.mark.slow
def test_a_folder_is_scored(study, tmp_path):
    for name, contents in {"disc": DISC, "cut": DISC[:-20], "new": DISC}.items():
        (tmp_path / f"{name}.nl").write_text(contents)
    (tmp_path / "list.solu").write_text("=opt= disc 3\n=opt= cut 3\n")
    command = [sys.executable, "-m", study.__name__, tmp_path, "--seeds", "1", "--output", tmp_path]
    printed = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True, check=True).stdout
    assert "| jaxal | 1 of 1 |" in printed
    assert "| SCIP | 1 of 1 |" in printed
    assert "Left out: cut (line" in printed
    assert "new (no known optimum)" in printed
    assert (tmp_path / "minlplib-profile.png").read_bytes().startswith(b"\x89PNG")

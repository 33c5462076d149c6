"""The studies' commands in their quick mode, and the store that lets them resume."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import pytest

CHECKOUT = Path(__file__).parent.parent


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    """One folder for all, so that studies share their runs."""
    return tmp_path_factory.mktemp("results")


@pytest.fixture
def study(output, monkeypatch, capsys):
    """What a study prints. It runs in this process, whose compilation cache it must leave off."""
    names = "jax_enable_compilation_cache", "jax_compilation_cache_dir"
    before = {name: jax.config.values[name] for name in names}
    jax.config.update("jax_enable_compilation_cache", False)

    def run(name, *options):
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--output", str(output), *options])
        runpy.run_module(f"experiments.{name}", run_name="__main__")
        return capsys.readouterr().out

    yield run
    for name, value in before.items():
        jax.config.update(name, value)


def row(text, title, first):
    """The cells of the row that begins with `first`, in the table under `title`."""
    section = text.split(f"## {title}\n")[1].split("## ")[0]
    return re.search(rf"^\| {first} \| (.*) \|$", section, re.MULTILINE)[1].split(" | ")


def is_picture(path):
    return path.read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_hgpsal_prints_the_paper_beside_ours_and_resumes(study, output):
    first = study("hgpsal")
    feasible, _, mean, *_ = row(first, "Table 4", "g11")
    ours, paper = mean.split("<br>")
    assert (feasible, paper) == ("2", "0.750000")
    assert float(ours) == pytest.approx(0.75, abs=1e-5)
    assert is_picture(output / "hgpsal-figure-1.png")
    next(output.glob("cells/g11-GA-*.npz")).unlink()
    command = [sys.executable, "-m", "experiments.hgpsal", "--quick", "--output", output]
    second = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True, check=True)
    assert second.stdout == first
    assert re.findall(r"^g11 (.*):", second.stderr, re.MULTILINE) == ["GA"]


@pytest.mark.slow
def test_ied_solves_in_seven_norms_and_keeps_their_cells_apart(study, output):
    text = study("ied")
    assert [cell.split()[0] for cell in row(text, "Seven norms, Nelder-Mead", "hs22")] == ["2"] * 7
    assert row(text, "Inner solvers", "genetic algorithm")[0] == "100.0%"
    assert len(list(output.glob("cells/hs22-ied-*.npz"))) == 1 + 2 * 7
    known, best, *_ = row(text, "Designs", "pressure_vessel")
    assert float(best) == pytest.approx(float(known), rel=0.01)
    assert is_picture(output / "ied-hock-schittkowski.png")


def test_cec2006_scores_the_methods_asked_for(study, output):
    text = study("cec2006", "--methods", "hgpsal", "lude")
    assert "| Problem | hgpsal | lude |" in text
    *rates, nfev = row(text, "Summary", "hgpsal")
    assert rates == ["100.0%", "100.0%", "1", "1"]
    assert 0 < int(nfev.replace(",", "")) <= 50_000
    assert is_picture(output / "cec2006-profile.png")


@pytest.mark.slow
def test_fish_and_lude_stand_beside_the_known_optimum(study, output):
    text = study("fish_lude")
    for method in ("fish", "lude"):
        known, best, *_ = row(text, method, "g24")
        assert float(best) == pytest.approx(float(known), rel=0.01)
    assert is_picture(output / "fish-lude.png")


@pytest.mark.slow
def test_em_prints_the_paper_beside_ours_with_and_without_departures(study, output):
    means = []
    for options in ([], ["--literal"]):
        text = study("em", *options)
        ours, paper = row(text, "Table 2", r"g11 \| L\^I")[-1].split("<br>")
        assert paper == "0.74999"
        means.append(float(ours.strip("*")))
    assert means[0] == pytest.approx(0.7499, abs=1e-4)
    assert means[1] != means[0]
    assert row(text, "Figure 2", "gamma = 2")[-1] == "1"
    assert is_picture(output / "em-figure-1.png")

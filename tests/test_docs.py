"""The manual's code and `jaxal` commands run and print what it shows, as do the examples in docstrings."""

import doctest
import importlib
import pkgutil
import re
import runpy
from pathlib import Path
from xml.etree import ElementTree

import jax
import pytest
from sweeps import slow_but

import jaxal
from jaxal._cli import jax_config, main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = [module.name for module in pkgutil.walk_packages(jaxal.__path__, "jaxal.")]


def blocks(page, kind="python"):
    return re.findall(rf"^```{kind}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def words(report):
    """A report's words and numbers, but for the count of evaluations, which varies by machine."""
    found = re.sub(r"\d+,\d{3}", "", report).replace(",", "").split()
    return [float(word) if re.fullmatch(r"[-\d.e]*\d", word) else word for word in found]


def name(page):
    return str(page.relative_to(ROOT))


@pytest.fixture
def as_jax_starts():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.usefixtures("as_jax_starts")
@pytest.mark.parametrize("page", slow_but([page for page in PAGES if blocks(page)], PAGES[0]), ids=name)
def test_a_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {"__name__": "__main__"}
    with jax.numpy_rank_promotion("allow"):
        for block in blocks(page):
            exec(compile(block, name(page), "exec"), names)
            if script := re.match(r"# (\w+\.py)\n", block):
                Path(script[1]).write_text(block)
    assert "jaxal" in names
    printed = words(capsys.readouterr().out)
    for shown in map(words, blocks(page, "text")):
        near = [w if isinstance(w, str) else pytest.approx(w, rel=1e-4, abs=1e-8) for w in shown]
        assert printed[: len(shown)] == near
    monkeypatch.setattr(jax_config, "configure", lambda: jax.config.update("jax_enable_x64", True))
    for command in re.findall(r"^jaxal (.*)", "".join(blocks(page, "sh")), re.MULTILINE):
        assert main(command.split()) == 0


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_citation_is_of_this_version():
    assert f"version: {jaxal.__version__}" in (ROOT / "CITATION.cff").read_text(encoding="utf-8").splitlines()


def test_the_gallery_has_every_example():
    text = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    examples = {path.stem for path in (ROOT / "examples").glob("*.py")}
    assert set(re.findall(r"\(gallery/(\w+)\.png\)", text)) == examples
    assert set(re.findall(r"\(\.\./examples/(\w+)\.py\)", text)) == examples


@pytest.fixture(scope="module")
def mathml():
    pytest.importorskip("mkdocs", reason="mkdocs is in the dev extra")
    return runpy.run_path(str(ROOT / "docs" / "_hooks" / "formulas.py"))["mathml"]


def outline(node):
    """MathML as text, in which all but a row is written like a call."""
    parts = [outline(child) for child in node]
    if parts and node.tag not in ("math", "mrow"):
        return f"{node.tag[1:]}<{'; '.join(parts)}>"
    return node.text or "".join(parts)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("f + ‖h‖² / (2μ)", "f+frac<sup<‖h‖; 2>; 2μ>"),
        ("μ/2 (a + b)", "frac<μ; 2>(a+b)"),
        ("max δᵢ|gᵢ| / (1 + ‖δ‖)", "maxfrac<sub<δ; i>|sub<g; i>|; 1+‖δ‖>"),
        ("[g + 1]₊²", "subsup<[g+1]; +; 2>"),
        ("√(g² + μ²)", "sqrt<sup<g; 2>+sup<μ; 2>>"),
        ("L^EI = ‖h‖∞ + x_max^(1/n)", "sup<L; EI>=sub<‖h‖; ∞>+subsup<x; max; frac<1; n>>"),
        ("(a)(b) / c", "frac<(a)(b); c>"),
        ("x ∈ [0, 1)", "x∈[0,1)"),
    ],
)
def test_a_formula_is_typeset_as_it_reads(mathml, formula, expected):
    assert outline(ElementTree.fromstring(mathml(formula))) == expected


def test_a_formula_with_an_open_bracket_is_refused(mathml):
    with pytest.raises(ValueError, match=r"'‖x \+ 1', ‖ is never closed"):
        mathml("‖x + 1")


@pytest.mark.slow
def test_docstring_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    modules = [importlib.import_module(name) for name in MODULES if not name.endswith("__main__")]
    results = [doctest.testmod(module, extraglobs={"jaxal": jaxal}) for module in modules]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 0
